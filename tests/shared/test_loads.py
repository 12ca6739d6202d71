"""One load per key, however many processes request it."""

import asyncio
import random
import threading
import time

import pytest

from olecache import olecar_cache
from olecache.shared import AsyncSharedCache, SharedCache
from olecache.shared._backend import Lease, LeaseConflict, LeaseOptions, LeaseRequest
from tests.helpers import TEST_TIMEOUT, start_thread
from tests.shared.servers import wait_until
from tests.shared.workers import WORKER_TYPES, record_lease_conflicts


@pytest.mark.slow
def test_eight_processes_load_every_key_once(backend_config, worker_factory, source):
    workers = [
        worker_factory.subprocess(backend_config, worker_type) for worker_type in WORKER_TYPES * 2
    ]
    for worker in workers:
        worker.configure(seconds=0.003)
    for seed, worker in enumerate(workers):
        worker.begin("get_all", random.Random(seed // 2).sample(range(100), 100))
    assert [worker.end() for worker in workers] == [[0] * 100] * 8
    assert sorted(map(int, source.list_loads())) == list(range(100))
    stats = [worker.stats() for worker in workers]
    totals = [sum(getattr(s, name) for s in stats) for name in ("hits", "shared_hits", "misses")]
    assert totals == [700, 700, 100]


@pytest.mark.parametrize(
    "end",
    ["raises", *(pytest.param(end, marks=pytest.mark.slow) for end in ("returns", "is killed"))],
)
def test_waiter_proceeds_when_leader_returns_raises_or_dies(
    backend_config, worker_factory, source, worker_type, end
):
    """The lease lasts an hour, so the waiter cannot have waited for it to expire."""
    backend_config.options["lease"] = lease = {"returns": 1, "raises": 3600, "is killed": 1}[end]
    leader, waiter = (
        worker_factory.subprocess(backend_config, worker_type),
        worker_factory.local(backend_config, worker_type, wait_timeout=None),
    )
    source.append("hold")
    leader.configure(hold="hold", error=ValueError() if end == "raises" else None)
    leader.begin("get", "a")
    wait_until(source.list_loads)
    source.increment_version("a")
    conflict_times = record_lease_conflicts(waiter.tier)
    waiting = start_thread(waiter.get, "a")
    # Only a lease that is renewed can keep the waiter out for longer than it lasts.
    seconds = lease if end == "returns" else 0
    wait_until(
        lambda: (
            waiting.done()
            or (conflict_times and conflict_times[-1] - conflict_times[0] > 1.5 * seconds)
        )
    )
    assert not waiting.done()
    if end == "is killed":
        leader.process.kill()
    (source.directory / "hold").unlink()
    assert waiting.result(TEST_TIMEOUT) == (end != "returns")
    assert len(source.list_loads()) == 1 + (end != "returns")


def test_unrenewed_lease_expires(create_tier):
    region = SharedCache(create_tier(), "values")._region
    backend, request = region.get_session().backend, LeaseRequest(region.make_entry_id("a", 0))

    def request_lease(token, duration_ms):
        options = LeaseOptions(token, duration_ms)
        [result], _batch = backend.acquire_leases(region.scope, [request], options, b"")
        return type(result)

    assert request_lease(b"dead", 50) is Lease
    time.sleep(0.06)
    assert [request_lease(token, 60_000) for token in (b"1", b"2")] == [Lease, LeaseConflict]


def test_wait_cycle_between_workers_is_resolved(create_tier):
    both = threading.Barrier(2)
    caches = [SharedCache(create_tier(lease=3600), "values") for _ in range(2)]

    def load_in_worker(index):
        def load_value(_):
            both.wait(TEST_TIMEOUT)
            return caches[index].get_or_load(1 - index, str)

        return caches[index].get_or_load(index, load_value)

    for caller in [start_thread(load_in_worker, index) for index in range(2)]:
        assert caller.result(TEST_TIMEOUT) in ("0", "1")
    for inner in caches:  # the key being loaded, requested locally and as another process
        assert (
            caches[0].get_or_load(str(id(inner)), lambda key, c=inner: c.get_or_load(key, len)) > 0
        )


def test_undetectable_wait_cycle_is_bounded(create_tier):
    first, second = [
        SharedCache(create_tier(lease=0.05), "values", wait_timeout=None) for _ in range(2)
    ]
    assert (
        first.get_or_load(
            "a", lambda k: start_thread(second.get_or_load, k, len).result(TEST_TIMEOUT)
        )
        == 1
    )


def test_recursion_shares_every_level(create_tier):
    def make_function():
        @olecar_cache(shared=create_tier(), name="fibonacci")
        def compute_fibonacci(n):
            return n if n < 2 else compute_fibonacci(n - 1) + compute_fibonacci(n - 2)

        return compute_fibonacci

    first, second = make_function(), make_function()
    assert first(80) == second(79) + second(78)
    assert (first.cache_info().misses, second.cache_info()[:2]) == (81, (2, 0))


def test_get_or_load_many_reads_once_and_loads_missing_keys(create_tier):
    first, second = [SharedCache(create_tier(), "values", 10) for _ in range(2)]
    assert len(first.get_or_load_many(range(101), lambda keys: {k: k for k in keys[:100]})) == 100
    backend, batch_sizes = second._region.get_session().backend, []
    get_many = backend.get_many
    backend.get_many = lambda scope, ids: batch_sizes.append(len(ids)) or get_many(scope, ids)
    assert second.get_or_load_many(range(100), list) == {key: key for key in range(100)}
    assert second.get_or_load_many([5, 100], lambda keys: {100: keys}) == {5: 5, 100: [100]}
    assert batch_sizes[0] == 100


def test_refresh_reloads_in_one_process(backend_config, worker_factory, source, worker_type):
    workers = [
        worker_factory.subprocess(backend_config, worker_type, refresh=1),
        worker_factory.local(backend_config, worker_type, refresh=1),
    ]
    assert [worker.get("a") for worker in workers] == [0, 0]
    source.increment_version("a")
    wait_until(lambda: [worker.get("a") for worker in workers] == [1, 1])
    assert source.list_loads() == ["a", "a"]
    assert sum(worker.stats().misses for worker in workers) == 1


def test_refresh_returns_and_reloads_stale_tier_entry(backend_config, worker_factory, source):
    worker_factory.local(backend_config, "function").get("a")
    source.increment_version("a")
    new_worker = worker_factory.local(backend_config, "function", refresh=0)
    assert new_worker.get("a") == 0
    wait_until(lambda: new_worker.stats().refreshes)
    assert worker_factory.local(backend_config, "function").get("a") == 1


def test_local_entry_expires_with_tier_entry(create_tier):
    first, second = [SharedCache(create_tier(), "values", ttl=1000) for _ in range(2)]
    first.set("short", 1, ttl=50)
    first.set("for ever", 1, ttl=None)
    first.set("skipped", 1, ttl=lambda _: 0)
    first.set("expired", 1, ttl=0.01)
    time.sleep(0.02)
    assert [second.get(key) for key in ("skipped", "expired")] == [None, None]
    wait_until(lambda: second.get("short") and second.get("for ever") and len(second._store) == 2)
    left = [second._store.peek_entry(key, hash(key))[1] for key in ("short", "for ever")]
    assert 0 < left[0] <= 49.98 and left[1] == float("inf")


async def test_waiting_tasks_hold_no_thread_and_cancelled_load_releases_lease(create_tier):
    first, second = [AsyncSharedCache(create_tier(lease=3600), "values") for _ in range(2)]
    started = []

    async def load_forever(key):
        started.append(key)
        await asyncio.Event().wait()

    async def load_immediately(key):
        return key

    leaders = asyncio.gather(*(first.get_or_load(key, load_forever) for key in range(60)))
    while len(started) < 60:
        await asyncio.sleep(0.005)
    waiters = asyncio.gather(*(second.get_or_load(key, load_immediately) for key in range(60)))
    assert await second.get_or_load("other", load_immediately) == "other"
    leaders.cancel()
    assert await waiters == list(range(60))
    with pytest.raises(asyncio.CancelledError):
        await leaders


async def test_load_outliving_tier_leaks_no_thread(create_tier):
    tier = create_tier()

    async def close_tier(key):
        tier.close()
        return key

    assert await AsyncSharedCache(tier, "values").get_or_load("a", close_tier) == "a"
    tier.close()
    wait_until(
        lambda: "olecache-tier-call" not in [thread.name for thread in threading.enumerate()]
    )
