"""Workloads on which a policy that learns could do far worse than LRU."""

import random

import pytest

from olecache import OLeCaRCache
from tests.helpers import make_skewed_keys, request_all, slow_in_python


@pytest.fixture(params=["new", "trained"])
def cache(request):
    """A trained cache has learned to evict recent entries, and has the maximum miss credit."""
    cache = OLeCaRCache(1000)
    if request.param == "trained":
        request_all(cache, [-2 - tick % 1500 for tick in range(9000)])
    return cache


def make_zipf_keys(count, distinct, seed=0):
    weights = [1 / rank**0.9 for rank in range(1, distinct + 1)]
    return random.Random(seed).choices(range(distinct), weights, k=count)


@pytest.mark.parametrize("delay", [20, 450])
@slow_in_python
def test_written_entry_is_readable_after_delay(cache, delay):
    for key in range(5000):
        cache[key] = key
        assert key < delay or cache[key - delay] == key - delay


def test_batch_stored_after_contains_is_readable(cache):
    for start in range(0, 5000, 20):
        batch = range(start, start + 20)
        for key in [key for key in batch if key not in cache]:
            cache[key] = key
        assert [cache[key] for key in batch] == list(batch)


def test_direct_writes_evict_in_lru_order(cache):
    cache.update((key, key) for key in range(5000))
    assert list(cache) == list(range(4000, 5000))


def test_deduplication_with_contains_detects_recent_repeats(cache):
    rng = random.Random(0)
    for key in range(5000):
        if key not in cache:
            cache[key] = True
        assert max(key - rng.randrange(200), 0) in cache


@slow_in_python
def test_policy_learns_from_contains_then_set():
    def count_misses(policy):
        cache, misses = OLeCaRCache(500, policy=policy), 0
        for key in make_zipf_keys(60_000, 20_000):
            if key not in cache:
                cache[key] = misses = misses + 1
            assert cache[key]
        return misses

    assert count_misses("adaptive") <= 0.88 * count_misses("lru")


def test_miss_without_store_updates_weights():
    cache = OLeCaRCache(200)
    request_all(cache, range(400))
    before = cache.stats().weights["lfu"]
    for key in range(400):
        assert (key in cache) == (cache.peek(key) is not None)
    assert cache.stats().weights["lfu"] == before
    for key in range(400):
        cache.get(key)
    assert cache.stats().weights["lfu"] != before


@slow_in_python
def test_zero_size_entries_do_not_accumulate():
    def count_entries(policy):
        cache, rng = OLeCaRCache(10_000, len, policy=policy), random.Random(0)
        for key in range(30_000):
            if cache.get(key) is None:
                cache[key] = b"x" * rng.choice([0, 100])
            if rng.random() < 0.9:
                cache.get(key - rng.randrange(5))
        return len(cache)

    assert count_entries("adaptive") < 2 * count_entries("lru")


@pytest.mark.parametrize(
    ("old", "new", "keys"),
    [
        ((1, 1), (1000, 1), 10),
        ((1, 1), (500, 1), 10),
        ((2, 1), (40, 1), 100),
        ((2, 1000), (2, 1), 300),
        ((100, 1), (1, 1), 3000),
    ],
)
@pytest.mark.parametrize("rounds", [1, 3])
@slow_in_python
def test_entries_with_new_size_or_cost_are_retained(old, new, keys, rounds):
    cache = OLeCaRCache(10_000, abs)

    def count_misses(keys, size, cost):
        before = cache.stats().misses
        for key in keys:
            if cache.get(key) is None:
                cache.set(key, size, cost=cost)
        return cache.stats().misses - before

    count_misses([*range(10_000 // old[0])] * rounds, *old)
    assert count_misses([-2 - tick % keys for tick in range(20_000)], *new) <= 3 * keys


@slow_in_python
def test_policy_learns_despite_interleaved_writes():
    def count_hits(policy):
        cache, rng = OLeCaRCache(100, policy=policy), random.Random(0)
        for key in make_skewed_keys(20_000, 2000):
            if rng.random() < 0.1 or cache.get(key) is None:
                cache[key] = 1
        return cache.stats().hits

    assert count_hits("adaptive") > 1.1 * count_hits("lru")
