"""A region's writes, invalidations and atomic operations. Each function blocks.

A backend can increment only a counter, which is an int that was stored by `set` or `add`. Any
other value is read, and replaced with the sum if it has not changed meanwhile.
"""

from __future__ import annotations

import functools
import random
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from olecache._engine.clock import read_system_clock
from olecache._loading.outcomes import Success
from olecache._loading.steps import T
from olecache._loading.tier_adapter import NO_VALUE
from olecache.shared._backend import (
    GROUP_CHANGE,
    KEY_CHANGE,
    MAX_COUNTER,
    NO_EXPIRY,
    EncodedValue,
    IncrementFailure,
    WriteRequest,
)
from olecache.shared._entry_ref import EntryRef
from olecache.shared._invalidation import ExcludedRefs
from olecache.shared._region import BaseRegion, subtract_elapsed_time, to_ttl_ms
from olecache.shared._session import TierSession, TierUnavailableError

#: After losing a compare-and-set, a caller sleeps for up to this many seconds.
_MAX_RETRY_DELAY = 0.005

_random = random.SystemRandom()


def _update_entries(
    region: BaseRegion,
    session: TierSession,
    entry_ids: Sequence[bytes],
    operation: Callable[..., T],
    *arguments: Any,
) -> T:
    """Call a backend's `operation` with the scope, `arguments` and the writer's id."""
    tracker, changes = region.tracker, [KEY_CHANGE + entry_id for entry_id in entry_ids]
    arguments = session, operation, region.scope, *arguments, tracker.writer_id
    result: T = tracker.send_changes(changes, region.run_operation, *arguments)
    return result


def set_values(
    region: BaseRegion, results: Mapping[EntryRef, Success], *, must_succeed: bool
) -> list[EntryRef]:
    """Return the refs that the tier has not stored. Their old values are invalidated instead."""
    backend, tracker = (session := region.get_session()).backend, region.tracker
    entry_ids, requests, failed = [], [], []
    for ref in results:
        entry_ids.append(ref.entry_id)
        for alias_id in region.get_alias_ids(ref) if region.call_groups else ():
            entry_ids.append(alias_id)
            requests.append(WriteRequest(alias_id, EncodedValue()))
    count, started = tracker.invalidation_count, read_system_clock()
    try:
        if not session.is_ready:  # Until the backend is open, its limits are unknown.
            region.run_operation(session, backend.open)
        encode = region.encode_value if must_succeed else region.encode_result
        for ref, result in results.items():
            assert result.times is not None
            if (value := encode(backend, ref, result.value, to_ttl_ms(result.times.ttl))) is None:
                failed.append(ref)
            requests.append(
                WriteRequest(ref.entry_id, value or EncodedValue(), ref.tag_ids, ref.group_id)
            )
        _update_entries(region, session, entry_ids, backend.set_many, requests)
    except TierUnavailableError:
        if must_succeed:
            raise
        failed, count = list(results), tracker.invalidation_count
        session.invalidate_or_enqueue([KEY_CHANGE + id_ for id_ in entry_ids], region.scope)
    for ref, result in results.items() if region.has_local_entries else ():
        region.store_local_entry(ref, subtract_elapsed_time(result, started), count + 1)
    return failed


def invalidate_or_enqueue(
    region: BaseRegion, changes: Sequence[bytes], excluded_refs: ExcludedRefs = ()
) -> int | None:
    """Return how many entries had a value, or None if `changes` had to be queued."""
    run = functools.partial(region.run_operation, session := region.get_session())
    return session.invalidate_or_enqueue(changes, region.scope, excluded_refs, run)


def find_keyword_names(region: BaseRegion, group_id: bytes) -> list[tuple[str, ...]]:
    """Return the keyword names of each variant in a group that has a value. Invalidate the rest."""
    backend, scope = (session := region.get_session()).backend, region.scope
    keyword_names, changes = [], []
    try:
        entry_ids = region.run_operation(session, backend.list_group, scope, group_id)
        entries = region.run_operation(session, backend.get_many, scope, entry_ids)
    except TierUnavailableError:
        entry_ids, entries, changes = [], [], [GROUP_CHANGE + group_id]
    for entry_id, entry in zip(entry_ids, entries, strict=True):
        if names := entry and region.read_labels(backend, entry_id, entry).keyword_names:
            keyword_names.append(tuple(names))
        else:
            changes.append(KEY_CHANGE + entry_id)
    if changes:
        invalidate_or_enqueue(region, changes)
    return keyword_names


# These raise `TierUnavailableError` during an outage.


def delete_entries(region: BaseRegion, entry_ids: Sequence[bytes]) -> int:
    """Return how many had a value."""
    changes = [KEY_CHANGE + entry_id for entry_id in entry_ids]
    invalidate = (session := region.get_session()).backend.invalidate
    return _update_entries(region, session, entry_ids, invalidate, changes) if changes else 0


def add_value(region: BaseRegion, ref: EntryRef, value: Any, ttl_ms: int) -> bool:
    backend = (session := region.get_session()).backend
    if not session.is_ready:
        region.run_operation(session, backend.open)
    encoded = region.encode_value(backend, ref, value, ttl_ms)
    request = WriteRequest(ref.entry_id, encoded, ref.tag_ids)
    return _update_entries(region, session, [ref.entry_id], backend.add, request)


def touch_entry(region: BaseRegion, ref: EntryRef, ttl_ms: int | Callable[[Any], int]) -> bool:
    """A TTL that depends on the value is computed from the value that was just read."""
    if callable(ttl_ms):
        if (value := region.fetch_entry(ref)[1]) is NO_VALUE:
            return False
        ttl_ms = ttl_ms(value)
    touch = (session := region.get_session()).backend.touch
    return _update_entries(region, session, [ref.entry_id], touch, ref.entry_id, ttl_ms)


def increment_value(
    region: BaseRegion, key: Any, key_hash: int, delta: Any, add_delta: Callable[[Any], Any]
) -> Any:
    """Return the new value, or `NO_VALUE`. `add_delta` may be called several times."""
    session = region.get_session()
    backend, entry_id = session.backend, region.make_entry_id(key, key_hash)
    while True:
        if type(delta) is int and abs(delta) < MAX_COUNTER:
            number = _update_entries(
                region, session, [entry_id], backend.increment, entry_id, delta
            )
            if isinstance(number, int):
                return region.wrap_counter(number)
            if number is IncrementFailure.NO_VALUE:
                return NO_VALUE
        entry, old_value = region.fetch_entry(ref := region.make_ref(key, key_hash))
        if entry is None or old_value is NO_VALUE:
            return NO_VALUE
        encoded = region.encode_value(backend, ref, new_value := add_delta(old_value), NO_EXPIRY)
        arguments = entry_id, entry.revision, encoded
        if _update_entries(region, session, [entry_id], backend.compare_and_set, *arguments):
            return new_value
        time.sleep(_random.uniform(0, _MAX_RETRY_DELAY))
