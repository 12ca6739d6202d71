"""Estimates the bytes that an entry keeps alive, for a `maxsize` such as "100 MB".

It follows the references that the garbage collector reports, breadth first, so cycles and deep
nesting are safe. It dispatches on each object's real class and reads no attribute of an unknown
object, so it triggers no lazy loading.
"""

from __future__ import annotations

import enum
import functools
import types
from typing import Any, NamedTuple

from olecache._engine import polars_sizes, size_rules
from olecache._engine.settings import Settings
from olecache._engine.size_rules import SizeRule
from olecache._support.validation import validate_size, warn_user


class EntryOverhead(NamedTuple):
    """The bytes per entry that an engine needs in a full cache, measured with `tracemalloc`."""

    #: Includes the entry's share of the tables' unused capacity.
    entry: int
    #: The entry's share of the default policy's history of evicted keys.
    history: int
    lifetime: int


NATIVE_OVERHEAD, PYTHON_OVERHEAD = EntryOverhead(130, 140, 30), EntryOverhead(600, 1300, 150)
#: The bytes per entry that the policies other than "adaptive" need in addition to those of "lru".
_OTHER_POLICY_BYTES = 550
#: The bytes for an entry's tag handle, and for each tag, assuming that no other entry has it.
_TAG_HANDLE_BYTES, _TAG_BYTES = 320, 700

#: The instances of these classes belong to the program, and not to an entry.
_SHARED_TYPES = (type, enum.Enum, types.ModuleType, types.CodeType, type(functools.lru_cache(abs)))
#: The objects that the interpreter preallocates.
_SINGLETONS = (None, True, False, (), "", b"", *range(-5, 257))
_SINGLETON_IDS = frozenset(map(id, _SINGLETONS))

_LIBRARY_RULES = size_rules.LIBRARY_RULES | polars_sizes.LIBRARY_RULES


class SizeEstimator:
    """The size function of one cache."""

    def __init__(
        self, overhead: EntryOverhead, settings: Settings, native_types: tuple[type, ...]
    ) -> None:
        """Other caches count nothing: `native_types`, and classes with `_is_olecache_object`."""
        self._overhead = overhead.entry
        if settings.policy == "adaptive":
            self._overhead += overhead.history
        elif settings.policy != "lru":
            self._overhead += _OTHER_POLICY_BYTES
        if any(argument is not None for argument in settings.lifetimes.given.values()):
            self._overhead += overhead.lifetime
        self._getsizeof, self._excluded_types = settings.getsizeof, (*_SHARED_TYPES, *native_types)
        self._has_warned = False

    def __call__(self, value: Any, key: Any, tag_handle: Any, maxsize: float) -> float:
        size: float = self._overhead
        if tag_handle is not None:
            tag_count = len(tag_handle.tags) + len(
                tag_handle.collected.tags if tag_handle.collected else ()
            )
            size += _TAG_HANDLE_BYTES + _TAG_BYTES * tag_count
        if self._getsizeof is None:
            size += self._measure_reachable([key, value], maxsize - size)
        else:
            size += validate_size(self._getsizeof(value))
            size += self._measure_reachable([key], maxsize - size)
        if size > maxsize > 0 and not self._has_warned:
            self._has_warned = True
            warn_user(
                f"an entry with a {type(value).__qualname__} takes over {maxsize:,.0f} bytes, "
                "which is the cache's maxsize, so it is not stored. Every object reachable from a "
                "value is counted. If that includes shared objects, pass getsizeof="
            )
        return size

    def _measure_reachable(self, frontier: list[Any], limit: float) -> int:
        """Return the size of everything reachable from `frontier`, stopping once over `limit`."""
        size, rules = 0, dict(size_rules.BUILT_IN_RULES)
        #: By `id`. It keeps the objects alive, so that no `id` is reused.
        seen: dict[int, Any] = {}
        while frontier:
            referents: list[Any] = []
            for item in frontier:
                if (identity := id(item)) in seen or identity in _SINGLETON_IDS:
                    continue
                seen[identity] = item
                if (rule := rules.get(id(type(item)))) is None:
                    rule = rules[id(type(item))] = self._find_rule(type(item))
                if (size := size + rule(item, referents)) > limit:
                    return size
            frontier = referents
        return size

    def _find_rule(self, cls: type) -> SizeRule:
        if issubclass(cls, self._excluded_types):
            return size_rules.measure_nothing
        for base in cls.__mro__:
            if "_is_olecache_object" in vars(base):
                return size_rules.measure_nothing
            package = str(getattr(base, "__module__", "")).partition(".")[0]
            if rule := _LIBRARY_RULES.get((package, base.__name__)):
                return rule
        return size_rules.measure_dict if issubclass(cls, dict) else size_rules.measure_object
