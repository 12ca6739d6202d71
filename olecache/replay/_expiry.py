"""The deadlines of a simulated cache's entries, on the trace's clock."""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Callable, Hashable, Iterator

#: Evicted keys are purged when the heap exceeds twice its last size plus this.
_SLACK = 1024


class ExpiryQueue:
    def __init__(self, is_stored: Callable[[Hashable], bool]) -> None:
        self._is_stored = is_stored
        self._by_key: dict[Hashable, float] = {}
        self._heap: list[tuple[float, int, Hashable]] = []
        self._numbers = itertools.count()  # so that keys are never compared
        self._max_heap_size = _SLACK

    def get_deadline(self, key: Hashable) -> float:
        return self._by_key.get(key, math.inf)

    def set_deadline(self, key: Hashable, deadline: float) -> None:
        if deadline == math.inf:
            self._by_key.pop(key, None)
            return
        self._by_key[key] = deadline
        heapq.heappush(self._heap, (deadline, next(self._numbers), key))
        if len(self._heap) > self._max_heap_size:
            self._by_key = {k: time for k, time in self._by_key.items() if self._is_stored(k)}
            self._heap = [(time, next(self._numbers), k) for k, time in self._by_key.items()]
            heapq.heapify(self._heap)
            self._max_heap_size = 2 * len(self._heap) + _SLACK

    def pop_expired(self, now: float) -> Iterator[Hashable]:
        while self._heap and self._heap[0][0] <= now:
            deadline, _, key = heapq.heappop(self._heap)
            if self._by_key.get(key) == deadline:
                del self._by_key[key]
                yield key
