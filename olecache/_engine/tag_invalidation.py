"""Tag invalidation in this process: removing entries, the recent history, and the fork hooks.

An invalidation removes entries one at a time while other threads and tasks run. A concurrent load
may read an entry that has not been removed yet. So the handle of every load that overlaps an
invalidation is marked as invalidated, and such a load stores nothing.
"""

from __future__ import annotations

import contextlib
import math
import os
import sys
import weakref
from collections import deque
from collections.abc import Callable, Container, Generator, Iterable, Iterator, Sequence
from itertools import islice
from typing import Any

from olecache._engine import tag_index
from olecache._engine.tag_index import IndexKey, TagHandle, find_handles, index_lock
from olecache._support.fork_hooks import register_after_fork, register_around_fork
from olecache._support.log import choose_error

#: Keeps a stream of invalidations from delaying a fork indefinitely.
_MAX_SWEEP_ROUNDS = 100


class InvalidationHistory:
    """The recent tag invalidations, for loads that learn of a tag only after it was invalidated."""

    #: If a load outlasts this many invalidations, it is treated as invalidated.
    MAX_LENGTH = 100_000

    def __init__(self) -> None:
        #: The number of invalidations that have started. Each gets the next number, from 1.
        self.started_count = 0
        self.finished_count = 0
        #: The open collectors, by owner. Without any, older records are dropped.
        self.open_collectors: dict[object, Any] = {}
        self._finished: deque[tuple[int, frozenset[IndexKey] | None]] = deque(
            maxlen=self.MAX_LENGTH
        )

    def record_finish(self, number: int, tags: frozenset[IndexKey] | None) -> None:
        with index_lock:
            if not self.open_collectors:
                self._finished.clear()
            self._finished.append((number, tags))
            self.finished_count += 1

    def find_invalidation(self, tags: frozenset[IndexKey], finished_count: int) -> float:
        """Return the number of the earliest invalidation of any of `tags`, or infinity.

        It considers those that have finished since `finished_count` had the given value.
        """
        with index_lock:
            if (count := self.finished_count - finished_count) > len(self._finished):
                return 0  # Records were dropped, so assume an invalidation before all others.
            records = list(islice(reversed(self._finished), count))
        numbers = [
            number for number, other in records if other is None or not other.isdisjoint(tags)
        ]
        return min(numbers, default=math.inf)


history = InvalidationHistory()


class _Invalidation:
    """The invalidation of some index keys or, if `tags` is None, of every inheritable tag."""

    def __init__(
        self, tags: Sequence[IndexKey] | None, excluded: Container[object], is_recorded: bool
    ) -> None:
        self.ordered_tags, self.excluded, self._is_recorded = tags, excluded, is_recorded
        self._tags = None if tags is None else frozenset(tags)
        self._handles: list[weakref.ref[TagHandle]] | None = None
        self.number = 0
        self.error: BaseException | None = None

    def covers_any(self, tags: frozenset[IndexKey]) -> bool:
        return bool(tags) if self._tags is None else not self._tags.isdisjoint(tags)

    def start(self) -> None:
        with index_lock:
            self.number = history.started_count = history.started_count + 1
            tag_index.active_invalidations.add(self)

    def sweep_entries(self) -> Iterator[None]:
        """Remove the tags' entries and discard their loads, yielding after each."""
        if self._handles is None and self.ordered_tags is not None:
            self._handles = find_handles(self.ordered_tags)
        elif self._handles is None:
            self._handles = [
                reference
                for reference in find_handles(tag_index.list_index_keys())
                if (handle := reference()) and (handle.declared_tags or handle.collected)
            ]
        while self._handles:
            self._remove_entry(self._handles[-1]())
            self._handles.pop()  # Pop last, so that an interrupted removal is retried.
            yield

    def _remove_entry(self, handle: TagHandle | None) -> None:
        if handle is None or handle in self.excluded or (store := handle.store()) is None:
            return
        handle.mark_invalidated(self.number)
        try:
            store.remove_by_tag_handle(handle.key, handle.hash, handle)
        except Exception as error:  # `on_evict` raised. The other entries must still be removed.
            self.error = choose_error(self.error, error)

    def finish(self) -> None:
        try:
            for _ in self.sweep_entries():
                pass
        finally:
            if self._is_recorded:
                history.record_finish(self.number, self._tags)
            tag_index.active_invalidations.discard(self)


def invalidate_stepwise(
    tags: Sequence[IndexKey] | None,
    make_steps: Callable[[Iterator[None]], Iterable[Any]],
    excluded: Container[object] = (),
    is_recorded: bool = True,
) -> Generator[Any, Any, None]:
    """Remove the entries and loads that have any of `tags`, unless their handles are `excluded`.

    `make_steps` takes an iterator that removes one entry per iteration, and returns the steps that
    exhaust it. The invalidation is in progress throughout those steps. If one raises, the remaining
    entries are removed immediately, so that no stale value stays.

    If `is_recorded`, it is added to `history`, and so applies to tags that running loads collect.
    """
    invalidation = _Invalidation(tags, excluded, is_recorded)
    try:
        invalidation.start()
        yield from make_steps(invalidation.sweep_entries())
        invalidation.finish()
    except BaseException:
        invalidation.finish()
        raise
    try:
        if invalidation.error is not None:
            raise invalidation.error
    finally:
        invalidation.error = None  # Its traceback references this frame, which would be a cycle.


def invalidate_entries(index_key: IndexKey, excluded: Container[object] = ()) -> None:
    """Remove what a tier has indexed under an id that no load can inherit."""
    if tag_index.may_be_indexed(index_key):
        deque(invalidate_stepwise([index_key], iter, excluded, is_recorded=False), maxlen=0)


def _finish_inherited_invalidations() -> None:
    """Finish, in a forked child, the invalidations of threads that the child does not have."""
    for invalidation in tag_index.active_invalidations.copy():
        invalidation.finish()


@contextlib.contextmanager
def _sweep_before_fork() -> Iterator[None]:
    """Apply the invalidations in progress in the parent, so that the child has none to finish.

    On free-threaded Python, a dict of the index can stay locked in the child, if its mutex was
    being handed to another thread. `index_lock` keeps new invalidations out until after the fork.
    """
    swept: set[_Invalidation] = set()
    for _ in range(_MAX_SWEEP_ROUNDS):
        with index_lock:
            if not (pending := tag_index.active_invalidations - swept):
                parent_pid = os.getpid()
                yield
                if os.getpid() != parent_pid:
                    tag_index.active_invalidations = set()
                return
        for invalidation in pending:
            _Invalidation(invalidation.ordered_tags, invalidation.excluded, True).finish()
        swept |= pending
    yield


if "t" in getattr(sys, "abiflags", ""):  # a free-threaded build
    register_around_fork(_sweep_before_fork, rank=3)
register_after_fork(_finish_inherited_invalidations, is_last=True)
