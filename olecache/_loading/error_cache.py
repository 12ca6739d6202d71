"""`error_ttl`: caching the error of a load, to raise it again instead of calling the function.

An error is not an entry, so a cache holds its errors in a second store. Whatever would discard a
running load must discard a cached error too. So each error has a *sentinel* in the cache's own
store: a reload that never runs. The error is valid only while its sentinel is current.
"""

from __future__ import annotations

import os
import weakref
from collections.abc import Iterable
from typing import Any, NamedTuple

from olecache._engine.protocols import EntryTimes, Load, Store
from olecache._engine.settings import validate_settings
from olecache._engine.tag_collector import inherit_tags
from olecache._loading.error_copies import copy_error, create_error_snapshot
from olecache._loading.outcomes import NoValueReason, discard_if_invalidated, finish_load
from olecache._loading.steps import strip_step_frames
from olecache._loading.store_context import StoreContext, make_private_context
from olecache._support.locks import ForkSafeRLock
from olecache._support.validation import validate_duration

#: For each cache. Beyond this many, the oldest error is evicted.
MAX_CACHED_ERRORS = 1024

_lock = ForkSafeRLock()


class _CachedError(NamedTuple):
    snapshot: BaseException
    sentinel: Load
    store: weakref.ref[Store]
    process_id: int


def cache_error(
    store: Store, loads: Iterable[Load], error: Exception, outer_error: BaseException | None
) -> None:
    """Cache the error of a call for each of its loads that would have stored a value.

    `outer_error` is the exception that the caller was handling when the call began.
    """
    error_ttl = store.context.settings.error_ttl
    if callable(error_ttl):
        error_ttl = error_ttl(error)
    if error_ttl is None or not (ttl := validate_duration(error_ttl, "the result of error_ttl")):
        return
    error_store = _get_error_store(store)
    snapshot = create_error_snapshot(strip_step_frames(error), outer_error)
    for load in loads:
        discard_if_invalidated(store, load)
        if store.is_current(load):
            discard_cached_error(store, load)
            sentinel = store.create_load(load.key, load.hash)
            sentinel.tag_handle = load.tag_handle
            cached = _CachedError(snapshot, sentinel, weakref.ref(store), os.getpid())
            # In this order, a caller that claims the key after the failed load finds its error.
            error_store.set(load.key, load.hash, cached, times=EntryTimes(ttl=ttl))
            if not store.begin_reload(sentinel, is_forced=True, replaced_load=load):
                discard_cached_error(store, load)


def raise_cached_error(store: Store, loads: Iterable[Load]) -> None:
    """If the key of any of `loads` has a cached error, count a hit and raise a copy of it."""
    if (error_store := store.context.error_cache) is None:
        return
    error_store.expire()
    for load in loads:
        if (cached := error_store.peek(load.key, load.hash, None)) is not None:
            discard_if_invalidated(store, cached.sentinel)
            if store.is_current(cached.sentinel) and cached.process_id == os.getpid():
                store.record_request(load, joined=True)
                inherit_tags(cached.sentinel.tag_handle)
                raise copy_error(cached.snapshot)


def discard_cached_error(store: Store, load: Load) -> None:
    error_store = store.context.error_cache
    if error_store is not None and (cached := error_store.pop(load.key, load.hash, None)):
        _release_sentinel(load.key, cached)


def _get_error_store(store: Store) -> Store:
    context = make_private_context(store)
    if (error_store := context.error_cache) is not None:
        return error_store
    settings = validate_settings(
        MAX_CACHED_ERRORS, on_evict=_release_sentinel, timer=context.settings.timer, policy="lru"
    )
    error_store = StoreContext(settings).create_store()
    with _lock:
        if (existing := context.error_cache) is not None:
            return existing
        context.error_cache = error_store
    return error_store


def _release_sentinel(_key: Any, cached: _CachedError, _reason: object = None) -> None:
    if (store := cached.store()) is not None:
        finish_load(store, cached.sentinel, NoValueReason.INTERRUPTED)
