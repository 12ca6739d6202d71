"""The adaptive policy's queues. Each is ordered from least to most recently used.

An accessed entry moves to the MRU end of the *protected* queue, from which the experts may not
evict. Before an eviction, the oldest protected entries are *demoted* to *probation*: each moves to
the queue of its frequency class, or to `lru_only` if it has a nonzero `InsertReason`. Every entry
in probation is therefore older than every protected entry.
"""

from __future__ import annotations

from collections import OrderedDict

from olecache.policies._base import PolicyNode

#: The frequency classes are 1, 2, 3-4, 5-8 and so on.
FREQUENCY_CLASS_COUNT = 11
#: Frequencies saturate at the start of the last class. Hot keys reach it in a small cache.
MAX_FREQUENCY = 513
#: Indexed by frequency.
FREQUENCY_CLASS = tuple(
    max(frequency - 1, 0).bit_length() for frequency in range(MAX_FREQUENCY + 1)
)

Queue = OrderedDict[PolicyNode, None]


class Queues:
    __slots__ = ("lru_only", "lru_only_count", "probation", "protected", "protected_size")

    def __init__(self) -> None:
        # One per frequency class, created lazily to keep an empty cache small. `lru_only` holds the
        # rest of probation.
        self.probation: list[Queue] = []
        self.lru_only: Queue = OrderedDict()
        self.protected: Queue = OrderedDict()
        #: The number of LRU-only entries, including protected ones.
        self.lru_only_count = 0
        self.protected_size = 0.0

    def add(self, node: PolicyNode) -> None:
        """Add `node` at the MRU end of the protected queue."""
        node.is_protected = True
        self.protected[node] = None
        self.protected_size += node.size
        if node.insert_reason:
            self.lru_only_count += 1

    def remove(self, node: PolicyNode) -> None:
        if node.is_protected:
            del self.protected[node]
            self.protected_size = self.protected_size - node.size if self.protected else 0.0
        elif node.insert_reason:
            del self.lru_only[node]
        else:
            del self.probation[FREQUENCY_CLASS[node.frequency]][node]
        if node.insert_reason:
            self.lru_only_count -= 1

    def get_oldest_protected(self) -> PolicyNode:
        return next(iter(self.protected))

    def demote_oldest(self, max_count: int, min_protected_size: float) -> list[PolicyNode]:
        """Move up to `max_count` of the oldest protected entries to probation, and return them.

        Stop before `protected_size` would fall below `min_protected_size`.
        """
        protected, demoted = self.protected, []
        for node in protected:
            remaining_size = self.protected_size - node.size
            if not max_count or remaining_size < min_protected_size:
                break
            max_count -= 1
            self.protected_size, node.is_protected = remaining_size, False
            demoted.append(node)
        if not self.probation:
            self.probation = [OrderedDict() for _ in range(FREQUENCY_CLASS_COUNT)]
        for node in demoted:
            del protected[node]
            if node.insert_reason:
                self.lru_only[node] = None
            else:
                self.probation[FREQUENCY_CLASS[node.frequency]][node] = None
        return demoted
