import asyncio
import gc
import inspect
import sys
import threading
import weakref

import pytest

from olecache import AsyncOLeCaRCache, olecar_cache
from olecache._loading import shared_load
from olecache._loading.aio import runner
from tests.helpers import TEST_TIMEOUT, LoaderFixture, Value, run_ready_tasks, start_thread


class Loader(LoaderFixture):
    """A slow coroutine function behind either a decorator or `get_or_load`."""

    def __init__(self, kind, policy):
        self.calls = self.cancellations = 0
        self.outcome = Value
        self.release = asyncio.Event()
        super().__init__(self.load_value, kind, policy, AsyncOLeCaRCache)

    async def load_value(self, key):
        if key == "quick":
            return key
        self.calls += 1
        try:
            await self.release.wait()
        except asyncio.CancelledError:
            self.cancellations += 1
            raise
        return self.outcome()

    async def start_calls(self, count):
        tasks = [asyncio.create_task(self.call("slow")) for _ in range(count)]
        await run_ready_tasks()
        return tasks


@pytest.fixture(params=[(k, p) for k in ("decorator", "mapping") for p in ("adaptive", "lecar")])
def loader(request):
    yield Loader(*request.param)
    assert not any(runner.runners_by_loop.values())
    assert not shared_load._shared_loads


async def return_argument(x):
    return x


@pytest.mark.parametrize("maxsize", [0, 4])
def test_async_wrapper_is_coroutine_function(maxsize):
    cached = olecar_cache(maxsize)(return_argument)
    assert inspect.iscoroutinefunction(cached)
    assert sys.version_info >= (3, 14) or asyncio.iscoroutinefunction(cached)
    for _ in range(2):
        coroutine = cached(x=1)
        assert inspect.iscoroutine(coroutine)
        assert asyncio.run(coroutine) == 1
    assert cached.cache_info().hits == bool(maxsize)


async def test_arguments_are_hashed_once_and_unhashable_one_is_named():
    hashes = []

    class HashCounter:
        def __hash__(self):
            hashes.append(self)
            return 1

    cached = olecar_cache(return_argument)
    await cached(HashCounter())
    assert len(hashes) == 1
    with pytest.raises(TypeError, match=r"unhashable.*'x' of return_argument"):
        await cached([])


async def test_concurrent_tasks_share_one_call(loader):
    tasks = await loader.start_calls(1000)
    assert await loader.call("quick") == "quick"
    loader.release.set()
    assert set(await asyncio.gather(*tasks)) == {await loader.call("slow")}
    assert (loader.calls, loader.stats().hits, loader.stats().misses) == (1, 1000, 2)


async def test_error_reaches_every_waiter_and_is_not_cached(loader):
    loader.outcome = lambda: 1 / 0
    tasks = await loader.start_calls(5)
    loader.release.set()
    outcomes = await asyncio.gather(*tasks, return_exceptions=True)
    assert [type(outcome) for outcome in outcomes] == [ZeroDivisionError] * 5
    assert (loader.calls, loader.stats().currsize) == (1, 0)
    loader.outcome = lambda: "recovered"
    assert await loader.call("slow") == "recovered"
    del tasks, outcomes
    gc.collect()


async def test_waiters_get_result_after_leader_is_cancelled(loader):
    first, *others = await loader.start_calls(3)
    first.cancel()
    await run_ready_tasks()
    loader.release.set()
    assert len(set(await asyncio.gather(*others))) == 1
    assert (first.cancelled(), loader.calls, loader.cancellations) == (True, 2, 1)


@pytest.mark.parametrize("has_started", [False, True])
async def test_cancelling_every_caller_cancels_load(loader, has_started):
    tasks = [asyncio.create_task(loader.call("slow")) for _ in range(3)]
    await (run_ready_tasks() if has_started else asyncio.sleep(0))
    for task in tasks:
        task.cancel()
    await run_ready_tasks()
    assert loader.cancellations == loader.calls
    assert loader.stats().currsize == 0
    loader.release.set()
    assert await loader.call("slow") is await loader.call("slow")


async def test_new_caller_survives_cancellation_of_last_caller(loader):
    [cancelled] = await loader.start_calls(1)
    cancelled.cancel()
    [new_caller] = await loader.start_calls(1)
    loader.release.set()
    assert isinstance(await new_caller, Value)


@pytest.mark.parametrize("action", ["clear", "invalidate"])
async def test_invalidated_load_returns_value_without_storing_it(loader, action):
    tasks = await loader.start_calls(3)
    loader.clear() if action == "clear" else loader.invalidate("slow")
    loader.release.set()
    assert len(set(await asyncio.gather(*tasks))) == 1
    assert loader.stats().currsize == 0


async def test_loads_beyond_maxsize_all_finish(loader):
    tasks = [asyncio.create_task(loader.call(key)) for key in range(50)]
    await run_ready_tasks()
    loader.release.set()
    assert len(set(await asyncio.gather(*tasks))) == 50
    assert loader.stats().currsize == 2


async def test_cleared_result_is_freed_without_gc(loader):
    loader.release.set()
    gc.disable()
    try:
        reference = weakref.ref(await loader.call("slow"))
        await run_ready_tasks()
        loader.clear()
        assert reference() is None
    finally:
        gc.enable()


async def test_single_flight_false_calls_per_caller():
    loader = Loader("mapping", "lru")
    loader.call = cached = olecar_cache(single_flight=False)(loader.load_value)
    tasks = await loader.start_calls(3)
    loader.release.set()
    assert len(set(await asyncio.gather(*tasks))) == 3
    assert cached.cache_info() == (0, 3, 128, 1)


@pytest.mark.parametrize("wrap_coroutine", [lambda coroutine: coroutine, asyncio.create_task])
async def test_recursive_await_with_same_key(wrap_coroutine):
    addends = [3, 2, 1]

    @olecar_cache
    async def call_recursively(key):
        return addends.pop() + await wrap_coroutine(call_recursively(key)) if addends else 0

    assert await asyncio.wait_for(call_recursively("a"), TEST_TIMEOUT) == 6


async def test_cyclic_loads_do_not_deadlock():
    others = {"a": "b", "b": "a"}

    @olecar_cache
    async def load_value(key):
        if other := others.pop(key, None):
            await run_ready_tasks()
            await load_value(other)
        return key

    assert await asyncio.wait_for(
        asyncio.gather(load_value("a"), load_value("b")), TEST_TIMEOUT
    ) == ["a", "b"]


@pytest.mark.parametrize("wait", [False, True])
async def test_cache_close(wait):
    loader = Loader("decorator", "adaptive")
    tasks = await loader.start_calls(2)
    closing = asyncio.create_task(loader.call.cache_close(wait=wait))
    await run_ready_tasks()
    assert closing.done() != wait
    loader.release.set()
    await asyncio.wait([closing, *tasks])
    assert [task.cancelled() for task in tasks] == [not wait] * 2
    assert loader.call.cache_contains("slow") == wait


@pytest.mark.skipif(sys.version_info < (3, 12), reason="eager tasks came with Python 3.12")
async def test_eager_tasks(loader):
    asyncio.get_running_loop().set_task_factory(asyncio.eager_task_factory)
    assert [await loader.call("quick") for _ in range(2)] == ["quick"] * 2
    tasks = await loader.start_calls(3)
    loader.release.set()
    assert len(set(await asyncio.gather(*tasks))) == 1


async def test_ttl_getsizeof_and_cost(clock):
    cached = olecar_cache(5, ttl=1, timer=clock, getsizeof=len, cost="time")(return_argument)
    assert (await cached("abc"), await cached("too long")) == ("abc", "too long")
    assert cached.cache_info().currsize == 3
    clock.now = 1
    assert not cached.cache_contains("abc")


def test_event_loops_share_values_but_not_futures():
    both_loading = threading.Barrier(2, timeout=TEST_TIMEOUT)

    @olecar_cache
    async def load_value():
        await asyncio.to_thread(both_loading.wait)
        return Value()

    futures = [start_thread(asyncio.run, load_value()) for _ in range(2)]
    results = [future.result(TEST_TIMEOUT) for future in futures]
    assert asyncio.run(load_value()) in results


def test_closed_event_loop_does_not_block_key():
    loader = Loader("decorator", "adaptive")
    loop = asyncio.new_event_loop()
    loop.set_exception_handler(lambda *_: None)
    loop.run_until_complete(loader.start_calls(1))
    loop.close()
    loader.release = asyncio.Event()
    loader.release.set()
    assert asyncio.run(loader.call("slow")) is asyncio.run(loader.call("slow"))
    assert not any(runner.runners_by_loop.values())
    del loop
    gc.collect()
