"""The memoized functions of this process, as far as a manifest refers to them.

A function's *generation* is a random token that `cache_clear` deletes. A result that used the
function is valid only while the token exists. A shared function keeps the token in its own tier.
For an unshared one, each shared caller keeps a token in the caller's tier.
"""

from __future__ import annotations

import contextlib
import functools
import math
import os
import time
import weakref
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from olecache._support.lazy_imports import import_lazily

if TYPE_CHECKING:
    from olecache._loading.steps import Steps
    from olecache._memoize.key_builder import KeyBuilder

_GENERATIONS_CACHE_NAME, _MAX_LOCAL_GENERATIONS = "olecache.generations", 1024

_functions: dict[str, weakref.WeakValueDictionary[int, MemoizedFunction]] = {}
_local_generations: dict[str, str] = {}
#: For each unshared function, the shared callers that keep a generation of it.
_callers: dict[str, weakref.WeakSet[MemoizedFunction]] = {}


def find_functions(name: str | None = None) -> list[MemoizedFunction]:
    """Return the live functions that have `name`, or all of them. A redefinition comes last."""
    groups = list(_functions.values()) if name is None else filter(None, [_functions.get(name)])
    return [function for group in groups for ref in group.valuerefs() if (function := ref())]


@dataclass(eq=False)
class MemoizedFunction:
    name: str
    key_builder: KeyBuilder
    has_version: bool
    #: The clock of its results' creation times.
    clock: Callable[[], float] = time.time
    #: The longest TTL that a result can have under the current options.
    max_ttl: float = math.inf
    region: Any = None
    #: Whether any of its results has a dependency that can change while the process runs.
    has_volatile_results: bool = False
    #: Whether its tier may have results of an earlier release.
    has_old_results: bool = False
    logged_libraries: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        _functions.setdefault(self.name, weakref.WeakValueDictionary())[id(self)] = self

    @functools.cached_property
    def _generations(self) -> Any:
        cache_class = import_lazily("olecache.shared").SharedCache
        return cache_class(self.region.tier, _GENERATIONS_CACHE_NAME, _MAX_LOCAL_GENERATIONS)

    def read_generation(self, name: str) -> str | None:
        if self.region is None:
            return _local_generations.get(name)
        _callers.setdefault(name, weakref.WeakSet()).add(self)
        generation: str | None = self._generations.get(name)
        return generation

    def ensure_generation(self, name: str) -> str:
        """Return the generation of the function `name`, creating it if there is none."""
        if (generation := self.read_generation(name)) is None and self.region is not None:
            with contextlib.suppress(ConnectionError):
                self._generations.add(name, os.urandom(8).hex())
                generation = self.read_generation(name)
        return generation or _local_generations.setdefault(name, os.urandom(8).hex())

    def is_generation_current(self, name: str, generation: str) -> bool:
        holders = (*find_functions(name), self)
        return generation == _local_generations.get(name) or any(
            holder.read_generation(name) == generation for holder in holders
        )

    def delete_generation(self) -> Steps[None]:
        _local_generations.pop(self.name, None)
        for holder in [self] if self.region else list(_callers.get(self.name, ())):
            # Unlike `delete`, this is queued if the tier is unavailable.
            region, key = holder._generations._region, (self.name, hash(self.name))
            yield from region.invalidate_key(region.store, *key, region.make_tag_handle(*key, ()))
