"""The interface between a cache and its shared tier.

Every cache has an adapter: `olecache.shared` implements the one for a tier, and `null_tier` the one
for a cache without a tier.
"""

from __future__ import annotations

from collections.abc import Callable, Generator
from typing import Any, Protocol, TypeVar

from olecache._engine.protocols import Load, Store
from olecache._engine.tag_index import TagHandle, Tags

T = TypeVar("T")
#: A generator that yields the steps of `olecache._loading.steps`, and returns a T.
Steps = Generator[Any, Any, T]
#: Returns the name and value of each argument of a call. It is used only for error messages.
NamedArguments = Callable[[], list[tuple[str, Any]]]
#: What a read of the tier returns when it has no value for the caller.
NO_VALUE: Any = object()


class TierAdapter(Protocol):
    """Each `job` is a `LoadJob`, and each `tag_handle` comes from `make_tag_handle`."""

    #: Whether `load_values` counts each request as a hit or a miss. If not, a claim counts a miss.
    counts_requests: bool
    #: Whether the adapter stores values, whatever the `maxsize` of the local store.
    stores_values: bool

    def make_tag_handle(
        self,
        key: Any,
        key_hash: int,
        tags: Tags,
        store: Store,
        arguments: NamedArguments | None = None,
    ) -> TagHandle | None:
        """Return the tag handle for the load or the entry of `key`."""

    def poll_tier_if_due(self) -> Steps[None] | None:
        """Return None if the local entries are valid, or else the steps that validate them."""

    def read_value(self, cached_function: Any, load: Load, args: Any, kwargs: Any) -> Any:
        """Return the tier's value for an unclaimed load and count a hit, or return `NO_VALUE`.

        It is called before any other work on a miss, if `stores_values` is true.
        """

    async def read_value_async(
        self, cached_function: Any, load: Load, args: Any, kwargs: Any
    ) -> Any:
        """Do `read_value` without blocking the event loop."""

    def load_values(self, job: Any) -> Steps[None]:
        """Get the values for the job's claims, and finish each claim that gets one."""

    def record_reloads(self, job: Any) -> None:
        """Record that the job's reloads have begun, in case the process exits before they end."""

    def has_value(self, tag_handle: Any) -> Steps[bool]:
        """Return whether the key has a value outside the local store."""

    def set_value(
        self, store: Store, key: Any, key_hash: int, tag_handle: Any, value: Any, cost: float
    ) -> Steps[object]:
        """Store `value` in the tier and in the local store."""

    def invalidate_key(self, store: Store, key: Any, key_hash: int, tag_handle: Any) -> Steps[bool]:
        """Remove the key from the tier and the local store, and return whether it had a value."""

    def invalidate_keyword_variants(self, args: Any, kwargs: Any) -> Steps[bool]:
        """Remove the variants of a call that pass keywords, and return whether there were any."""

    def find_keyword_variants(self, args: Any, kwargs: Any) -> Steps[list[tuple[str, ...]]]:
        """Return the keyword names of each variant of a call that has a value in the tier."""

    def clear_values(self) -> Steps[object]:
        """Remove every value that the cache has outside its local store."""
