import asyncio
import gzip
import os
import random
import re

import pytest

from olecache import OLeCaRCache, olecar_cache, olecar_method
from olecache.replay import read_trace, record, replay
from tests.helpers import (
    FIXTURES,
    TEST_TIMEOUT,
    make_skewed_keys,
    request_all,
    run_python,
    slow_in_python,
    start_thread,
)

KEYS = make_skewed_keys(6000, 400)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "calls.trace.gz"


def assert_replays_as(path, stats, **settings):
    result = replay(read_trace(path), stats.maxsize, **settings)
    assert (result.requests, result.hits) == (stats.hits + stats.misses, stats.hits)
    assert stats.hits


@pytest.mark.parametrize("suffix", ["", ".gz", ".xz", ".bz2", ".zst"])
@slow_in_python
def test_recording_replays_to_same_hits(tmp_path, suffix):
    cache = OLeCaRCache(40, seed=7)
    with record(cache, tmp_path / f"calls{suffix}"):
        request_all(cache, KEYS)
    assert_replays_as(tmp_path / f"calls{suffix}", cache.stats(), seed=7)


@slow_in_python
def test_recording_contains_no_keys_or_values(path, policy):
    cached = olecar_cache(40, policy=policy)(lambda user, token: "private")
    with record(cached, path):
        for key in KEYS:
            cached(f"user {key}", token=987_654_321 + key)
    header, *lines = gzip.decompress(path.read_bytes()).decode().splitlines()
    assert header == "olecache-trace 2"
    assert all(re.fullmatch(r"[RML] \d{1,3}", line) for line in lines)
    assert_replays_as(path, cached.cache_stats(), policy=policy)


def test_record_recursion_and_errors(path):
    @olecar_cache(20)
    def count_steps(n):
        if n % 97 == 0:
            raise ArithmeticError
        return 0 if n == 1 else 1 + count_steps(3 * n + 1 if n % 2 else n // 2)

    with record(count_steps, path):
        for n in range(1, 120):
            try:
                count_steps(n)
            except ArithmeticError:
                continue
    assert_replays_as(path, count_steps.cache_stats())


def test_record_sizes_costs_expiry_writes_and_deletions(path, clock):
    cache, rng = OLeCaRCache(200, len, ttl=500, timer=clock), random.Random(0)
    with record(cache, path):
        for clock.now, key in enumerate(KEYS):
            if rng.random() < 0.05:
                cache.pop(key, None)
            elif rng.random() < 0.05 or (cache.get(key) is None and rng.random() < 0.9):
                cache.set(key, "x" * rng.randrange(10), cost=rng.random())
            if clock.now == 3000:
                cache.clear()
        stats = cache.stats()
    assert_replays_as(path, stats)


@slow_in_python
def test_record_writes_and_contains(path, policy):
    with record(cache := OLeCaRCache(40, policy=policy), path):
        for key in KEYS:
            if key % 7 == 0 or key not in cache:
                cache[key] = 1
            cache.get(key + 1)
    assert_replays_as(path, cache.stats(), policy=policy)


def test_record_threads(path, rapid_switching):
    cached = olecar_cache(40)(str)
    with record(cached, path):
        for future in [
            start_thread(lambda: [cached(key) for key in KEYS[:2000]]) for _ in range(4)
        ]:
            future.result(TEST_TIMEOUT)
    assert_replays_as(path, cached.cache_stats())


def test_record_async_method(path):
    class Client:
        @olecar_method(20)
        async def fetch_value(self, key):
            await asyncio.sleep(0)

    async def main():
        for start in range(0, 1000, 10):
            await asyncio.gather(*map(client.fetch_value, KEYS[start : start + 10]))

    client = Client()
    with record(client.fetch_value, path):
        asyncio.run(main())
    assert_replays_as(path, client.fetch_value.cache_stats())


def test_record_is_exclusive_and_ends_with_block(path):
    cache = OLeCaRCache(4)
    with record(cache, path):
        request_all(cache, [-1, -2, -1])
        with pytest.raises(RuntimeError, match="already"), record(cache, path):
            pass
    request_all(cache, "later")
    assert list(read_trace(path)) == [1, 2, 1]
    with pytest.raises(TypeError, match="not dict"), record({}, path):
        pass


@pytest.mark.skipif(os.name != "posix", reason="needs a limit on file size")
def test_full_disk_stops_recording_and_leaves_file_readable(path):
    script = """
        import resource, sys, warnings
        from olecache import OLeCaRCache
        from olecache.replay import record
        from tests.helpers import request_all, make_skewed_keys

        resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, 10_000))
        cache = OLeCaRCache(40)
        with warnings.catch_warnings(record=True) as caught, record(cache, sys.argv[1]):
            request_all(cache, make_skewed_keys(20_000, 400))
        print(cache.stats().hits + cache.stats().misses, *(warning.message for warning in caught))
    """
    assert re.fullmatch(r"20000 recording to \S+ has stopped: [^:]*", run_python(script, path))
    assert 1000 < len(list(read_trace(path))) < 20_000


def test_format_1_opens():
    """A release wrote this fixture. Never regenerate it."""
    trace = read_trace(FIXTURES / "recording-format-1.trace.gz")
    assert list(trace) == [1, 2, 1, 3, 4, 4, 1, 2, 2, 2]
    assert replay(trace, 3, "lru").hits == 3


def test_format_2_opens():
    """A release wrote this fixture. Never regenerate it."""
    trace = read_trace(FIXTURES / "recording-format-2.trace.gz")
    assert list(trace) == [2, 1, 3, 1, 2, 4, 1]
    assert replay(trace, 10).hits == 4
