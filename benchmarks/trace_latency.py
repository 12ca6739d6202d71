"""Times real traces through a trivial cached function, compared with peer libraries.

Run it on a Python built with profile-guided optimization, as most users' interpreters are.
"""

import argparse
import contextlib
import functools
import sys
import time
from pathlib import Path
from statistics import geometric_mean

import cachetools.func

from benchmarks.timing import return_argument, time_interleaved
from benchmarks.version_comparison import LAST_RELEASE, ROOT, build_commit, start_worker
from benchmarks.workloads import print_table
from olecache import olecar_cache
from olecache.replay import read_trace

REQUESTS = 200_000
#: The comparisons that involve a pure-Python cache use fewer requests and rounds.
PYTHON_REQUESTS = 50_000
PYTHON_ROUNDS_DIVISOR = 8
#: Each trace's file, format and number of entries.
TRACES = {
    "web07": ("web07.trace.xz", "int32be", 205),
    "nasa-aug01": ("nasa-aug01.trace.xz", "lines", 62),
    "moby-dick": ("moby-dick.trace.xz", "lines", 508),
    "scarab-recs": ("scarab-recs.trace.xz", "int64be", 2584),
    "OLTP": ("OLTP.lis.zst", "arc", 1869),
    "orm-busy": ("orm-busy.trace.xz", "int32be", 607),
}
#: In seconds. No entry expires during a run.
TTL = 600


@functools.cache
def load_keys(directory, name, limit=REQUESTS):
    file, trace_format, _ = TRACES[name]
    return [int(key) for key in read_trace(Path(directory, file), trace_format, limit=limit)]


def replay_keys(cached_function, keys):
    """Return the CPU seconds that the calls take."""
    start = time.process_time()
    for key in keys:
        cached_function(key)
    return time.process_time() - start


def time_trace(make_decorator, directory, name, limit=REQUESTS):
    """Time a trace on a new cache. `make_decorator` takes the number of entries."""
    _, _, entry_count = TRACES[name]
    return replay_keys(
        make_decorator(entry_count)(return_argument), load_keys(directory, name, limit)
    )


def count_misses(make_decorator, directory, name):
    _, _, entry_count = TRACES[name]
    cached_function = make_decorator(entry_count)(return_argument)
    replay_keys(cached_function, load_keys(directory, name))
    return cached_function.cache_info().misses


def time_pair(ours, peer, directory, name, rounds, limit=REQUESTS):
    """Return the best times of two decorator factories, from interleaved rounds."""
    runners = {
        label: functools.partial(time_trace, make_decorator, directory, name, limit)
        for label, make_decorator in {"ours": ours, "peer": peer}.items()
    }
    return time_interleaved(runners, rounds).values()


def compare_with_lru_cache(directory, rounds):
    rows, ratios, factories = [], [], (olecar_cache, functools.lru_cache)
    for name, (_, _, entry_count) in TRACES.items():
        our_time, peer_time = time_pair(*factories, directory, name, rounds)
        our_misses, peer_misses = (count_misses(factory, directory, name) for factory in factories)
        ratios.append(our_time / peer_time)
        saved = f"{1 - our_misses / peer_misses:.0%}"
        break_even = f"{(our_time - peer_time) / (peer_misses - our_misses) * 1e6:.2f} µs"
        rows.append([name, f"{entry_count:,}", f"{ratios[-1]:.2f}", saved, break_even])
    rows.append(["geometric mean", "", f"{geometric_mean(ratios):.2f}", "", ""])
    print_table(["trace", "entries", "time over `lru_cache`'s", "misses saved", "break-even"], rows)


def list_comparisons():
    """Return (name, peer's name, our factory, peer's factory, whether both run in C)."""
    # Deferred, because the last release's worker imports this module and has other internals.
    from benchmarks.engines import on_python_engine

    def make_python_decorator(entry_count, policy):
        def decorate_function(func):
            with on_python_engine():
                return olecar_cache(entry_count, policy=policy)(func)

        return decorate_function

    def make_budget_decorator(entry_count):
        return olecar_cache(f"{entry_count * measure_bytes_per_entry()} B")

    def make_sized_lru_decorator(entry_count):
        maxsize = entry_count * sys.getsizeof(2**20)
        return cachetools.cached(cachetools.LRUCache(maxsize, getsizeof=sys.getsizeof))

    with_ttl = functools.partial(olecar_cache, ttl=TTL)
    ttl_cache = functools.partial(cachetools.func.ttl_cache, ttl=TTL)
    python_rows = [
        (
            f"Python engine, `{policy}`",
            "`cachetools.func.lru_cache`",
            functools.partial(make_python_decorator, policy=policy),
            cachetools.func.lru_cache,
            False,
        )
        for policy in ("adaptive", "lru", "olecar", "lecar")
    ]
    sized_lru = "`cachetools.LRUCache` with `sys.getsizeof`"
    return [
        ("`ttl`", "ours without `ttl`", with_ttl, olecar_cache, True),
        ("`ttl`", "`cachetools.func.ttl_cache`", with_ttl, ttl_cache, False),
        ("byte budget", sized_lru, make_budget_decorator, make_sized_lru_decorator, False),
        *python_rows,
    ]


@functools.cache
def measure_bytes_per_entry():
    """Return the share of a byte budget that one entry of `function` takes."""
    cached_function = olecar_cache("1 MB")(return_argument)
    cached_function(2**20)
    return round(cached_function.cache_stats().currsize)


def compare_configurations(directory, rounds):
    rows = []
    for name, peer_name, ours, peer, is_native in list_comparisons():
        scale = (rounds, REQUESTS)
        if not is_native:
            scale = (max(rounds // PYTHON_ROUNDS_DIVISOR, 1), PYTHON_REQUESTS)
        times = [time_pair(ours, peer, directory, trace, *scale) for trace in TRACES]
        ratios = [our_time / peer_time for our_time, peer_time in times]
        rows.append([name, peer_name, *format_ratios(ratios)])
    print_table(["configuration", "time over", *TRACES, "geometric mean"], rows)


def format_ratios(ratios):
    return [f"{ratio:.2f}" for ratio in (*ratios, geometric_mean(ratios))]


def serve_requests(directory):
    """Run in a worker process: time each trace that is named on standard input."""
    for line in sys.stdin:
        print(time_trace(olecar_cache, directory, line.strip()), flush=True)


def compare_with_last_release(directory, rounds):
    with build_commit(LAST_RELEASE) as release_root, contextlib.ExitStack() as stack:
        workers = [
            stack.enter_context(start_worker(__spec__.name, root, directory))
            for root in (ROOT, release_root)
        ]
        ratios = []
        for name in TRACES:
            runners = {
                request_time: functools.partial(request_time, name) for request_time in workers
            }
            current_time, release_time = time_interleaved(runners, rounds).values()
            ratios.append(current_time / release_time)
    print_table([*TRACES, "geometric mean"], [format_ratios(ratios)])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("directory", type=Path)
    parser.add_argument("--last-release", action="store_true", help="compare with it instead")
    parser.add_argument("--rounds", type=int, default=40)
    arguments = parser.parse_args()
    directory = str(arguments.directory.resolve())
    if arguments.last_release:
        compare_with_last_release(directory, arguments.rounds)
    else:
        compare_with_lru_cache(directory, arguments.rounds)
        compare_configurations(directory, arguments.rounds)


if __name__ == "__main__":
    main()
