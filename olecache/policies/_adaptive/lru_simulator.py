"""An exact LRU cache of key hashes, which runs beside a full cache whose entries have a TTL.

With a TTL, access order no longer determines what LRU contains. A key that is reloaded after an
extra miss expires later in this cache than in LRU. Once LRU's entry has expired, ours is an
*LRU-expired entry*: LRU uses that capacity for an older key, which the epochs would report as
evicted. Evicting that key causes another extra miss and another LRU-expired entry, indefinitely.

The simulator therefore replaces the miss credit's epochs in classifying extra hits and misses. It
also lists the LRU-expired entries, which are evicted first while the credit is low.
"""

from __future__ import annotations

import heapq
import math
from collections import OrderedDict
from dataclasses import dataclass

from olecache.policies._base import PolicyNode


@dataclass(slots=True)
class _SimulatedEntry:
    """An entry of the simulated LRU cache."""

    size: float
    deadline: float
    #: Entries past their idle deadline are the least recently used, so this needs no heap item.
    idle_deadline: float
    #: The real cache's entry for the key, if it has one.
    resident: PolicyNode | None


class LruSimulator:
    __slots__ = ("_deadlines", "_entries", "_total_size", "lru_expired_entries")

    def __init__(self) -> None:
        #: By hash, from least to most recently used.
        self._entries: OrderedDict[int, _SimulatedEntry] = OrderedDict()
        #: A heap of (deadline, hash). Items of removed entries are skipped when popped.
        self._deadlines: list[tuple[float, int]] = []
        self._total_size = 0.0
        self.lru_expired_entries: OrderedDict[int, PolicyNode] = OrderedDict()

    def record_access(self, node: PolicyNode, time: float, idle_deadline: float) -> bool:
        """Return whether LRU contains the key of `node`, and if so make it most recently used."""
        entry = self._entries.get(node.hash)
        if entry is None or entry.deadline <= time or entry.idle_deadline <= time:
            return False
        entry.resident, entry.idle_deadline = node, idle_deadline
        self._entries.move_to_end(node.hash)
        return True

    def evict_until_fits(self, size: float, maxsize: float, max_entries: int, time: float) -> None:
        """Free capacity for `size`, removing expired entries before evicting live ones."""
        entries, deadlines = self._entries, self._deadlines
        while entries and (self._total_size + size > maxsize or len(entries) >= max_entries):
            if not deadlines or deadlines[0][0] > time:
                self.remove_entry(next(iter(entries)))
                continue
            deadline, key_hash = heapq.heappop(deadlines)
            if (entry := entries.get(key_hash)) and entry.deadline == deadline:
                self.remove_entry(key_hash)
                if entry.resident is not None:
                    self.lru_expired_entries[key_hash] = entry.resident

    def add_entry(
        self, node: PolicyNode, size: float, deadline: float, idle_deadline: float
    ) -> None:
        """Add the key of `node`, which must not be in the simulator."""
        self._entries[node.hash] = _SimulatedEntry(size, deadline, idle_deadline, node)
        self._total_size += size
        if len(self._deadlines) > 2 * len(self._entries):
            self._deadlines = sorted(
                (entry.deadline, key_hash) for key_hash, entry in self._entries.items()
            )
        elif deadline != math.inf:
            heapq.heappush(self._deadlines, (deadline, node.hash))

    def remove_entry(self, key_hash: int) -> None:
        """Remove a key from the simulated cache, or else from `lru_expired_entries`."""
        if entry := self._entries.pop(key_hash, None):
            self._total_size = self._total_size - entry.size if self._entries else 0.0
        else:
            self.lru_expired_entries.pop(key_hash, None)

    def record_resident_removal(self, key_hash: int) -> None:
        """Record that the real cache no longer contains the key."""
        if entry := self._entries.get(key_hash):
            entry.resident = None
        else:
            self.lru_expired_entries.pop(key_hash, None)

    def count_non_resident(self) -> int:
        """Return the number of keys that only the simulated cache contains."""
        return sum(entry.resident is None for entry in self._entries.values())
