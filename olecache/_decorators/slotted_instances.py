"""The per-instance stores of objects that have `__slots__` and no `__dict__`.

Such an instance cannot own its store, so a table outside it does. If an entry references an
instance, the table keeps that instance alive, and the garbage collector cannot see the cycle. So
each new instance checks two existing stores in rotation, and only a bounded number of the stores
that reference an instance keep their entries. The other stores are never affected.
"""

from __future__ import annotations

import builtins
import contextlib
import gc
import weakref
from collections import deque
from types import ModuleType
from typing import Any

from olecache._engine.protocols import Store
from olecache._loading.store_context import StoreContext, clear_store

#: The number of stores per method that may keep instances alive.
MAX_RETAINING_STORES = 100
#: More than one, so that the rotation outpaces the creation of instances.
_CHECKS_PER_NEW_INSTANCE = 2
#: A store whose entries reach more containers than this is assumed to reference an instance.
_MAX_VISITED_CONTAINERS = 1000


class _InstanceReference(weakref.ref[object]):
    """A weak reference whose type marks its referent as having a store in some table."""

    __slots__ = ()


class SlottedInstanceStores:
    """The stores of one method, by the `id` of the instance."""

    def __init__(self, context: StoreContext, method_name: str) -> None:
        self._context, self._method_name = context, method_name
        self._stores: dict[int, tuple[Store, _InstanceReference]] = {}
        self._unchecked: deque[_InstanceReference] = deque()
        self._retaining: deque[_InstanceReference] = deque()

    def get_store(self, instance: object) -> Store:
        stores, identity = self._stores, id(instance)
        if identity not in stores:
            try:
                reference = _InstanceReference(instance, lambda _: stores.pop(identity, None))
            except TypeError:
                raise TypeError(
                    f"{self._method_name} cannot attach a cache to a {type(instance).__name__}: "
                    "add '__weakref__' or '__dict__' to its __slots__"
                ) from None
            for _ in range(_CHECKS_PER_NEW_INSTANCE):
                self._check_next_store()
            if (
                stores.setdefault(identity, (self._context.create_store(), reference))[1]
                is reference
            ):
                self._unchecked.append(reference)
        return stores[identity][0]

    def _check_next_store(self) -> None:
        reference = _pop_oldest(self._unchecked)
        if reference is None or (store := self._find_store(reference)) is None:
            return
        if not _references_instance(store):
            self._unchecked.append(reference)
            return
        self._retaining.append(reference)
        if len(self._retaining) > MAX_RETAINING_STORES and (oldest := _pop_oldest(self._retaining)):
            if (store := self._find_store(oldest)) is not None:
                clear_store(store, reset_counts=False)
            if oldest() is not None:
                self._unchecked.append(oldest)

    def _find_store(self, reference: _InstanceReference) -> Store | None:
        instance = reference()
        return None if instance is None else self._stores[id(instance)][0]


def _pop_oldest(queue: deque[_InstanceReference]) -> _InstanceReference | None:
    with contextlib.suppress(IndexError):  # Another thread may empty the queue.
        return queue.popleft()
    return None


def _references_instance(store: Store) -> bool:
    """Return whether the entries or cached errors may reach an instance that has a store."""
    frontier: list[Any] = store.items()
    if (error_store := store.context.error_cache) is not None:
        frontier += [(key, cached.snapshot) for key, cached in error_store.items()]
    frontier = gc.get_referents(*frontier)
    seen: dict[int, Any] = {}
    while frontier:
        expanded = []
        # An untracked object, such as a tuple of numbers, cannot reach an instance.
        for item in filter(gc.is_tracked, frontier):
            if id(item) in seen or _belongs_to_program(item):
                continue
            seen[id(item)] = item
            is_instance = _InstanceReference in map(type, weakref.getweakrefs(item))
            if is_instance or len(seen) > _MAX_VISITED_CONTAINERS:
                return True
            expanded.append(item)
        frontier = gc.get_referents(*expanded)
    return False


def _belongs_to_program(item: Any) -> bool:
    """Return whether `item` is a class, a module or a module's globals, which outlive a store."""
    if type(item) is dict:
        return "__builtins__" in item or item is vars(builtins)
    return issubclass(type(item), (type, ModuleType))
