"""LeCaR, from Vietri et al., "Driving Cache Replacement with ML-based LeCaR", 2018."""

from __future__ import annotations

from collections import OrderedDict

from olecache.bandit._weights import Weights
from olecache.policies._base import InsertReason, PolicyNode
from olecache.policies._lru_lfu import LFUPolicy
from olecache.policies._random import Random

#: The experts' indexes.
LRU, LFU = range(2)

LEARNING_RATE = 0.45
#: The fraction of a mistake's cost that remains after K requests.
DISCOUNT = 0.005
#: Keeps both experts' shares between 0.01 and 0.99.
MIN_WEIGHT_RATIO = 0.01 / 0.99

#: Maps a key's hash to its frequency and its eviction tick, oldest eviction first.
History = OrderedDict[int, tuple[int, int]]


class LeCaRPolicy(LFUPolicy):
    """Follows LRU or LFU at random, and penalizes the expert whose victim is requested again."""

    __slots__ = ("_histories", "_random", "_weights")

    def __init__(self, seed: int) -> None:
        super().__init__()
        self._histories: tuple[History, History] = OrderedDict(), OrderedDict()
        self._weights = Weights([1.0, 1.0], MIN_WEIGHT_RATIO)
        self._random = Random(seed)

    def prepare_insert(self, node: PolicyNode) -> None:
        for expert, history in enumerate(self._histories):
            if node.hash in history:
                frequency, evicted_at = history.pop(node.hash)
                node.frequency = frequency + 1
                delay = (self.now - evicted_at) / max(len(self.residents), 1)
                losses = [0.0, 0.0]
                losses[expert] = LEARNING_RATE * DISCOUNT**delay
                self._weights.update(losses)

    def _get_advice(self) -> tuple[PolicyNode, PolicyNode]:
        """Return the victims of LRU and of LFU."""
        return next(iter(self.residents)), self._frequency_order.get_lfu_node()

    def _sample_expert(self) -> int:
        return LRU if self._random.next_fraction() < self._weights.shares[LRU] else LFU

    def peek_victim(self) -> PolicyNode:
        return self._get_advice()[self._sample_expert()]

    def evict_victim(self, insert_reason: InsertReason) -> PolicyNode:
        advice, expert = self._get_advice(), self._sample_expert()
        victim = advice[expert]
        if advice[LRU] is not advice[LFU]:  # otherwise neither expert is responsible
            history = self._histories[expert]
            history.pop(victim.hash, None)
            history[victim.hash] = victim.frequency, self.now
            while len(history) > max(len(self.residents) // 2, 1):
                history.popitem(last=False)
        return victim

    def get_weights(self) -> dict[str, float]:
        return dict(zip(("lru", "lfu"), self._weights.shares, strict=True))

    def clear(self) -> None:
        super().clear()
        for history in self._histories:
            history.clear()
