"""The output of the readers: batches of requests, and `TraceError`."""

from __future__ import annotations

import enum
import hashlib
import math
from collections.abc import Hashable, Iterable, Iterator, Sequence
from itertools import islice, repeat
from typing import Any, NamedTuple

from olecache._engine.protocols import TraceEvent

#: Large enough to amortize the overhead per batch, and small enough to bound memory.
BATCH_SIZE = 16384
_MAX_KEY_LENGTH = 512


class RecordedEvent(NamedTuple):
    """One event of a recording."""

    event: TraceEvent
    key: int
    size: float
    cost: float


class TraceError(ValueError):
    """A trace cannot be read. The message names the file, the line or byte, and the cause."""


class OperationType(enum.Enum):
    READ = enum.auto()
    WRITE = enum.auto()
    DELETE = enum.auto()
    EXPIRE = enum.auto()  # sets the TTL of an entry
    RENAME = enum.auto()  # the key is a pair of source and destination
    COPY = enum.auto()  # as RENAME, but the source stays
    CLEAR = enum.auto()  # the key is a predicate on keys, or None for all


class Operation(NamedTuple):
    action: OperationType
    key: Any
    #: On the trace's clock. None keeps an existing entry's deadline, and gives a new one none.
    ttl: float | None = math.inf
    #: As in Redis: NX or XX, and for EXPIRE also GT or LT.
    condition: str = ""
    size: float = 1
    time: float = 0


#: The events and the actions that are requests.
REQUESTS = (TraceEvent.HIT, TraceEvent.MISS, TraceEvent.JOIN, OperationType.READ)


class RequestBatch(NamedTuple):
    keys: Sequence[Hashable]
    sizes: Sequence[float] | None = None
    #: For a recording, all events, including the requests in `keys`.
    events: Sequence[RecordedEvent] | None = None
    #: For a trace with writes, deletions or TTLs, all operations, including the reads in `keys`.
    operations: Sequence[Operation] | None = None

    def split_at(self, count: int) -> tuple[RequestBatch, RequestBatch]:
        """Return the first `count` requests, and the rest."""
        keys, sizes, events, operations = self
        event_types = (event_type for event_type, *_ in events or operations or ())
        requests = (index for index, event_type in enumerate(event_types) if event_type in REQUESTS)
        split_index = next(islice(requests, count, None), len(events or operations or ()))
        first, rest = (
            RequestBatch(
                keys[part],
                sizes and sizes[part],
                events and events[event_part],
                operations and operations[event_part],
            )
            for part, event_part in [
                (slice(count), slice(split_index)),
                (slice(count, None), slice(split_index, None)),
            ]
        )
        return first, rest


def iter_request_batches(keys: Iterable[Hashable]) -> Iterator[RequestBatch]:
    remaining = iter(keys)
    while batch := list(islice(remaining, BATCH_SIZE)):
        yield RequestBatch(batch)


def format_excerpt(text: str) -> str:
    """Quote the start of `text` for an error message."""
    return repr(text if len(text) <= 40 else text[:40] + "...")


def get_request_sizes(batch: RequestBatch) -> Iterable[float]:
    """Return each request's size, which is 1 if the trace gives none."""
    return repeat(1, len(batch.keys)) if batch.sizes is None else batch.sizes


def shorten_keys(batch: RequestBatch) -> RequestBatch:
    """Replace the tail of each very long key with a digest, to bound the memory per key."""
    if batch.operations is not None:
        operations = [
            operation._replace(key=_shorten_key(operation.key)) for operation in batch.operations
        ]
        return batch._replace(keys=list(map(_shorten_key, batch.keys)), operations=operations)
    keys: Sequence[Any] = batch.keys
    if not keys or type(keys[0]) is int:
        return batch
    if type(keys[0]) is tuple or max(map(len, keys)) > _MAX_KEY_LENGTH:
        return batch._replace(keys=list(map(_shorten_key, keys)))
    return batch


def _shorten_key(key: Any) -> Any:
    if type(key) is tuple:
        return tuple(map(_shorten_key, key))
    if type(key) not in (str, bytes) or len(key) <= _MAX_KEY_LENGTH:
        return key
    data = key.encode("utf-8", "surrogatepass") if type(key) is str else key
    digest = hashlib.blake2b(data).hexdigest()
    return key[:_MAX_KEY_LENGTH] + digest if type(key) is str else digest
