import pytest

import olecache
from olecache import OLeCaRCache, olecar_cache
from olecache._engine.protocols import NO_EXPIRY, export_entry_columns
from olecache._engine.python.store import Store
from olecache.replay import read_trace, replay
from tests.engine.engines import build_on_all_engines
from tests.helpers import make_skewed_keys, native_only, request_all, slow_in_python


@native_only
@pytest.mark.parametrize(
    ("name", "options", "maxsize"),
    [
        ("multi2.trace.gz", {}, 284),
        ("OLTP.lis.zst", {"limit": 100_000}, 1869),
        (
            "cloudPhysicsIO.csv",
            {"key_column": "lbn", "size_column": "size", "limit": 30_000},
            10**7,
        ),
    ],
)
def test_engines_evict_same_keys_in_same_order(traces, name, options, maxsize):
    def run():
        victims = []
        cache = OLeCaRCache(maxsize, abs, seed=3, on_evict=lambda key, *_: victims.append(key))
        replay(read_trace(traces / name, **options), cache=cache)
        return type(cache._store), victims, vars(cache.stats())

    native, python = build_on_all_engines(run)
    assert native[0] is not python[0] is Store
    assert native[1:] == python[1:]
    assert len(native[1]) > 10_000


@pytest.mark.parametrize("start", [2**32 - 3000, 2**40 - 3000])
@slow_in_python
def test_eviction_order_is_unchanged_past_32_bit_ticks(start):
    def collect_victims(clock):
        victims = []
        cache = OLeCaRCache(50, on_evict=lambda key, *_: victims.append(key))
        if olecache.ENGINE == "native":
            on_evict = cache._settings.on_evict
            cache._store = type(cache._store)(50, None, on_evict, NO_EXPIRY, None, True, 0, clock)
        else:
            cache._store._state.policy.now = clock
        request_all(cache, make_skewed_keys(8000, 400))
        assert max(export_entry_columns(cache._store).last_access_ticks) == clock + 8000
        return victims

    assert collect_victims(start) == collect_victims(0)


@native_only
@pytest.mark.parametrize("maxsize", [1, 7, 8, 300, 9000])
@pytest.mark.parametrize("policy", ["adaptive", "lru"])
@pytest.mark.slow
def test_native_fast_path_matches_python_engine(policy, maxsize):
    # -1 and -2 share a hash, as do 5 and 2**61 + 4. String comparison depends on the length.
    edge_case_keys = [-1, -2, 5, 2**61 + 4, 2**30, -(2**30), True, 1.0, "é" * 9]
    edge_case_keys += [letter * length + "x" for letter in "ab" for length in range(40)]
    numbers = make_skewed_keys(20_000 + 8 * maxsize, 100 + 40 * maxsize)
    keys = [
        edge_case_keys[number // 3] if number < 3 * len(edge_case_keys) else number
        for number in numbers
    ]

    def run():
        calls = []
        function = olecar_cache(maxsize, policy=policy)(lambda key: calls.append(key) or key)
        assert [function(key) for key in keys] == keys
        return calls, vars(function.cache_stats())

    native, python = build_on_all_engines(run)
    assert native == python
    assert native[1]["evictions"] > maxsize
