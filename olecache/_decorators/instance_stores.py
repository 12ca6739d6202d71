"""The per-instance stores of `olecar_method`.

A store is kept in its instance's `__dict__`, so it is freed with the instance even if a cached
value references that instance. A shallow copy of the instance inherits the store, and detects this
by the store's `owner`.
"""

from __future__ import annotations

import itertools
import sys
import weakref
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from olecache._decorators.slotted_instances import SlottedInstanceStores
from olecache._support.locks import ForkSafeRLock

if TYPE_CHECKING:
    from olecache._engine.protocols import Store
    from olecache._loading.store_context import StoreContext

#: Makes attribute names unique, because two methods can have the same qualified name.
_attribute_counter = itertools.count()
_lock = ForkSafeRLock()


def _is_owned_by(existing: Any, instance: object) -> bool:
    owner = getattr(existing, "owner", None)
    return owner is not None and owner() is instance


def _replace_inherited_store(new_store: Store, attributes: dict[str, Any], name: str) -> Store:
    with _lock:
        # `existing` keeps the old store alive until after the lock: freeing it runs user code.
        existing: Store = attributes.get(name, ())
        if not _is_owned_by(existing, new_store.owner()):
            attributes[name] = new_store
            return new_store
    return existing


def make_instance_store_getter(
    method: Callable[..., Any], context: StoreContext
) -> Callable[..., Store]:
    """Return a function from an instance to its store for this method."""
    method_name = getattr(method, "__qualname__", "the method")
    name = sys.intern(f"_olecache_{getattr(method, '__name__', '')}_{next(_attribute_counter)}")
    slotted_stores = SlottedInstanceStores(context, method_name)

    def get_store(instance: object = ..., /) -> Store:
        attributes = getattr(instance, "__dict__", None)
        if not isinstance(attributes, dict):
            if instance is ...:
                raise TypeError(
                    f"{method_name} has a cache for each instance, and was given no instance"
                )
            return slotted_stores.get_store(instance)
        store: Store
        if name in attributes and _is_owned_by(store := attributes[name], instance):
            return store
        try:
            new_store = context.create_store(weakref.ref(instance))
        except TypeError:
            new_store = context.create_store(_make_strong_reference(instance))
        store = attributes.setdefault(name, new_store)
        return (
            store if store is new_store else _replace_inherited_store(new_store, attributes, name)
        )

    vars(get_store)["attribute"] = name  # Lets the C engine find the store without a call.
    return get_store


def _make_strong_reference(instance: object) -> Callable[[], object]:
    """Imitate `weakref.ref` for an instance that has none. The collector frees the cycle."""
    return lambda: instance
