import asyncio
import random
import threading
from collections import Counter, defaultdict

import pytest

from olecache import AsyncOLeCaRCache, OLeCaRCache
from tests.helpers import (
    TEST_TIMEOUT,
    SlowFunction,
    run_ready_tasks,
    start_thread,
    wait_for_blocked_threads,
    wait_until,
)


def double_keys(keys):
    return {key: 2 * key for key in keys}


def test_loader_gets_only_missing_keys_and_may_omit_some(policy):
    cache, requested = OLeCaRCache(9, policy=policy), []
    cache[2] = "stored"

    def load_keys(keys):
        requested.append(keys[:])
        keys.clear()
        return defaultdict(int, {1: "one", 9: "not asked for"})

    found = cache.get_or_load_many(iter([3, 2, 1, 3]), load_keys)
    assert list(found.items()) == [(2, "stored"), (1, "one")]
    assert cache.get_or_load_many([1, 2], load_keys) == found == cache
    assert (requested, cache.stats().hits, cache.stats().misses) == ([[3, 1]], 3, 2)


@pytest.mark.parametrize("maxsize", [0, 3])
def test_batch_larger_than_maxsize_returns_every_value(maxsize, policy):
    cache = OLeCaRCache(maxsize, policy=policy)
    assert cache.get_or_load_many(range(500), double_keys) == double_keys(range(500))
    assert len(cache) == maxsize


@pytest.mark.parametrize(
    ("keys", "loader", "message"),
    [
        ("abc", double_keys, "iterable of keys"),
        ([1, []], double_keys, "must be hashable"),
        ([1], list, "loader must return a mapping"),
        ([1], None, "loader must be callable"),
    ],
)
def test_invalid_argument_raises_and_leaves_no_load(keys, loader, message):
    cache = OLeCaRCache(9)
    with pytest.raises(TypeError, match=message):
        cache.get_or_load_many(keys, loader)
    assert start_thread(cache.get_or_load, 1, str).result(TEST_TIMEOUT) == "1"


def test_overlapping_batches_in_threads_load_every_key_once(rapid_switching):
    cache, loaded = OLeCaRCache(None), []

    def load_keys(keys):
        loaded.extend(keys)
        return double_keys(keys)

    def run_worker(seed):
        generator = random.Random(seed)
        for start in range(0, 2000, 10):
            keys = generator.sample(range(start, start + 30), 12)
            assert cache.get_or_load_many(keys, load_keys) == double_keys(keys)
            assert cache.get_or_load(start, lambda key: load_keys([key])[key]) == 2 * start

    for worker in [start_thread(run_worker, seed) for seed in range(5)]:
        worker.result(TEST_TIMEOUT)
    assert set(Counter(loaded).values()) == {1}


@pytest.mark.parametrize("outcome", [ValueError, KeyboardInterrupt, None])
def test_waiter_outcome_when_batch_has_no_value(outcome):
    def produce_outcome():
        if outcome:
            raise outcome
        return {}

    cache, slow = OLeCaRCache(9), SlowFunction(produce_outcome)
    leader = start_thread(cache.get_or_load_many, [1, 2, 3], lambda _: slow("slow"))
    wait_until(slow.entered.is_set)
    single_load = start_thread(cache.get_or_load, 1, str)
    batch = start_thread(cache.get_or_load_many, [2, 4], double_keys)
    wait_for_blocked_threads(2)
    slow.release.set()
    if outcome is ValueError:
        assert (
            leader.exception(TEST_TIMEOUT)
            is single_load.exception(TEST_TIMEOUT)
            is batch.exception(TEST_TIMEOUT)
        )
        assert cache == {4: 8}
    else:
        assert single_load.result(TEST_TIMEOUT) == "1"
        assert batch.result(TEST_TIMEOUT) == double_keys([2, 4] if outcome else [4])


def test_cyclic_batches_do_not_deadlock():
    cache, barrier = OLeCaRCache(9), threading.Barrier(2)

    def load_keys(keys):
        barrier.wait(TEST_TIMEOUT)
        return cache.get_or_load_many([1, 2], double_keys)

    callers = [start_thread(cache.get_or_load_many, [key], load_keys) for key in (1, 2)]
    assert [caller.result(TEST_TIMEOUT) for caller in callers] == [{1: 2}, {2: 4}]


def test_reload_removes_key_that_loader_omits(clock):
    cache = OLeCaRCache(9, refresh=1, timer=clock)
    cache.update({1: 0, 2: 0})
    clock.now = 1
    assert cache.get_or_load_many([1, 2], lambda _: {1: 1}) == {1: 0, 2: 0}
    wait_until(lambda: cache == {1: 1})


async def test_overlapping_batches_in_tasks_load_every_key_once():
    cache, loaded, generator = AsyncOLeCaRCache(None), [], random.Random(0)

    async def load_keys(keys):
        loaded.extend(keys)
        for _ in range(generator.randrange(5)):
            await asyncio.sleep(0)
        return double_keys(keys)

    async def load_single_key(key):
        return (await load_keys([key]))[key]

    batches = [generator.sample(range(200), 20) for _ in range(30)]
    found = await asyncio.gather(
        *(cache.get_or_load(key, load_single_key) for key in range(0, 200, 7)),
        *(cache.get_or_load_many(keys, load_keys) for keys in batches),
        *(cache.get_or_load(key, load_single_key) for key in range(200)),
    )
    assert found[29:] == [*map(double_keys, batches), *range(0, 400, 2)]
    assert sorted(loaded) == list(range(200))


async def test_detached_batch_does_not_share_its_error():
    cache, release = AsyncOLeCaRCache(9, inline=False), asyncio.Event()

    async def load_keys(keys):
        await release.wait()
        raise ValueError(keys)

    first, second = [asyncio.create_task(cache.get_or_load_many([1, 2], load_keys)) for _ in "ab"]
    await run_ready_tasks()
    first.cancel()
    await run_ready_tasks()
    release.set()
    with pytest.raises(ValueError, match="1, 2"):
        await second
    assert (cache, cache.stats().misses) == ({}, 4)
