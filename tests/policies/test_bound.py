"""The bound: over any interval, at most `maxsize` plus 1% of LRU's misses more than LRU."""

import copy
import itertools
import pickle
import random
from collections import OrderedDict

import pytest

from benchmarks import adversary, worst_case_search
from olecache import OLeCaRCache, olecar_cache
from olecache.policies._adaptive.miss_credit import MissCredit
from olecache.policies._adaptive.policy import AdaptivePolicy
from olecache.replay import read_trace
from tests.engine.engines import build_on_all_engines, on_python_engine
from tests.helpers import Clock, make_skewed_keys, slow_in_python


class LruComparison:
    """Runs a cache beside an exact LRU, and tracks the largest excess over any interval."""

    def __init__(self, maxsize, access_mode="get", seed=0):
        self.maxsize, self.lru = maxsize, OrderedDict()
        self.excess_misses = self.max_excess_misses = 0
        self.misses = self.lru_misses = 0
        self.access_mode, size = access_mode, 5 if access_mode == "equal sizes" else 1
        self.cache = OLeCaRCache(maxsize * size, (lambda _: 5) if size > 1 else None, seed=seed)
        self.function = olecar_cache(maxsize, seed=seed)(lambda _: [])

    def is_cached(self, key):
        return (
            self.function.cache_contains(key)
            if self.access_mode == "call"
            else self.cache.peek(key) is not None
        )

    def request_key(self, key):
        is_miss, is_lru_miss = not self.is_cached(key), not self.lru.pop(key, False)
        if self.access_mode == "call":
            self.function(key)
        elif self.access_mode == "in":
            if key not in self.cache:
                self.cache[key] = 1
            assert self.cache[key]
        elif self.cache.get(key) is None:
            self.cache.set(key, 1, cost=7 if self.access_mode == "equal costs" else None)
        self.lru[key] = True
        if len(self.lru) > self.maxsize:
            self.lru.popitem(last=False)
        self.misses, self.lru_misses = self.misses + is_miss, self.lru_misses + is_lru_miss
        self.excess_misses = max(0, self.excess_misses + is_miss - 1.01 * is_lru_miss)
        self.max_excess_misses = max(self.max_excess_misses, self.excess_misses)


def copy_via_pickle(cache):
    return pickle.loads(pickle.dumps(cache))


def run_adversary(seed, access_mode, copy_probability=0):
    """Let the cache earn credit, then request the keys that only LRU contains."""
    rng = random.Random(seed)
    comparison = LruComparison(rng.choice([8, 13, 20, 50]), access_mode, seed)
    new_keys = itertools.count(1000)

    def request_key(key):
        if copy_probability and rng.random() < copy_probability:
            comparison.cache = rng.choice([copy.copy, copy_via_pickle])(comparison.cache)
        comparison.request_key(key)

    for _ in range(12):
        span = int(comparison.maxsize * rng.choice([1.1, 1.5, 3]))
        for step in range(rng.choice([1, 4]) * span):
            request_key(step % span if seed % 3 else rng.randrange(span))
        for _ in range(3 * comparison.maxsize):
            lru_only_keys = [key for key in comparison.lru if not comparison.is_cached(key)]
            request_key(rng.choice(lru_only_keys) if lru_only_keys else next(new_keys))
    return comparison.max_excess_misses / comparison.maxsize


@pytest.mark.parametrize("access_mode", ["get", "call", "in", "equal sizes", "equal costs"])
@slow_in_python
def test_bound_holds_against_adaptive_adversary(access_mode):
    assert 0.5 < max(run_adversary(seed, access_mode) for seed in range(6)) <= 1 + 1e-9


@pytest.mark.parametrize("probability", [0.002, 0.02, 0.3])
@pytest.mark.parametrize("access_mode", ["get", "in"])
@slow_in_python
def test_bound_holds_across_pickles_and_copies(access_mode, probability):
    assert max(run_adversary(seed, access_mode, probability) for seed in range(6)) <= 1 + 1e-9


def test_bound_fails_if_copy_resets_miss_credit(monkeypatch):
    monkeypatch.setattr(AdaptivePolicy, "import_state", lambda *_: None)
    with on_python_engine():
        assert any(run_adversary(seed, "get", 0.02) > 1 for seed in range(6))


def test_frequently_pickled_cache_keeps_half_of_its_extra_hits(traces):
    keys = list(read_trace(traces / "web07.trace.xz", "int32be"))

    def count_misses(policy, period):
        cache, count = OLeCaRCache(205, policy=policy), 0
        for start in range(0, len(keys), period):
            cache = copy_via_pickle(cache)
            for key in keys[start : start + period]:
                cache.get_or_load(key, abs)
            count += cache.stats().misses
        return count

    lru = count_misses("lru", len(keys))
    assert (
        lru - count_misses("adaptive", 5000)
        >= (lru - count_misses("adaptive", len(keys))) / 2
        > 1000
    )


@pytest.mark.parametrize("feature", adversary.FEATURES)
@slow_in_python
def test_requesting_recent_victims_stays_near_bound(feature):
    for seed, entries in enumerate([20, 100, 100]):
        ours, lru = adversary.simulate_adversary(feature, entries, seed, 6000)
        assert lru <= ours <= 1.05 * lru + entries


def test_ttl_bound_fails_without_lru_simulator(monkeypatch):
    monkeypatch.setattr(AdaptivePolicy, "start_lru_simulator", lambda *_: None)
    with on_python_engine():
        ours, lru = adversary.simulate_adversary("ttl", 100, 1, 6000)
    assert ours > 1.5 * lru


@slow_in_python
@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 2, 3))])
def test_engines_agree_with_ttl_and_copies(seed):
    def run_workload():
        rng, removed_keys = random.Random(seed), []
        cache = OLeCaRCache(120, idle=[None, 400][seed % 2], timer=Clock())
        for step, skewed_key in enumerate(make_skewed_keys(6000, 400)):
            cache.timer.now, probability = step, rng.random()
            key = (
                rng.choice([*removed_keys[-3:], -1, -2]) if probability < 0.4 else skewed_key
            )  # -1 and -2 have the same hash
            before = set(cache)
            if probability > 0.9995:
                cache = cache.copy()
            elif probability > 0.98:
                cache.pop(key, None)
            elif probability > 0.96 or cache.get(key) is None:
                cache.set(key, 1, ttl=rng.choice([100, 300.1, 900, None]))
            removed_keys += sorted(before - set(cache))
        return removed_keys, cache.__getstate__()["learned"]

    first, *others = build_on_all_engines(run_workload)
    assert len(first[0]) > 500
    assert all(result == first for result in others)


def test_bound_fails_if_extra_hits_earn_too_much_credit(monkeypatch):
    record_extra_hit = MissCredit.record_extra_hit

    def record_triple_credit(credit, cost, *args):
        record_extra_hit(credit, 3 * cost, *args)

    monkeypatch.setattr(MissCredit, "record_extra_hit", record_triple_credit)
    with on_python_engine():
        assert any(run_adversary(seed, "get") > 1 for seed in range(6))


def test_bound_holds_for_hot_set_alternating_with_bursts():
    comparison = LruComparison(128)
    for turn in range(1, 30):
        for key in [*range(115)] * 10 + [*range(1000 * turn, 1000 * turn + 64)] * 5:
            comparison.request_key(key)
    assert comparison.max_excess_misses <= 128
    assert comparison.misses <= 1.01 * comparison.lru_misses + 128


@pytest.mark.slow
@pytest.mark.parametrize("feature", ["costs", "sizes", "all"])
def test_worst_case_search_stays_near_bound(feature, monkeypatch):
    monkeypatch.setattr(worst_case_search, "LONG_RUN_REQUESTS", 90_000)
    assert 0.5 < worst_case_search.search_worst_workload(feature, 4)[0] < 1.1
