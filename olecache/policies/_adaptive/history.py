"""The eviction history: a FIFO queue of ghosts, which describe recently removed entries.

A ghost holds a key's hash, but neither the key nor the value.
"""

from __future__ import annotations

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

#: So that a ghost takes 24 bytes in the C engine, it stores ticks modulo 2**32, its probability as
#: a 16-bit fixed-point number, and its size and cost as float32.
TICK_MASK = 2**32 - 1
PROBABILITY_SCALE = 2**16 - 1
#: The largest size or cost of an entry that the policy distinguishes.
MAX_WEIGHT = 1e30
#: One ghost in this many is sampled. It is prime to avoid aliasing with periodic key sequences.
GHOST_SAMPLE_INTERVAL = 17

_FLOAT32 = struct.Struct("f")


class Advisers(NamedTuple):
    """For each expert, whether it recommended a victim."""

    lru: bool
    lfu: bool
    reuse: bool


@dataclass(slots=True)
class Ghost:
    """An evicted entry."""

    was_evicted: ClassVar[bool] = True

    hash: int
    #: Set to 0 when the key is stored again, which retires the ghost.
    frequency: int
    last_access: int
    evicted_at: int
    advisers: Advisers
    #: The probability that this victim had of being selected, times `PROBABILITY_SCALE`.
    probability: int
    size: float
    cost: float
    #: Only the first miss on a ghost updates the weights and the hit density model.
    feedback_applied: bool = False
    #: Whether it is on a second pass through the queue, where it represents `GHOST_SAMPLE_INTERVAL`
    #: dropped ghosts.
    is_sampled: bool = False


class RemovalGhost(Ghost):
    """An entry that expired or was deleted, so that its key would miss under any policy."""

    __slots__ = ()
    was_evicted = False


def round_to_float32(weight: float) -> float:
    """Round a size, cost or TTL to the precision with which the C engine stores it."""
    clamped = weight if weight < MAX_WEIGHT else MAX_WEIGHT
    rounded: float = _FLOAT32.unpack(_FLOAT32.pack(clamped))[0]
    return weight if rounded == weight else rounded  # share the float object if possible


class History:
    """Ghosts in insertion order, indexed by position and by hash."""

    __slots__ = ("_by_hash", "_by_sequence", "_oldest_sequence", "count", "removal_count")

    def __init__(self) -> None:
        self._by_hash: dict[int, Ghost] = {}
        self._by_sequence: dict[int, Ghost] = {}  # a deque cannot be indexed in O(1)
        self._oldest_sequence = self.count = 0
        #: The number of `RemovalGhost` objects.
        self.removal_count = 0

    def get_ghost(self, index: int) -> Ghost:
        """Return the ghost that is `index` positions after the oldest."""
        return self._by_sequence[self._oldest_sequence + index]

    def __iter__(self) -> Iterator[Ghost]:
        return iter(self._by_sequence.values())

    def _append_ghost(self, ghost: Ghost) -> None:
        sequence = self._oldest_sequence + self.count
        self._by_hash[ghost.hash] = self._by_sequence[sequence] = ghost
        self.count += 1

    def add(self, ghost: Ghost, limit: int, max_age: int) -> None:
        """Add `ghost`, after dropping the oldest ghosts until it fits within `limit`.

        A sample of the evicted ones that were last accessed at most `max_age` ticks ago is requeued
        once, so that the curve estimator covers capacities somewhat beyond the history's length.
        """
        while self.count >= limit:
            is_sampled = (self._oldest_sequence & TICK_MASK) % GHOST_SAMPLE_INTERVAL == 0
            oldest = self._pop_oldest()
            if (
                is_sampled
                and oldest.frequency
                and oldest.was_evicted
                and not oldest.is_sampled
                and (ghost.evicted_at - oldest.last_access) & TICK_MASK <= max_age
            ):
                oldest.is_sampled = True
                self._append_ghost(oldest)
        self._append_ghost(ghost)
        if not ghost.was_evicted:
            self.removal_count += 1

    def truncate(self, limit: int) -> None:
        """Drop all but the newest `limit` ghosts."""
        while self.count > limit:
            self._pop_oldest()

    def _pop_oldest(self) -> Ghost:
        ghost = self._by_sequence.pop(self._oldest_sequence)
        self._oldest_sequence += 1
        self.count -= 1
        if not ghost.was_evicted:
            self.removal_count -= 1
        if self._by_hash.get(ghost.hash) is ghost:
            del self._by_hash[ghost.hash]
        return ghost

    def find_ghost(self, key_hash: int) -> Ghost | None:
        """Return the newest ghost with this hash, unless it is retired."""
        ghost = self._by_hash.get(key_hash)
        return ghost if ghost is not None and ghost.frequency else None
