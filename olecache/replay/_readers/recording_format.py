"""The format of a recording, and its reader.

Format 2 is text. The first line is `olecache-trace 2`. Each further line is a letter and a key's
number, then a size and a cost unless both are 1:

R   a request; if it misses, the key is stored
M   a request; if it misses, nothing is stored yet
J   a request that waited for another caller's load, which is a hit under any policy
L   the key is stored, after a miss
F   the key is stored, after `in` did not find it
W   the key is stored, with no miss before it
N   a load made a request to its own cache, for the first time
B   the same, which only version 0.1 wrote
D   the key was deleted, or expired
C   the cache was cleared

Keys are numbered in order of first appearance. Format 1 has no L, F, W, N or B, but S for every
store. Every later release has to read both.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator

from olecache._engine.protocols import TraceEvent
from olecache.replay._batch import REQUESTS, RecordedEvent, RequestBatch, TraceError, format_excerpt
from olecache.replay._readers.decoding import LineBlock

MAGIC = "olecache-trace "
FORMAT = 2
#: A miss whose load spans more events than this gets size 1.
_MAX_LOAD_EVENTS = 2**14


def read_recording(line_blocks: Iterable[LineBlock]) -> Iterator[RequestBatch]:
    has_header, buffer = False, _EventBuffer()
    try:
        for line_block in line_blocks:
            for number, line in line_block.iter_stripped_lines():
                if has_header:
                    buffer.add_event(_parse_event(number, line))
                else:
                    _check_header(number, line)
                    has_header = True
            if len(buffer.events) > 2 * _MAX_LOAD_EVENTS:
                yield buffer.pop_batch(_MAX_LOAD_EVENTS)
    except TraceError:
        yield buffer.pop_batch(len(buffer.events))  # the limit may be reached before the error
        raise
    yield buffer.pop_batch(len(buffer.events))


class _EventBuffer:
    """Buffers events, because the size of a miss is known only when its load finishes."""

    def __init__(self) -> None:
        self.events: list[RecordedEvent] = []
        #: Parallel to `steps`.
        self._sizes: list[float] = []
        #: For each key that is loading, the indexes of the requests that wait for its size.
        self._pending_requests: dict[int, list[int]] = {}
        self._has_sizes = False

    def add_event(self, event: RecordedEvent) -> None:
        self._sizes.append(event.size)
        if event.event is TraceEvent.MISS or event.event is TraceEvent.JOIN:
            self._pending_requests.setdefault(event.key, []).append(len(self.events))
        elif event.size != 1:
            self._has_sizes = True
            for index in self._pending_requests.pop(event.key, ()):
                self._sizes[index] = event.size
        self.events.append(event)

    def pop_batch(self, count: int) -> RequestBatch:
        events, sizes = self.events[:count], self._sizes[:count]
        del self.events[:count], self._sizes[:count]
        self._pending_requests = {
            key: [index - count for index in indexes if index >= count]
            for key, indexes in self._pending_requests.items()
            if indexes[-1] >= count
        }
        requests = [index for index, event in enumerate(events) if event.event in REQUESTS]
        keys = [events[index].key for index in requests]
        return RequestBatch(
            keys, [sizes[index] for index in requests] if self._has_sizes else None, events
        )


def _check_header(number: int, line: str) -> None:
    version = line.removeprefix(MAGIC)
    if version not in map(str, range(1, FORMAT + 1)):
        raise TraceError(
            f"line {number}: a recording in format {format_excerpt(version)}, "
            "and this olecache reads "
            f"up to format {FORMAT}: upgrade olecache"
        )


def _parse_event(number: int, line: str) -> RecordedEvent:
    try:
        letter, key, *weights = line.split()
        size, cost = map(float, weights or (1, 1))
        if 0 <= size < math.inf and 0 <= cost < math.inf:
            return RecordedEvent(TraceEvent(letter), int(key), size, cost)
    except ValueError:
        pass
    raise TraceError(f"line {number}: {format_excerpt(line)} is not an event")
