"""The expert interface of the `OLeCaR` policy, and the built-in LRU and LFU experts."""

from __future__ import annotations

import weakref
from collections import OrderedDict
from collections.abc import Callable
from typing import Protocol

from olecache.policies._lru_lfu import FrequencyOrder


class Entry:
    """A hashable handle by which an `Expert` identifies a cache entry.

    It exposes neither the key nor the value.

    Args:
        hash: The hash of the entry's key.
        size: The entry's size, in the unit of `maxsize`.
        cost: The cost of recomputing the value.

    Attributes:
        hash: The hash of the entry's key.
        size: The entry's current size.
        cost: The entry's current cost.
    """

    __module__ = "olecache.policies"
    __slots__ = ("__weakref__", "cost", "hash", "size")

    def __init__(self, hash: int, size: float = 1, cost: float = 1) -> None:
        self.hash, self.size, self.cost = hash, size, cost

    def __repr__(self) -> str:
        return f"Entry(hash={self.hash}, size={self.size}, cost={self.cost})"


class Expert(Protocol):
    """An eviction strategy that `OLeCaR` can learn to follow.

    The methods run under the cache's lock. If one raises, the cache completes the operation,
    replaces the expert with a new instance, and raises `RuntimeError`.
    """

    def insert(self, entry: Entry, /) -> object:
        """Start tracking an entry.

        Args:
            entry: The entry that was stored.
        """

    def hit(self, entry: Entry, /) -> object:
        """Record an access.

        Args:
            entry: The entry that was read or overwritten.
        """

    def remove(self, entry: Entry, /) -> object:
        """Stop tracking an entry.

        Args:
            entry: The entry that was evicted or deleted, or that expired.
        """

    def advise(self) -> Entry:
        """Recommend a victim. Called once per eviction, which may follow another expert.

        Returns:
            An entry that was passed to `insert` and not yet to `remove`.
        """


Expert.__module__ = "olecache.policies"


class ExpertError(RuntimeError):
    """A custom expert raised an exception or violated the `Expert` protocol."""


class LRUExpert:
    """Recommends the least recently used entry."""

    __slots__ = ("_order",)

    def __init__(self) -> None:
        self._order: OrderedDict[Entry, None] = OrderedDict()

    def insert(self, entry: Entry) -> None:
        self._order[entry] = None

    def hit(self, entry: Entry) -> None:
        self._order.move_to_end(entry)

    def remove(self, entry: Entry) -> None:
        del self._order[entry]

    def advise(self) -> Entry:
        return next(iter(self._order))


class _FrequencyNode:
    __slots__ = ("entry", "frequency")

    def __init__(self, entry: Entry, frequency: int) -> None:
        self.entry, self.frequency = entry, frequency


class LFUExpert:
    """Recommends the least frequently used entry."""

    __slots__ = ("_nodes", "_order", "_removed_frequencies")

    def __init__(self) -> None:
        self._order: FrequencyOrder[_FrequencyNode] = FrequencyOrder()
        self._nodes: dict[Entry, _FrequencyNode] = {}
        #: An entry that grows is removed during the evictions that it causes, and then gets its
        #: frequency back from here.
        self._removed_frequencies: weakref.WeakKeyDictionary[Entry, int] | None = None

    def insert(self, entry: Entry) -> None:
        frequency = self._removed_frequencies.pop(entry, 1) if self._removed_frequencies else 1
        self._nodes[entry] = node = _FrequencyNode(entry, frequency)
        self._order.add(node)

    def hit(self, entry: Entry) -> None:
        self._order.promote_node(self._nodes[entry])

    def remove(self, entry: Entry) -> None:
        self._order.remove(node := self._nodes.pop(entry))
        if self._removed_frequencies is None:
            self._removed_frequencies = weakref.WeakKeyDictionary()
        self._removed_frequencies[entry] = node.frequency

    def advise(self) -> Entry:
        return self._order.get_lfu_node().entry


BUILT_IN_EXPERTS: dict[str, Callable[[], Expert]] = {"lru": LRUExpert, "lfu": LFUExpert}
