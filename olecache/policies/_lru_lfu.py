"""Exact LRU and LFU policies with O(1) operations."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Sequence
from typing import Generic, Protocol, TypeVar

from olecache.policies._base import REMOVED, InsertReason, Policy, PolicyNode


class _HasFrequency(Protocol):
    frequency: int


R = TypeVar("R", bound=_HasFrequency)


class FrequencyOrder(Generic[R]):
    """Nodes ordered by frequency, and within one frequency by last access."""

    __slots__ = ("_levels", "_next_higher", "_next_lower")

    def __init__(self) -> None:
        self._levels: dict[int, OrderedDict[R, None]] = {}
        # The frequencies in use form a sorted, circular, doubly linked list with 0 as sentinel.
        self._next_higher = {0: 0}
        self._next_lower = {0: 0}

    def get_lfu_node(self) -> R:
        return next(iter(self._levels[self._next_higher[0]]))

    def add(self, node: R, lower: int = 0) -> None:
        """Add `node`. The search for its level starts at `lower`, a frequency that is in use."""
        frequency = node.frequency
        if frequency not in self._levels:
            # A node with a restored frequency passes fewer levels than it has accesses.
            while 0 < self._next_higher[lower] < frequency:
                lower = self._next_higher[lower]
            higher = self._next_higher[lower]
            self._next_higher[lower] = self._next_lower[higher] = frequency
            self._next_lower[frequency], self._next_higher[frequency] = lower, higher
            self._levels[frequency] = OrderedDict()
        self._levels[frequency][node] = None

    def remove(self, node: R) -> int:
        """Remove `node`, and return the highest frequency in use that is not above its own."""
        frequency = node.frequency
        del self._levels[frequency][node]
        if self._levels[frequency]:
            return frequency
        del self._levels[frequency]
        lower, higher = self._next_lower.pop(frequency), self._next_higher.pop(frequency)
        self._next_higher[lower], self._next_lower[higher] = higher, lower
        return lower

    def promote_node(self, node: R) -> None:
        """Increment the frequency of `node`."""
        lower = self.remove(node)
        node.frequency += 1
        self.add(node, lower)


class LRUPolicy(Policy):
    """Evicts the least recently used entry."""

    __slots__ = ()
    #: From least to most recently used.
    residents: OrderedDict[PolicyNode, None]

    def __init__(self) -> None:
        super().__init__()
        self.residents = OrderedDict()

    def record_hits(self, nodes: Sequence[PolicyNode]) -> None:
        for node in nodes:
            if node.resident_index != REMOVED:
                node.last_access = self.now = self.now + 1
                self.residents.move_to_end(node)

    def peek_victim(self) -> PolicyNode:
        return self.evict_victim(InsertReason.AFTER_MISS)

    def evict_victim(self, insert_reason: InsertReason) -> PolicyNode:
        return next(iter(self.residents))

    def get_weights(self) -> dict[str, float]:
        return {"lru": 1.0}

    def admit_entry(self, node: PolicyNode, is_new_key: bool = True) -> None:
        if is_new_key:
            self.now += 1
        node.last_access, node.resident_index = self.now, 0
        self.residents[node] = None

    def remove_entry(self, node: PolicyNode) -> None:
        del self.residents[node]
        node.resident_index = REMOVED

    def clear(self) -> None:
        self.residents = OrderedDict()


class LFUPolicy(LRUPolicy):
    """Evicts the least frequently used entry. It keeps the recency order too, for `LeCaRPolicy`."""

    __slots__ = ("_frequency_order",)

    def __init__(self) -> None:
        super().__init__()
        self._frequency_order: FrequencyOrder[PolicyNode] = FrequencyOrder()

    def record_hits(self, nodes: Sequence[PolicyNode]) -> None:
        super().record_hits(nodes)
        for node in nodes:
            if node.resident_index != REMOVED:
                self._frequency_order.promote_node(node)

    def evict_victim(self, insert_reason: InsertReason) -> PolicyNode:
        return self._frequency_order.get_lfu_node()

    def get_weights(self) -> dict[str, float]:
        return {"lfu": 1.0}

    def admit_entry(self, node: PolicyNode, is_new_key: bool = True) -> None:
        super().admit_entry(node, is_new_key)
        self._frequency_order.add(node)

    def remove_entry(self, node: PolicyNode) -> None:
        super().remove_entry(node)
        self._frequency_order.remove(node)

    def clear(self) -> None:
        super().clear()
        self._frequency_order = FrequencyOrder()
