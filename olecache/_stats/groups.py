"""Groups of stores by cache name, which the metrics aggregate. Nothing here keeps a store alive."""

from __future__ import annotations

import sys
import weakref
from array import array
from typing import Any

from olecache import _engine
from olecache._engine.protocols import ALL_COUNTS_LENGTH, Store, sum_raw_stats
from olecache._support.fork_hooks import register_after_fork
from olecache._support.locks import ForkSafeRLock

_groups: dict[str, _GroupReference] = {}
_lock = ForkSafeRLock()
_NO_COUNTS = (0.0,) * ALL_COUNTS_LENGTH
_NO_COUNTS_AS_BYTES = array("d", _NO_COUNTS).tobytes()


class WeakStoreSet:
    """A set of weakly referenced stores."""

    __slots__ = ("_discard", "_members")

    def __init__(self) -> None:
        self._members: set[weakref.ref[Store]] = set()
        self._discard = self._members.discard

    def add_store(self, store: Store) -> None:
        self._members.add(weakref.ref(store, self._discard))

    def list_stores(self) -> list[Store]:
        return [store for member in self._members.copy() if (store := member()) is not None]


#: The stores of the mappings that have no name.
UNNAMED_STORES = WeakStoreSet()


class CacheGroup(WeakStoreSet):
    """The stores with one name. Each store references its group strongly."""

    __slots__ = ("__weakref__", "_retired", "has_lru_estimate", "inherited", "name")

    def __init__(self, name: str) -> None:
        super().__init__()
        self.name, self.has_lru_estimate = name, True
        #: The counts of stores that were cleared or freed, as doubles that C can add to.
        self._retired = bytearray(_NO_COUNTS_AS_BYTES)
        #: The counts at the fork that created this process.
        self.inherited: tuple[float, ...] = _NO_COUNTS

    def __reduce__(self) -> tuple[Any, ...]:
        return get_group, (self.name,)

    def add_store(self, store: Store) -> None:
        store.retired_counts = self._retired
        WeakStoreSet.add_store(self, store)

    def get_retired_counts(self) -> list[float]:
        """Return the counts of cleared and freed stores.

        Call this before reading the live stores, so that one freed meanwhile is not counted twice.
        """
        return array("d", bytes(self._retired)).tolist()

    def record_fork(self) -> None:
        counts = zip(
            self.get_retired_counts(), sum_raw_stats(self.list_stores()).counts, strict=True
        )
        self.inherited = tuple(retired + live for retired, live in counts)


class _GroupReference(weakref.ref[CacheGroup]):
    """A `WeakValueDictionary` does the same, but would double the time to decorate a function."""

    __slots__ = ("name",)
    name: str


def _remove_group(reference: Any, groups: Any = _groups, lock: ForkSafeRLock = _lock) -> None:
    """Unregister a freed group. Globals are bound as defaults, for use at interpreter shutdown."""
    with lock:
        if groups.get(reference.name) is reference:
            del groups[reference.name]


def get_group(name: str) -> CacheGroup:
    with _lock:
        reference = _groups.get(name)
        if reference is None or (group := reference()) is None:
            group = CacheGroup(name)
            reference = _GroupReference(group, _remove_group)
            reference.name = name
            _groups[name] = reference
        return group


def list_groups() -> list[CacheGroup]:
    groups = [group for weak in _groups.copy().values() if (group := weak()) is not None]
    return sorted(groups, key=lambda group: group.name)


def list_stores() -> list[Store]:
    return [store for group in (*list_groups(), UNNAMED_STORES) for store in group.list_stores()]


def _reset_store_locks() -> None:
    """Free the per-object locks of the parent's other threads, before any hook takes one."""
    # Other threads exist if the fork was detected late. Then they may really hold these locks.
    if len(sys._current_frames()) == 1:
        for owner in *list_stores(), *(group._retired for group in list_groups()):
            _engine.native_module.reset_object_lock(owner)


def _record_fork() -> None:
    """Start a forked child's counts from zero, because the parent exports its own."""
    for group in list_groups():
        group.record_fork()


if _engine.native_module is not None and "t" in getattr(sys, "abiflags", ""):  # Free-threaded.
    register_after_fork(_reset_store_locks)
register_after_fork(_record_fork, is_last=True)
