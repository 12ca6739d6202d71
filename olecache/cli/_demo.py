"""`olecache demo`"""

from __future__ import annotations

import argparse
import random
from collections.abc import Hashable, Iterator
from itertools import accumulate

from olecache import ENGINE, OLeCaRCache
from olecache.cli._formatting import format_percent, format_table
from olecache.replay import replay

_SIZE = 500
_PHASE_LENGTH = 30_000


def _generate_phases(seed: int) -> Iterator[tuple[str, list[Hashable]]]:
    rng = random.Random(seed)
    ticks = range(_PHASE_LENGTH)
    ranks = range(20 * _SIZE)
    zipf = list(accumulate(1 / (rank + 1) for rank in ranks))

    def sample_zipf(name: str) -> list[Hashable]:
        return [(name, rank) for rank in rng.choices(ranks, cum_weights=zipf, k=_PHASE_LENGTH)]

    yield "a few keys are popular", sample_zipf("old")
    yield "a loop longer than the cache", [("loop", tick % (_SIZE * 3 // 2)) for tick in ticks]
    yield (
        "only recent keys return",
        [("new", tick // 4 - rng.randrange(_SIZE // 2)) for tick in ticks],
    )
    yield (
        "popular keys, and scans",
        [
            ("scan", tick) if tick // _SIZE % 2 else key
            for tick, key in enumerate(sample_zipf("new hot"))
        ],
    )


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The demo takes no arguments."""


def run(_options: argparse.Namespace) -> None:
    caches = [OLeCaRCache[Hashable, int](_SIZE, policy=name) for name in ("adaptive", "lru")]
    experts = caches[0].stats().weights
    rows = [["phase", "olecache", "LRU", "|", *experts]]
    rows.append(["at the start", "", "", "|", *(f"{weight:.0%}" for weight in experts.values())])
    for name, keys in _generate_phases(seed=1):
        ratios = [format_percent(replay(keys, cache=cache).hit_ratio) for cache in caches]
        weights = (f"{weight:.0%}" for weight in caches[0].stats().weights.values())
        rows.append([name, *ratios, "|", *weights])
    adaptive, lru = (cache.stats() for cache in caches)
    rows.append(
        [
            "all four",
            format_percent(adaptive.hit_ratio),
            format_percent(lru.hit_ratio),
            "|",
            "",
            "",
            "",
        ]
    )
    print(
        f"One cache of {_SIZE} entries meets four phases of {_PHASE_LENGTH:,} requests "
        f"({ENGINE} engine).\n"
        "On the left are hit ratios; on the right, the experts' weights as each phase ends.\n\n"
        f"{format_table(rows)}\n\n"
        f"olecache missed {adaptive.misses:,} times, and LRU {lru.misses:,} times."
    )
