"""The three experts of the adaptive policy. Each recommends one victim.

Scanning all queues is slow, and the result rarely changes between evictions. The LRU and reuse
experts therefore cache the queue in which they found their last victim.
"""

from __future__ import annotations

from olecache.policies._adaptive.hit_density import HitDensityModel
from olecache.policies._adaptive.queues import FREQUENCY_CLASS, Queue, Queues
from olecache.policies._base import PolicyNode

EXPERT_NAMES = ("lru", "lfu", "reuse")

#: The reuse expert rescans after at most this many evictions. A value of 16 causes more misses.
MAX_ADVICE_REUSES = 8


class LruExpert:
    """Recommends the least recently used entry, which stays so until it is accessed or removed."""

    __slots__ = ("_last_access", "_queue")

    def __init__(self) -> None:
        self._queue: Queue | None = None
        self._last_access = 0

    def advise(self, queues: Queues) -> PolicyNode:
        if self._queue and (oldest := next(iter(self._queue))).last_access == self._last_access:
            return oldest
        self._queue = None
        for queue in filter(None, (queues.lru_only, *queues.probation)):
            first = next(iter(queue))
            if self._queue is None or first.last_access < self._last_access:
                oldest, self._queue, self._last_access = first, queue, first.last_access
        return oldest if self._queue else queues.get_oldest_protected()


def get_lfu_advice(lowest_queue: Queue) -> PolicyNode:
    """Return the most recently used entry of the lowest nonempty frequency class.

    Keeping the older entries makes the cache resistant to scans and loops.
    """
    return next(reversed(lowest_queue))


class ReuseExpert:
    """Recommends the candidate with the lowest hit density.

    The candidates are both ends of every probation queue, and any sampled entries. Later calls
    reuse the same end of the same queue while its entry's density is no higher than the one that
    was found.
    """

    __slots__ = ("_is_mru_end", "_min_hit_density", "_queue", "_reuses_left")

    def __init__(self) -> None:
        self._queue: Queue | None = None
        self._is_mru_end = False
        self._min_hit_density = 0.0
        self._reuses_left = 0

    def advise(
        self,
        queues: Queues,
        oldest: PolicyNode,
        sampled_nodes: list[PolicyNode] | None,
        hit_density: HitDensityModel,
        now: int,
    ) -> PolicyNode:
        """Return a victim. `oldest` is the least recently used entry.

        `sampled_nodes` is None unless entries have sizes or costs, in which case every call scans.
        """
        if sampled_nodes is None and self._reuses_left and self._queue:
            self._reuses_left -= 1
            node = next(reversed(self._queue) if self._is_mru_end else iter(self._queue))
            _, density = hit_density.find_lowest_density((node,), now)
            if density <= self._min_hit_density:
                return node
        candidates = [oldest] if oldest.insert_reason else []
        for queue in filter(None, queues.probation):
            candidates += next(iter(queue)), next(reversed(queue))
        if sampled_nodes:
            candidates += sampled_nodes
        advice, min_hit_density = hit_density.find_lowest_density(candidates, now)
        queue = queues.probation[FREQUENCY_CLASS[advice.frequency]]
        self._queue = None if advice.insert_reason else queue
        self._is_mru_end = bool(self._queue and advice is not next(iter(self._queue)))
        self._min_hit_density, self._reuses_left = min_hit_density, MAX_ADVICE_REUSES - 1
        return advice
