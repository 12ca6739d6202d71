"""The adaptive policy's variant of EXP4-DFDC.

A miss on a ghost reduces the weights of the experts that recommended its eviction. K is the number
of entries.
"""

from __future__ import annotations

from collections.abc import Sequence

from olecache.bandit._weights import Weights
from olecache.policies._adaptive.history import PROBABILITY_SCALE, TICK_MASK, Advisers, Ghost

#: The weights of LRU, LFU and reuse. Before the first ghost hit, the best strategy is to keep the
#: current entries and so detect late reuse, which is what LFU does.
INITIAL_WEIGHTS = (1.0, 21.0, 0.7)
#: Only the reuse expert considers sizes and costs, so it dominates once an entry has either.
WEIGHTED_INITIAL_WEIGHTS = (1.0, 1.0, 100.0)
#: The minimum ratio of a weight to the largest weight. This is the only exploration, and it lets
#: the learner recover when the workload changes.
MIN_WEIGHT_RATIO = 0.00035

#: Divided by K, as in the paper, because a larger cache has more ghost hits per turnover.
LEARNING_RATE = 10.0
#: Added to the learning rate to correct poor initial weights quickly. It decays to half after
#: `WARMUP_GHOST_HITS` ghost hits.
WARMUP_RATE = 0.36
WARMUP_GHOST_HITS = 70
#: Scales the learning rate when entries have sizes or costs. The reuse expert's victims then return
#: often by design, and at the full rate it would lose its weight to less informed experts.
WEIGHTED_RATE_SCALE = 0.1
#: The penalty is halved if the key returns after this many times K ticks, and is small after twice
#: that delay.
HALF_COST_DELAY = 0.7
#: Per-expert correction: a decaying penalty is biased against LFU, whose victims were accessed
#: recently, and in favor of LRU.
PENALTY_FACTORS = (1.7, 0.96, 1.0)
#: Added to the selection probability, to bound the update after an unlikely choice.
PROBABILITY_SMOOTHING = 0.0025
#: A penalty is scaled by the victim's cost per size, relative to the mean of about this many
#: victims.
COST_PER_SIZE_WINDOW = 1000


class Learner:
    """The experts' weights and their update rule."""

    __slots__ = ("_mean_cost_per_size", "_rate_scale", "_victim_count", "ghost_hits", "weights")

    def __init__(self, *, is_weighted: bool = False) -> None:
        self.weights = Weights(
            WEIGHTED_INITIAL_WEIGHTS if is_weighted else INITIAL_WEIGHTS, MIN_WEIGHT_RATIO
        )
        self._rate_scale = WEIGHTED_RATE_SCALE if is_weighted else 1.0
        self.ghost_hits = 0
        self._victim_count = 0
        self._mean_cost_per_size = 1.0

    def import_state(self, log_weights: Sequence[float], ghost_hits: int) -> None:
        """Restore the state that a `PolicySnapshot` holds."""
        self.weights.logs, self.ghost_hits = list(log_weights), ghost_hits
        self.weights.update([0.0] * len(log_weights))

    def sample_expert(self, fraction: float) -> int:
        """Return an expert's index with probability proportional to its weight.

        `fraction` is a uniform random number in [0, 1).
        """
        lru, lfu, _ = self.weights.shares
        return 0 if fraction < lru else 1 if fraction < lru + lfu else 2

    def compute_probability(self, advisers: Advisers) -> int:
        """Return the fixed-point probability of selecting the victim that `advisers` chose."""
        lru, lfu, reuse = self.weights.shares
        by_lru, by_lfu, by_reuse = advisers
        total = (lru if by_lru else 0.0) + (lfu if by_lfu else 0.0) + (reuse if by_reuse else 0.0)
        return int(total * PROBABILITY_SCALE)

    def record_victim(self, cost_per_size: float) -> None:
        """Update the moving average of the victims' cost per size."""
        self._victim_count = min(self._victim_count + 1, COST_PER_SIZE_WINDOW)
        self._mean_cost_per_size += (cost_per_size - self._mean_cost_per_size) / self._victim_count

    def penalize_experts(
        self, ghost: Ghost, cost_per_size: float, now: int, entry_count: int
    ) -> None:
        """Reduce each adviser's weight: less after a long delay, more for an unlikely victim."""
        if all(ghost.advisers) or not cost_per_size:
            return
        rate = (LEARNING_RATE / entry_count + self._get_warmup_rate()) * self._rate_scale
        relative_delay = ((now - ghost.evicted_at) & TICK_MASK) / (HALF_COST_DELAY * entry_count)
        delay_factor = 1 + relative_delay * relative_delay * relative_delay
        # Between 0 and 2, and 1 for an average victim.
        cost_factor = 2 * cost_per_size / (cost_per_size + self._mean_cost_per_size)
        probability = ghost.probability / PROBABILITY_SCALE + PROBABILITY_SMOOTHING
        loss = rate * cost_factor / (delay_factor * probability)
        advisers = zip(ghost.advisers, PENALTY_FACTORS, strict=True)
        self.weights.update([loss * factor if advised else 0.0 for advised, factor in advisers])
        self.ghost_hits += 1

    def _get_warmup_rate(self) -> float:
        return WARMUP_RATE * WARMUP_GHOST_HITS / (WARMUP_GHOST_HITS + self.ghost_hits)
