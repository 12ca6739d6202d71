"""Entries, loads, and the hash table that holds both.

The table maps a hash to an immutable tuple of nodes. Each update is therefore one step that runs no
user code, keys can be compared outside the lock, and `is` detects that a bucket has changed.
"""

from __future__ import annotations

import threading
from dataclasses import dataclass
from math import inf
from typing import Any, ClassVar, NamedTuple

from olecache._engine.protocols import EntryTimes
from olecache._support.fork_hooks import register_after_fork
from olecache.policies._base import InsertReason, PolicyNode, compute_cost_per_size

AFTER_MISS = InsertReason.AFTER_MISS  # enum member access is slow in Python 3.11


@dataclass(slots=True)
class EntryMetadata:
    """The extra fields of an entry that has an idle timeout, a refresh time or tags."""

    stale_at: float
    idle: float
    #: Hits never extend the deadline beyond this time.
    ttl_deadline: float
    tag_handle: Any
    #: The number of consecutive failed reloads.
    reload_failures: int = 0
    #: Whether a reload has started in an event loop and was neither completed nor delayed.
    is_async_reload_pending: bool = False
    #: The entry's key in the expiry queue. Hits may since have extended the actual deadline.
    queued_deadline: float = inf


class Entry(PolicyNode):
    __slots__ = ("deadline", "expiry_sequence", "insertion_order", "key", "metadata", "value")
    #: Increases with each new key, so that iteration has the order of a `dict`.
    insertion_order: int
    #: Breaks ties between equal deadlines in the expiry queue.
    expiry_sequence: int

    def __init__(self, key: Any, key_hash: int, value: Any, size: float, cost: float) -> None:
        self.key = key
        self.hash = key_hash
        self.value = value
        self.size = size
        self.cost = cost
        self.deadline = self.ttl = inf
        self.metadata: EntryMetadata | None = None
        self.frequency = 1
        self.last_access = self.resident_index = 0
        self.insert_reason = AFTER_MISS
        self.cost_per_size = 1.0 if size == cost == 1.0 else compute_cost_per_size(cost, size)

    @property
    def tag_handle(self) -> Any:
        return self.metadata and self.metadata.tag_handle

    @property
    def queued_deadline(self) -> float:
        return self.metadata.queued_deadline if self.metadata else self.deadline

    @property
    def ttl_deadline(self) -> float:
        return self.metadata.ttl_deadline if self.metadata else self.deadline

    def set_times(self, now: float, times: EntryTimes, tag_handle: Any) -> None:
        """Set the deadline and the metadata of an entry that is stored at `now`."""
        ttl, idle, idle_left, refresh_after = times
        ttl_deadline = inf if ttl == inf else now + ttl
        self.ttl, self.deadline = ttl, ttl_deadline
        if idle_left != inf:
            self.deadline = min(ttl_deadline, now + idle_left)
        if tag_handle is not None or idle != inf or refresh_after != inf:
            stale_at = inf if refresh_after == inf else now + refresh_after
            self.metadata = EntryMetadata(stale_at, idle, ttl_deadline, tag_handle)

    def extend_idle_deadline(self, now: float) -> None:
        """Restart the idle timeout at `now`."""
        metadata = self.metadata
        if metadata is not None and metadata.idle != inf:
            self.deadline = max(self.deadline, min(metadata.ttl_deadline, now + metadata.idle))


class Load:
    """See `olecache._engine.protocols.Load`."""

    __slots__ = (
        "context",
        "deadline",
        "done",
        "error",
        "failures",
        "follows_interrupted_reload",
        "fork_count",
        "has_leader",
        "hash",
        "is_forced",
        "is_reload",
        "is_stale",
        "is_timed_out",
        "key",
        "loop",
        "stale_value",
        "tag_handle",
        "thread",
        "traceback",
        "value",
        "wakeup_locks",
    )
    #: The number of forks between the original process and this one.
    current_fork_count: ClassVar[int] = 0

    def __init__(self, key: Any, key_hash: int) -> None:
        self.key = key
        self.hash = key_hash
        self.thread = threading.get_ident()
        self.fork_count = Load.current_fork_count
        self.done = self.has_leader = self.is_reload = self.is_forced = False
        self.is_stale = self.is_timed_out = False
        self.deadline = inf
        self.context: Any = None
        self.stale_value: Any = None
        self.tag_handle: Any = None
        self.failures = 0
        self.loop: Any = None
        self.follows_interrupted_reload = False
        self.value: Any = None
        self.error: Any = None
        self.traceback: Any = None
        self.wakeup_locks: list[Any] = []

    @property
    def is_in_flight(self) -> bool:
        """False if the load has finished or timed out, or its thread did not survive a fork."""
        return (
            not self.done and not self.is_timed_out and self.fork_count == Load.current_fork_count
        )

    def set_value(self, value: Any) -> None:
        """Finish with `value`, unless already finished, and wake the waiters."""
        if not self.done:
            self.value = value
            self.done = True
        if self.wakeup_locks:
            self.wake_waiters()

    def wake_waiters(self) -> None:
        while self.wakeup_locks:
            try:
                self.wakeup_locks.pop().release()
            except IndexError:  # another thread popped the last lock
                return


def _record_fork() -> None:
    Load.current_fork_count += 1


register_after_fork(_record_fork)

Node = Entry | Load
Bucket = tuple[Node, ...]


class Table:
    """A key has an entry or a load, never both."""

    __slots__ = ("buckets",)

    def __init__(self) -> None:
        #: By hash.
        self.buckets: dict[int | None, Bucket] = {}

    def add(self, node: Node) -> None:
        bucket = self.buckets.get(node.hash)
        self.buckets[node.hash] = (node,) if bucket is None else (node, *bucket)

    def contains_node(self, node: Node) -> bool:
        return node in self.buckets.get(node.hash, ())

    def remove(self, node: Node) -> None:
        bucket = self.buckets[node.hash]
        if len(bucket) == 1:
            del self.buckets[node.hash]
        else:
            index = bucket.index(node)
            self.buckets[node.hash] = bucket[:index] + bucket[index + 1 :]

    def list_entries(self) -> list[Entry]:
        """Return the entries in insertion order."""
        buckets = list(self.buckets.values())
        entries = [node for bucket in buckets for node in bucket if type(node) is Entry]
        return sorted(entries, key=lambda entry: entry.insertion_order)


class KeyComparison(NamedTuple):
    #: Referenced so that its `id` is not reused.
    key: Any
    is_equal: bool


def find_node(bucket: Bucket, key: Any, comparisons: dict[int, KeyComparison]) -> Node | None:
    """Return the node whose key equals `key`. This calls `__eq__`, which is user code.

    `comparisons` memoizes the results by `id`, so that a lookup that is retried whenever the bucket
    changes still terminates.
    """
    for node in bucket:
        other = node.key
        if other is key:
            return node
        if id(other) not in comparisons:
            comparisons[id(other)] = KeyComparison(other, bool(other == key))
        if comparisons[id(other)].is_equal:
            return node
    return None
