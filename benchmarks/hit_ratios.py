"""Measures hit ratios on a directory of traces, compared with LRU and any published results."""

import argparse
import functools
from pathlib import Path
from statistics import fmean

from benchmarks.workloads import (
    PEERS,
    compute_misses_avoided,
    list_workloads,
    make_size_sweep,
    measure_all,
    print_table,
    resize_workloads,
)
from olecache.replay import replay


def measure_hit_ratios(workload, policies, seeds):
    """Return each policy's hit ratio for each seed."""
    ratios = {"lru": [replay(workload.keys, workload.size, "lru").hit_ratio]}
    for policy in policies:
        runs = range(seeds if policy == "adaptive" else 1)
        ratios[policy] = [
            replay(workload.keys, workload.size, policy, seed=seed).hit_ratio for seed in runs
        ]
    return ratios


def format_summary_row(name, ratios, lru):
    pairs = list(zip(ratios, lru, strict=True))
    return [
        name,
        f"{fmean(ratios):.2%}",
        f"{fmean(compute_misses_avoided(*pair) for pair in pairs):.2%}",
        f"{100 * min(ratio - base for ratio, base in pairs):+.2f}",
    ]


def print_summary(workloads, results, policies):
    lru = [result["lru"][0] for result in results]
    rows = [format_summary_row(p, [fmean(r[p]) for r in results], lru) for p in ("lru", *policies)]
    for peer in dict.fromkeys(name for workload in workloads for name in workload.published):
        if peer in (*PEERS, "olecar", "belady"):
            ratios = [c.published.get(peer, base) for c, base in zip(workloads, lru, strict=True)]
            rows.append(format_summary_row(f"{peer} (published)", ratios, lru))
    if workloads[0].published:
        rows.append(
            format_summary_row(
                "best peer per workload", [get_best_peer(c)[0] for c in workloads], lru
            )
        )
    print_table(
        ["policy", "mean hit ratio", "LRU's misses avoided", "worst workload, points"], rows
    )
    by_seed = zip(*(result[policies[0]] for result in results), strict=True)
    scores = ", ".join(format_summary_row("", ratios, lru)[2] for ratios in by_seed)
    print(f"{policies[0]} avoids, for each seed: {scores}\n")


def get_best_peer(workload):
    return max((workload.published.get(peer, 0), peer) for peer in ("lru", *PEERS))


def format_workload_row(workload, result):
    ratio, peer = get_best_peer(workload)
    best = f"{100 * ratio:.1f} {peer}" if workload.published else ""
    return [
        workload.name,
        workload.requests,
        workload.size,
        *(f"{100 * fmean(runs):.1f}" for runs in result.values()),
        best,
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("directory", type=Path)
    parser.add_argument("--policy", default="adaptive", help="comma-separated names")
    parser.add_argument("--seeds", type=int, default=5, help="for adaptive; the others get one")
    parser.add_argument(
        "--shares", type=float, nargs="+", help="sizes, as fractions of distinct keys"
    )
    parser.add_argument(
        "--sweep", dest="is_sweep", action="store_true", help="search for the worst case"
    )
    options = parser.parse_args()
    policies, workloads = options.policy.split(","), list_workloads(options.directory)
    if options.shares:
        workloads = resize_workloads(workloads, options.shares)
    if options.is_sweep:
        workloads = make_size_sweep(workloads)
    results = measure_all(
        functools.partial(measure_hit_ratios, policies=policies, seeds=options.seeds), workloads
    )
    print_table(
        ["trace", "requests, at most", "size", "lru", *policies, "best peer"],
        [format_workload_row(*pair) for pair in zip(workloads, results, strict=True)],
    )
    groups = {}
    for workload, result in zip(workloads, results, strict=True):
        origin = "real" if workload.is_real else "synthetic"
        title = f"{workload.listing or options.directory}, {origin}"
        groups.setdefault(title, []).append((workload, result))
    for title, members in groups.items():
        print(f"{title}, {len(members)} workloads:\n")
        print_summary(*zip(*members, strict=True), policies)


if __name__ == "__main__":
    main()
