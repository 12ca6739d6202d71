"""Speed and memory, as ratios to a peer in the same run. `paths` has those with a target."""

import functools
import gc
import itertools
import platform
import random
import time

import async_lru
import cachebox
import cachetools.func
import lru
import moka_py
import theine

import olecache
from benchmarks.timing import (
    CALLS,
    format_row,
    make_timed_loop,
    measure_allocated_bytes,
    return_argument,
    select_groups,
    time_hits,
    time_interleaved,
)
from benchmarks.workloads import print_table
from olecache import OLeCaRCache, olecar_cache

LRU_CACHE = "`lru_cache`"
DECORATORS = {
    "olecache": olecar_cache,
    LRU_CACHE: functools.lru_cache,
    "cachetools": cachetools.func.lru_cache,
    "cachebox": lambda size: cachebox.cached(cachebox.LRUCache(size)),
    "theine": lambda size: theine.Memoize(size, None),
    "moka-py": moka_py.cached,
}


async def return_argument_async(x):
    return x


def decorate_all(size, *peers):
    return {name: DECORATORS[name](size)(return_argument) for name in ("olecache", *peers)}


def measure_decorator_hits():
    times = time_hits("f(k)", decorate_all(2000, *DECORATORS))
    for peer in DECORATORS:
        if peer not in ("olecache", LRU_CACHE):  # `paths` has the row for `lru_cache`.
            yield format_row("hit, an int", times, peer)


def measure_misses():
    for size, is_scattered in [
        (10**6, False),
        (2000, True),
        (10**6, True),
    ]:
        runners = {}
        for name, cached in decorate_all(size, LRU_CACHE).items():
            rng = functools.partial(random.Random(0).getrandbits, 60)
            keys = iter(rng, None) if is_scattered else itertools.count(1000)
            for key in itertools.islice(keys, 6 * size):  # fills the history too
                cached(key)
            runners[name] = make_timed_loop(
                "f(k)", cached, lambda k=keys: list(itertools.islice(k, CALLS))
            )
        key_order = "random ints" if is_scattered else "ints in order"
        yield format_row(
            f"miss with eviction, {size:,} entries, {key_order}",
            time_interleaved(runners),
            LRU_CACHE,
        )


def measure_mixed():
    rng = random.Random(0)
    keys = [int(20_000 * rng.random() ** 3) for _ in range(CALLS)]
    runners = {
        name: make_timed_loop("f(k)", f, lambda: keys)
        for name, f in decorate_all(2000, LRU_CACHE).items()
    }
    yield format_row(
        "skewed requests, over half of them misses", time_interleaved(runners), LRU_CACHE
    )


def measure_mappings():
    for statement in ("f[k]", "f.get(k)"):
        subjects = {
            "olecache": OLeCaRCache(2000),
            "lru-dict": lru.LRU(2000),
            "cachebox": cachebox.LRUCache(2000),
            "cachetools": cachetools.LRUCache(2000),
        }
        times = time_hits(statement, subjects, fill="f[k] = k")
        measure = f"`{statement.replace('f', 'cache')}`"
        yield from (format_row(measure, times, peer) for peer in list(subjects)[1:])


def measure_expiry():
    subjects = {
        "olecache": olecar_cache(2000, ttl=600)(return_argument),
        LRU_CACHE: functools.lru_cache(2000)(return_argument),
        "cachetools": cachetools.func.ttl_cache(2000, ttl=600)(return_argument),
        "idle": olecar_cache(2000, idle=600)(return_argument),
        "refresh": olecar_cache(2000, ttl=600, refresh=300)(return_argument),
    }
    times = time_hits("f(k)", subjects)
    yield from (format_row("hit with `ttl`", times, peer) for peer in (LRU_CACHE, "cachetools"))
    for name in "idle", "refresh":
        pair = {"olecache": times[name], "ours with `ttl`": times["olecache"]}
        yield format_row(f"hit with `{name}`", pair, "ours with `ttl`")

    now = 0
    cache = OLeCaRCache(None, ttl=1, timer=lambda: now)
    cache.update((key, key) for key in range(10**6))
    now, start = 1, time.perf_counter()
    cache.get(0)
    first = time.perf_counter() - start
    len(cache)
    times = {"olecache": first, "dropping them all": time.perf_counter() - start}
    yield format_row("the first call after 1,000,000 expire", times, "dropping them all", "µs", 1e6)


def measure_coroutines():
    awaited = {"olecache": olecar_cache, "async-lru": async_lru.alru_cache}
    runners, keys = {}, random.Random(0).choices(range(1000, 2000), k=CALLS)
    for name, decorator in awaited.items():
        runners[name] = make_timed_loop(
            "await f(k)", decorator(2000)(return_argument_async), lambda: keys
        )
    yield format_row("awaited hit", time_interleaved(runners), "async-lru")


def measure_growth():
    small, large = (
        time_hits("f(k)", decorate_all(size, LRU_CACHE), size) for size in (1000, 10**6)
    )
    yield format_row("hit, 1,000,000 entries", large, LRU_CACHE)
    factors = {name: large[name] / small[name] for name in large}
    yield format_row("that hit over one at 1,000 entries", factors, LRU_CACHE, "%", 100)


def measure_regular_keys():
    """A key pattern's cost against that of random ints, in our table and in a dict."""

    def fill_and_read(make_key):
        keys = [make_key(number) for number in range(20_000)]
        subjects = {"olecache": OLeCaRCache(len(keys)), "dict": {}}
        for subject in subjects.values():
            subject.update(zip(keys, keys, strict=True))
        random.Random(0).shuffle(keys)
        return time_interleaved(
            {
                name: make_timed_loop("f[k]", subject, lambda: keys)
                for name, subject in subjects.items()
            }
        )

    for name, make_key in [
        ("random ints", lambda number: random.Random(number).getrandbits(60)),
        ("multiples of 2^32", lambda number: number << 32),
        ("multiples of 1,024", lambda number: number << 10),
        ("small tuples", lambda number: divmod(number, 141)),
        ("floats", lambda number: number / 8),
    ]:
        yield format_row(f"`cache[k]`, 20,000 {name}", fill_and_read(make_key), "dict")


def measure_slowest():
    worst = {}
    for name, cached in decorate_all(10**6, LRU_CACHE).items():
        gc.disable()
        worst[name], before = 0, time.thread_time()
        for key in range(6 * 10**6):
            cached(key)
            now = time.thread_time()
            worst[name], before = max(worst[name], now - before), now
        gc.enable()
    yield format_row(
        "slowest call while 1,000,000 entries and the history fill", worst, LRU_CACHE, "ms", 1e3
    )


def measure_memory():
    keys = list(range(700_000))

    def fill_cache(decorator):
        cached = decorator(100_000)(return_argument)
        for key in keys:
            cached(key)
        return cached

    sizes = {
        name: measure_allocated_bytes(lambda n=name: fill_cache(DECORATORS[n]))
        for name in ("olecache", LRU_CACHE)
    }
    yield format_row(
        "memory for each of 100,000 entries, history full", sizes, LRU_CACHE, "B", 1e-5
    )
    classes = {"olecache": OLeCaRCache, "cachetools": cachetools.LRUCache}
    sizes = {
        name: measure_allocated_bytes(lambda cls=cls: [cls(128) for _ in range(1000)])
        for name, cls in classes.items()
    }
    yield format_row("memory of an empty mapping", sizes, "cachetools", "B", 1e-3)


GROUPS = (
    measure_decorator_hits,
    measure_misses,
    measure_mixed,
    measure_mappings,
    measure_expiry,
    measure_coroutines,
    measure_growth,
    measure_regular_keys,
    measure_slowest,
    measure_memory,
)


def main():
    groups = select_groups(GROUPS, __doc__)
    print(f"Python {platform.python_version()}, {olecache.ENGINE} engine\n")
    rows = [line for group in groups for line in group()]
    print_table(["measure", "peer", "ratio", "ours / theirs"], rows)


if __name__ == "__main__":
    main()
