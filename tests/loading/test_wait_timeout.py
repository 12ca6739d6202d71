"""`wait_timeout`: a waiter starts an additional call when a load takes too long."""

import asyncio
import threading
from datetime import timedelta

import pytest

from olecache import AsyncOLeCaRCache, OLeCaRCache, olecar_cache
from olecache._loading import jobs, shared_load, single_flight, wait_schedule
from olecache._loading.aio import waiters as task_waiters
from olecache._loading.sync import waiters as thread_waiters
from tests.helpers import TEST_TIMEOUT, Clock, start_thread, wait_until
from tests.loading.drivers import LOCAL_APIS, open_driver_factory
from tests.loading.sources import ManualSource, wait_until_async

SHORT = 0.02


@pytest.fixture(params=["threads", "tasks"])
def source(request):
    return ManualSource(is_async=request.param == "tasks")


@pytest.fixture
def advance_time(monkeypatch):
    """Replace the clock of the schedule, so that the default delays take no real time."""
    clock = Clock(1000.0)
    for module in shared_load, single_flight, task_waiters, thread_waiters:
        monkeypatch.setattr(module, "read_system_clock", clock)
    monkeypatch.setattr(thread_waiters, "_POLL_INTERVAL", 0.001)

    async def advance_clock(seconds):
        clock.now += seconds
        for shared in list(shared_load._shared_loads.values()):
            for group in list(shared._waiter_groups.values()):
                group.recheck_state()
        await asyncio.sleep(0.005)

    return advance_clock


@pytest.fixture(params=LOCAL_APIS)
def create_local_cache(request, tmp_path):
    """Excludes tiers, which use their own clock, and the memoizer, whose delay starts at 100 s."""
    with open_driver_factory(request.param, tmp_path) as create:
        yield create


async def wait_for_call_count(source, count):
    await wait_until_async(lambda: len(source.calls) >= count)
    assert len(source.calls) == count


async def test_additional_call_serves_waiters_of_hung_call(create_driver, source):
    request = create_driver(source.read, wait_timeout=SHORT).get_value
    hung = await source.start_leader(request, "hung")
    additional = await source.start_leader(request, "additional")
    source.finish_call("additional", "fresh")
    assert await additional == await source.start_request(request, "later") == "fresh"
    source.finish_call("hung", "late")
    assert await hung == "late"
    assert await source.start_request(request, "last") == "fresh"


async def test_default_schedule_doubles_up_to_60_seconds(create_local_cache, source, advance_time):
    request = create_local_cache(source.read).get_value
    requests = [await source.start_leader(request, "first")]
    await advance_time(100)  # The time counts from the first waiter, not from the call.
    requests += [await source.start_waiter(request, index) for index in range(7)]
    for call_count, delay in enumerate([5, 10, 20, 40, 60, 60], 1):
        await advance_time(delay - 0.5)
        assert len(source.calls) == call_count
        await advance_time(0.5)
        await wait_for_call_count(source, call_count + 1)
    oldest_first, newest_first = [0, 1, 2, 3, 4, 5], [6, 5, 4, 3, 2, 1]
    is_async = source.is_async
    assert list(source.calls)[1:] == (newest_first if is_async else oldest_first)
    source.finish_call(3, 3)
    assert await requests[1 if is_async else 7] == 3
    for caller in source.calls.keys() - {3}:
        source.finish_call(caller, caller)
    expected = ["first", 3, 1, 2, 3, 4, 5, 6] if is_async else ["first", 0, 1, 2, 3, 4, 5, 3]
    assert await asyncio.gather(*requests) == expected
    assert await source.start_request(request, "last") == 3


async def test_time_counts_from_first_waiter_even_if_cancelled(create_local_cache, advance_time):
    source = ManualSource(is_async=True)
    request = create_local_cache(source.read).get_value
    hung = await source.start_leader(request, "hung")
    for index in range(5):
        waiter = await source.start_waiter(request, index)
        waiter.cancel()
        await advance_time(1)
    assert list(source.calls) == ["hung"]
    additional = await source.start_leader(request, "additional")
    source.finish_call("additional", 1)
    assert await additional == 1
    hung.cancel()


async def start_two_calls_and_waiter(source, request, advance_time):
    first = await source.start_leader(request, "first")
    second = await source.start_waiter(request, "second")
    await advance_time(5)
    await wait_for_call_count(source, 2)
    return first, second, await source.start_waiter(request, "waiter")


@pytest.mark.parametrize("error_ttl", [None, 60])
async def test_error_of_earlier_call_stays_with_its_caller(
    create_local_cache, source, advance_time, error_ttl
):
    cache = create_local_cache(source.read, error_ttl=error_ttl)
    first, second, waiter = await start_two_calls_and_waiter(source, cache.get_value, advance_time)
    source.finish_call("first", ConnectionError())
    with pytest.raises(ConnectionError):
        await first
    source.finish_call("second", 2)
    assert [await second, await waiter, await source.start_request(cache.get_value, "last")] == [
        2,
        2,
        2,
    ]


async def test_error_of_latest_call_reaches_waiters(create_local_cache, source, advance_time):
    request = create_local_cache(source.read).get_value
    first, second, waiter = await start_two_calls_and_waiter(source, request, advance_time)
    source.finish_call("second", error := ConnectionError())
    assert await asyncio.gather(second, waiter, return_exceptions=True) == [error, error]
    retry = await source.start_leader(request, "retry")
    source.finish_call("first", 1)
    assert [await first, await source.start_request(request, "last")] == [1, 1]
    source.finish_call("retry", 3)
    assert await retry == 3


async def test_invalidation_discards_value_of_additional_call(
    create_local_cache, source, advance_time
):
    cache = create_local_cache(source.read)
    first, second, waiter = await start_two_calls_and_waiter(source, cache.get_value, advance_time)
    cache.invalidate("key")
    source.finish_call("second", "old")
    source.finish_call("first", "older")
    await asyncio.gather(first, second, waiter)
    later = await source.start_leader(cache.get_value, "later")
    source.finish_call("later", "new")
    assert await later == "new"


@pytest.mark.parametrize(("wait_timeout", "later_call_count"), [("auto", 1), (5, 2)])
async def test_auto_learns_that_function_is_slow(
    create_local_cache, source, advance_time, wait_timeout, later_call_count
):
    request = create_local_cache(source.read, wait_timeout=wait_timeout).get_value
    for key, call_count in ("a", 2), ("b", later_call_count):
        source.calls.clear()
        requests = [await source.start_leader(request, "leader", key)]
        requests += [await source.start_waiter(request, index, key) for index in range(3)]
        await advance_time(12)
        await wait_for_call_count(source, call_count)
        for caller in list(source.calls):
            source.finish_call(caller, key)
            await requests[0]
        assert set(await asyncio.gather(*requests)) == {key}


def test_auto_remembers_last_eight_durations():
    cached_function = olecar_cache(abs)._controls.cached_function
    delays = []
    for duration in [12, *[0.1] * 8]:
        wait_schedule.record_load_duration(cached_function, duration)
        delays.append(wait_schedule.get_initial_delay(cached_function))
    assert delays == [36] * 8 + [5]
    assert wait_schedule.compute_next_delay(100, initial_delay=100) == 100


@pytest.mark.parametrize("options", [{"wait_timeout": None}, {"load_timeout": 10**6}], ids=str)
async def test_no_additional_call_when_disabled(create_local_cache, source, advance_time, options):
    request = create_local_cache(source.read, **options).get_value
    requests = [
        await source.start_leader(request, "first"),
        await source.start_waiter(request, "waiter"),
    ]
    await advance_time(1000)
    source.finish_call("first", 1)
    assert (await asyncio.gather(*requests), list(source.calls)) == ([1, 1], ["first"])


async def test_uncontended_load_reads_no_clock_and_starts_no_timer(create_local_cache, monkeypatch):
    async def read_async(key, _context):
        await asyncio.sleep(0)
        return key

    sync_cache, async_cache = create_local_cache(lambda key, _: key), create_local_cache(read_async)
    with monkeypatch.context() as patch:
        for module in jobs, shared_load, single_flight:
            patch.setattr(module, "read_system_clock", None)
        for name in "call_at", "create_task", "create_future":
            patch.setattr(asyncio.get_running_loop(), name, None)
        assert [
            (sync_cache.get_value(key), await async_cache.get_value(key)) for key in (1, 2)
        ] == [
            (1, 1),
            (2, 2),
        ]


def test_caller_that_holds_lock_does_not_deadlock(create_driver):
    lock, has_entered = threading.RLock(), threading.Event()

    def read(key, _context):
        has_entered.set()
        with lock:
            return key

    request = create_driver(read, wait_timeout=timedelta(seconds=SHORT)).get_value
    with lock:
        leader = start_thread(request, 1)
        wait_until(has_entered.is_set)
        assert request(1) == 1
    assert leader.result(TEST_TIMEOUT) == 1


def test_function_may_join_thread_that_requests_its_key():
    @olecar_cache(wait_timeout=SHORT)
    def read(key):
        if threading.current_thread() is threading.main_thread():
            return start_thread(read, key).result(TEST_TIMEOUT)
        return key

    assert read(1) == 1


def test_sync_batch_makes_one_additional_call_for_all_keys():
    cache, release, batches = OLeCaRCache(None, wait_timeout=SHORT), threading.Event(), []

    def load_keys(keys):
        batches.append(keys)
        if len(batches) == 1:
            release.wait(TEST_TIMEOUT)
        return dict.fromkeys(keys, len(batches))

    hung = start_thread(cache.get_or_load_many, range(200), load_keys)
    wait_until(lambda: batches)
    assert cache.get_or_load_many(range(200), load_keys) == dict.fromkeys(range(200), 2)
    release.set()
    hung.result(TEST_TIMEOUT)
    assert batches == [list(range(200))] * 2


async def test_async_batch_makes_one_additional_call_for_all_keys():
    cache, batches = AsyncOLeCaRCache(None, wait_timeout=SHORT), []

    async def load_keys(keys):
        batches.append(keys)
        await asyncio.sleep(TEST_TIMEOUT if len(batches) == 1 else 0)
        return dict.fromkeys(keys, 1)

    hung = asyncio.create_task(cache.get_or_load_many(range(200), load_keys))
    await asyncio.sleep(0)
    assert len(await cache.get_or_load_many(range(200), load_keys)) == len(cache) == 200
    hung.cancel()
    assert batches == [list(range(200))] * 2
