"""A framework's cache in a shared tier."""

from __future__ import annotations

import hmac
import math
import os
from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import Any, TypeVar

from olecache._engine.protocols import EntryTimes
from olecache._engine.tag_index import Tags
from olecache._loading.bypass import is_in_bypass_block
from olecache._loading.outcomes import Success
from olecache._loading.tier_adapter import NO_VALUE
from olecache._support import pickles
from olecache._support.locks import ForkSafeRLock
from olecache._support.pickles import PickledValue
from olecache.contrib._storage import MISSING, Item, limit_total_wait
from olecache.shared import SharedCache, Tier, _writes
from olecache.shared._backend import KEY_CHANGE, NAME_CHANGE, TAG_CHANGE
from olecache.shared._codec import Codec
from olecache.shared._entry_ref import EntryRef
from olecache.shared._locations import DefaultTimeout
from olecache.shared._pickled_cache import PickledRegion
from olecache.shared._session import TierUnavailableError

T = TypeVar("T")

#: A cached function can compute its result if the tier is slow. A session or a counter cannot.
_TIMEOUT = DefaultTimeout(5)

_lock = ForkSafeRLock()
#: One for each storage, so that its thread and its connections serve every cache there.
_tiers: dict[tuple[Any, int | None, float], Tier] = {}


def get_tier(
    location: Any, max_bytes: int | None, *, location_setting: str, max_bytes_setting: str
) -> Tier:
    """An error's message starts with the name of the framework's setting that is invalid."""
    if isinstance(location, Tier):
        if max_bytes is not None:
            raise ValueError(f"{max_bytes_setting}: give the size to the Tier, as max_bytes")
        if location._codec.has_serializer:
            raise ValueError(f"{location_setting}: a backend cannot use its Tier's serializer")
        return location
    if not location or not isinstance(location, (str, os.PathLike)):
        raise ValueError(f"{location_setting} must be the path of a file, one Redis URL or a Tier")
    setting = location_setting
    try:
        tier = Tier(location, timeout=_TIMEOUT)
        if max_bytes is not None:
            setting = max_bytes_setting
            tier = Tier(location, timeout=_TIMEOUT, max_bytes=max_bytes)
    except (TypeError, ValueError, OSError) as error:
        raise ValueError(f"{setting}: {error}") from error
    with _lock:
        key = tier._location.storage_id, max_bytes, tier._location.timeout
        return _tiers.setdefault(key, tier)


def _derive_key(secret: Any) -> bytes:
    """Our signatures must be useless anywhere else in the application."""
    data = secret if isinstance(secret, bytes) else str(secret).encode()
    return hmac.digest(data, b"olecache.contrib", "sha256")


def _make_item(value: Any, ttl: float | None) -> Item:
    return Item(pickles.dumps(value), ttl, value)


class TierStorage:
    def __init__(
        self,
        tier: Tier,
        name: str,
        *,
        alias: str,
        secrets: Sequence[Any],
        local_entries: int,
        ignores_outages: bool,
    ) -> None:
        """`name` identifies the cache in the tier, and `alias` labels its metrics.

        It signs with the first of `secrets`, and accepts what any of them has signed.
        """
        self._cache: SharedCache[str, PickledValue] = SharedCache.__new__(SharedCache)
        options = {"maxsize": local_entries, "name": alias, "ttl": attrgetter("ttl")}
        self._cache._initialize_cache(tier, options, name, PickledRegion)
        self._region, self._ignores_outages = self._cache._region, ignores_outages
        key, *fallback_keys = map(_derive_key, secrets)
        self._region.codec, self._region.has_private_tags = Codec(key, None, fallback_keys), True
        limit_total_wait(self._region.store)

    def _add_tag_prefix(self, tags: Tags) -> Tags:
        """A tag belongs to its cache."""
        name = self._region.name
        return tuple([f"{len(name)}:{name}:{tag}" for tag in tags])

    def _run_update(self, outage_result: T, update: Callable[[], T]) -> T:
        try:
            return update()
        except TierUnavailableError:
            if not self._ignores_outages:
                raise
            return outage_result

    def _unpickle_item(self, key: str, item: PickledValue | None) -> Any:
        """A local entry may no longer load, as when its class has been removed."""
        try:
            return MISSING if item is None else item.load()
        except Exception:
            self._region.store.pop(key, hash(key), None)
            return MISSING

    def get(self, key: str, default: Any = None) -> Any:
        value = self._unpickle_item(key, self._cache.get(key))
        return default if value is MISSING else value

    def get_many(self, keys: list[str]) -> dict[str, Any]:
        items = self._cache.get_many(keys).items()
        values = ((key, self._unpickle_item(key, item)) for key, item in items)
        return {key: value for key, value in values if value is not MISSING}

    def set(self, key: str, value: Any, ttl: float | None, tags: Tags, is_page: bool) -> bool:
        ref = self._region.make_ref(key, hash(key), self._add_tag_prefix(tags) if tags else ())
        return not self._set_items({ref: _make_item(value, ttl)})

    def set_many(self, values: dict[str, Any], ttl: float | None, tags: Tags = ()) -> list[str]:
        make_ref, tags = self._region.make_ref, self._add_tag_prefix(tags)
        items = {make_ref(k, hash(k), tags): _make_item(value, ttl) for k, value in values.items()}
        return self._set_items(items) if items else []

    def _set_items(self, items: dict[EntryRef, Item]) -> list[str]:
        results = {}
        for ref, item in items.items():
            results[ref] = Success(
                item, 1.0, EntryTimes(math.inf if item.ttl is None else item.ttl)
            )
        failed = _writes.set_values(self._region, results, must_succeed=False)
        return [ref.key for ref in failed] if failed else []

    def copy(self, key: str, new_key: str, ttl: float | None) -> bool:
        region = self._region
        ref, new_ref = (region.make_ref(k, hash(k)) for k in (key, new_key))
        no_entry: tuple[Any, Any] = None, NO_VALUE
        entry, item = self._run_update(no_entry, lambda: region.fetch_entry(ref))
        if entry is None or item is NO_VALUE:
            return False
        labels = region.read_labels(region.get_session().backend, ref.entry_id, entry)
        new_ref.tag_ids, new_ref.declared_tags = entry.tag_ids, labels.collected_tags
        return not self._set_items({new_ref: _make_item(item.load(), ttl)})

    def add(self, key: str, value: Any, ttl: float | None, tags: Tags = ()) -> bool:
        item, tags = _make_item(value, ttl), self._add_tag_prefix(tags)
        return self._run_update(False, lambda: self._cache.add(key, item, tags=tags))

    def touch(self, key: str, ttl: float | None) -> bool:
        return self._run_update(False, lambda: self._cache.touch(key, ttl=ttl))

    def incr(self, key: str, delta: Any) -> Any:
        def add_delta(item: PickledValue) -> PickledValue:
            return _make_item(item.load() + delta, None)

        arguments = self._region, key, hash(key), delta, add_delta
        item = self._run_update(NO_VALUE, lambda: _writes.increment_value(*arguments))
        return MISSING if item is NO_VALUE else item.load()

    def _send_invalidations(self, changes: list[bytes]) -> int:
        """In an outage, the changes are queued even if this raises."""
        count = _writes.invalidate_or_enqueue(self._region, changes) if changes else 0
        if count is None and not self._ignores_outages:
            raise self._region.get_session().make_unavailable_error()
        return count or 0

    def delete_many(self, keys: list[str]) -> int:
        make_entry_id = self._region.make_entry_id
        return self._send_invalidations(
            [KEY_CHANGE + make_entry_id(key, hash(key)) for key in keys]
        )

    def invalidate_tag(self, tag: str) -> None:
        tag_id = self._region.tracker.get_tag_id(*self._add_tag_prefix((tag,)))
        self._send_invalidations([TAG_CHANGE + tag_id])

    def clear(self) -> None:
        self._send_invalidations([NAME_CHANGE + self._region.scope.name_id])

    def get_or_set(
        self, key: str, compute: Callable[[], Any], ttl: float | None, tags: Tags = ()
    ) -> Any:
        computed, tags = [], self._add_tag_prefix(tags)

        def load_item(_key: str) -> Item:
            computed.append(True)
            return _make_item(compute(), ttl)

        item = self._cache.get_or_load(key, load_item, tags=tags)
        if computed and is_in_bypass_block():
            return item.load()
        if computed:  # It may have been set meanwhile.
            return (self._cache.get(key) or item).load()
        if (value := self._unpickle_item(key, item)) is not MISSING:
            return value
        return self._cache.get_or_load(key, load_item, tags=tags).load()
