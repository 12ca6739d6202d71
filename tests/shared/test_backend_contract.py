"""The contract of `Backend`, checked on each implementation."""

import contextlib
import hashlib
import select
import time

import pytest

from olecache.shared._backend import (
    DELETE_VALUE,
    GROUP_CHANGE,
    KEY_CHANGE,
    MAX_COUNTER,
    NAME_CHANGE,
    NO_EXPIRY,
    TAG_CHANGE,
    CommitRequest,
    EncodedValue,
    IncrementFailure,
    Lease,
    LeaseConflict,
    LeaseOptions,
    LeaseRequest,
    Release,
    Scope,
    WriteRequest,
    unpack_ids,
)
from olecache.shared._redis.backend import RedisBackend
from olecache.shared._redis.discovery import parse_url
from olecache.shared._sqlite.backend import SQLiteBackend, create_memory_backend

HOUR_MS = 3_600_000
WRITER = b"writer"


def make_id(name):
    return hashlib.blake2b(str(name).encode(), digest_size=16).hexdigest().encode()


KEY, OTHER_KEY, TAG, OTHER_TAG, GROUP = map(make_id, ["key", "key 2", "tag", "tag 2", "group"])
SCOPE = Scope(make_id("namespace"), make_id("name"), "name")
OTHER_SCOPE = Scope(SCOPE.namespace_id, make_id("name 2"), "name 2")
INVALIDATIONS = {
    "key": KEY_CHANGE + KEY,
    "tag": TAG_CHANGE + TAG + b"suffix",
    "group": GROUP_CHANGE + GROUP,
    "name": NAME_CHANGE + SCOPE.name_id,
    "namespace": NAME_CHANGE + SCOPE.namespace_id,
}


@pytest.fixture(params=["sqlite", "memory", "redis"])
def backend(request, tmp_path):
    if request.param == "memory":
        backend = create_memory_backend(20)
    elif request.param == "redis":
        server = request.getfixturevalue("common_server")
        backend = RedisBackend(parse_url(server.url), str(tmp_path), 20)
    else:
        backend = SQLiteBackend(str(tmp_path / "cache.db"), 20, None)
    with contextlib.closing(backend):
        backend.open()
        yield backend


def make_write(data=b"value", ttl_ms=HOUR_MS, key=KEY, counter=None, **options):
    return WriteRequest(key, EncodedValue(data, ttl_ms, counter=counter), **options)


def set_value(backend, *arguments, scope=SCOPE, **options):
    backend.set_many(scope, [make_write(*arguments, **options)], WRITER)


def get_data(backend, key=KEY, scope=SCOPE):
    entry = backend.get(scope, key)
    return entry and bytes(entry.data)


def get_log_offset(backend):
    return backend.read_changes(b"").end_offset


def acquire_lease(backend, token, request=None, duration_ms=HOUR_MS, **options):
    options = LeaseOptions(token, duration_ms, **options)
    requests = [request or LeaseRequest(KEY)]
    [outcome], _ = backend.acquire_leases(SCOPE, requests, options, get_log_offset(backend))
    return outcome


def commit_lease(backend, lease, data=b"loaded", added_tag_ids=b"", log_offset=None, writer=b""):
    request = CommitRequest(lease, EncodedValue(data, HOUR_MS), added_tag_ids)
    return backend.commit_leases(SCOPE, [request], log_offset or get_log_offset(backend), writer)[0]


def test_get_returns_value_tags_and_times(backend):
    assert backend.get(SCOPE, KEY) is None
    set_value(backend, tag_ids=TAG + OTHER_TAG)
    entry = backend.get(SCOPE, KEY)
    assert (entry.data, set(unpack_ids(entry.tag_ids))) == (b"value", {TAG, OTHER_TAG})
    assert entry.age_ms >= 0 and abs(entry.ttl_ms + entry.age_ms - HOUR_MS) <= 2
    assert (entry.counter, entry.has_expired_lease, entry.blob_name) == (None, False, None)
    set_value(backend, b"new", NO_EXPIRY)
    replaced = backend.get(SCOPE, KEY)
    assert (replaced.data, replaced.tag_ids, replaced.ttl_ms) == (b"new", b"", NO_EXPIRY)
    assert replaced.revision != entry.revision


@pytest.mark.parametrize("ttl_ms", [DELETE_VALUE, 1])
def test_set_with_elapsed_ttl_removes_old_value(backend, ttl_ms):
    set_value(backend)
    set_value(backend, b"new", ttl_ms)
    time.sleep(0.005)
    assert backend.get(SCOPE, KEY) is None


def test_get_many_keeps_order_duplicates_and_misses(backend):
    keys = list(map(make_id, range(1200)))
    backend.set_many(SCOPE, [make_write(key, key=key) for key in keys], WRITER)
    entries = backend.get_many(SCOPE, [KEY, *reversed(keys), keys[0]])
    assert [entry and entry.data for entry in entries] == [None, *reversed(keys), keys[0]]
    assert backend.get_many(SCOPE, []) == []


@pytest.mark.parametrize("kind", INVALIDATIONS)
def test_invalidate_affects_only_earlier_matching_entries(backend, kind):
    set_value(backend, tag_ids=OTHER_TAG + TAG, group_id=GROUP)
    set_value(backend, key=OTHER_KEY, tag_ids=OTHER_TAG, scope=OTHER_SCOPE)
    deleted_count = backend.invalidate(SCOPE, [INVALIDATIONS[kind]], WRITER)
    assert deleted_count == (kind in ("key", "group"))
    assert get_data(backend) is None and backend.get_many(SCOPE, [KEY]) == [None]
    assert get_data(backend, OTHER_KEY, OTHER_SCOPE) == (None if kind == "namespace" else b"value")
    assert backend.add(SCOPE, make_write(b"new", tag_ids=TAG, group_id=GROUP), WRITER)
    backend.collect_garbage()
    assert get_data(backend) == b"new"


@pytest.mark.parametrize("kind", INVALIDATIONS)
def test_invalidate_cancels_lease(backend, kind):
    lease = acquire_lease(backend, b"a", LeaseRequest(KEY, TAG, GROUP))
    backend.invalidate(SCOPE, [INVALIDATIONS[kind]], WRITER)
    successor = acquire_lease(backend, b"b", LeaseRequest(KEY, TAG, GROUP))
    assert not commit_lease(backend, lease, b"old")
    assert commit_lease(backend, successor, b"new")
    assert get_data(backend) == b"new"


def test_list_group_returns_entries_with_values(backend):
    set_value(backend, group_id=GROUP)
    set_value(backend, key=make_id("ungrouped"))
    commit_lease(backend, acquire_lease(backend, b"a", LeaseRequest(OTHER_KEY, b"", GROUP)))
    assert set(backend.list_group(SCOPE, GROUP)) == {KEY, OTHER_KEY}
    backend.invalidate(SCOPE, [KEY_CHANGE + KEY], WRITER)
    assert backend.list_group(SCOPE, GROUP) == [OTHER_KEY]


def test_lease_excludes_others_until_released_or_preempted(backend):
    lease = acquire_lease(backend, b"a")
    assert acquire_lease(backend, b"b") == LeaseConflict(b"a")
    backend.release_leases([Lease(KEY, lease.token)])
    preempted = acquire_lease(backend, b"b")
    preempting = acquire_lease(backend, b"c", preempt=True)
    assert [commit_lease(backend, x) for x in (lease, preempted, preempting)] == [
        False,
        False,
        True,
    ]


def test_lease_on_value_requires_rejected_revision(backend):
    set_value(backend)
    assert acquire_lease(backend, b"a") == LeaseConflict(None)
    request = LeaseRequest(KEY, rejected_revision=backend.get(SCOPE, KEY).revision)
    lease = acquire_lease(backend, b"a", request)
    assert not backend.get_many(SCOPE, [KEY])[0].has_expired_lease
    backend.renew_leases([lease], 0)
    assert get_data(backend) == b"value" and backend.get_many(SCOPE, [KEY])[0].has_expired_lease
    assert commit_lease(backend, acquire_lease(backend, b"b", request))
    assert acquire_lease(backend, b"c", request) == LeaseConflict(None)


def test_one_waiter_starts_additional_call_when_due(backend):
    first = acquire_lease(backend, b"a")
    assert acquire_lease(backend, b"b", wait_timeout_ms=HOUR_MS) == LeaseConflict(b"a")
    overdue = {"wait_timeout_ms": HOUR_MS, "waited_ms": HOUR_MS + 10}
    second = acquire_lease(backend, b"b", **overdue)
    assert (type(second), second.token) == (Lease, b"a")
    assert acquire_lease(backend, b"c", **overdue) == LeaseConflict(b"a")
    backend.release_leases([second])
    assert type(acquire_lease(backend, b"c")) is Lease
    assert acquire_lease(backend, b"d") == LeaseConflict(b"a")
    assert [commit_lease(backend, lease) for lease in (first, second)] == [True, False]


@pytest.mark.parametrize("invalidated_tag", [TAG, OTHER_TAG])
def test_commit_checks_added_tags(backend, invalidated_tag):
    lease, log_offset = acquire_lease(backend, b"a"), get_log_offset(backend)
    backend.invalidate(None, [TAG_CHANGE + invalidated_tag], WRITER)
    is_accepted = commit_lease(backend, lease, added_tag_ids=TAG, log_offset=log_offset)
    assert is_accepted == (invalidated_tag != TAG) == (get_data(backend) == b"loaded")
    backend.invalidate(None, [TAG_CHANGE + TAG], WRITER)
    assert type(acquire_lease(backend, b"b")) is Lease


def test_acquire_leases_returns_earlier_changes(backend):
    log_offset = get_log_offset(backend)
    set_value(backend, key=OTHER_KEY)
    requests = [LeaseRequest(KEY), LeaseRequest(OTHER_KEY)]
    outcomes, batch = backend.acquire_leases(SCOPE, requests, LeaseOptions(b"a", 1000), log_offset)
    assert list(map(type, outcomes)) == [Lease, LeaseConflict]
    assert [record.change for record in batch.records] == [KEY_CHANGE + OTHER_KEY]


def test_register_wait_detects_cycle(backend):
    acquire_lease(backend, b"a"), acquire_lease(backend, b"b", LeaseRequest(OTHER_KEY))
    assert not backend.register_wait([KEY], OTHER_KEY)
    assert backend.register_wait([OTHER_KEY], KEY)


def test_add_and_compare_and_set_are_conditional(backend):
    assert backend.add(SCOPE, make_write(tag_ids=TAG), WRITER)
    assert not backend.add(SCOPE, make_write(b"second"), WRITER)
    revision, value = backend.get(SCOPE, KEY).revision, EncodedValue(b"new", NO_EXPIRY)
    assert backend.compare_and_set(SCOPE, KEY, revision, value, WRITER)
    assert not backend.compare_and_set(SCOPE, KEY, revision, value, WRITER)
    entry = backend.get(SCOPE, KEY)
    assert (entry.data, entry.tag_ids, entry.ttl_ms <= HOUR_MS) == (b"new", TAG, True)


def test_increment_applies_only_to_counters(backend):
    assert backend.increment(SCOPE, KEY, 1, WRITER) is IncrementFailure.NO_VALUE
    set_value(backend, counter=5)
    revision = backend.get(SCOPE, KEY).revision
    assert backend.increment(SCOPE, KEY, -7, WRITER) == backend.get(SCOPE, KEY).counter == -2
    assert backend.get(SCOPE, KEY).revision != revision
    assert backend.increment(SCOPE, KEY, 2 - MAX_COUNTER, WRITER) is IncrementFailure.NOT_COUNTER
    set_value(backend)
    assert backend.increment(SCOPE, KEY, 1, WRITER) is IncrementFailure.NOT_COUNTER


def test_touch_replaces_ttl(backend):
    assert not backend.touch(SCOPE, KEY, HOUR_MS, WRITER)
    set_value(backend)
    assert backend.touch(SCOPE, KEY, NO_EXPIRY, WRITER)
    assert backend.get(SCOPE, KEY).ttl_ms == NO_EXPIRY
    assert backend.touch(SCOPE, KEY, DELETE_VALUE, WRITER)
    assert backend.get(SCOPE, KEY) is None


def test_change_log_keeps_order(backend):
    first = backend.read_changes(b"")
    commit_lease(backend, acquire_lease(backend, b"a"))
    commit_lease(backend, acquire_lease(backend, b"b", preempt=True), writer=b"reloader")
    backend.invalidate(None, [INVALIDATIONS["tag"]], WRITER)
    batch = backend.read_changes(first.end_offset)
    assert first.records is None
    assert [record[1:] for record in batch.records] == [
        (b"reloader", KEY_CHANGE + KEY),
        (WRITER, INVALIDATIONS["tag"]),
    ]
    assert backend.read_changes(batch.end_offset).records == []


def test_write_raises_change_signal(backend):
    log_offset = get_log_offset(backend)
    signal = backend.subscribe()
    backend.read_changes(log_offset)
    counter = signal[0] if isinstance(signal, memoryview) else None
    set_value(backend)
    assert select.select([signal], [], [], 0)[0] if counter is None else signal[0] != counter


def test_version_history_is_stored_per_cache(backend):
    set_value(backend)
    backend.write_version_history(SCOPE, b"first")
    backend.write_version_history(SCOPE, b"second")
    assert list(map(backend.read_version_history, (SCOPE, OTHER_SCOPE))) == [b"second", b""]
    assert backend.get_oldest_release(SCOPE) is Release.CURRENT
