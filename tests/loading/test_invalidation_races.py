"""When a finished load may store its result."""

import asyncio
import inspect
import itertools
import threading
import warnings
from functools import partial

import pytest

from olecache import (
    AsyncOLeCaRCache,
    OLeCaRCache,
    ainvalidate_tag,
    invalidate_tag,
    keys,
    olecar_cache,
    olecar_method,
)
from tests.helpers import (
    TEST_TIMEOUT,
    Colliding,
    SlowFunction,
    run_ready_tasks,
    slow_in_python,
    start_thread,
    wait_until,
)
from tests.loading.sources import OnRelease, finish_reloads


@pytest.mark.parametrize("kind", ["function", "mapping", "batch", "refresh"])
def test_load_overlapping_tag_invalidation_stores_nothing(kind):
    version, pages = [0], OLeCaRCache(None)
    row = olecar_cache(None, tags=lambda _: ["shop"])(lambda _: version[0])
    page = olecar_cache(None, tags=lambda _: ["shop"])(partial(row))
    get_value = {
        "function": page,
        "refresh": page.cache_refresh,
        "mapping": lambda key: pages.get_or_load(key, row, tags=["shop"]),
        "batch": lambda key: pages.get_or_load_many(
            [key], lambda _: {key: row(key)}, tags=lambda _: ["shop"]
        )[key],
    }[kind]
    seen, triggers = [], OLeCaRCache(None)
    for key in range(100):
        row(key)
        # In either removal order, some triggers run before their rows are removed.
        triggers.set(
            key, OnRelease(lambda key=key: seen.append(get_value(99 - key))), tags=["shop"]
        )
    version[0] = 1
    invalidate_tag("shop")
    assert 0 in seen, "no page was built from a row that had not been removed yet"
    assert (len(pages), page.cache_info().currsize) == (0, 0)
    assert {get_value(key) for key in range(100)} == {1}
    assert len(pages) + page.cache_info().currsize == 100


def test_new_caller_skips_load_that_overlapped_invalidation():
    slow, started = SlowFunction(itertools.count().__next__), []
    function = olecar_cache(tags=lambda _: ["shop"])(slow)

    def begin_load():
        started.append(start_thread(function, "slow"))
        slow.entered.wait(TEST_TIMEOUT)

    trigger = OLeCaRCache(1)
    trigger.set(1, OnRelease(begin_load), tags=["shop"])
    invalidate_tag("shop")
    later = start_thread(function, "slow")
    wait_until(lambda: slow.calls == 2)
    slow.release.set()
    assert started[0].result(TEST_TIMEOUT) != later.result(TEST_TIMEOUT) == function("slow")


@slow_in_python
@pytest.mark.parametrize("is_cancelled", [False, True])
async def test_large_ainvalidate_tag_yields_and_always_finishes(is_cancelled):
    cache, sizes = OLeCaRCache(None), []
    for key in range(50_000):
        cache.set(key, key, tags=["all"])
    task = asyncio.create_task(ainvalidate_tag("all"))
    while not task.done():
        await asyncio.sleep(0)
        sizes.append(len(cache))
        if is_cancelled:
            task.cancel()
    assert sizes[0] > 0 == sizes[-1]
    assert task.cancelled() == is_cancelled
    assert cache.get_or_load(1, str, tags=["all"]) == cache[1]


def test_get_or_load_many_tags_loaded_keys():
    cache = OLeCaRCache(9)
    cache.get_or_load_many(["a", "b"], dict.fromkeys, tags=lambda key: [key, "both"])
    invalidate_tag("a")
    assert list(cache) == ["b"]
    invalidate_tag("both")
    assert not cache
    with pytest.raises(TypeError, match="tags must be a function from a key"):
        cache.get_or_load_many([1], dict.fromkeys, tags=["a"])
    with pytest.raises(TypeError, match="iterable of strings, not a str"):
        cache.get_or_load_many([1], dict.fromkeys, tags=str)


async def test_invalidated_async_batch_stores_only_other_keys():
    cache = AsyncOLeCaRCache(9)

    async def load_keys(missing):
        await ainvalidate_tag("a")
        return dict.fromkeys(missing)

    assert len(await cache.get_or_load_many(["a", "b"], load_keys, tags=lambda key: [key])) == 2
    assert list(cache) == ["b"]


@pytest.mark.parametrize("method", [False, True])
def test_reload_stores_nothing_if_argument_mutates(clock, caplog, method):
    release, entered = threading.Event(), threading.Semaphore(0)

    def sum_prices(*args):
        entered.release()
        release.wait(TEST_TIMEOUT)
        return sum(args[-1]) + clock.now

    class Shop:
        total = olecar_method(key=keys.frozen, refresh=10, timer=clock)(sum_prices)

    total = (
        Shop().total
        if method
        else olecar_cache(key=keys.frozen, refresh=10, timer=clock)(sum_prices)
    )
    release.set()
    total(prices_argument := [1, 2])
    release.clear()
    clock.now = 10
    total(prices_argument)
    assert entered.acquire(timeout=TEST_TIMEOUT) and entered.acquire(timeout=TEST_TIMEOUT)
    prices_argument.append(100)
    release.set()
    finish_reloads()
    assert total([1, 2]) == 3
    finish_reloads()
    assert total([1, 2]) == 13
    assert "changed while it ran in the background" in caplog.text


async def test_reload_is_skipped_if_argument_already_mutated(clock):
    seen = []

    @olecar_cache(key=keys.frozen, refresh=10, timer=clock)
    async def compute_total(prices):
        seen.append(list(prices))
        return sum(prices)

    await compute_total(prices_argument := [1, 2])
    clock.now = 10
    await compute_total(prices_argument)
    prices_argument.append(100)
    await run_ready_tasks()
    assert (await compute_total([1, 2]), seen) == (3, [[1, 2]])
    await compute_total.cache_close()


async def test_cancelled_caller_may_mutate_argument():
    release = asyncio.Event()

    @olecar_cache(key=keys.frozen, inline=False)
    async def compute_total(prices):
        await release.wait()
        return sum(prices)

    first = asyncio.create_task(compute_total(prices_argument := [1, 2]))
    second = asyncio.create_task(compute_total([1, 2]))
    await run_ready_tasks()
    first.cancel()
    await run_ready_tasks()
    prices_argument.append(100)
    release.set()
    assert await second == await compute_total([1, 2]) == 3


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
@pytest.mark.parametrize("has_entry", [False, True])
async def test_latest_finished_cache_refresh_wins(order, has_entry):
    numbers, release_events = itertools.count(), [asyncio.Event() for _ in range(3)]

    @olecar_cache
    async def load_config(key):
        await release_events[number := next(numbers)].wait()
        return number

    if has_entry:
        load_config.cache_set("old", Colliding(1))
    jobs = [asyncio.create_task(load_config.cache_refresh(Colliding(1))) for _ in release_events]
    await run_ready_tasks()
    for step, number in enumerate(order):
        release_events[number].set()
        assert await jobs[number] == number
        assert await load_config(Colliding(1)) == max(order[: step + 1])


@pytest.mark.parametrize("change", ["set", "invalidate", "refresh"])
@pytest.mark.parametrize("pair", [(-1, -2), (Colliding(1), Colliding(2))])
async def test_write_discards_only_refreshes_of_its_key(change, pair):
    release, (key, other) = asyncio.Event(), pair

    @olecar_cache
    async def read(key):
        if release.is_set() or is_changing:
            return "changed"
        await release.wait()
        return "refreshed"

    is_changing = False
    jobs = [asyncio.create_task(read.cache_refresh(item)) for item in (key, other, key)]
    await run_ready_tasks()
    is_changing = True
    if change == "set":
        read.cache_set("changed", key)
    elif change == "invalidate":
        read.cache_invalidate(key)
    else:
        await read.cache_refresh(key)
    release.set()
    await asyncio.gather(*jobs)
    assert (await read(key), await read(other)) == ("changed", "refreshed")


async def test_colliding_keys_reload_concurrently(clock):
    @olecar_cache(refresh=1, timer=clock)
    async def read(key):
        return clock.now

    for clock.now in 0, 1:
        assert (await read(-1), await read(-2)) == (0, 0)
    await read.cache_close(wait=True)
    assert (await read(-1), await read(-2)) == (1, 1)


@pytest.mark.parametrize("hook", ["ttl", "getsizeof"])
def test_hook_error_fails_only_affected_key(clock, caplog, hook):
    cache = OLeCaRCache(1000, refresh=10, timer=clock, **{hook: lambda value: 100 + value})

    def load_keys(missing):
        return {key: "bad" if key % 2 and clock.now else clock.now for key in missing}

    for clock.now in 0, 10:
        cache.get_or_load_many([1, 2], load_keys)
        finish_reloads()
    assert (dict(cache), cache.stats().load_errors, len(caplog.records)) == ({1: 0, 2: 10}, 1, 1)
    with pytest.raises(TypeError):
        cache.get_or_load_many([3, 4], load_keys)
    assert list(cache) == [1, 2, 4]


async def return_constant():
    return 42


@pytest.mark.parametrize(
    "options", [{}, {"refresh": 9}, {"getsizeof": len}, {"cost": "time"}, None]
)
async def test_coroutine_result_is_returned_but_not_stored(options):
    cache = OLeCaRCache(9)
    if options is None:
        get_value = lambda key: cache.get_or_load(key, lambda _: return_constant())  # noqa: E731
    else:
        get_value = olecar_cache(**options)(lambda _: return_constant())
    with pytest.warns(RuntimeWarning, match="async def") as caught:
        assert [await get_value(1), await get_value(1), await get_value(2)] == [42] * 3
    assert [warning.filename for warning in caught] == [__file__]


async def test_waiters_get_separate_coroutine_results():
    slow = SlowFunction(return_constant)
    sync_function = olecar_cache(slow)

    @olecar_cache
    async def load_async():
        await run_ready_tasks()
        return return_constant()

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*async def")
        threads = [start_thread(sync_function, "slow") for _ in range(3)]
        slow.entered.wait(TEST_TIMEOUT)
        slow.release.set()
        results = [thread.result(TEST_TIMEOUT) for thread in threads]
        results += await asyncio.gather(load_async(), load_async())
    assert all(map(inspect.iscoroutine, results))
    assert [await item for item in results] == [42] * 5


async def test_task_result_is_stored():
    start = olecar_cache(lambda: asyncio.create_task(return_constant()))
    assert start() is start()
    assert await start() == 42
