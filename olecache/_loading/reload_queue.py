"""The reloads that wait for a free slot, and those that hold one.

Each cache has a queue and a limit of its own, and a cache with no running reload may always start
one. So sources that hang cannot stop the reloads of other caches.
"""

from __future__ import annotations

from collections import Counter, OrderedDict
from typing import Any

from olecache._engine.protocols import Store
from olecache._loading.reloads import Reload

#: For each cache. A reload beyond this many is skipped, and a later hit retries.
MAX_QUEUED_RELOADS = 10_000
#: At most this many hung reloads keep running after they have released their slots.
MAX_HUNG_RELOADS = 64


class ReloadQueue:
    """Its owner holds a lock around every call."""

    def __init__(self, max_running: int, max_running_per_cache: int) -> None:
        self._max_running, self._max_running_per_cache = max_running, max_running_per_cache
        #: The queued jobs, by `Reload.queue_id` and by store. The inner dicts are ordered sets.
        self._queues: dict[int, OrderedDict[Reload, None]] = {}
        self._by_store: dict[Store, dict[Reload, None]] = {}
        self._running: set[Reload] = set()

    def __bool__(self) -> bool:
        return bool(self._queues or self._running)

    def add_job(self, job: Reload) -> bool:
        """Queue `job`. Return False if its cache's queue is full."""
        if len(self._queues.get(job.queue_id, ())) >= MAX_QUEUED_RELOADS:
            return False
        self._by_store.setdefault(job.store, {})[job] = None
        self._queues.setdefault(job.queue_id, OrderedDict())[job] = None
        return True

    def peek_job(self) -> Reload | None:
        """Return a queued job that may start now."""
        if not self._queues:
            return None
        limit = self._max_running_per_cache if len(self._running) < self._max_running else 1
        running_counts = Counter(job.queue_id for job in self._running)
        for queue_id, queue in self._queues.items():
            if queue and running_counts[queue_id] < limit:
                return next(iter(queue))
        return None

    def start_job(self, job: Reload) -> None:
        """Give `job` a slot. `remove_job` must follow."""
        self.remove_job(job)
        self._running.add(job)
        if job.queue_id in self._queues:  # Round robin.
            self._queues[job.queue_id] = self._queues.pop(job.queue_id)

    def take_job(self) -> Reload | None:
        if (job := self.peek_job()) is not None:
            self.start_job(job)
        return job

    def remove_job(self, job: Reload) -> None:
        """Remove `job`, whether it is running, queued or already removed."""
        self._running.discard(job)
        _remove_from_group(self._queues, job.queue_id, job)
        _remove_from_group(self._by_store, job.store, job)

    def list_queued(self, store: Store | None = None) -> list[Reload]:
        """Return the queued jobs of `store`, or of every store."""
        groups = self._by_store.values() if store is None else [self._by_store.get(store, {})]
        return [job for group in groups for job in group]


def _remove_from_group(groups: dict[Any, Any], group_key: object, job: Reload) -> None:
    if (group := groups.get(group_key)) is not None:
        group.pop(job, None)
        if not group:
            del groups[group_key]
