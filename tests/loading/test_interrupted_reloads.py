"""`refresh` in a program that has an event loop for each request."""

import asyncio
import gc
import sys
import time

import pytest

from olecache import AsyncOLeCaRCache, olecar_cache
from olecache._loading.sync import scheduler
from olecache.shared import Tier
from tests.helpers import run_ready_tasks


class Source:
    def __init__(self, clock):
        self.clock, self.error = clock, None

    async def read(self, _key):
        await run_ready_tasks()
        await run_ready_tasks()
        if self.error:
            raise self.error
        return self.clock.now


@pytest.fixture
def source(clock):
    return Source(clock)


@pytest.fixture(params=["function", "mapping", "batch"])
def get_value(request, source, clock):
    cache = AsyncOLeCaRCache(9, refresh=60, timer=clock)
    function = olecar_cache(refresh=60, timer=clock)(source.read)

    async def load_keys(missing):
        return {key: await source.read(key) for key in missing}

    async def get_batch():
        return (await cache.get_or_load_many([1], load_keys))[1]

    return {
        "function": lambda: function(1),
        "mapping": lambda: cache.get_or_load(1, source.read),
        "batch": get_batch,
    }[request.param]


@pytest.fixture(params=["asyncio.run", "closed with its tasks", "left open"])
def run_in_new_loop(request):
    loops = []

    def run(coroutine):
        if request.param == "asyncio.run":
            return asyncio.run(coroutine)
        loops.append(loop := asyncio.new_event_loop())
        loop.set_exception_handler(lambda *_: None)
        try:
            return loop.run_until_complete(coroutine)
        finally:
            if request.param != "left open":
                loop.close()

    yield run
    for loop in loops:
        loop.close()
    loops.clear()
    gc.collect()


def test_caller_reloads_after_interrupted_reload(get_value, clock, run_in_new_loop):
    seen = [run_in_new_loop(get_value()) for clock.now in (0, 100, 100, 110, 200, 300)]
    assert seen == [0, 0, 100, 100, 100, 300]


def test_reloading_caller_gets_stale_value_on_error(
    get_value, source, clock, run_in_new_loop, caplog
):
    run_in_new_loop(get_value())
    clock.now, source.error = 100, ConnectionError()
    assert [run_in_new_loop(get_value()) for _ in range(4)] == [0] * 4
    assert len(caplog.records) == 1
    clock.now, source.error = 200, None
    assert [run_in_new_loop(get_value()) for _ in range(2)] == [0, 200]


def test_other_callers_get_stale_value_during_reload(get_value, clock):
    async def request_concurrently():
        return await asyncio.gather(get_value(), get_value(), get_value())

    for clock.now in 0, 100:
        asyncio.run(get_value())
    assert asyncio.run(request_concurrently()) == [100, 0, 0]


@pytest.mark.parametrize("error", [ConnectionError, asyncio.CancelledError])
async def test_failed_reload_makes_no_caller_wait(get_value, source, clock, error):
    if error is asyncio.CancelledError and sys.version_info < (3, 11):
        pytest.skip("Python 3.10 cannot tell whether a task was cancelled")
    await get_value()
    for clock.now, source.error in (100, error), (200, error), (300, None):
        assert await get_value() == 0
        for _ in range(3):
            await run_ready_tasks()
    assert await get_value() == 300


def test_reloading_thread_gets_stale_value_on_error(tmp_path, monkeypatch, caplog):
    divisors = iter([1, 0])
    monkeypatch.setattr(scheduler, "submit_reload", lambda job, _drive: job.abort_claims())
    with Tier(tmp_path / "db", timeout=20) as tier:
        function = olecar_cache(0, refresh=0.001, shared=tier, name="f")(
            lambda: 1 // next(divisors)
        )
        for _ in range(3):
            assert function() == 1
            time.sleep(0.005)
    assert "ZeroDivisionError" in caplog.text
