"""The state that the layers above the engine keep in a store's opaque `context` slot."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from olecache import _engine
from olecache._engine.protocols import Store
from olecache._engine.settings import Settings
from olecache._loading.bypass import read_bypass_setting
from olecache._loading.cached_function import FunctionOptions, get_identity_key
from olecache._stats.groups import UNNAMED_STORES, CacheGroup, get_group
from olecache._support.locks import ForkSafeRLock
from olecache.policies._registry import NATIVE_POLICIES


class StoreContext:
    """The settings, statistics group and factory of a store.

    Stores with the same settings share one context, so that a method's per-instance stores stay
    small. A store that needs state of its own gets a private copy from `make_private_context`.
    """

    __slots__ = (
        "_create_empty_store", "_has_fast_misses", "belongs_to_function", "counts_at_resize",
        "error_cache", "group", "is_private", "loader_options", "settings",
    )  # fmt: skip

    def __init__(self, settings: Settings, group: CacheGroup | None = None) -> None:
        """A cached function passes the `group` of its name. A mapping passes none."""
        self.settings, self.belongs_to_function = settings, group is not None
        if group is None and settings.name is not None:
            group = get_group(settings.name)
        #: A strong reference, so that a store keeps its group alive.
        self.group = group
        if group is not None and settings.policy not in NATIVE_POLICIES:
            group.has_lru_estimate = False
        self.loader_options = FunctionOptions(
            settings, key=get_identity_key, is_bypassed=read_bypass_setting()
        )
        self.is_private = False
        #: In a private context, the store's counts when `maxsize` last changed.
        self.counts_at_resize: list[float] | None = None
        #: In a private context, the second store that holds the errors cached under `error_ttl`.
        self.error_cache: Store | None = None
        self._has_fast_misses = self.loader_options.has_fast_misses
        getsizeof = _engine.make_size_function(settings)
        self._create_empty_store = _engine.make_store_factory(settings, getsizeof)

    def __reduce__(self) -> tuple[Any, ...]:
        return StoreContext, (self.settings,)

    def create_store(self, owner: Callable[[], object] | None = None) -> Store:
        """Create an empty store. For a method's store, `owner` returns the instance."""
        store = self._create_empty_store()
        store.measures_entries = self.settings.is_in_bytes
        store.context, store.owner, store.has_fast_misses = self, owner, self._has_fast_misses
        # Last, because other threads may read the store once it is in a group.
        (UNNAMED_STORES if self.group is None else self.group).add_store(store)
        return store

    def reduce_store(self) -> tuple[Any, ...]:
        """Pickle a shared cache's store as an empty one, and a function's store as None."""
        return (type(None) if self.belongs_to_function else self.create_store), ()


_private_context_lock = ForkSafeRLock()


def make_private_context(store: Store) -> StoreContext:
    """Return the context of `store`, first replacing a shared one with a copy."""
    shared: StoreContext = store.context
    if not shared.is_private:
        private = object.__new__(StoreContext)
        for name in StoreContext.__slots__:
            setattr(private, name, getattr(shared, name))
        private.is_private = True
        with _private_context_lock:
            if store.context is shared:
                store.context = private
    context: StoreContext = store.context
    return context


def clear_store(store: Store, *, reset_counts: bool) -> None:
    """Remove the entries, loads and cached errors of `store`."""
    store.context.error_cache = None
    store.clear(reset_counts=reset_counts)
