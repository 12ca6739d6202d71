"""Tracks recent misses that have not been followed by a write, to classify each write.

A write that follows a miss on its key stores a value that the caller can recompute. Any other write
is a `DIRECT_WRITE`, which the adaptive policy never evicts before LRU would.
"""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass

from olecache.policies._base import InsertReason

#: Threads and tasks interleave their misses and writes. If a miss is dropped, its write counts as a
#: `DIRECT_WRITE`, which is the conservative choice.
MAX_PENDING_MISSES = 256
#: This many consecutive writes in the reverse order of their misses indicate a recursion.
RECURSION_NESTING_THRESHOLD = 16


@dataclass(slots=True)
class _Miss:
    hash: int
    insert_reason: InsertReason
    sequence: int


class PendingMisses:
    __slots__ = ("_miss_count", "_nesting_count", "_pending", "_recent")

    def __init__(self) -> None:
        #: In order of sequence number. It also has resolved misses, but never as its last item.
        self._recent: deque[_Miss] = deque()
        self._pending: dict[int, _Miss] = {}
        self._miss_count = self._nesting_count = 0

    @property
    def indicates_recursion(self) -> bool:
        return self._nesting_count >= RECURSION_NESTING_THRESHOLD

    def add_miss(self, key_hash: int, insert_reason: InsertReason) -> None:
        """Record a miss. `insert_reason` applies to the next write of the key."""
        if existing := self._pending.get(key_hash):
            existing.insert_reason = max(existing.insert_reason, insert_reason)
            return
        if len(self._recent) == MAX_PENDING_MISSES and self._is_pending(
            oldest := self._recent.popleft()
        ):
            del self._pending[oldest.hash]
        self._miss_count += 1
        self._recent.append(miss := _Miss(key_hash, insert_reason, self._miss_count))
        self._pending[key_hash] = miss

    def pop_insert_reason(self, key_hash: int) -> InsertReason:
        """Resolve the key's pending miss, if it has one, and return the reason for its write."""
        miss = self._pending.pop(key_hash, None)
        if miss is None:
            return InsertReason.DIRECT_WRITE
        if miss is not self._recent[-1]:
            self._nesting_count = 0
        elif miss.sequence != self._miss_count:
            self._nesting_count += 1
        while self._recent and not self._is_pending(self._recent[-1]):
            self._recent.pop()
        return miss.insert_reason

    def _is_pending(self, miss: _Miss) -> bool:
        return self._pending.get(miss.hash) is miss
