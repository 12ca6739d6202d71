"""Calls per second on one cached function from 1 and 2 threads, compared with `lru_cache`."""

import functools
import platform
import random
import sys
import threading
import time

from benchmarks.timing import make_timed_loop, time_interleaved
from benchmarks.workloads import print_table
from olecache import olecar_cache

CALLS = 200_000
SIZE = 2000
WORKLOADS = {"hits": 1000, "skewed, over half of them misses": 20_000}


def make_threaded_run(cached, threads, distinct):
    """Return a function that runs all threads, and returns the mean seconds per call."""

    def make_key_source(seed):
        rng = random.Random(seed)
        keys = [1000 + int(distinct * rng.random() ** 3) for _ in range(CALLS)]
        return lambda: keys

    loops = [make_timed_loop("f(k)", cached, make_key_source(seed)) for seed in range(threads)]

    def run():
        workers = [threading.Thread(target=loop) for loop in loops]
        start = time.perf_counter()
        for worker in workers:
            worker.start()
        for worker in workers:
            worker.join()
        return (time.perf_counter() - start) / (CALLS * threads)

    return run


def make_median_run(run):
    """Use the median: the best round would be one without contention."""
    return lambda: sorted(run() for _ in range(5))[2]


def main():
    has_gil = getattr(sys, "_is_gil_enabled", lambda: True)()
    print(f"Python {platform.python_version()}, {'with' if has_gil else 'without'} the GIL\n")
    rows = []
    for name, distinct in WORKLOADS.items():
        for threads in 1, 2:
            runners = {
                decorator: make_median_run(
                    make_threaded_run(decorator(SIZE)(lambda x: x), threads, distinct)
                )
                for decorator in (olecar_cache, functools.lru_cache)
            }
            ours, theirs = time_interleaved(runners, rounds=3).values()
            rates = f"{1e-6 / ours:.1f} / {1e-6 / theirs:.1f}"
            rows.append([name, threads, f"{ours / theirs:.2f}", rates])
    print_table(["requests", "threads", "ratio of times", "million calls a second"], rows)


if __name__ == "__main__":
    main()
