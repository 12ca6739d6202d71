"""Estimates an entry's hit density from past entries of the same frequency class and age.

For each frequency class and age class, the model counts reuses and *residency*: the ticks that
entries and ghosts spent in that class. Their ratio is the reuse rate. An entry's *hit density* is
the maximum, over all further retention times, of its expected hits per tick of residency. Ranking
by hit density comes from LHD (Beckmann, Chen and Cidon, 2018).
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from olecache.policies._adaptive.queues import FREQUENCY_CLASS, FREQUENCY_CLASS_COUNT
from olecache.policies._base import PolicyNode

#: Age class a covers 2**a - 1 to 2**(a + 1) - 2 ticks since the last access. The last is unbounded.
AGE_CLASS_COUNT = 32

#: Without evidence, this fraction of entries is assumed to be reused in each age class.
PRIOR_REUSE_PROBABILITY = 0.03
#: The weight of the prior, in entries: for the first frequency class, and for the others.
FIRST_PRIOR_WEIGHT = 8.0
PRIOR_WEIGHT = 4.0
#: A prior is at least this times the rate of the previous age class. Otherwise an entry older than
#: all evidence would get a density of 0, and be evicted before it could provide any.
PRIOR_CARRY_OVER = 0.22

#: The densities are recomputed every K / 4 insertions for K entries, subject to a minimum interval.
#: That minimum grows by 1/16 per refresh, from the first value to the second.
MIN_REFRESH_INTERVAL = 256
MAX_BACKOFF_INTERVAL = 1024
#: Evidence decays by a factor of e over this many times max(K, 100) insertions.
DECAY_WINDOW = 13.0
#: Smaller counts are set to 0, because arithmetic on subnormal floats is slow.
MIN_EVIDENCE = 1e-9


def get_age_class(ticks: int) -> int:
    age_class = (ticks + 1).bit_length() - 1
    return age_class if age_class < AGE_CLASS_COUNT else AGE_CLASS_COUNT - 1


class HitDensityModel:
    """Three tables, each indexed by frequency class and then by age class."""

    __slots__ = (
        "_used_age_classes",
        "hit_densities",
        "insert_count",
        "refresh_interval",
        "residency_ticks",
        "reuse_counts",
    )

    def __init__(self) -> None:
        self.reuse_counts = [[0.0] * AGE_CLASS_COUNT for _ in range(FREQUENCY_CLASS_COUNT)]
        self.residency_ticks = [[0.0] * AGE_CLASS_COUNT for _ in range(FREQUENCY_CLASS_COUNT)]
        self.hit_densities = [[0.0] * AGE_CLASS_COUNT for _ in range(FREQUENCY_CLASS_COUNT)]
        self._used_age_classes = 0
        #: Since the last refresh. The next is due when this reaches `refresh_interval`.
        self.insert_count = 0
        self.refresh_interval = 0

    def find_lowest_density(
        self, nodes: Sequence[PolicyNode], now: int
    ) -> tuple[PolicyNode, float]:
        """Return the first of `nodes` with the lowest hit density, and that density.

        A node's density is its expected hits per tick, weighted by its cost per size.
        """
        densities, lowest_node, lowest_density = self.hit_densities, nodes[0], math.inf
        for node in nodes:
            age_class = (now - node.last_access + 1).bit_length() - 1  # `get_age_class`, inlined
            if age_class >= AGE_CLASS_COUNT:
                age_class = AGE_CLASS_COUNT - 1
            density = densities[FREQUENCY_CLASS[node.frequency]][age_class] * node.cost_per_size
            if density < lowest_density:
                lowest_node, lowest_density = node, density
        return lowest_node, lowest_density

    def record_reuse(self, frequency: int, ticks: int) -> None:
        """Count a reuse of an entry that was last accessed `ticks` ago."""
        self.reuse_counts[FREQUENCY_CLASS[frequency]][get_age_class(ticks)] += 1

    def add_residency(self, frequency: int, ticks: int, sampled_ticks: float) -> None:
        """Add `sampled_ticks` of residency for an entry last accessed `ticks` ago."""
        age_class = get_age_class(ticks)
        self.residency_ticks[FREQUENCY_CLASS[frequency]][age_class] += sampled_ticks
        # Include two further age classes, which the samples have not reached yet.
        if age_class + 3 > self._used_age_classes:
            self._used_age_classes = min(age_class + 3, AGE_CLASS_COUNT)

    def refresh_densities(self, entry_count: int) -> None:
        """Recompute `hit_densities`, and decay the evidence."""
        decay = math.exp(-self.insert_count / (DECAY_WINDOW * max(entry_count, 100)))
        interval = min(self.refresh_interval + self.refresh_interval // 16, MAX_BACKOFF_INTERVAL)
        self.refresh_interval = max(entry_count // 4, interval, MIN_REFRESH_INTERVAL)
        self.insert_count = 0
        ages = range(self._used_age_classes)
        # The prior of each frequency class is the estimate of the class below.
        rates = [PRIOR_REUSE_PROBABILITY / 2**age for age in ages]
        for frequency_class in range(FREQUENCY_CLASS_COUNT):
            reuses = self.reuse_counts[frequency_class]
            residency = self.residency_ticks[frequency_class]
            for age in ages:
                weight = (PRIOR_WEIGHT if frequency_class else FIRST_PRIOR_WEIGHT) * 2**age
                prior = max(rates[age], PRIOR_CARRY_OVER * rates[age - 1]) if age else rates[age]
                rates[age] = (reuses[age] + weight * prior) / (residency[age] + weight)
                reuses[age] = reuses[age] * decay if reuses[age] > MIN_EVIDENCE else 0.0
                residency[age] = residency[age] * decay if residency[age] > MIN_EVIDENCE else 0.0
            self.hit_densities[frequency_class][: len(ages)] = _compute_hit_densities(rates)


def _estimate_stay(rate: float, span: float) -> tuple[float, float]:
    """Return the probability of a reuse within `span` ticks, and the mean residency.

    A reuse ends the residency.
    """
    residency = span / (1 + rate * span / 2) if rate * span < 2 else 1 / rate
    return rate * residency, residency


def _compute_hit_densities(rates: list[float]) -> list[float]:
    """Return the hit density of each age class, given the reuse rate of each."""
    stays = [_estimate_stay(rate, 2.0**age_class) for age_class, rate in enumerate(rates)]
    densities = []
    for age_class, rate in enumerate(rates):
        # On average, half of the current age class remains.
        best_hits, best_residency = hits, residency = _estimate_stay(rate, 2.0**age_class / 2)
        survival = 1 - hits
        for probability, ticks in stays[age_class + 1 :]:
            hits += survival * probability
            residency += survival * ticks
            survival *= 1 - probability
            if hits * best_residency > best_hits * residency:
                best_hits, best_residency = hits, residency
        densities.append(best_hits / best_residency)
    return densities
