"""OLeCaR: the paper's Algorithm 2."""

from __future__ import annotations

from bisect import bisect_right
from collections import OrderedDict
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

from sortedcontainers import SortedList

from olecache.bandit._bounds import optimal_rate
from olecache.bandit._weights import Weights
from olecache.policies import OLeCaR
from olecache.policies._base import (
    REMOVED,
    InsertReason,
    Policy,
    PolicyNode,
    append_resident,
    remove_resident,
)
from olecache.policies._ensemble import ExpertEnsemble
from olecache.policies._random import Random

#: For each expert, 1 if it recommended the victim, else 0: the paper's advice for that action.
Advice = tuple[int, ...]


class PositionHistory:
    """A FIFO history of evictions that can report a ghost's position. A ghost hit removes it."""

    __slots__ = ("_eviction_count", "_ghosts", "_sequences")

    def __init__(self) -> None:
        self._ghosts: OrderedDict[int, tuple[int, Advice]] = OrderedDict()
        self._sequences: Any = SortedList()  # finds a position in O(log n)
        self._eviction_count = 0

    def add(self, key_hash: int, advice: Advice, limit: int) -> None:
        self.pop_ghost(key_hash)
        self._eviction_count += 1
        self._ghosts[key_hash] = self._eviction_count, advice
        self._sequences.add(self._eviction_count)
        while len(self._ghosts) > limit:
            self._ghosts.popitem(last=False)
            self._sequences.pop(0)

    def pop_ghost(self, key_hash: int) -> tuple[int, Advice] | None:
        """Remove a ghost, and return its position (1 is the newest) and its advice."""
        if key_hash not in self._ghosts:
            return None
        sequence, advice = self._ghosts.pop(key_hash)
        index = self._sequences.index(sequence)
        del self._sequences[index]
        return len(self._sequences) - index + 1, advice


class OLeCaRPolicy(Policy):
    """Mixes the experts' advice by weight, and penalizes by position in the history."""

    __slots__ = (
        "_config",
        "_ensemble",
        "_history",
        "_losses",
        "_random",
        "_rate",
        "_rate_entry_count",
        "_weights",
    )
    residents: list[PolicyNode]

    def __init__(self, seed: int, config: OLeCaR) -> None:
        super().__init__()
        self.residents = []
        self._config = config
        #: The learning rate, and the number of entries for which it was computed.
        self._rate, self._rate_entry_count = 0.0, 0
        #: Created at the first eviction.
        self._history: PositionHistory | None = None
        self._ensemble = ExpertEnsemble(config.experts, self.errors)
        self._weights = Weights([1.0] * len(config.experts))
        self._losses: list[float] | None = None
        self._random = Random(seed)

    def _get_rate(self, entry_count: int) -> float:
        config = self._config
        if config.rate is not None:
            return float(config.rate)
        if entry_count != self._rate_entry_count:
            self._rate = optimal_rate(entry_count, len(config.experts), config.horizon)
            self._rate_entry_count = entry_count
        return self._rate

    def record_hits(self, nodes: Sequence[PolicyNode]) -> None:
        for node in nodes:
            if node.resident_index != REMOVED:
                node.last_access = self.now = self.now + 1
                self._ensemble.hit(node)

    def record_overwrite(self, node: PolicyNode) -> int:
        self._ensemble.begin_overwrite(node)
        return super().record_overwrite(node)

    def update_weight(self, node: PolicyNode, size_change: float) -> None:
        self._ensemble.update_weight(node)

    def prepare_insert(self, node: PolicyNode) -> None:
        """Compute the losses rate * (1 / d) * advice / K, if the key is at history position d."""
        self._losses = None
        if self._history and (found := self._history.pop_ghost(node.hash)):
            position, advice = found
            entry_count = max(len(self.residents), 1)
            rate = self._get_rate(entry_count)
            self._losses = [rate * advised / position / entry_count for advised in advice]

    def admit_entry(self, node: PolicyNode, is_new_key: bool = True) -> None:
        if is_new_key:
            # As in the paper, the weights change after this round's victim was chosen.
            if self._losses:
                self._weights.update(self._losses)
            self.now += 1
        node.last_access = self.now
        append_resident(self.residents, node)
        self._ensemble.insert(node)

    def peek_victim(self) -> PolicyNode:
        return self._sample_victim(self._ensemble.collect_advice())

    def _sample_victim(self, advice: list[PolicyNode | None]) -> PolicyNode:
        """Select entry j with probability (1 - rate) * sum(w_i * advice_ij) / W + rate / K."""
        entry_count, victim = len(self.residents), None
        if self._random.next_fraction() >= self._get_rate(entry_count):
            cumulative_shares = list(accumulate(self._weights.shares[:-1]))
            victim = advice[bisect_right(cumulative_shares, self._random.next_fraction())]
        return self.residents[self._random.next_below(entry_count)] if victim is None else victim

    def evict_victim(self, insert_reason: InsertReason) -> PolicyNode:
        candidates = self._ensemble.collect_advice()
        victim = self._sample_victim(candidates)
        advice = tuple([int(node is victim) for node in candidates])
        self._history = self._history or PositionHistory()
        self._history.add(victim.hash, advice, self._config.history or len(self.residents))
        return victim

    def get_weights(self) -> dict[str, float]:
        return dict(zip(self._ensemble.names, self._weights.shares, strict=True))

    def remove_entry(self, node: PolicyNode) -> None:
        self._ensemble.remove(node)
        remove_resident(self.residents, node)

    def clear(self) -> None:
        self.residents = []
        self._ensemble.clear()
        self._history = None
