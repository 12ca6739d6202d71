"""The shared tier compared with peer libraries in one run, on the same server and disk."""

import itertools
import os
import random
import statistics
import tempfile
from pathlib import Path

import cachetools.func
import cashews
import diskcache
import dogpile.cache
import redis

from benchmarks.timing import format_row, make_timed_loop, select_groups, time_interleaved
from benchmarks.workloads import print_table
from olecache import olecar_cache
from olecache.shared import SharedCache, Tier
from tests.shared.servers import Server

KEYS = random.Random(0).choices(range(1000, 1200), k=100)
BATCH = list(range(2000, 2100))
#: The first pickles to about 150 bytes.
VALUES = {
    "150 B": {"id": 1, "name": "tea", "price": 3.5, "description": "green " * 14},
    "20 kB": {"id": 1, "name": "tea", "html": "<p>Tea</p>" * 2000},
}
ROUNDS = 30


def compare_with_peer(measure, peer, ours, theirs, get_keys=lambda: KEYS):
    """`ours` and `theirs` are (statement, subject). A statement uses subject `f` and key `k`."""
    runners = {
        "olecache": make_timed_loop(*ours, get_keys),
        peer: make_timed_loop(*theirs, get_keys),
    }
    times = time_interleaved(runners, ROUNDS)
    unit = ("ns", 1e9) if times["olecache"] < 5e-6 else ("µs", 1e6)
    return format_row(measure, times, peer, *unit)


def make_functions(value):
    def get_value(_key):
        return value

    async def get_value_async(_key):
        return value

    return get_value, get_value_async


def generate_new_keys():
    numbers = itertools.count(10**6)
    return lambda: list(itertools.islice(numbers, 50))


def measure_sqlite(_server, directory):
    """With `maxsize=0`, so that every call reaches the tier."""
    for size, value in VALUES.items():
        function, _ = make_functions(value)
        tier, peer = Tier(directory / f"{size}.db"), diskcache.Cache(directory / size)
        cached = "f(k)", olecar_cache(0, ttl=600, shared=tier, name="f")(function)
        memoized = "f(k)", peer.memoize(expire=600)(function)
        cache = SharedCache(tier, "values", 0, ttl=600)
        yield compare_with_peer(f"decorated hit, SQLite, {size}", "diskcache", cached, memoized)
        yield compare_with_peer(
            f"decorated miss, SQLite, {size}", "diskcache", cached, memoized, generate_new_keys()
        )
        for measure, ours, theirs, keys in [
            ("`set`", "f[0].set(k, f[1])", "f[0].set(k, f[1], 600)", KEYS),
            ("`get`", "f[0].get(k)", "f[0].get(k)", KEYS),
            (
                "`set_many` of 100",
                "f[0].set_many(dict.fromkeys(k, f[1]))",
                "[f[0].set(key, f[1], 600) for key in k]",
                [BATCH],
            ),
            ("`get_many` of 100", "f[0].get_many(k)", "[f[0].get(key) for key in k]", [BATCH]),
        ]:
            subjects = (ours, (cache, value)), (theirs, (peer, value))
            yield compare_with_peer(f"{measure}, SQLite, {size}", "diskcache", *subjects, keys.copy)
        tier.close()


def measure_redis_server(server, _directory):
    """With `maxsize=0`, so that every call reaches the tier."""
    for size, value in VALUES.items():
        function, async_function = make_functions(value)
        server.execute_command("FLUSHALL")
        tier = Tier(server.url)
        region = dogpile.cache.make_region().configure(
            "dogpile.cache.redis", expiration_time=600, arguments={"url": server.url}
        )
        cached = "f(k)", olecar_cache(0, ttl=600, shared=tier, name=size)(function)
        peer = "f(k)", region.cache_on_arguments()(function)
        yield compare_with_peer(f"decorated hit, Redis, {size}", "dogpile.cache", cached, peer)
        yield compare_with_peer(
            f"decorated miss, Redis, {size}", "dogpile.cache", cached, peer, generate_new_keys()
        )
        cache, names = SharedCache(tier, "values", 0, ttl=600), list(map(str, BATCH))
        for measure, ours, theirs in [
            ("`set_many` of 100", "f.set_many(k)", "f.set_multi(k)"),
            ("`get_many` of 100", "f.get_many(k)", "f.get_multi(list(k))"),
        ]:
            subjects = (ours, cache), (theirs, region), [dict.fromkeys(names, value)].copy
            yield compare_with_peer(f"{measure}, Redis, {size}", "dogpile.cache", *subjects)
        cashews.cache.setup(server.url)  # Its connections belong to one event loop.
        cached = (
            "await f(k)",
            olecar_cache(0, ttl=600, shared=tier, name=f"async {size}")(async_function),
        )
        peer = "await f(k)", cashews.cache(ttl=600)(async_function)
        yield compare_with_peer(f"awaited hit, Redis, {size}", "cashews", cached, peer)
        tier.close()


def measure_local_hits(server, directory):
    function, _ = make_functions(VALUES["150 B"])
    for backend, location, peer, decorator in [
        ("SQLite", directory / "local.db", "ours without a tier", olecar_cache(2000, ttl=600)),
        ("Redis", server.url, "cachetools' ttl_cache", cachetools.func.ttl_cache(2000)),
    ]:
        with Tier(location) as tier:
            cached = olecar_cache(2000, ttl=600, shared=tier, name="local")(function)
            subjects = ("f(k)", cached), ("f(k)", decorator(function)), lambda: KEYS * 100
            yield compare_with_peer(f"local hit, {backend}", peer, *subjects)


def measure_server_load(server, _directory):
    """The server's CPU time per operation, as reported by `INFO cpu`."""
    tier, client = Tier(server.url), redis.Redis.from_url(server.url)
    cache, session = SharedCache(tier, "load", 0, ttl=600), tier._get_session()
    session.validate_local_entries()
    session.stop_threads()
    session.start_thread = lambda: None
    tier._tracker.validity.extend_to(float("inf"))  # so that no caller polls an idle log either

    def measure_cpu_time(operation):
        before = client.info("cpu")
        for number in range(5000):
            operation(number)
        after = client.info("cpu")
        return sum(after[name] - before[name] for name in ("used_cpu_sys", "used_cpu_user")) / 5000

    def make_poll(change_count):
        offset = session.backend.read_changes(b"").end_offset
        cache.delete_many(range(change_count))
        return lambda _: session.backend.read_changes(offset)

    get_time, (function, _) = measure_cpu_time(client.get), make_functions(VALUES["150 B"])
    for measure, make_operation in [
        ("a poll of an empty change log", lambda: make_poll(0)),
        ("a load", lambda: lambda key: cache.get_or_load(key, function)),
        ("a hit", lambda: cache.get),
        ("an invalidation", lambda: cache.delete),
        ("a poll of 100 changes", lambda: make_poll(100)),
    ]:
        times = {"olecache": measure_cpu_time(make_operation()), "a bare GET": get_time}
        yield format_row(f"the server's time for {measure}", times, "a bare GET", "µs", 1e6)


def measure_growth(server, directory):
    """Write 1,000,000 keys, each with a unique tag and a TTL of 1 s. This takes minutes."""
    path = directory / "growth.db"
    stores = {
        "Redis": (server.url, lambda: server.execute_command("INFO", "memory")["used_memory"]),
        "SQLite": (path, lambda: path.stat().st_size),
    }
    for name, (location, get_size) in stores.items():
        cache, sizes = SharedCache(location, "growth", 1000, ttl=1), []
        for key in range(1, 10**6 + 1):
            cache.set(key, key, tags=[f"tag {key}"])
            if key % 10_000 == 0:
                pages = int(Path("/proc/self/statm").read_text().split()[1])
                sizes.append((get_size() / 1e6, pages * os.sysconf("SC_PAGE_SIZE") / 1e6))
        for index, subject in enumerate(["the store", "the process"]):
            # The number of live entries depends on the write rate, so one sample is noisy.
            halves = sizes[:50], sizes[50:]
            first, second = (statistics.median(sample[index] for sample in half) for half in halves)
            times = {"olecache": second, "the first half": first}
            measure = f"{subject} in the second half of 1,000,000 keys and tags, {name}"
            yield format_row(measure, times, "the first half", "kB", 1e3)


def main():
    groups = select_groups(
        (
            measure_sqlite,
            measure_redis_server,
            measure_local_hits,
            measure_server_load,
            measure_growth,
        ),
        __doc__,
    )
    with tempfile.TemporaryDirectory() as directory:
        server = Server(directory)
        try:
            rows = [row for group in groups for row in group(server, Path(directory))]
            print_table(["measure", "peer", "ratio", "ours / theirs"], rows)
        finally:
            server.kill()


if __name__ == "__main__":
    main()
