"""The path of every hit in the tier: key encoding, one backend read, and decoding.

Each read takes what `Store.lookup` returned. Given a `cached_function`, it leaves stale values, and
the counting of misses, to the load that follows.
"""

from __future__ import annotations

import math
from typing import Any

from olecache._engine.clock import read_system_clock
from olecache._engine.protocols import Load, StatIndex
from olecache._engine.tag_collector import inherit_tags
from olecache._loading.cached_function import Args, CachedFunction, Kwargs
from olecache._loading.outcomes import Success
from olecache._loading.tier_adapter import NO_VALUE
from olecache._support.fork_hooks import detect_fork
from olecache._support.pickles import LARGE
from olecache.shared._backend import (
    Backend,
    StoredEntry,
)
from olecache.shared._entry_ref import EntryRef
from olecache.shared._region import HITS, MISSES, SHARED_HITS, BaseRegion
from olecache.shared._session import TierSession, TierUnavailableError

#: The tracker's invalidation count and the time, from just before a read.
_ReadStart = tuple[int, float]
#: After this many consecutive misses on a server, a key that this process has not requested lately
#: goes straight to its lease request. That saves a round trip, or costs one if the key has a value.
_MAX_MISS_STREAK = 3
#: A direct-mapped table of those requests: four digits of an id select the slot for its fifth.
_requested_ids = bytearray(16**4)


class ReadableRegion(BaseRegion):
    miss_streak = 0

    def read_value(
        self, cached_function: CachedFunction | None, load: Load, args: Args, kwargs: Kwargs
    ) -> Any:
        """Return the value and count a hit, or return `NO_VALUE`."""
        detect_fork()
        session, start = self.tier._session or self.get_session(), None
        if self.has_local_entries:
            if (found := self._find_local_value(cached_function, load)) is not load:
                return found
            start = self.tracker.invalidation_count, read_system_clock()
        if cached_function is None:
            entry_id, expected_ids = self.make_entry_id(load.key, load.hash), b""
        else:
            entry_id, expected_ids = self._get_ids(cached_function, load, args, kwargs)
            if self.miss_streak and self._expects_miss(entry_id):
                return NO_VALUE
        backend, entry = session.backend, None
        try:
            if session.is_ready and not self.busy_timeout:  # The same as below, in fewer calls.
                entry = backend.get(self.scope, entry_id, expected_ids)
            else:
                entry = self.run_operation(session, backend.get, self.scope, entry_id, expected_ids)
        except Exception as error:
            self._record_failed_read(session, error)
        return self._accept_entry(backend, cached_function, load, entry_id, entry, start)

    async def read_value_async(
        self, cached_function: CachedFunction | None, load: Load, args: Args, kwargs: Kwargs
    ) -> Any:
        must_poll = self.has_local_entries and not self.tracker.validity.is_valid()
        if cached_function and must_poll and self.lifetimes.refresh < math.inf:
            return NO_VALUE
        if load.is_stale:
            return self._find_local_value(cached_function, load)
        backend, entry = (session := self.get_session()).backend, None
        entry_id, expected_ids = self._get_ids(cached_function, load, args, kwargs)
        if must_poll or not (backend.has_async_reads and session.is_ready):
            return await self.call_in_thread(self.read_value, cached_function, load, args, kwargs)
        if cached_function and self.miss_streak and self._expects_miss(entry_id):
            return NO_VALUE
        start = self.tracker.invalidation_count, read_system_clock()
        try:
            entry = await backend.get_async(self.scope, entry_id, expected_ids)
        except BlockingIOError:
            return await self.call_in_thread(self.read_value, cached_function, load, args, kwargs)
        except Exception as error:
            self._record_failed_read(session, error)
        arguments = backend, cached_function, load, entry_id, entry, start
        if entry is not None and (len(entry.data) > LARGE or self.decodes_slowly):
            return await self.call_in_thread(self._accept_entry, *arguments)
        return self._accept_entry(*arguments)

    def read_values(self, cached_function: CachedFunction | None, loads: list[Load]) -> list[Any]:
        """Return each load's value or `NO_VALUE`, with one backend read."""
        backend, results = (session := self.get_session()).backend, {}
        if self.has_local_entries:
            results = {load: self._find_local_value(cached_function, load, True) for load in loads}
        missing = [load for load in loads if results.get(load, load) is load]
        ids = [self.make_entry_id(load.key, load.hash) for load in missing]
        start = self.tracker.invalidation_count, read_system_clock()
        try:
            entries = self.run_operation(session, backend.get_many, self.scope, ids) if ids else []
        except TierUnavailableError:
            entries = [None] * len(ids)
        for load, id_, entry in zip(missing, ids, entries, strict=True):
            results[load] = self._accept_entry(backend, cached_function, load, id_, entry, start)
        return [results[load] for load in loads]

    def _find_local_value(
        self, cached_function: CachedFunction | None, load: Load, must_repeat: bool = False
    ) -> Any:
        """Repeat a lookup that missed because a poll was due. Return `load` if it misses again."""
        found = load
        if not load.is_stale:
            if not self.tracker.validity.is_valid():
                if cached_function and self.lifetimes.refresh < math.inf:
                    return NO_VALUE  # The local entry may be stale.
                self.get_session().validate_local_entries()
            elif not must_repeat:
                return load
            if type(found := self.store.lookup_unchecked(load.key, load.hash)) is not type(load):
                return found
        if found.is_stale:
            return NO_VALUE if cached_function else found.stale_value
        return load

    def _expects_miss(self, entry_id: bytes) -> bool:
        slot = int(entry_id[:4], 16)
        is_new, _requested_ids[slot] = _requested_ids[slot] != entry_id[4], entry_id[4]
        return is_new and self.miss_streak >= _MAX_MISS_STREAK

    def _record_failed_read(self, session: TierSession, error: Exception) -> None:
        if isinstance(error, RecursionError):
            raise error
        if not isinstance(error, TierUnavailableError):
            session.record_failure(error)
            self.store.increment_stat(StatIndex.SHARED_ERRORS)

    def _get_ids(
        self, cached_function: CachedFunction | None, load: Load, args: Args, kwargs: Kwargs
    ) -> tuple[bytes, bytes]:
        """Return the entry's id, and the packed ids of its expected tags and group."""
        if cached_function is None:
            return self.make_entry_id(load.key, load.hash), b""
        if (ref := load.tag_handle) is None:
            # A local entry is indexed by group, and for a server the group saves a round trip.
            needs_group = kwargs and (self.has_local_entries or self.tier._location.is_server)
            if cached_function.options.tags is None and not (needs_group and self.call_groups):
                try:
                    return self.make_entry_id(load.key, load.hash), b""
                except TypeError:  # It is raised again below, with the argument's name.
                    pass
            ref = cached_function.make_tag_handle(self.store, load.key, load.hash, args, kwargs)
            load.tag_handle = ref
        assert isinstance(ref, EntryRef)
        return ref.entry_id, ref.tag_ids + ref.group_id

    def _accept_entry(
        self,
        backend: Backend,
        cached_function: CachedFunction | None,
        load: Load,
        entry_id: bytes,
        entry: StoredEntry | None,
        start: _ReadStart | None,
    ) -> Any:
        store, max_age = self.store, self.max_fresh_age_ms if cached_function else self.max_age_ms
        value = self.decode_entry(backend, load.key, entry_id, entry, max_age)
        if entry is None or value is NO_VALUE:
            if cached_function is None:
                store.increment_stat(MISSES)
            elif self.tier._location.is_server and store.context.settings.error_ttl is None:
                self.miss_streak += 1  # A cached error would be raised before a lease request.
                self._expects_miss(entry_id)
            return NO_VALUE
        self.miss_streak = 0
        if start and self.has_local_entries:
            ref = load.tag_handle or EntryRef(load.key, load.hash, entry_id)
            if entry.tag_ids and entry.tag_ids != ref.tag_ids:
                labels = self.read_labels(backend, entry_id, entry)
                ref.add_stored_tags(self.tracker, store, entry, labels)
            inherit_tags(ref)
            cost = cached_function.compute_value_cost(value) if cached_function else 1.0
            result = Success(value, cost, self.compute_local_times(entry, start[1]))
            if self.store_local_entry(ref, result, start[0]):
                return value
        elif entry.tag_ids:
            self.inherit_stored_tags(backend, entry_id, entry)
        store.increment_stat(HITS)
        store.increment_stat(SHARED_HITS)
        return value
