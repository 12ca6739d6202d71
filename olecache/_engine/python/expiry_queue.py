"""Entries ordered by deadline. Equal deadlines keep their insertion order."""

from __future__ import annotations

from math import inf
from typing import TYPE_CHECKING, Any

from olecache._support.lazy_imports import get_import_lock

if TYPE_CHECKING:
    from olecache._engine.python.table import Entry


class ExpiryQueue:
    __slots__ = ("_add_count", "_deadlines", "next_deadline")

    def __init__(self) -> None:
        self._deadlines: Any = None  # created by the first entry with a deadline
        self._add_count = 0
        self.next_deadline = inf

    def add(self, entry: Entry) -> None:
        if self._deadlines is None:
            with get_import_lock():
                from sortedcontainers import SortedList

            self._deadlines = SortedList()
        entry.expiry_sequence = self._add_count = self._add_count + 1
        if entry.metadata:
            entry.metadata.queued_deadline = entry.deadline
        self._deadlines.add((entry.deadline, entry.expiry_sequence, entry))
        self.next_deadline = min(self.next_deadline, entry.deadline)

    def remove(self, entry: Entry) -> None:
        self._deadlines.remove((entry.queued_deadline, entry.expiry_sequence, entry))
        self.next_deadline = self.peek_first().queued_deadline if self._deadlines else inf

    def peek_first(self) -> Entry:
        item: tuple[float, int, Entry] = self._deadlines[0]
        _deadline, _sequence, entry = item
        return entry
