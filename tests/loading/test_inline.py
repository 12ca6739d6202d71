"""`inline`: which task runs a coroutine function, and what cancelling it does."""

import asyncio
import contextlib
import sys

import pytest

from olecache import AsyncOLeCaRCache, olecar_cache
from olecache._loading.aio.task_runner import TaskRunner
from tests.helpers import TEST_TIMEOUT, run_ready_tasks
from tests.loading.sources import ManualSource, wait_until_async


@pytest.fixture
def source():
    return ManualSource(is_async=True)


@pytest.mark.parametrize("inline", [None, True])
@pytest.mark.parametrize("has_waiter", [False, True])
@pytest.mark.parametrize("reaction", ["return", "raise"])
@pytest.mark.parametrize("error_ttl", [None, 60])
async def test_outcome_after_cancellation_goes_to_leader_only(
    create_driver, source, inline, has_waiter, reaction, error_ttl
):
    async def read(key, caller):
        if key == "warm-up":
            return key
        try:
            return await source.read(key, caller)
        except asyncio.CancelledError:
            if reaction == "raise":
                raise ConnectionError from None
            return "partial"

    request = create_driver(read, inline=inline, error_ttl=error_ttl).get_value
    await request("warm-up")  # The first miss in an event loop never takes the fast path.
    leader = await source.start_leader(request, "leader")
    later = await source.start_waiter(request, "later") if has_waiter else None
    leader.cancel()
    [outcome] = await asyncio.gather(leader, return_exceptions=True)
    assert outcome == "partial" if reaction == "return" else isinstance(outcome, ConnectionError)
    later = later or source.start_request(request, "later")
    await wait_until_async(lambda: "later" in source.calls)
    source.finish_call("later", "complete")
    assert await later == await request("key") == "complete"


@pytest.mark.skipif(sys.version_info < (3, 11), reason="asyncio.timeout needs Python 3.11")
async def test_timeout_inside_function_does_not_prevent_storing():
    @olecar_cache
    async def read(key):
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(0):
                await asyncio.sleep(TEST_TIMEOUT)
        return key

    assert [await read(1), await read(2), read.cache_info().currsize] == [1, 2, 2]


@pytest.mark.parametrize("inline", [None, False])
async def test_cache_close_cancels_leader_and_waiters(source, inline):
    cached = olecar_cache(ignore=["caller"], inline=inline)(source.read)
    requests = []
    for key in "ab":
        requests.append(await source.start_leader(cached, f"leader {key}", key))
        requests.append(await source.start_waiter(cached, f"waiter {key}", key))
    await cached.cache_close()
    await asyncio.wait(requests)
    assert all(request.cancelled() for request in requests)
    assert list(source.calls) == ["leader a", "leader b"]


@pytest.mark.parametrize("cause", ["load_timeout", "cache_close"])
async def test_caller_continues_after_cache_cancels_its_call(cause):
    cached = olecar_cache(load_timeout=0.01 if cause == "load_timeout" else None)(asyncio.sleep)

    async def call_with_fallback():
        with pytest.raises(TimeoutError if cause == "load_timeout" else asyncio.CancelledError):
            await cached(TEST_TIMEOUT)
        await asyncio.sleep(0)
        return getattr(asyncio.current_task(), "cancelling", int)()

    caller = asyncio.create_task(call_with_fallback())
    await run_ready_tasks()
    if cause == "cache_close":
        await cached.cache_close()
    assert await caller == 0


async def test_cancelling_waiters_of_detached_batch_takes_linear_time(monkeypatch):
    key_count, checks, is_load_needed = 300, [], TaskRunner._is_load_needed
    monkeypatch.setattr(
        TaskRunner, "_is_load_needed", lambda *args: checks.append(1) or is_load_needed(*args)
    )
    cache = AsyncOLeCaRCache(None, inline=False)

    async def load_forever(_keys):
        await asyncio.Event().wait()

    tasks = [asyncio.create_task(cache.get_or_load_many(range(key_count), load_forever))]
    await run_ready_tasks()
    tasks += [asyncio.create_task(cache.get_or_load(key, load_forever)) for key in range(key_count)]
    await run_ready_tasks()
    for task in tasks:
        task.cancel()
    await asyncio.wait(tasks)
    assert key_count <= len(checks) < 6 * key_count


async def test_cancelled_leader_wakes_only_one_waiter(source):
    cached = olecar_cache(ignore=["caller"])(source.read)
    leader = await source.start_leader(cached, "leader")
    waiters = [await source.start_waiter(cached, index) for index in range(4)]
    for cancelled, successor in (leader, 3), (waiters[3], 2):
        cancelled.cancel()
        await wait_until_async(lambda successor=successor: successor in source.calls)
    source.finish_call(2, "value")
    assert await asyncio.gather(*waiters[:3]) == ["value"] * 3
    assert list(source.calls) == ["leader", 3, 2]


async def test_recursion_may_be_deeper_than_recursion_limit():
    @olecar_cache(None)
    async def compute_depth(n):
        return n and 1 + await compute_depth(n - 1)

    depth = sys.getrecursionlimit() + 1
    assert await compute_depth(depth) == depth
