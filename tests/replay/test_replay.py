import functools
import importlib.util
import tracemalloc

import cachetools
import pytest

from olecache import OLeCaRCache, policies
from olecache.replay import read_trace, replay
from olecache.replay._baselines import libcachesim_runner
from olecache.replay._batch import iter_request_batches
from olecache.replay._runner import compare_policies
from tests.helpers import make_skewed_keys, request_all

KEYS = make_skewed_keys(3000, 300)


def test_replay_matches_live_cache(policy):
    cache = OLeCaRCache(30, policy=policy, seed=4)
    request_all(cache, KEYS)
    result = replay(iter(KEYS), maxsize=30, policy=policy, seed=4)
    assert (result.requests, result.hits) == (3000, cache.stats().hits)
    assert result.hit_ratio == cache.stats().hit_ratio


def test_replay_accepts_mapping_or_adapter():
    class Adapter:
        def __init__(self):
            self.cached = functools.lru_cache(30)(str)

        def request(self, key):
            before = self.cached.cache_info().hits
            self.cached(key)
            return self.cached.cache_info().hits > before

    hits = replay(KEYS, 30, policies.LRU()).hits
    assert replay(KEYS, cache=cachetools.LRUCache(30)).hits == hits
    assert replay(KEYS, cache=Adapter()).hits == hits
    assert replay(KEYS, cache={}).hits == len(KEYS) - len(set(KEYS))


def test_belady_evicts_furthest_next_use():
    keys, residents, hits = KEYS[:1500], set(), 0
    for now, key in enumerate(keys):
        hits += key in residents
        if key not in residents and len(residents) == 10:
            future = [*keys[now:], *residents]
            residents.remove(max(residents, key=future.index))
        residents.add(key)
    assert replay(keys, 10, "belady").hits == hits


@pytest.mark.parametrize("policy", ["adaptive", "belady"])
def test_replay_uses_trace_sizes(tmp_path, policy):
    (tmp_path / "trace").write_text("key,size\na,6\nhuge,11\na,6\nhuge,11\nb,6\na,6\n")
    trace = read_trace(tmp_path / "trace", size_column="size")
    assert replay(trace, 10, policy).hits == 1
    assert replay(trace, cache=cachetools.LRUCache(10, getsizeof=lambda size: size)).hits == 1


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({}, TypeError, "either maxsize or cache"),
        ({"maxsize": 1, "cache": {}}, TypeError, "either maxsize or cache"),
        ({"maxsize": 0}, ValueError, "maxsize"),
        ({"maxsize": 1, "policy": "best"}, ValueError, "unknown policy 'best'"),
        ({"cache": 3}, TypeError, "cache must be a mapping"),
        ({"keys": "trace.txt", "maxsize": 1}, TypeError, "read_trace"),
    ],
)
def test_invalid_argument_is_rejected(arguments, error, message):
    with pytest.raises(error, match=message):
        replay(**{"keys": KEYS, **arguments})


def test_timeline_is_bounded_and_does_not_change_result():
    keys = make_skewed_keys(30_000, 300)
    [timed] = compare_policies(iter_request_batches(keys), [30], ["lru"], with_timelines=True)
    assert timed == replay(keys, 30, "lru")
    assert 100 <= len(timed._timeline) <= 200
    assert timed._timeline[-1][:2] == (timed.requests, timed.hits)


@pytest.mark.memory
@pytest.mark.slow
def test_trace_is_streamed(tmp_path):
    def measure_peak(count):
        (tmp_path / "trace").write_text("".join(f"{key:0200}\n" for key in range(count)))
        tracemalloc.start()
        try:
            assert replay(read_trace(tmp_path / "trace"), 100).requests == count
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert measure_peak(40_000) < 1.2 * measure_peak(4000)


@pytest.mark.skipif(not importlib.util.find_spec("libcachesim"), reason="needs the extra peers")
def test_peers_match_published_hit_ratios(traces):
    batches = read_trace(traces / "cpp.trace.gz")._iter_batches()
    with pytest.warns(UserWarning, match="no result for s3fifo at size 12"):
        results = compare_policies(batches, [12, 61], ["s3fifo", "arc", "lirs", "sieve"])
    ratios = [result.hits and round(result.hit_ratio, 6) for result in results]
    assert ratios == [None, 0.102354, 0.105449, 0.015696, 0.586714, 0.497513, 0.638775, 0.52802]


FAULTY_LIBRARY = """
import os, threading

class TraceType:
    ORACLE_GENERAL_TRACE = 3

def TraceReader(*_): ...

class Sieve:
    def __init__(self, size, hashpower):
        print("noise")
    def process_trace(self, reader):
        return 0.75, 0.75
    def get_n_obj(self):
        return 1

def ARC(size, hashpower):
    os.abort()

def LIRS(size, hashpower):
    threading.Event().wait()

def Cacheus(size, hashpower):
    raise RuntimeError
"""


@pytest.mark.slow
def test_peer_failure_does_not_abort_run(tmp_path, monkeypatch, capfd):
    (tmp_path / "libcachesim.py").write_text(FAULTY_LIBRARY)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    monkeypatch.setattr(libcachesim_runner, "_BASE_TIMEOUT_SECONDS", 2)
    with pytest.warns(UserWarning, match="no result"):
        results = compare_policies(
            iter_request_batches(KEYS), [10], ["arc", "lirs", "cacheus", "sieve"]
        )
    assert [result.hit_ratio for result in results] == [None, None, None, 0.25]
    assert capfd.readouterr() == ("", "")
