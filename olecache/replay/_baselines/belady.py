"""Belady's optimum: evict the entry whose next use is furthest away.

It is an offline policy, so it keeps the whole trace, at 8 bytes a request. With sizes the rule
is the same, but it is no longer the optimum.
"""

from __future__ import annotations

import heapq
from array import array
from collections.abc import Hashable

from olecache.replay._batch import RequestBatch, get_request_sizes


class BeladySimulator:
    """Stores the index of each request's next use. All cache sizes share one instance."""

    def __init__(self) -> None:
        self.next_use = array("q")  # 0 for never
        self.sizes: array[float] | None = None
        self._last_use: dict[Hashable, int] = {}

    def simulate_batch(self, batch: RequestBatch) -> None:
        next_use, last_use, start = self.next_use, self._last_use, len(self.next_use)
        if self.sizes is None and batch.sizes is not None:
            self.sizes = array("d", [1]) * start
        if self.sizes is not None:
            self.sizes.extend(get_request_sizes(batch))
        next_use.extend(array("q", [0]) * len(batch.keys))
        sizes = self.sizes if batch.events is None else None
        for now, key in enumerate(batch.keys, start):
            other_time = last_use.get(key)
            # A request of another size is a miss. In a recording, a miss does not know its size.
            if other_time is not None and (sizes is None or sizes[other_time] == sizes[now]):
                next_use[other_time] = now
            last_use[key] = now

    def count_hits(self, maxsize: int) -> int:
        """Entries are indexed by their next use, so a request hits if its index is resident."""
        total, sizes = len(self.next_use), self.sizes
        residents: dict[int, float] = {}
        furthest: list[int] = []  # a max-heap by negation, with lazy deletion
        used, hits = 0.0, 0
        size: float | None
        for now, other_time in enumerate(self.next_use):
            size = residents.pop(now, None)
            if size is not None:
                hits += 1
            else:
                size = 1 if sizes is None else sizes[now]
                if size > maxsize:
                    continue
                used += size
                while used > maxsize and residents:
                    used -= residents.pop(-heapq.heappop(furthest))
            time = other_time or total + now
            residents[time] = size
            heapq.heappush(furthest, -time)
            if len(furthest) > 4 * len(residents) + 64:
                furthest = [-time for time in residents]
                heapq.heapify(furthest)
        return hits
