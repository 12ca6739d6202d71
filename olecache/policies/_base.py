"""The interface between a store and its eviction policy, and the per-entry state that they share.

Policies measure time in *ticks* of a logical clock, `Policy.now`, which advances on each hit and
each write. Only the LRU simulator uses the cache's timer.
"""

from __future__ import annotations

import abc
import enum
import math
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

#: The capacities, as multiples of `maxsize`, at which LRU's hits are estimated.
CURVE_SCALES = (0.25, 0.5, 1, 2, 4)


#: The `resident_index` of an entry that was removed.
REMOVED = -1


class LruEstimate(NamedTuple):
    """An estimate of how an LRU cache would have performed on the same requests."""

    #: This cache's hits minus those of an LRU cache of the same size.
    hits_over_lru: int = 0
    #: The number of hits that the estimate covers.
    observed_hits: int = 0
    #: LRU's hits at each of `CURVE_SCALES`.
    lru_hits_by_scale: tuple[float, ...] = (0.0,) * len(CURVE_SCALES)


class PolicySnapshot(NamedTuple):
    """The learned state that a pickle or a copy of a cache keeps, besides entry frequencies."""

    log_weights: tuple[float, ...]
    #: The number of ghost hits that have updated the weights.
    ghost_hits: int
    #: In entries, like `reserved_credit`. None before the first eviction.
    miss_credit: float | None
    reserved_credit: float


class InsertReason(enum.IntEnum):
    """Why an entry was stored.

    An entry with a nonzero reason is *LRU-only*: the caller may be unable to recompute it, so the
    adaptive policy evicts it only when it is the least recently used entry.
    """

    AFTER_MISS = 0  # stored after a lookup missed
    AFTER_CONTAINS = 1  # stored after `key in cache` was false; the first hit resets it
    DIRECT_WRITE = 2  # stored without a preceding miss


class EntryEvent(enum.Enum):
    """The operations that the LRU simulator replays."""

    HIT = enum.auto()
    INSERT = enum.auto()
    UPDATE = enum.auto()
    DELETE = enum.auto()


class PolicyNode:
    """The policy's view of an entry, which excludes the key and the value."""

    __slots__ = (
        "cost",
        "cost_per_size",
        "frequency",
        "hash",
        "insert_reason",
        "is_protected",
        "last_access",
        "resident_index",
        "size",
        "ttl",
    )
    hash: int
    size: float
    cost: float
    cost_per_size: float
    insert_reason: InsertReason
    #: The number of accesses, including the insertion.
    frequency: int
    #: The tick of the latest access.
    last_access: int
    #: In seconds, as given when the entry was stored.
    ttl: float
    #: `REMOVED` after removal. Until then it is the index in `residents`, if that is a list.
    resident_index: int
    #: Whether the adaptive policy has the entry in its protected queue.
    is_protected: bool


def compute_cost_per_size(cost: float, size: float) -> float:
    """Return `cost / size`, clamped to stay finite for a zero size or a huge cost."""
    cost_per_size = cost / (size if size > 1e-9 else 1e-9)
    return cost_per_size if cost_per_size < 1e100 else 1e100


class Policy(abc.ABC):
    """Base class of the eviction policies. The store holds its lock around every call.

    To insert a new key, the store calls `prepare_insert`, then `evict_victim` and `remove_entry`
    until the entry fits, and finally `admit_entry`.

    The paper's K is `len(residents)`, which also works when entries have different sizes.
    """

    __slots__ = ("errors", "has_lru_simulator", "maxsize", "now", "residents")
    #: The stored entries, in a container that the subclass chooses.
    residents: Collection[PolicyNode]

    def __init__(self) -> None:
        #: The current tick.
        self.now = 0
        self.maxsize = math.inf
        #: Errors from custom experts. The store raises the first when its transaction ends.
        self.errors: list[Exception] = []
        #: Whether the store must call `update_lru_simulator`.
        self.has_lru_simulator = False

    @abc.abstractmethod
    def record_hits(self, nodes: Sequence[PolicyNode]) -> None:
        """Record hits in order, skipping the nodes that were removed since their hit."""

    @abc.abstractmethod
    def peek_victim(self) -> PolicyNode:
        """Return the next victim without adding it to the eviction history."""

    @abc.abstractmethod
    def get_weights(self) -> dict[str, float]:
        """Return each expert's share of the total weight, by name."""

    @abc.abstractmethod
    def evict_victim(self, insert_reason: InsertReason) -> PolicyNode:
        """Select a victim and add it to the eviction history. The store then removes it.

        `insert_reason` is that of the entry being inserted.
        """

    @abc.abstractmethod
    def admit_entry(self, node: PolicyNode, is_new_key: bool = True) -> None:
        """Add `node` as the most recently used entry.

        A new key advances the clock. An overwrite already has, and a rebuild does not.
        """

    @abc.abstractmethod
    def remove_entry(self, node: PolicyNode) -> None:
        """Remove `node`, and set its `resident_index` to `REMOVED`."""

    @abc.abstractmethod
    def clear(self) -> None:
        """Drop all entries and ghosts, but keep the learned state."""

    def prepare_insert(self, node: PolicyNode) -> None:  # noqa: B027 (optional)
        """Look up a new key in the eviction history, before anything is evicted for it."""

    def trim_history(self) -> None:  # noqa: B027 (optional)
        """Release memory after `maxsize` was reduced."""

    def record_miss(self, key_hash: int) -> None:  # noqa: B027 (optional)
        """Record a lookup that missed."""

    def record_removal(self, node: PolicyNode) -> None:  # noqa: B027 (optional)
        """Record a deletion or expiry, which would remove the entry under any policy."""

    def update_weight(self, node: PolicyNode, size_change: float) -> None:  # noqa: B027 (optional)
        """Record that a reload changed the size and cost of `node`. This is not an access."""

    def record_recursion(self) -> None:  # noqa: B027 (optional)
        """Record that a load has made a request to its own cache."""

    def reset_counts(self) -> None:  # noqa: B027 (optional)
        """Reset the counts of `get_lru_estimate`. Called directly after `clear`."""

    def start_lru_simulator(self, get_ttl_deadline: Callable[[Any], float]) -> None:  # noqa: B027 (optional)
        """Start simulating LRU, because inserting an entry with a TTL requires an eviction.

        `get_ttl_deadline` returns the time at which a resident's TTL expires.
        """

    def stop_lru_simulator(self) -> None:  # noqa: B027 (optional)
        """Discard the LRU simulator, whose deadlines are no longer valid."""

    def update_lru_simulator(  # noqa: B027 (optional)
        self, event: EntryEvent, node: PolicyNode, time: float, idle: float
    ) -> None:
        """Replay `event` at `time` on the cache's timer. `idle` is the entry's idle timeout."""

    def export_state(self) -> PolicySnapshot | None:
        """Return the state that a copy of the cache should inherit, if there is any."""
        return None

    def import_state(self, frequencies: Sequence[int], snapshot: PolicySnapshot | None) -> None:  # noqa: B027
        """Adopt another cache's state. `frequencies` is in the order of `residents`."""

    def get_lru_estimate(self) -> LruEstimate | None:
        """Return the estimate of LRU's hits, or None if the policy has none."""
        return None

    def resize(self, maxsize: float) -> None:
        self.maxsize = maxsize

    def record_overwrite(self, node: PolicyNode) -> int:
        """Count an overwrite as an access, and return the frequency for the new node.

        The store then removes `node` and passes its replacement to `admit_entry`.
        """
        self.record_hits((node,))
        return node.frequency


def append_resident(residents: list[PolicyNode], node: PolicyNode) -> None:
    """Add `node` to a dense list of residents, which supports random sampling."""
    node.resident_index = len(residents)
    residents.append(node)


def remove_resident(residents: list[PolicyNode], node: PolicyNode) -> None:
    """Remove `node` in O(1), by moving the last resident to its index."""
    index, node.resident_index = node.resident_index, REMOVED
    last = residents.pop()
    if last is not node:
        last.resident_index = index
        residents[index] = last
