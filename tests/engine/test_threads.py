import random
import sysconfig
import time

import pytest

from olecache import OLeCaRCache, olecar_cache
from olecache.replay import read_trace, record, replay
from tests.engine.engines import check_invariants
from tests.helpers import TEST_TIMEOUT, run_python, slow_in_python, start_thread

THREADS, OPERATIONS = 16, 400


class YieldingKey:
    def __init__(self, number):
        self.number = number

    def __hash__(self):
        return self.number % 7

    def __eq__(self, other):
        time.sleep(0)
        return self.number == other.number


def run_on_all_threads(run_worker):
    futures = [start_thread(run_worker, random.Random(seed)) for seed in range(THREADS)]
    return sum(future.result(4 * TEST_TIMEOUT) for future in futures)


@pytest.mark.parametrize("ttl", [None, 50])
@slow_in_python
def test_concurrent_mixed_operations(rapid_switching, policy, clock, ttl):
    evictions = []
    cache = OLeCaRCache(
        16, ttl=ttl, timer=clock, policy=policy, on_evict=lambda *a: evictions.append(a)
    )

    def run_worker(rng):
        requests = 0
        for _ in range(OPERATIONS):
            number, choice = rng.randrange(40), rng.random()
            key = YieldingKey(number)
            clock.now += 1
            requests += choice < 0.6
            if choice < 0.3:
                assert cache.get(key, number) == number
            elif choice < 0.6:
                assert cache.get_or_load(key, lambda key: time.sleep(0) or key.number) == number
            elif choice < 0.85:
                cache[key] = number
            elif choice < 0.95:
                assert cache.pop(key, number) == number
            elif choice < 0.99:
                assert all(key.number == value for key, value in cache.items())
            else:
                cache.clear()
        return requests

    requests = run_on_all_threads(run_worker)
    stats = cache.stats()
    assert stats.hits + stats.misses == requests
    assert stats.evictions + stats.expirations == len(evictions)
    assert len({key.number for key in cache}) == len(cache)
    check_invariants(cache._store, 16)


def test_concurrent_misses_share_one_load(rapid_switching, policy):
    calls, loading = [], {}

    @olecar_cache(16, policy=policy)
    def load_value(key):
        token = object()
        assert loading.setdefault(key.number, token) is token
        calls.append(key)
        time.sleep(0)
        del loading[key.number]
        return key.number

    def run_worker(rng):
        numbers = [rng.randrange(40) for _ in range(OPERATIONS)]
        return sum(load_value(YieldingKey(number)) == number for number in numbers)

    assert run_on_all_threads(run_worker) == THREADS * OPERATIONS
    assert load_value.cache_info() == (THREADS * OPERATIONS - len(calls), len(calls), 16, 16)


# These keys run no Python code, so without the GIL only the store's lock serializes access.
BUILTIN_KEY_FACTORIES = [int, "key {}".format, lambda number: (number, "x")]


@pytest.mark.parametrize("make_key", BUILTIN_KEY_FACTORIES)
@pytest.mark.parametrize("options", [{}, {"ttl": 0.002}, {"idle": 0.002}, {"getsizeof": len}])
@slow_in_python
def test_concurrent_resize_and_clear_with_builtin_keys(rapid_switching, make_key, options):
    cache = OLeCaRCache(200, **options)

    def run_worker(rng):
        requests = 0
        for _ in range(2 * OPERATIONS):
            key, choice = make_key(rng.randrange(500)), rng.random()
            requests += choice < 0.6
            if choice < 0.3:
                assert cache.get(key, [key]) == [key]
            elif choice < 0.6:
                assert cache.get_or_load(key, lambda key: [key]) == [key]
            elif choice < 0.9:
                cache[key] = [key]
            elif choice < 0.98:
                assert cache.pop(key, [key]) == [key]
            elif choice < 0.99:
                assert all(value == [key] for key, value in cache.items())
            elif choice < 0.998:
                cache.resize(rng.randrange(1, 201))
            else:
                cache.clear()
        return requests

    requests = run_on_all_threads(run_worker)
    assert cache.stats().hits + cache.stats().misses == requests
    time.sleep(0.002)
    check_invariants(cache._store, 200)


@pytest.mark.parametrize("make_key", BUILTIN_KEY_FACTORIES)
@pytest.mark.slow
def test_concurrent_calls_are_counted_and_recorded(rapid_switching, make_key, tmp_path):
    calls = []
    load_value = olecar_cache(100)(lambda key: calls.append(key) or [key])

    def run_worker(rng):
        keys = [make_key(rng.randrange(200)) for _ in range(2 * OPERATIONS)]
        return sum(load_value(key) == [key] for key in keys)

    requests = run_on_all_threads(run_worker)
    with record(load_value, tmp_path / "calls.trace"):
        assert run_on_all_threads(run_worker) == requests == 2 * THREADS * OPERATIONS
    assert load_value.cache_info() == (2 * requests - len(calls), len(calls), 100, 100)
    assert replay(read_trace(tmp_path / "calls.trace"), 100).requests == requests


@pytest.mark.skipif(not sysconfig.get_config_var("Py_GIL_DISABLED"), reason="this Python has a GIL")
def test_import_keeps_gil_disabled():
    assert run_python("import sys, olecache; print(sys._is_gil_enabled())") == "False"
