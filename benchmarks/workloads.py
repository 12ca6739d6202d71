"""Helpers for the benchmarks that replay traces. A workload is one trace at one cache size.

A trace directory lists its workloads, with the published results of other policies, in CSV files.
"""

import csv
import functools
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path

from olecache.replay import read_trace

REQUESTS = 2_000_000
PEERS = ("lecar", "arc", "lirs", "dlirs", "cacheus", "sieve", "s3fifo", "wtinylfu", "theine")
LISTINGS = ("hit-ratios.csv", "applications.csv")
#: Cache sizes for a directory without a listing, as fractions of each trace's distinct keys.
SHARES = (0.002, 0.01, 0.05, 0.2)
#: The size sweep searches for the worst case, which is a large cache on a short trace.
SWEEP_REQUESTS = (100_000, 500_000)
SWEEP_SHARES = (0.05, 0.15, 0.3, 0.4, 0.5, 0.7)


@dataclass(frozen=True)
class Workload:
    path: Path
    format: str
    size: int
    is_real: bool
    #: Published hit ratios, by policy.
    published: dict
    #: The name of the CSV file that lists it.
    listing: str = ""
    requests: int = REQUESTS

    @property
    def name(self):
        return self.path.name.partition(".")[0]

    @property
    def keys(self):
        return _load_keys(self.path, self.format, self.requests)


@functools.lru_cache(maxsize=1)
def _load_keys(path, trace_format, limit):
    """Return the keys as integers, numbered in order of first appearance."""
    key_ids = {}
    return [
        key_ids.setdefault(key, len(key_ids)) for key in read_trace(path, trace_format, limit=limit)
    ]


def resize_workloads(workloads, shares):
    """Return each distinct trace at each of these fractions of its distinct keys."""
    traces = {workload.path: (workload, max(workload.keys) + 1) for workload in workloads}.values()
    return [
        replace(workload, size=max(round(share * distinct), 1), published={})
        for workload, distinct in traces
        for share in shares
    ]


def make_size_sweep(workloads):
    """Return truncated real traces, at large fractions of their distinct keys."""
    resized = []
    for workload in {
        workload.path: workload for workload in workloads if workload.is_real
    }.values():
        length = len(replace(workload, requests=max(SWEEP_REQUESTS)).keys)
        for requests in sorted({min(limit, length) for limit in SWEEP_REQUESTS}):
            resized += resize_workloads(
                [replace(workload, requests=requests, listing="sweep")], SWEEP_SHARES
            )
    return resized


def list_workloads(directory):
    listings = [directory / name for name in LISTINGS if (directory / name).exists()]
    if not listings:
        paths = [
            path for path in sorted(directory.iterdir()) if path.is_file() and path.suffix != ".md"
        ]
        return resize_workloads([Workload(path, "auto", 0, True, {}) for path in paths], SHARES)
    return [workload for listing in listings for workload in _read_listing(listing)]


def _read_listing(listing):
    with listing.open() as file:
        return [
            Workload(
                listing.parent / row.pop("file"),
                row.pop("format"),
                int(row.pop("size")),
                row.pop("kind") == "real",
                {policy: float(ratio) for policy, ratio in row.items() if ratio},
                listing.name,
            )
            for row in csv.DictReader(file)
        ]


def measure_all(measure, workloads):
    with ProcessPoolExecutor() as pool:
        return list(pool.map(measure, workloads, chunksize=len(SHARES)))


def compute_misses_avoided(ratio, lru):
    """Return the fraction of LRU's misses avoided, which is negative if LRU is better."""
    return (ratio - lru) / (1 - min(ratio, lru)) if ratio != lru else 0.0


def print_table(header, rows):
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()
