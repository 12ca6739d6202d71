"""A framework's cache in this process's memory."""

from __future__ import annotations

import os
import pickle
import time
from collections.abc import Callable
from operator import attrgetter
from typing import Any

from olecache._engine import tag_invalidation
from olecache._engine.tag_index import TagHandle, Tags
from olecache._loading import single_flight
from olecache._loading.bypass import is_in_bypass_block
from olecache._loading.sync.driver import run_steps_sync
from olecache._mapping.cache import OLeCaRCache
from olecache._support.locks import ForkSafeRLock
from olecache.contrib._storage import MISSING, Item, limit_total_wait
from olecache.policies._base import InsertReason

#: The bytes that an entry takes beside its pickle, with a key of typical length.
_ENTRY_OVERHEAD = 500
_DIRECT_WRITE = InsertReason.DIRECT_WRITE


def _read_wall_clock() -> float:
    """The frameworks' own caches use this clock, so it is the one that a site's tests patch."""
    return time.time()


def _make_item(value: Any, ttl: float | None, tags: Tags = ()) -> Item:
    return Item(pickle.dumps(value, pickle.HIGHEST_PROTOCOL), ttl, value, tags)


class MemoryStorage:
    """Its lock makes each read-modify-write atomic."""

    def __init__(self, name: str, max_entries: int | None, max_bytes: int | None) -> None:
        # An entry takes at least its share of the bytes, so that one limit enforces both.
        min_size = max_bytes / max_entries if max_bytes and max_entries else 0

        def get_size(item: Item) -> float:
            return max(len(item.data) + _ENTRY_OVERHEAD, min_size)

        self._lock = ForkSafeRLock()
        self._cache: OLeCaRCache[str, Item] = OLeCaRCache(
            max_entries if max_bytes is None else max_bytes,
            None if max_bytes is None else get_size,
            ttl=attrgetter("ttl"),
            timer=_read_wall_clock,
            name=name,
        )
        limit_total_wait(self._cache._store)
        #: A tag belongs to its cache.
        self._tag_prefix = os.urandom(8).hex()

    def get(self, key: str, default: Any = None) -> Any:
        item = self._cache.get(key)
        return default if item is None else pickle.loads(item.data)

    def get_many(self, keys: list[str]) -> dict[str, Any]:
        return {key: value for key in keys if (value := self.get(key, MISSING)) is not MISSING}

    def set(self, key: str, value: Any, ttl: float | None, tags: Tags, is_page: bool) -> bool:
        item = Item(pickle.dumps(value, pickle.HIGHEST_PROTOCOL), ttl, value, tags)
        return self._store_item(key, item, is_page)

    def set_many(self, values: dict[str, Any], ttl: float | None, tags: Tags = ()) -> list[str]:
        return [key for key, value in values.items() if not self.set(key, value, ttl, tags, False)]

    def _add_tag_prefix(self, tags: Tags) -> Tags:
        return tuple(self._tag_prefix + tag for tag in tags)

    def _store_item(self, key: str, item: Item, is_page: bool = False) -> bool:
        store, key_hash, handle = self._cache._store, hash(key), None
        with self._lock:
            if item.tags:
                handle = TagHandle(store, key, key_hash, self._add_tag_prefix(item.tags))
            try:
                store.set(
                    key, key_hash, item, None, 1.0, None, None if is_page else _DIRECT_WRITE, handle
                )
            except ValueError:  # It is larger than the whole cache.
                self._cache.pop(key, None)
                return False
        return True

    def add(self, key: str, value: Any, ttl: float | None, tags: Tags = ()) -> bool:
        item = _make_item(value, ttl, tags)
        with self._lock:
            return key not in self._cache and self._store_item(key, item)

    def touch(self, key: str, ttl: float | None) -> bool:
        return self.copy(key, key, ttl)

    def copy(self, key: str, new_key: str, ttl: float | None) -> bool:
        with self._lock:
            item = self._cache.peek(key)
            return item is not None and self._store_item(
                new_key, Item(item.data, ttl, None, item.tags)
            )

    def incr(self, key: str, delta: Any) -> Any:
        with self._lock:
            if (item := self._cache.get(key)) is None:
                return MISSING
            value = pickle.loads(item.data) + delta
            item.data = _make_item(value, None).data  # In place, so that its TTL stays.
            return value

    def delete_many(self, keys: list[str]) -> int:
        with self._lock:
            return sum(self._cache.pop(key, None) is not None for key in keys)

    def invalidate_tag(self, tag: str) -> None:
        with self._lock:
            tag_invalidation.invalidate_entries(self._tag_prefix + tag)

    def clear(self) -> None:
        with self._lock:
            self._cache.clear()

    def get_or_set(
        self, key: str, compute: Callable[[], Any], ttl: float | None, tags: Tags = ()
    ) -> Any:
        if is_in_bypass_block():
            return compute()
        store = self._cache._store
        if type(item := store.lookup(key, hash(key))) is store.load_type:
            if tags:  # Unlike `get_or_load`, this does not make them inheritable.
                item.tag_handle = TagHandle(store, key, item.hash, self._add_tag_prefix(tags))
            function = self._cache._wrap_loader(lambda _: _make_item(compute(), ttl, tags))
            item = run_steps_sync(single_flight.handle_miss(function, store, item, (key,), {}))
        return pickle.loads(self._cache.peek(key, item).data)  # It may have been set meanwhile.
