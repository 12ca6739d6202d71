"""`wait_timeout` across workers. Each tier simulates a worker."""

import asyncio
import threading
import time

import pytest

from olecache import olecar_cache
from olecache._loading import wait_schedule
from olecache.shared import SharedCache
from tests.helpers import TEST_TIMEOUT, start_thread
from tests.shared.servers import wait_until


def test_workers_start_one_additional_call_in_total(create_tier):
    calls, releases = [], [threading.Event(), threading.Event()]

    def load_value(_key):
        calls.append(index := len(calls))
        releases[index].wait(TEST_TIMEOUT)
        return index

    caches = [SharedCache(create_tier(lease=3600), "values", wait_timeout=0.3) for _ in range(3)]
    leader = start_thread(caches[0].get_or_load, "a", load_value)
    wait_until(lambda: calls)
    waiters = [start_thread(cache.get_or_load, "a", load_value) for cache in caches * 3]
    wait_until(lambda: len(calls) == 2)
    time.sleep(0.1)  # Meanwhile, each worker's own additional call becomes due.
    releases[1].set()
    assert [waiter.result(TEST_TIMEOUT) for waiter in waiters] == [1] * 9
    releases[0].set()
    assert (leader.result(TEST_TIMEOUT), calls) == (0, [0, 1])
    assert [cache.get("a") for cache in caches] == [1] * 3


def test_first_call_is_stored_if_it_returns_before_additional_call(create_tier):
    releases, calls = [threading.Event(), threading.Event()], []

    def load_value(_key):
        calls.append(index := len(calls))
        releases[index].wait(TEST_TIMEOUT)
        return index

    caches = [SharedCache(create_tier(), "values", wait_timeout=0.05) for _ in range(2)]
    callers = []
    for cache in caches:
        callers.append(start_thread(cache.get_or_load, "a", load_value))
        wait_until(lambda: len(calls) == len(callers))
    for index, caller in enumerate(callers):
        releases[index].set()
        assert caller.result(TEST_TIMEOUT) == index
    assert [cache.get("a") for cache in caches] == [0, 0]


async def test_wait_counts_from_first_waiter_even_if_it_has_left(create_tier):
    calls = []

    async def load_value():
        calls.append(None)
        return len(calls) if calls[1:] else await asyncio.Event().wait()

    first, second = (
        olecar_cache(shared=create_tier(lease=3600), name="f", wait_timeout=0.4)(load_value)
        for _ in range(2)
    )
    leader, result = asyncio.create_task(first()), None
    while not calls:
        await asyncio.sleep(0.005)
    deadline = time.monotonic() + TEST_TIMEOUT
    while result is None and time.monotonic() < deadline:
        try:
            result = await asyncio.wait_for(second(), 0.15)
        except asyncio.TimeoutError:
            continue
    assert result == await first()
    leader.cancel()


@pytest.mark.parametrize("option", ["wait_timeout", "load_timeout"])
def test_dead_workers_lease_delays_only_until_timeout(
    backend_config, worker_factory, source, option
):
    backend_config.options["lease"] = 3600
    leader = worker_factory.subprocess(backend_config, "function")
    source.append("hold")
    leader.configure(hold="hold")
    leader.begin("get", "a")
    wait_until(source.list_loads)
    leader.close()
    waiter = worker_factory.local(backend_config, "function", **{option: 0.1})
    assert start_thread(waiter.get, "a").result(TEST_TIMEOUT) == 0
    assert worker_factory.local(backend_config, "function").get("a") == 0
    assert len(source.list_loads()) == 2


@pytest.mark.slow
def test_every_worker_learns_that_function_is_slow(create_tier, monkeypatch):
    monkeypatch.setattr(wait_schedule, "DEFAULT_WAIT_TIMEOUT", 0.4)
    calls = []

    def load_value(key):
        calls.append(key)
        time.sleep(0.9)

    caches = [SharedCache(create_tier(), "values") for _ in range(3)]
    for key in range(3):
        leader = start_thread(caches[key].get_or_load, key, load_value)
        wait_until(lambda key=key: key in calls)
        others = [cache for cache in caches if cache is not caches[key]]
        for caller in [
            leader,
            *(start_thread(cache.get_or_load, key, load_value) for cache in others),
        ]:
            caller.result(TEST_TIMEOUT)
    assert calls == [0, 0, 1, 2]
