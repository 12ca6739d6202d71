import random
from fractions import Fraction

import pytest

from olecache import OLeCaRCache, olecar_cache
from tests.helpers import make_skewed_keys, slow_in_python


def return_argument(value):
    return value


def test_currsize_is_sum_of_sizes(policy):
    cache = OLeCaRCache(10, len, policy=policy)
    cache.update(a="1234", b="1234", empty="")
    assert (cache.currsize, type(cache.currsize)) == (8, int)
    cache["c"] = "123456789"
    assert cache.currsize == sum(map(len, cache.values())) == 9


def test_getsizeof_may_return_fractions():
    cache = OLeCaRCache(1, return_argument)
    cache.update(a=0.1, b=Fraction(1, 5))
    assert cache.currsize == pytest.approx(0.3)
    del cache["a"], cache["b"]
    assert cache.currsize == 0


def test_subclass_may_define_getsizeof():
    class Measured(OLeCaRCache):
        def getsizeof(self, value):
            return len(value)

    cache = Measured(10)
    cache["a"] = "123"
    assert cache.currsize == 3


@pytest.mark.parametrize(
    ("size", "error", "message"),
    [
        (11, ValueError, "too large: its size is 11, maxsize is 10"),
        (10**400, ValueError, "too large"),
        (-1, ValueError, "getsizeof"),
        (float("nan"), ValueError, "getsizeof"),
        ("3", TypeError, "getsizeof"),
        (None, TypeError, "getsizeof"),
    ],
)
def test_invalid_size_keeps_old_value(size, error, message, policy):
    cache = OLeCaRCache(10, return_argument, policy=policy)
    cache["a"] = 2
    with pytest.raises(error, match=message):
        cache["a"] = size
    assert (cache, cache.currsize) == ({"a": 2}, 2)


def test_oversized_result_is_returned_uncached():
    cached = olecar_cache(10, getsizeof=return_argument)(return_argument)
    assert [cached(3), cached(11), cached(11)] == [3, 11, 11]
    assert cached.cache_info() == (0, 3, 10, 3)
    assert OLeCaRCache(10, return_argument).get_or_load(11, return_argument) == 11


def test_overwrite_evicts_only_size_difference(policy):
    for key in range(20):
        cache = OLeCaRCache(40, return_argument, policy=policy)
        cache.update(dict.fromkeys(range(20), 2))
        cache[key] = 6
        assert (cache.peek(key), cache.stats().evictions, cache.currsize) == (6, 2, 40)


def get_weight(key):
    return int(1000 ** random.Random(key).random())


def test_eviction_prefers_large_entries():
    def count_hits(policy):
        cached = olecar_cache(15_000, getsizeof=return_argument, policy=policy)(get_weight)
        for key in make_skewed_keys(10_000, 1000):
            cached(key)
        return cached.cache_info().hits

    assert count_hits("adaptive") > 1.5 * count_hits("lru")


@pytest.mark.parametrize("cost", ["time", return_argument, "set"])
@slow_in_python
def test_eviction_prefers_low_cost_entries(cost, clock):
    def compute_value(key):
        clock.now += get_weight(key)
        return get_weight(key)

    def measure_total_cost(cost):
        clock.now = 0
        cache = OLeCaRCache(100)
        cached = olecar_cache(100, cost=None if cost == "set" else cost, timer=clock)(compute_value)
        for key in make_skewed_keys(10_000, 1000):
            if cost != "set":
                cached(key)
            elif cache.get(key) is None:
                cache.set(key, 1, cost=compute_value(key))
        return clock.now

    assert measure_total_cost(cost) < 0.7 * measure_total_cost(None)


@pytest.mark.parametrize("cost", [-1, float("inf"), float("nan")])
def test_invalid_cost_is_rejected(cost):
    cached = olecar_cache(cost=return_argument)(return_argument)
    with pytest.raises(ValueError, match="cost"):
        cached(cost)
    assert cached.cache_info().currsize == 0


def test_extreme_sizes_and_costs_keep_weights_normalized():
    cache, rng = OLeCaRCache(30, return_argument), random.Random(0)
    for key in make_skewed_keys(3000, 300):
        if cache.get(key) is None:
            cache.set(key, rng.choice([0, 1e-300, 1, 2]), cost=rng.choice([0, 1e-300, 1, 1e308]))
    assert sum(cache.stats().weights.values()) == pytest.approx(1)
