"""`lru_hits` and `lru_curve`, compared with exact LRU."""

import random

import pytest

import olecache
from benchmarks.lru_estimates import compute_curve_errors, simulate_cache
from benchmarks.workloads import list_workloads
from olecache import CacheStats, OLeCaRCache, olecar_cache
from tests.helpers import make_skewed_keys, native_only, request_all, slow_in_python

KEYS = make_skewed_keys(20_000, 2000)


def assert_close(errors):
    assert list(errors) == [0.25, 0.5, 1, 2, 4]
    assert abs(errors[1]) < 1
    assert max(map(abs, errors.values())) < 3


@native_only  # slow on the Python engine, with the same result
def test_lru_curve_error_on_public_traces(traces):
    short = "cpp", "cloudPhysicsIO", "gli", "multi2", "sprite", "nasa-aug01", "apache-semicomplete"
    for workload in (workload for workload in list_workloads(traces) if workload.name in short):
        assert_close(compute_curve_errors(workload.keys, None, workload.size))


@pytest.mark.parametrize("has_sizes", [False, True])
@pytest.mark.slow
def test_lru_curve_error_on_skewed_keys_and_loops(has_sizes):
    sizes = random.Random(0).choices(range(1, 20), k=2500) if has_sizes else None
    assert_close(compute_curve_errors(KEYS, sizes, 2000 if has_sizes else 200))


@pytest.mark.parametrize("length", [45, 55, 95, 105, 190, 210, 380, 420, 760, 840])
@slow_in_python
def test_lru_curve_steps_at_loop_length(length):
    curve = simulate_cache(list(range(length)) * (8000 // length), None, 200).lru_curve
    assert {size: ratio > 0.5 for size, ratio in curve.items()} == {
        size: size >= length for size in (50, 100, 200, 400, 800)
    }


@slow_in_python
def test_lru_curve_omits_unknown_sizes():
    assert list(simulate_cache(KEYS, None, 200, ttl=500).lru_curve) == [50, 100, 200]
    for policy in "lfu", "lecar", "olecar":
        stats = simulate_cache(KEYS[:500], None, 20, policy=policy)
        assert (stats.lru_hits, stats.lru_curve) == (None, None)
    for size, policy in (20, "lru"), (4, "adaptive"), (None, "adaptive"):
        stats = simulate_cache(KEYS[:500], None, size, policy=policy)
        assert (stats.lru_hits, stats.lru_curve) == (stats.hits, None)


def test_resize_resets_lru_curve():
    cache = OLeCaRCache(1000)
    request_all(cache, list(range(900)) * 10)
    cache.resize(100)
    assert cache.stats().lru_curve is None
    request_all(cache, list(range(1000, 1150)) * 40)
    assert cache.stats().lru_curve == pytest.approx(
        {25: 0, 50: 0, 100: 0, 200: 0.975, 400: 0.975}, abs=0.01
    )
    assert cache.stats().lru_hits == pytest.approx(8100, abs=30)


def test_cache_clear_resets_lru_estimates():
    cached = olecar_cache(100)(abs)
    list(map(cached, KEYS[:3000]))
    cached.cache_clear()
    list(map(cached, [1, 1]))
    stats = cached.cache_stats()
    assert (stats.lru_hits, set(stats.lru_curve.values())) == (1, {0.5})


def test_cache_stats_equality_uses_first_seven_fields():
    stats = simulate_cache(KEYS[:3000], None, 100)
    assert stats == CacheStats(*list(vars(stats).values())[:7])


def test_cache_stats_repr():
    weights, curve = {"lru": 0.123456, "lfu": 0.876544}, {5: 0.11111, 10: 0.5}
    assert repr(CacheStats(2, 1, 1, 0, 10, 10, weights, 1, curve, load_errors=3)) == (
        "CacheStats(hits=2, misses=1, hit_ratio=66.7%, lru_hits=1, currsize=10, maxsize=10, "
        "evictions=1, load_errors=3, lru_curve={5: 11.1%, 10: 50.0%}, weights={lru: 12%, lfu: 88%})"
    )


def test_collect_sums_method_instances():
    class Row:
        @olecache.olecar_method(40, name="rows")
        def get_field(self, number):
            return number

    rows = [Row() for _ in range(6)]
    for index, row in enumerate(rows):
        for key in make_skewed_keys(20 * 3**index, 200, seed=index):
            row.get_field(key)
    instance_stats, total = (
        [row.get_field.cache_stats() for row in rows],
        olecache.metrics.collect()["rows"],
    )
    assert not instance_stats[0].evictions
    for name in "hits", "misses", "evictions", "currsize", "maxsize", "lru_hits":
        assert getattr(total, name) == sum(getattr(stats, name) for stats in instance_stats)
    lru_weight = (
        sum(stats.weights["lru"] * stats.evictions for stats in instance_stats) / total.evictions
    )
    assert total.weights["lru"] == pytest.approx(lru_weight)
    assert list(total.lru_curve) == [60, 120, 240, 480, 960]
