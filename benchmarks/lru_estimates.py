"""Measures the error of `lru_hits` and `lru_curve` against exact LRU, in points of hit ratio."""

import argparse
import random
import statistics
from pathlib import Path

from benchmarks.workloads import list_workloads, measure_all, print_table
from olecache import OLeCaRCache

SCALES = (0.25, 0.5, 1, 2, 4)


def simulate_cache(keys, sizes, maxsize, ttl=None, policy="adaptive"):
    """Replay `keys` and return the statistics. Each request advances the timer by one second."""
    tick = 0
    cache = OLeCaRCache(maxsize, sizes and float, ttl=ttl, timer=lambda: tick, policy=policy)
    for tick, key in enumerate(keys):  # noqa: B007
        if cache.get(key) is None:
            cache[key] = sizes[key] if sizes else 1
    return cache.stats()


def compute_curve_errors(keys, sizes, maxsize, ttl=None):
    curve = simulate_cache(keys, sizes, maxsize, ttl).lru_curve
    return {
        scale: 100 * (curve[size] - simulate_cache(keys, sizes, size, ttl, "lru").hit_ratio)
        for scale in SCALES
        if (size := int(scale * maxsize)) in curve
    }


def measure_errors(workload):
    rng = random.Random(0)
    sizes = [min(round(rng.lognormvariate(4, 1)) + 1, 1000) for _ in range(max(workload.keys) + 1)]
    return {
        "plain": compute_curve_errors(workload.keys, None, workload.size),
        "with sizes": compute_curve_errors(workload.keys, sizes, max(90 * workload.size, 4000)),
        "with a ttl of 10 times maxsize requests": compute_curve_errors(
            workload.keys, None, workload.size, 10 * workload.size
        ),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("directory", type=Path)
    parser.add_argument("--workloads", action="store_true", help="also show each workload")
    options = parser.parse_args()
    workloads = [workload for workload in list_workloads(options.directory) if workload.is_real]
    results = measure_all(measure_errors, workloads)
    for workload, result in zip(workloads, results, strict=True) if options.workloads else ():
        formatted = [
            " ".join(f"{error:+5.1f}" for error in errors.values()) for errors in result.values()
        ]
        print(f"{workload.name:20} {workload.size:7} ", " | ".join(formatted))
    rows = []
    for configuration in results[0]:
        columns = [
            [abs(r[configuration][scale]) for r in results if scale in r[configuration]]
            for scale in SCALES
        ]
        formatted = [f"{statistics.mean(c):.2f} / {max(c):.1f}" if c else "none" for c in columns]
        rows.append([configuration, *formatted])
    print_table(["mean / worst error", *(f"{scale:g} times" for scale in SCALES)], rows)


if __name__ == "__main__":
    main()
