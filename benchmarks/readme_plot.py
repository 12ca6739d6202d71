"""Draws the README's plot: each policy's misses as a percentage of LRU's, on the real traces."""

import argparse
from pathlib import Path
from statistics import fmean

from matplotlib.figure import Figure

from benchmarks.workloads import list_workloads, measure_all
from olecache.replay import replay

#: The peers that have results on all the traces, with their colours and markers.
PEERS = {
    "arc": ("ARC", "#0072B2", "s"),
    "s3fifo": ("S3-FIFO", "#009E73", "^"),
    "sieve": ("SIEVE", "#56B4E9", "v"),
    "lirs": ("LIRS", "#8C564B", "x"),
    "cacheus": ("CACHEUS", "#7F7F7F", "+"),
    "theine": ("theine", "#9467BD", "d"),
}


def compute_relative_misses(workload):
    ours, lru = (
        replay(workload.keys, workload.size, policy).hit_ratio for policy in ("adaptive", "lru")
    )
    ratios = {"olecache": ours} | {peer: workload.published.get(peer, lru) for peer in PEERS}
    return {name: 100 * (1 - ratio) / (1 - lru) for name, ratio in ratios.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("directory", type=Path)
    parser.add_argument("plot", type=Path)
    options = parser.parse_args()
    workloads, by_trace = (
        [workload for workload in list_workloads(options.directory) if workload.is_real],
        {},
    )
    for workload, percentages in zip(
        workloads, measure_all(compute_relative_misses, workloads), strict=True
    ):
        by_trace.setdefault(workload.name.removeprefix("trace_"), []).append(percentages)

    def compute_means(policy):
        return {trace: fmean(result[policy] for result in by_trace[trace]) for trace in by_trace}

    ours = compute_means("olecache")
    traces = sorted(ours, key=ours.get, reverse=True)
    figure = Figure((8.5, 5), layout="constrained")
    axes = figure.subplots()
    axes.plot([ours[t] for t in traces], traces, "o", color="#C2185B", ms=9, label="olecache")
    axes.axvline(100, color="#E69F00", label="LRU")
    for peer, (label, colour, marker) in PEERS.items():
        percentages = compute_means(peer)
        axes.plot([percentages[t] for t in traces], traces, marker, color=colour, ms=5, label=label)
    axes.set_xlabel("misses, in % of LRU's, as a mean over four sizes (fewer is better)")
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    figure.legend(loc="outside right upper", frameon=False)
    figure.savefig(options.plot, dpi=100)


if __name__ == "__main__":
    main()
