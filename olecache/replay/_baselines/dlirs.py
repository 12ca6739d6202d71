"""DLIRS: LIRS (Jiang and Zhang, 2002) with an adaptive partition (Li, SYSTOR 2018).

A key is LIR if it was last used again sooner than the oldest LIR key has been, and otherwise HIR.
The *stack* orders keys by recency, down to the oldest LIR one. Only HIR keys are evicted, oldest
first, and one that is still in the stack stays there as a ghost.

A hit on a ghost shows that HIR keys had too little capacity. A hit on a key that was demoted from
LIR shows the opposite. As in ARC, the rarer kind of hit moves the partition further.
"""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Hashable, Iterator
from typing import Any

#: The initial fraction of the cache for HIR keys, as in LIRS.
_INITIAL_HIR_FRACTION = 0.01


class DLIRS:
    """The mapping methods that `MappingSimulator` uses. A value is the entry's size."""

    def __init__(self, maxsize: int) -> None:
        self.maxsize = maxsize
        self._hir_capacity = max(_INITIAL_HIR_FRACTION * maxsize // 1, 1)
        self.clear()

    def clear(self) -> None:
        self._sizes: dict[Hashable, float] = {}
        self._stack: OrderedDict[Hashable, None] = OrderedDict()
        self._queue: OrderedDict[Hashable, None] = OrderedDict()  # the HIR keys that are stored
        self._ghosts: OrderedDict[Hashable, None] = OrderedDict()
        self._demoted: set[Hashable] = set()
        self._used = self._lir_used = 0.0

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._sizes)

    def peek(self, key: Hashable, default: Any) -> Any:
        return self._sizes.get(key, default)

    def get(self, key: Hashable, default: Any) -> Any:
        if key not in self._sizes:
            return default
        if key not in self._queue:
            self._stack.move_to_end(key)
            self._prune_stack()
        elif key in self._stack:
            del self._queue[key]
            self._promote_key(key)
        else:
            if key in self._demoted:
                self._move_split(-max(len(self._ghosts) // len(self._demoted), 1))
                self._demoted.remove(key)
            self._queue.move_to_end(key)
            self._stack[key] = None
            self._prune_stack()
        return self._sizes[key]

    def __setitem__(self, key: Hashable, size: float) -> None:
        if self.get(key, None) == size:
            return
        self.pop(key, None)
        if size > self.maxsize:
            return
        is_ghost = key in self._ghosts
        if is_ghost:
            self._move_split(max(len(self._demoted) // len(self._ghosts), 1))
            del self._ghosts[key], self._stack[key]
        has_lir_capacity = self._used + size <= self.maxsize - self._hir_capacity
        while self._sizes and self._used + size > self.maxsize:
            self._evict_oldest()
        self._sizes[key] = size
        self._used += size
        if is_ghost or has_lir_capacity:
            self._promote_key(key)
        else:
            self._queue[key] = self._stack[key] = None
            self._prune_stack()
        while self._ghosts and len(self._stack) > 2 * len(self._sizes):
            del self._stack[self._ghosts.popitem(last=False)[0]]

    def pop(self, key: Hashable, default: Any) -> Any:
        if key not in self._sizes:
            return default
        size = self._sizes.pop(key)
        self._used -= size
        self._lir_used -= 0 if key in self._queue else size
        self._queue.pop(key, None)
        self._stack.pop(key, None)
        self._demoted.discard(key)
        self._prune_stack()
        return size

    def _move_split(self, entries: int) -> None:
        mean_size = self._used / len(self._sizes) if self._sizes else 1
        self._hir_capacity = max(
            min(self._hir_capacity + entries * mean_size, self.maxsize - mean_size), mean_size
        )

    def _promote_key(self, key: Hashable) -> None:
        self._stack[key] = None
        self._stack.move_to_end(key)
        self._lir_used += self._sizes[key]
        self._prune_stack()
        while self._stack and self._lir_used > self.maxsize - self._hir_capacity:
            self._demote_oldest()

    def _demote_oldest(self) -> None:
        key, _ = self._stack.popitem(last=False)
        self._lir_used -= self._sizes[key]
        self._queue[key] = None
        self._demoted.add(key)
        self._prune_stack()

    def _evict_oldest(self) -> None:
        if not self._queue:
            self._demote_oldest()
        key, _ = self._queue.popitem(last=False)
        self._used -= self._sizes.pop(key)
        self._demoted.discard(key)
        if key in self._stack:
            self._ghosts[key] = None

    def _prune_stack(self) -> None:
        """The bottom of the stack is always a LIR key."""
        stack = self._stack
        while stack and ((key := next(iter(stack))) in self._queue or key in self._ghosts):
            del stack[key]
            self._ghosts.pop(key, None)
