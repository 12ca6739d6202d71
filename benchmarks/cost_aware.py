"""Compares eviction with costs to GreedyDual-Size-Frequency, and with sizes to cachetools."""

import argparse
import heapq
import random
from pathlib import Path
from statistics import fmean

import cachetools

from benchmarks.workloads import LISTINGS, list_workloads, measure_all, print_table
from olecache import olecar_cache
from olecache.cli._replay import _measure_working_set
from olecache.replay import read_trace, replay

SEEDS = 3


def compute_gdsf_cost(keys, costs, size):
    """Return GDSF's miss cost. It evicts the minimum of clock + frequency * cost.

    The clock then advances to the victim's priority.
    """
    entries, heap, clock, miss_costs = {}, [], 0.0, 0.0
    for key in keys:
        if key not in entries:
            miss_costs += costs[key]
            while len(entries) == size:
                priority, victim = heapq.heappop(heap)
                if entries[victim][0] == priority:
                    clock = entries.pop(victim)[0]
                else:  # the key was accessed after this item was pushed
                    heapq.heappush(heap, (entries[victim][0], victim))
            heapq.heappush(heap, (clock + costs[key], key))
        frequency = entries[key][1] + 1 if key in entries else 1
        entries[key] = clock + frequency * costs[key], frequency
    return miss_costs


def compute_olecache_cost(keys, costs, size, **options):
    miss_costs = []
    cached = olecar_cache(size, **options)(lambda key: miss_costs.append(costs[key]) or costs[key])
    for key in keys:
        cached(key)
    return sum(miss_costs)


def measure_costs(workload):
    """Return the fraction of LRU's cost saved: with costs, without costs, and by GDSF."""
    keys, rng = workload.keys, random.Random(0)
    costs = [1000 ** rng.random() for _ in range(max(keys) + 1)]
    lru = compute_olecache_cost(keys, costs, workload.size, policy="lru")
    miss_costs = (
        fmean(
            compute_olecache_cost(keys, costs, workload.size, cost=float, seed=seed)
            for seed in range(SEEDS)
        ),
        compute_olecache_cost(keys, costs, workload.size),
        compute_gdsf_cost(keys, costs, workload.size),
    )
    return [1 - cost / lru for cost in miss_costs]


def print_costs(directory):
    workloads = [
        workload
        for workload in list_workloads(directory)
        if workload.is_real and workload.listing != LISTINGS[1]
    ]
    savings = measure_all(measure_costs, workloads)
    groups = {}
    for workload, saved in zip(workloads, savings, strict=True):
        groups.setdefault(workload.name, []).append(saved)
    groups[f"all {len(workloads)} workloads"] = savings
    print_table(
        ["LRU's cost saved", "adaptive with `cost=`", "adaptive without", "GDSF"],
        [
            [name, *(f"{fmean(column):.1%}" for column in zip(*rows, strict=True))]
            for name, rows in groups.items()
        ],
    )


def print_sizes(path):
    trace = read_trace(path, key_column="lbn", size_column="size")
    distinct_bytes = _measure_working_set(trace._batches()).size
    rows = []
    for share in (0.01, 0.05, 0.2):
        capacity = round(share * distinct_bytes)
        ours = fmean(replay(trace, capacity, seed=seed).hit_ratio for seed in range(SEEDS))
        theirs = replay(trace, cache=cachetools.LRUCache(capacity, getsizeof=int)).hit_ratio
        rows.append([f"{share:.0%}", f"{ours:.1%}", f"{theirs:.1%}"])
    print_table(["capacity, of distinct bytes", "adaptive", "`cachetools.LRUCache`"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("directory", type=Path)
    directory = parser.parse_args().directory
    print_costs(directory)
    if (directory / "cloudPhysicsIO.csv").exists():
        print_sizes(directory / "cloudPhysicsIO.csv")


if __name__ == "__main__":
    main()
