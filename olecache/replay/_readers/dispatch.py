"""Determines the format of one file, and dispatches to its reader."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from itertools import chain

from olecache.replay._batch import RequestBatch, TraceError, format_excerpt
from olecache.replay._readers import detect, fixed_formats, json_array
from olecache.replay._readers.access_log import read_access_log
from olecache.replay._readers.csv_dialect import CsvDialect
from olecache.replay._readers.decoding import (
    LineBlock,
    decode_blocks,
    detect_encoding,
    iter_lines,
    read_line_blocks,
    reject_nul,
    strip_ansi_codes,
)
from olecache.replay._readers.delimited import read_csv
from olecache.replay._readers.json_lines import read_json_lines
from olecache.replay._readers.parquet import read_parquet
from olecache.replay._readers.recording_format import read_recording
from olecache.replay._readers.redis_monitor import read_redis_monitor, truncate_values
from olecache.replay._readers.regex_log import read_matches
from olecache.replay._readers.row_processor import ColumnOptions, RowProcessor
from olecache.replay._readers.w3c import is_zeek_header, read_w3c

FORMATS = (
    *("auto", "lines", "csv", "arc", "int32be", "int64be", "oracle-general"),
    *("access-log", "w3c", "jsonl", "redis-monitor", "parquet"),
)

_JSON_ARRAY = "json-array"
_INTEGER_CODES = {"int32be": "i", "int64be": "q"}
#: The format and the columns are inferred from this many lines, in at most this many blocks.
_SAMPLE_LINES = 500
_SAMPLE_BLOCKS = 8


def read_file(
    path: str,
    trace_format: str,
    pattern: re.Pattern[str] | None,
    rest: Iterator[bytes],
    rows: RowProcessor,
) -> Iterator[RequestBatch]:
    head = next(rest, b"")
    blocks, encoding = chain([head], rest), detect_encoding(head)
    is_text, pieces = detect.is_text_file(head, encoding), decode_blocks(blocks, encoding)
    rows.clock.start_file()
    if pattern is not None:
        if trace_format not in ("auto", "lines"):
            raise TraceError(f"--pattern cannot be combined with --format {trace_format}")
        return read_matches(read_line_blocks(pieces), pattern, rows)
    if trace_format == "parquet" or (trace_format == "auto" and detect.is_parquet(head, is_text)):
        return read_parquet(path, blocks, rows)
    if trace_format == "auto" and not is_text:
        trace_format = detect.detect_binary_format(head)
    if trace_format in _INTEGER_CODES:
        _reject_columns(trace_format, rows.columns)
        return fixed_formats.read_integers(blocks, _INTEGER_CODES[trace_format])
    if trace_format == "oracle-general":
        if rows.columns not in [ColumnOptions(size=size) for size in (None, "size", 3)]:
            raise TraceError("the one column option for oracle-general is --size-column size")
        time_unit = (rows.clock.unit or "s") if rows.needs_times else None
        return fixed_formats.read_oracle_general(blocks, rows.columns.size is not None, time_unit)
    if trace_format in ("auto", "jsonl") and json_array.is_json_array(head, encoding):
        return _read_text(path, _JSON_ARRAY, json_array.read_records_as_lines(pieces), rows)
    return _read_text(path, trace_format, read_line_blocks(pieces, truncate_values), rows)


def _read_text(
    path: str, trace_format: str, rest: Iterator[LineBlock], rows: RowProcessor
) -> Iterator[RequestBatch]:
    first: list[LineBlock] = []
    try:
        while len(first) < _SAMPLE_BLOCKS and (line_block := next(rest, None)):
            first.append(line_block)
    except TraceError as pending_error:
        try:
            yield from _dispatch_text_format(
                path, trace_format, first, _defer_error(pending_error), rows
            )
        except TraceError:
            raise pending_error from None  # the truncated sample may have caused this error
        raise
    yield from _dispatch_text_format(path, trace_format, first, rest, rows)


def _defer_error(pending_error: TraceError) -> Iterator[LineBlock]:
    """Raise `pending_error` on first iteration, which a limit may prevent."""
    yield from ()
    raise pending_error


def _dispatch_text_format(
    path: str,
    trace_format: str,
    first: list[LineBlock],
    rest: Iterator[LineBlock],
    rows: RowProcessor,
) -> Iterator[RequestBatch]:
    sample, line_blocks = _take_sample(iter_lines(first)), chain(first, rest)
    choices = [choice for _, choice in rows.columns.iter_flags()]
    names = [choice for choice in choices if isinstance(choice, str)]
    if not sample and len(first) < _SAMPLE_BLOCKS:
        return iter(())
    if trace_format == "auto" and any(map(is_zeek_header, sample)):
        trace_format = "w3c"
    if trace_format in ("auto", "jsonl"):
        detect.reject_json_table(sample)
    # A column number implies a delimited file.
    if trace_format == "auto" and len(names) == len(choices):
        uncolored_lines = list(iter_lines(strip_ansi_codes(first)))
        trace_format = (
            detect.detect_log_format(uncolored_lines[: len(sample)], uncolored_lines, rows.columns)
            or trace_format
        )
    if trace_format == "w3c":
        return read_w3c(line_blocks, rows)
    if trace_format == "access-log":
        return read_access_log(line_blocks, rows)
    if trace_format in ("jsonl", _JSON_ARRAY):
        return read_json_lines(
            line_blocks, rows, sample, "line" if trace_format == "jsonl" else "record"
        )
    if trace_format == "redis-monitor":
        return read_redis_monitor(line_blocks, rows)
    valid_blocks = reject_nul(line_blocks)
    sample = ["\n" if "\0" in line else line for line in sample]
    is_detected = trace_format == "auto" and not choices
    if is_detected:
        trace_format = detect.detect_text_format(sample, os.path.basename(path))
    if trace_format in ("auto", "csv"):
        dialect = CsvDialect.from_sample(sample, names, bool(choices))
        batches = read_csv(valid_blocks, dialect, rows)
        if is_detected and dialect.header is None:
            _warn_if_unknown_log(sample, rows)
        return batches
    if is_detected and trace_format == "lines":
        _warn_if_unknown_log(sample, rows)
    _reject_columns(trace_format, rows.columns)
    readers = {
        "recording": read_recording,
        "arc": fixed_formats.read_arc,
        "lines": fixed_formats.read_lines,
    }
    return readers[trace_format](valid_blocks)


def _warn_if_unknown_log(sample: list[str], rows: RowProcessor) -> None:
    if detect.is_probably_log(sample):
        rows.is_format_uncertain = True
        first_line = format_excerpt(next(filter(None, map(str.strip, sample))))
        rows.warn(
            f"this may be a log in an unknown format, and each whole line is taken as a key, such "
            f"as {first_line}. Give --pattern to extract the key, or --format lines to confirm"
        )


def _reject_columns(trace_format: str, columns: ColumnOptions) -> None:
    for flag, _ in columns.iter_flags():
        raise TraceError(f"the {trace_format} format has no columns for {flag}")


def _take_sample(lines: Iterator[str]) -> list[str]:
    """Return the first lines, or none if all are blank. Blank ones stay, to keep the numbering."""
    sample, nonblank_count = [], 0
    for line in lines:
        sample.append(line)
        nonblank_count += not line.isspace()
        if nonblank_count == _SAMPLE_LINES:
            break
    return sample if nonblank_count else []
