"""Reverts each of the default policy's deviations from the paper in turn, on the Python engine."""

import argparse
import contextlib
from pathlib import Path
from statistics import fmean
from unittest import mock

from benchmarks.engines import on_python_engine
from benchmarks.workloads import compute_misses_avoided, list_workloads, measure_all, print_table
from olecache.policies._adaptive import learner, miss_credit, policy
from olecache.replay import replay

#: Longer traces are skipped, because the Python engine is slow.
MAX_REQUESTS = 80_000


def penalize_by_ticks(
    self, ghost, cost_per_size, now, entry_count, penalize_experts=learner.Learner.penalize_experts
):
    """Shift the eviction tick so that the delay equals the elapsed ticks, like the paper's d."""
    relative_delay = (now - ghost.evicted_at - 1) ** (1 / 3) if now > ghost.evicted_at else 0
    ghost.evicted_at = now - round(relative_delay * learner.HALF_COST_DELAY * entry_count)
    penalize_experts(self, ghost, cost_per_size, now, entry_count)


ABLATIONS = {
    "nothing": contextlib.nullcontext,
    "no miss credit: all but 2% is in probation": lambda: mock.patch.object(
        miss_credit.MissCredit, "get_probation_limit", lambda _self, count, _cost: count
    ),
    "no reuse expert: it repeats LRU": lambda: mock.patch.object(
        policy.ReuseExpert, "advise", lambda _self, _queues, oldest, *_: oldest
    ),
    "LFU evicts the oldest of the least frequent": lambda: mock.patch.object(
        policy, "get_lfu_advice", lambda lowest_queue: next(iter(lowest_queue))
    ),
    "a history of K": lambda: mock.patch.multiple(policy, GHOSTS_PER_ENTRY=1, MIN_GHOSTS=1),
    "cost 1/d, with d in requests": lambda: mock.patch.object(
        learner.Learner, "penalize_experts", penalize_by_ticks
    ),
    "no division by the probability": lambda: mock.patch.object(
        learner.Learner, "compute_probability", lambda *_: learner.PROBABILITY_SCALE
    ),
    "equal initial weights": lambda: mock.patch.object(learner, "INITIAL_WEIGHTS", (1.0, 1.0, 1.0)),
    "no warm-up rate": lambda: mock.patch.object(learner, "WARMUP_RATE", 0),
    "equal penalty factors": lambda: mock.patch.object(learner, "PENALTY_FACTORS", (1, 1, 1)),
    "every access in a burst counts": lambda: mock.patch.object(policy, "BURST_DIVISOR", 10**9),
    "no minimum weight": lambda: mock.patch.object(learner, "MIN_WEIGHT_RATIO", 0),
}


def measure_ablations(workload):
    if len(workload.keys) > MAX_REQUESTS:
        return None
    lru, scores = replay(workload.keys, workload.size, "lru").hit_ratio, []
    for ablation in ABLATIONS.values():
        with ablation(), on_python_engine():
            scores.append(
                compute_misses_avoided(replay(workload.keys, workload.size).hit_ratio, lru)
            )
    return scores


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("directory", type=Path)
    workloads = [
        workload for workload in list_workloads(parser.parse_args().directory) if workload.is_real
    ]
    results = [scores for scores in measure_all(measure_ablations, workloads) if scores]
    means = [fmean(column) for column in zip(*results, strict=True)]
    print_table(
        ["what is changed", f"LRU's misses avoided, {len(results)} workloads"],
        [[name, f"{mean:.1%}"] for name, mean in zip(ABLATIONS, means, strict=True)],
    )


if __name__ == "__main__":
    main()
