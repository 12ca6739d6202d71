"""An entry that expires or is deleted leaves a ghost, which preserves its key's frequency."""

import itertools
import random

import pytest

from benchmarks import expiry
from olecache import OLeCaRCache, invalidate_tag
from olecache._engine.protocols import export_entry_columns
from tests.engine.engines import build_on_all_engines
from tests.helpers import Clock, make_skewed_keys, native_only, request_all

HOT_KEY = -10


def get_frequency(cache, key):
    columns = export_entry_columns(cache._store)
    return columns.frequencies[columns.keys.index(key)]


def make_cache_with_hot_key(cold_key_count=200, **options):
    """Return a cache in which `HOT_KEY` has a frequency of 10, and is not in a burst."""
    cache = OLeCaRCache(100, timer=Clock(), **options)
    request_all(cache, range(cold_key_count))
    cache.get(HOT_KEY)
    cache.set(HOT_KEY, 1, tags=["hot"])
    for _ in range(9):
        request_all(cache, [*[0] * 10, HOT_KEY])
    request_all(cache, [0] * 10)
    assert get_frequency(cache, HOT_KEY) == 10
    return cache


def expire_all(cache):
    cache.timer.now += 100
    cache.expire()


@pytest.mark.parametrize(
    ("options", "remove", "expected_frequency"),
    [
        pytest.param({}, lambda cache: cache.pop(HOT_KEY), 11, id="pop"),
        pytest.param({}, lambda _: invalidate_tag("hot"), 11, id="tag"),
        pytest.param({"ttl": 50}, expire_all, 11, id="ttl"),
        pytest.param({"idle": 50}, expire_all, 11, id="idle"),
        pytest.param({}, OLeCaRCache.clear, 1, id="clear"),
        pytest.param({"cold_key_count": 50}, lambda cache: cache.pop(HOT_KEY), 1, id="never full"),
    ],
)
def test_frequency_after_removal(options, remove, expected_frequency):
    cache = make_cache_with_hot_key(**options)
    remove(cache)
    assert HOT_KEY not in list(cache)
    request_all(cache, [HOT_KEY])
    assert get_frequency(cache, HOT_KEY) == expected_frequency


def test_miss_after_deletion_penalizes_no_expert_and_is_no_lru_hit():
    cache = make_cache_with_hot_key()

    def get_weights_and_lru_hits():
        stats = cache.stats()
        curve_hits = [
            round(ratio * (stats.hits + stats.misses)) for ratio in stats.lru_curve.values()
        ]
        return stats.weights, stats.lru_hits, curve_hits

    expected = get_weights_and_lru_hits()
    for _ in range(50):
        del cache[HOT_KEY]
        request_all(cache, [HOT_KEY])
    assert get_weights_and_lru_hits() == expected


def test_deletions_cannot_flush_eviction_ghosts():
    maxsize, new_keys = 150, itertools.count()
    caches = adaptive, lru = OLeCaRCache(maxsize), OLeCaRCache(maxsize, policy="lru")
    for _ in range(8):
        keys = list(itertools.islice(new_keys, maxsize))
        for cache in caches:
            request_all(cache, keys)
        for key, cache in itertools.product(itertools.islice(new_keys, 5 * maxsize), caches):
            cache[key] = 1
            del cache[key]
        lru_only_keys = [key for key in lru if adaptive.peek(key) is None]
        for cache in caches:
            request_all(cache, lru_only_keys)
    assert lru.stats().misses < adaptive.stats().misses <= 1.01 * lru.stats().misses + maxsize


@native_only
@pytest.mark.parametrize("ttls", [[None], [400], [150, 400, None]], ids=str)
@pytest.mark.parametrize("idle", [None, 250])
def test_engines_agree_with_removals_and_fractional_sizes(ttls, idle):
    def run_workload():
        rng, removals = random.Random(0), []
        cache = OLeCaRCache(
            60, float, idle=idle, timer=Clock(), on_evict=lambda *args: removals.append(args)
        )
        for step, key in enumerate(make_skewed_keys(4000, 1500)):
            cache.timer.now = step - step % 3  # so that some deadlines are equal
            if cache.get(key) is None:
                cache.set(key, 0.1 * (1 + key % 9), ttl=rng.choice(ttls))
            if rng.random() < 0.3:
                cache.pop(key)
            if step == 3000:
                cache.resize(40)
        return removals, cache.stats(), cache.__getstate__()["learned"]

    native_result, python_result = build_on_all_engines(run_workload)
    assert native_result[1].evictions > 300
    assert native_result == python_result


@pytest.mark.slow
@native_only
@pytest.mark.parametrize(
    ("scenario", "min_share"),
    [
        ("`ttl` 30K", 0.098),
        ("`ttl` 10K", 0.070),
        ("`ttl` 5K", 0.040),
        ("deletions", 0.103),
        ("`idle` 5K", 0.089),
        ("tags", 0.071),
    ],
)
def test_share_of_lru_misses_avoided_with_removals(traces, scenario, min_share):
    shares = [expiry.measure_misses_avoided(traces, trace, scenario) for trace in expiry.TRACES]
    assert sum(shares) / len(shares) >= min_share
