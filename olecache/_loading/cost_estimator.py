"""Estimates the cost of an entry from the duration of its load, for `cost="time"`.

One timing is weak evidence: the source may be noisy, or briefly slow for every key. So:

1. A load is compared with the recent loads of its cache, on a log scale. The typical cost is 1.
2. That deviation is scaled by how well deviations repeat when the same key is loaded again, which
   a regression over a small sample of key hashes measures.

It takes no lock. A race between threads only makes an estimate less precise.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

#: The window of the moving average, in loads: long enough to remove noise, and short enough to
#: follow a slow period.
_AVERAGE_WINDOW = 32
_SAMPLE_SLOTS = 1024
#: Only one colliding load in this many replaces a sample, so that its key has time to return.
_REPLACEMENT_INTERVAL = 8
#: The factor by which the regression's sums decay at each repeated load.
_DECAY = 0.995
#: A clock may be too coarse to measure a load at all.
_MIN_SECONDS = 1e-9
#: The multiplier of Fibonacci hashing, which spreads regular hashes over the slots.
_HASH_MULTIPLIER = 0x9E3779B97F4A7C15


class _Sample(NamedTuple):
    hash: int
    #: The log duration of the key's last load, minus the moving average.
    deviation: float


class CostEstimator:
    def __init__(self, clock: Callable[[], Any]) -> None:
        self.clock = clock
        self._mean_log_time, self._load_count = 0.0, 0
        self._samples: dict[int, _Sample] = {}
        #: Their ratio, initially 0.5, is the slope by which a deviation predicts the key's next.
        self._product_sum, self._square_sum = 0.5, 1.0

    def estimate_cost(self, key_hash: int, seconds: float) -> float:
        """Record that a load of this key took `seconds`, and return the entry's cost."""
        log_time = math.log(max(seconds, _MIN_SECONDS))
        self._load_count += 1
        window = min(self._load_count, _AVERAGE_WINDOW)
        self._mean_log_time += (log_time - self._mean_log_time) / window
        deviation = log_time - self._mean_log_time
        slot = (key_hash * _HASH_MULTIPLIER >> 20) % _SAMPLE_SLOTS
        sample = self._samples.get(slot)
        if sample is not None and sample.hash == key_hash and sample.deviation:
            self._product_sum = _DECAY * self._product_sum + sample.deviation * deviation
            self._square_sum = _DECAY * self._square_sum + sample.deviation**2
        is_replaceable = self._load_count % _REPLACEMENT_INTERVAL == 0
        if sample is None or sample.hash == key_hash or is_replaceable:
            self._samples[slot] = _Sample(key_hash, deviation)
        return math.exp(deviation * min(max(self._product_sum / self._square_sum, 0), 1))
