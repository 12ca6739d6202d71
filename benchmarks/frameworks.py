"""The backends for Django and Flask compared with the frameworks' built-in backends, in one run."""

import argparse
import multiprocessing
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import chain
from pathlib import Path

from django.conf import settings
from django.core.cache import caches
from flask import Flask
from flask_caching import Cache

from benchmarks.timing import make_timed_loop, time_interleaved
from benchmarks.workloads import print_table
from olecache.replay import read_trace
from olecache.shared._tier import list_tiers
from tests.shared.servers import Server, TcpProxy

KEYS = [f"key-{number}" for number in range(50)]
SMALL, PAGE = {"id": 1, "name": "tea"}, "<p>Tea</p>" * 2000
OURS = "olecache.contrib.django."
LOCMEM = "django.core.cache.backends.locmem.LocMemCache"
REDIS = "django.core.cache.backends.redis.RedisCache"
PAIRS = [
    ("MemoryCache", "LocMemCache"),
    ("Flask's MemoryCache", "SimpleCache"),
    ("TierCache on Redis", "RedisCache"),
    ("TierCache on SQLite", "DjangoCache"),
    ("with local entries", "RedisCache"),
    ("with local entries", "DjangoCache"),
]
SHARED_PAIRS = PAIRS[2:4]
WEB_TRACES = {"web07": "int32be", "nasa-aug01": "lines", "apache-semicomplete": "lines"}


def create_flask_cache(backend, **config):
    return Cache(Flask("benchmark"), config={"CACHE_TYPE": backend, **config}).cache


def make_django_config(backend, location="", **options):
    return {"BACKEND": backend, "LOCATION": str(location), "OPTIONS": options}


def compare_operations(subjects):
    columns = []
    for statement, value in [
        ("get(k)", SMALL),
        ("get(k)", PAGE),
        ("set(k, f.value)", SMALL),
        ("set(k, f.value)", PAGE),
        ("add_one(k)", 0),
    ]:
        for subject in subjects.values():
            subject.value, subject.add_one = value, getattr(subject, "incr", None) or subject.inc
            subject.set_many(dict.fromkeys(KEYS, value))
        runners = {
            name: make_timed_loop(f"f.{statement}", f, lambda: KEYS) for name, f in subjects.items()
        }
        best = time_interleaved(runners, rounds=15)
        columns.append(
            [
                f"{best[a] / best[b]:.2f}: {best[a] * 1e6:.1f} / {best[b] * 1e6:.1f} µs"
                for a, b in PAIRS
            ]
        )
    rows = [[*pair, *cells] for pair, *cells in zip(PAIRS, *columns, strict=True)]
    print_table(
        ["ours", "peer", "`get`", "`get` of 20 kB", "`set`", "`set` of 20 kB", "`incr`"], rows
    )


def compare_batches(subjects):
    values, columns = dict.fromkeys(map(str, range(100)), SMALL), []
    for statement in "f.set_many(k)", "f.get_many(k)":
        runners = {
            name: make_timed_loop(statement, subjects[name], lambda: [values])
            for pair in SHARED_PAIRS
            for name in pair
        }
        best = time_interleaved(runners, rounds=40)
        columns.append(
            [
                f"{best[a] / best[b]:.2f}: {best[a] * 1e3:.2f} / {best[b] * 1e3:.2f} ms"
                for a, b in SHARED_PAIRS
            ]
        )
    rows = [[*pair, *cells] for pair, *cells in zip(SHARED_PAIRS, *columns, strict=True)]
    print_table(["ours", "peer", "`set_many` of 100", "`get_many` of 100"], rows)


def time_increments(alias):
    """Return how long each call of `incr` took, for two seconds."""
    cache, waits = caches[alias], []
    end = time.perf_counter() + 2
    while (start := time.perf_counter()) < end:
        cache.incr("n")
        waits.append(time.perf_counter() - start)
    return waits


def compare_counters():
    rows, fork = [], multiprocessing.get_context("fork")
    for concurrency, pool, workers in (
        ("32 threads", ThreadPoolExecutor, 32),
        ("8 processes", fork.Pool, 8),
    ):
        for pair in ("TierCache, 2 ms away", "RedisCache, 2 ms away"), SHARED_PAIRS[1]:
            waits = []
            for alias in pair:
                caches[alias].set("n", 0)
                with pool(workers) as executor:
                    waits.append(list(chain(*executor.map(time_increments, [alias] * workers))))
            ours, theirs = waits
            is_exact = caches[pair[0]].get("n") == len(ours)
            rates = f"{len(ours) / len(theirs):.2f}: {len(ours) // 2:,} / {len(theirs) // 2:,}"
            rows.append(
                [concurrency, *pair, rates, f"{max(ours):.2f} s", "yes" if is_exact else "no"]
            )
    print_table(["`incr` from", "ours", "peer", "calls a second", "our longest", "exact"], rows)


def compare_misses(subjects, directory):
    """Every cache holds 300 entries, which is Django's default."""
    names, rows = [name for pair in PAIRS[:2] for name in pair], []
    for trace, trace_format in WEB_TRACES.items():
        path = next(directory.rglob(f"{trace}.*"))
        keys, counts = list(map(str, read_trace(path, trace_format))), []
        for cache in map(subjects.get, names):
            cache.clear()
            counts.append(sum(cache.get(key) is None and (cache.set(key, 1), 1)[1] for key in keys))
        rows.append([trace, *(f"{count:,}" for count in counts)])
    print_table(["misses", *names], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("directory", type=Path, help="of the traces")
    traces = parser.parse_args().directory
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as directory:
        server = Server(directory)
        relay = TcpProxy(server, delay=0.001)  # in each direction
        try:
            aliases = {
                "TierCache, 2 ms away": make_django_config(OURS + "TierCache", relay.url),
                "RedisCache, 2 ms away": make_django_config(REDIS, relay.url),
                "MemoryCache": make_django_config(OURS + "MemoryCache"),
                "LocMemCache": make_django_config(LOCMEM),
                "TierCache on Redis": make_django_config(OURS + "TierCache", server.url),
                "TierCache on SQLite": make_django_config(
                    OURS + "TierCache", f"{directory}/one.db"
                ),
                "with local entries": make_django_config(
                    OURS + "TierCache", f"{directory}/two.db", LOCAL_ENTRIES=300
                ),
                "RedisCache": make_django_config(REDIS, server.url),
                "DjangoCache": make_django_config(
                    "diskcache.DjangoCache", f"{directory}/diskcache"
                ),
            }
            settings.configure(SECRET_KEY="benchmark", CACHES=aliases)
            subjects = {alias: caches[alias] for alias in aliases} | {
                "Flask's MemoryCache": create_flask_cache(
                    "olecache.contrib.flask.MemoryCache", CACHE_THRESHOLD=300
                ),
                "SimpleCache": create_flask_cache("SimpleCache", CACHE_THRESHOLD=300),
            }
            compare_operations(
                {name: cache for name, cache in subjects.items() if "away" not in name}
            )
            compare_batches(subjects)
            compare_counters()
            compare_misses(subjects, traces)
        finally:
            for tier in list_tiers():  # Django's `close` leaves them open.
                tier.close()
            relay.close()
            server.kill()


if __name__ == "__main__":
    main()
