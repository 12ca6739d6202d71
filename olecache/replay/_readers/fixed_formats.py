"""Reads the formats without selectable columns: lines, arc and the binary formats."""

from __future__ import annotations

import struct
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from olecache.replay._batch import (
    BATCH_SIZE,
    Operation,
    OperationType,
    RequestBatch,
    TraceError,
    format_excerpt,
)
from olecache.replay._readers.clock import to_seconds
from olecache.replay._readers.decoding import LineBlock

#: Real rows cover a few thousand blocks at most, so a larger count indicates another format.
MAX_BLOCKS_PER_ROW = 2**20

CHECKPOINT = "*"
#: time, key, size, next access
ORACLE_RECORD = struct.Struct("<IQIq")

_MAX_DIGITS = 20  # of a 64-bit number


def read_lines(line_blocks: Iterable[LineBlock]) -> Iterator[RequestBatch]:
    for line_block in line_blocks:
        lines = map(str.strip, line_block.text.split("\n"))
        yield RequestBatch([line for line in lines if line and line != CHECKPOINT])


class ArcRow(NamedTuple):
    first_block: int
    blocks: int
    ignored: int
    number: int


def parse_arc_row(line: str) -> ArcRow | None:
    """Return None if the line is not four whole numbers."""
    fields = line.split()
    if len(fields) == 4 and all(is_whole_number(field) for field in fields):
        return ArcRow._make(map(int, fields))
    return None


def is_whole_number(text: str) -> bool:
    return text.isascii() and text.isdigit() and len(text) <= _MAX_DIGITS


def read_arc(line_blocks: Iterable[LineBlock]) -> Iterator[RequestBatch]:
    for line_block in line_blocks:
        first_blocks, counts = _parse_arc_columns(line_block.text) or ([], [])
        if counts is None:
            yield RequestBatch(first_blocks)
            continue
        keys: list[int] = []
        try:
            for first, count in (
                zip(first_blocks, counts, strict=True)
                if first_blocks
                else _iter_arc_runs(line_block)
            ):
                keys += range(first, first + count)
                if len(keys) >= BATCH_SIZE:
                    yield RequestBatch(keys)
                    keys = []
        except TraceError:
            yield RequestBatch(keys)  # the limit may be reached before the error
            raise
        yield RequestBatch(keys)


def _parse_arc_columns(text: str) -> tuple[list[int], list[int] | None] | None:
    """Parse well-formed rows without a Python loop. The counts are None if all are 1."""
    data = text.encode("ascii", "replace")
    fields = data.split()
    rows, remainder = divmod(len(fields), 4)
    if remainder or data.translate(None, b"0123456789") != b"   \n" * rows:
        return None
    try:
        first_blocks = list(map(int, fields[::4]))
        counts = None if fields[1::4].count(b"1") == rows else list(map(int, fields[1::4]))
    except ValueError:  # more digits than Python converts
        return None
    return None if counts and max(counts) > MAX_BLOCKS_PER_ROW else (first_blocks, counts)


def _iter_arc_runs(line_block: LineBlock) -> Iterator[tuple[int, int]]:
    for number, line in line_block.iter_stripped_lines():
        row = parse_arc_row(line)
        if row is None:
            raise TraceError(
                f"line {number}: an arc row is 4 whole numbers, not {format_excerpt(line)}"
            )
        if row.blocks > MAX_BLOCKS_PER_ROW:
            raise TraceError(
                f"line {number}: a count of {row.blocks} is above the limit of "
                f"{MAX_BLOCKS_PER_ROW:,}"
            )
        yield row.first_block, row.blocks


def read_integers(blocks: Iterable[bytes], code: str) -> Iterator[RequestBatch]:
    size = struct.calcsize(f">{code}")
    for data in _iter_complete_records(blocks, size):
        yield RequestBatch(struct.unpack(f">{len(data) // size}{code}", data))


def read_oracle_general(
    blocks: Iterable[bytes], with_sizes: bool, time_unit: str | None
) -> Iterator[RequestBatch]:
    """With a `time_unit`, each request is also an operation, with its time in seconds."""
    for data in _iter_complete_records(blocks, ORACLE_RECORD.size):
        times, keys, sizes, _ = zip(*ORACLE_RECORD.iter_unpack(data), strict=True)
        reads = (
            Operation(
                OperationType.READ,
                key,
                size=size if with_sizes else 1,
                time=to_seconds(time, time_unit or "s"),
            )
            for time, key, size in zip(times, keys, sizes, strict=True)
        )
        yield RequestBatch(
            keys, sizes if with_sizes else None, None, list(reads) if time_unit else None
        )


def _iter_complete_records(blocks: Iterable[bytes], size: int) -> Iterator[bytes]:
    offset, rest = 0, b""
    for block in blocks:
        data = rest + block
        end = len(data) // size * size
        rest = data[end:]
        offset += end
        if end:
            yield data[:end]
    if rest:
        raise TraceError(
            f"byte {offset}: truncated, the last record has {len(rest)} of {size} bytes"
        )
