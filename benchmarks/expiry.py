"""Measures the share of LRU's misses that the default policy avoids when entries are removed.

Each request advances the timer by one second, and K is `maxsize`. LRU gets the same removals.
"""

import argparse
import random
from pathlib import Path
from statistics import fmean

from benchmarks.trace_latency import TRACES, load_keys
from benchmarks.workloads import print_table
from olecache import OLeCaRCache, invalidate_tag

REQUESTS = 100_000
#: Keys are spread evenly over this many tags.
TAG_COUNT = 101
#: The arguments of `count_misses`.
SCENARIOS = {
    "no removals": {},
    "`ttl` 30K": {"ttl": 30},
    "`ttl` 10K": {"ttl": 10},
    "`ttl` 5K": {"ttl": 5},
    "deletions": {"deletion_probability": 0.05},
    "`idle` 5K": {"idle": 5},
    "tags": {"tag_interval": 10},
}


def count_misses(
    keys, maxsize, policy, ttl=None, idle=None, deletion_probability=0, tag_interval=None
):
    """Replay `keys`. `ttl`, `idle` and `tag_interval` are multiples of `maxsize`.

    Each request is followed by a deletion of its key with `deletion_probability`. Tags are
    invalidated at random, each once per `tag_interval` on average.
    """
    now, rng, miss_count = 0, random.Random(0), 0
    timeouts = {"ttl": ttl and ttl * maxsize, "idle": idle and idle * maxsize}
    cache = OLeCaRCache(maxsize, policy=policy, timer=lambda: now, **timeouts)
    for now, key in enumerate(keys):  # noqa: B007 (the timer reads it)
        if cache.get(key) is None:
            miss_count += 1
            cache.set(key, True, tags=tag_interval and [f"expiry {key % TAG_COUNT}"])
        if deletion_probability and rng.random() < deletion_probability:
            cache.pop(key, None)
        if tag_interval and rng.random() < TAG_COUNT / (tag_interval * maxsize):
            invalidate_tag(f"expiry {rng.randrange(TAG_COUNT)}")
    return miss_count


def measure_misses_avoided(directory, trace, scenario):
    keys, (_, _, maxsize) = load_keys(directory, trace, REQUESTS), TRACES[trace]
    adaptive = count_misses(keys, maxsize, "adaptive", **SCENARIOS[scenario])
    return 1 - adaptive / count_misses(keys, maxsize, "lru", **SCENARIOS[scenario])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("directory", type=Path)
    directory = parser.parse_args().directory
    shares = {
        trace: [measure_misses_avoided(directory, trace, scenario) for scenario in SCENARIOS]
        for trace in TRACES
    }
    shares["mean"] = [fmean(column) for column in zip(*shares.values(), strict=True)]
    rows = [[trace, *(f"{share:.1%}" for share in row)] for trace, row in shares.items()]
    print_table(["trace", *SCENARIOS], rows)


if __name__ == "__main__":
    main()
