"""What both frameworks need of a cache. A `ttl` is in seconds: None is no expiry."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol

from olecache._engine.protocols import Store
from olecache._engine.tag_index import Tags
from olecache._loading.store_context import make_private_context
from olecache._support.pickles import PickledValue
from olecache._support.validation import validate_integer

#: As the default of `get`, it distinguishes a missing key from a stored None.
MISSING: Any = object()

#: Seconds that `get_or_set` waits for another caller's load, which may need a lock that it holds.
MAX_TOTAL_WAIT = 10.0


class Item(PickledValue):
    """A value to store, with its TTL and its tags."""

    __slots__ = ("number", "tags", "ttl")

    def __init__(self, data: bytes, ttl: float | None, value: Any, tags: Tags = ()) -> None:
        super().__init__(data)
        self.ttl, self.tags, self.number = ttl, tags, value if type(value) is int else None


class CacheStorage(Protocol):
    def get(self, key: str, default: Any = None) -> Any: ...
    def get_many(self, keys: list[str]) -> dict[str, Any]: ...
    def add(self, key: str, value: Any, ttl: float | None, tags: Tags = ()) -> bool: ...
    def touch(self, key: str, ttl: float | None) -> bool: ...
    def invalidate_tag(self, tag: str) -> None: ...
    def clear(self) -> None: ...

    def set(self, key: str, value: Any, ttl: float | None, tags: Tags, is_page: bool) -> bool:
        """Return whether the value was stored.

        Only a page or a fragment may be evicted earlier than LRU would evict it. Any other value
        may be state, such as a session or a throttle's record.
        """

    def set_many(self, values: dict[str, Any], ttl: float | None, tags: Tags = ()) -> list[str]:
        """Return the keys that could not be stored."""

    def delete_many(self, keys: list[str]) -> int:
        """Return how many had a value."""

    def copy(self, key: str, new_key: str, ttl: float | None) -> bool:
        """Store the key's value and tags under `new_key` too. Return whether it had a value."""

    def incr(self, key: str, delta: Any) -> Any:
        """Keep the TTL. Return `MISSING` if the key has no value."""

    def get_or_set(
        self, key: str, compute: Callable[[], Any], ttl: float | None, tags: Tags = ()
    ) -> Any:
        """Call `compute` once for all callers, unless that takes longer than `MAX_TOTAL_WAIT`."""


def limit_total_wait(store: Store) -> None:
    context = make_private_context(store)
    context.loader_options = context.loader_options._replace(max_total_wait=MAX_TOTAL_WAIT)


def parse_boolean(value: Any, name: str) -> bool:
    """A setting may be a string from the environment."""
    booleans = {"true": True, "1": True, "false": False, "0": False}
    if (text := str(value).lower()) not in booleans:
        raise ValueError(f"{name} must be True or False, got {value!r}")
    return booleans[text]


def parse_entry_count(value: Any, name: str) -> int:
    """A setting may be a string from the environment."""
    is_numeral = isinstance(value, str) and value.isdecimal()
    if (count := int(value) if is_numeral else validate_integer(value, name)) < 0:
        raise ValueError(f"{name} must not be negative, got {count}")
    return count


def validate_option_names(options: dict[str, Any], known: list[str]) -> None:
    if unknown := [repr(name) for name in options if name not in known]:
        raise ValueError(f"there is no option {', '.join(unknown)}: it takes {', '.join(known)}")
