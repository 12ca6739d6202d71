"""Cancelling and closing the loads of coroutines."""

import asyncio
import sys
import threading

import pytest

from olecache import olecar_cache, olecar_method
from olecache._loading.aio import scheduler
from tests.helpers import TEST_TIMEOUT, Clock, run_ready_tasks, start_thread, wait_until


def make_load_with_cleanup(log, maxsize=8):
    @olecar_cache(maxsize)
    async def load_value():
        try:
            await asyncio.Event().wait()
        finally:
            await run_ready_tasks()
            await run_ready_tasks()
            log.append("cleaned")

    return load_value


@pytest.mark.parametrize("closes", [False, True])
@pytest.mark.parametrize("maxsize", [0, 8])
def test_cleanup_of_timed_out_load_finishes(closes, maxsize):
    load = make_load_with_cleanup(log := [], maxsize)

    async def main():
        with pytest.raises(asyncio.TimeoutError):
            await asyncio.wait_for(load(), 0.01)
        if closes:
            await load.cache_close()
            assert log

    asyncio.run(main())
    assert log == ["cleaned"]


@pytest.mark.parametrize("cancels_explicitly", [False, True])
def test_cleanup_finishes_when_all_tasks_are_cancelled(cancels_explicitly):
    load, callers = make_load_with_cleanup(log := []), []

    async def main():
        callers.append(asyncio.create_task(load()))
        await run_ready_tasks()
        if cancels_explicitly:
            others = asyncio.all_tasks() - {asyncio.current_task()}
            for task in others:
                task.cancel()
            await asyncio.wait(others)

    asyncio.run(main())
    assert log == ["cleaned"]


@pytest.mark.parametrize("wait", [False, True])
async def test_cache_close_with_maxsize_zero(wait):
    release = asyncio.Event()
    load = olecar_cache(0)(release.wait)
    caller = asyncio.create_task(load())
    await run_ready_tasks()
    closing = asyncio.create_task(load.cache_close(wait=wait))
    await run_ready_tasks()
    assert closing.done() != wait
    release.set()
    await asyncio.wait([caller, closing])
    assert caller.cancelled() != wait


async def test_cache_close_returns_when_other_loop_stops():
    load, callers = make_load_with_cleanup([]), []
    has_begun, stop = threading.Event(), threading.Event()

    async def run_other_loop():
        callers.append(asyncio.create_task(load()))
        await run_ready_tasks()
        has_begun.set()
        await asyncio.to_thread(stop.wait, TEST_TIMEOUT)

    other = start_thread(asyncio.run, run_other_loop())
    wait_until(has_begun.is_set)
    closing = asyncio.create_task(load.cache_close(wait=True))
    await run_ready_tasks()
    assert not closing.done()
    stop.set()
    await asyncio.wait_for(closing, TEST_TIMEOUT)
    other.result(TEST_TIMEOUT)


@pytest.mark.parametrize("error", [SystemExit, KeyboardInterrupt])
async def test_exit_exception_reaches_caller(error):
    @olecar_cache
    async def raise_error():
        raise error

    with pytest.raises(error):
        await raise_error()


@pytest.mark.skipif(sys.version_info < (3, 12), reason="eager tasks came with Python 3.12")
async def test_deep_recursion_with_eager_tasks():
    asyncio.get_running_loop().set_task_factory(asyncio.eager_task_factory)

    @olecar_cache(None)
    async def compute_depth(n):
        return n and 1 + await compute_depth(n - 1)

    assert await compute_depth(2000) == 2000


async def test_cache_close_keeps_queued_reloads_of_other_cache():
    clock, release = Clock(), asyncio.Event()

    async def read_source(_key):
        await release.wait()

    one, other = (olecar_cache(refresh=1, timer=clock)(read_source) for _ in range(2))
    calls = [(one, 0), *((other, key) for key in range(100))]
    for cached, key in calls:
        cached.cache_set("old", key)
    clock.now = 2
    for cached, key in calls:
        await cached(key)
    await run_ready_tasks()
    await one.cache_close()
    release.set()
    await other.cache_close(wait=True)
    assert other.cache_stats().refreshes == 100


async def test_cache_close_ignores_loads_of_other_caches(monkeypatch):
    class Connection:
        @olecar_method
        async def fetch_value(self):
            await asyncio.Event().wait()

    connections, checks = [Connection() for _ in range(100)], []
    tasks = [asyncio.create_task(item.fetch_value()) for item in connections]
    await run_ready_tasks()
    monkeypatch.setattr(scheduler, "depends_on_runner", lambda *arguments: checks.append(arguments))
    await asyncio.gather(*(item.fetch_value.cache_close() for item in connections))
    await asyncio.wait(tasks)
    assert len(checks) == 100
