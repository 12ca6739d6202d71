"""JSON lines: one value on each line."""

from __future__ import annotations

import contextlib
import json
import re
from collections.abc import Iterable, Iterator
from itertools import accumulate
from typing import Any

from olecache.replay._batch import RequestBatch, TraceError, format_excerpt
from olecache.replay._readers import nested_fields
from olecache.replay._readers.decoding import LineBlock, iter_numbered_lines
from olecache.replay._readers.field_parsers import RowParseError
from olecache.replay._readers.row_processor import ColumnOptions, RowProcessor

MAX_DEPTH = 100

#: A string, possibly unterminated, or a run without brackets.
_NO_BRACKET = re.compile(r""""[^"\\]*(?:\\.?[^"\\]*)*"?|[^"[\]{}]+""")
#: Integers stay strings, as in every other format, so their length is unlimited.
_decode = json.JSONDecoder(parse_int=str).decode


def _is_too_deep(line: str) -> bool:
    if line.count("{") + line.count("[") <= MAX_DEPTH:
        return False
    steps = (1 if bracket in "[{" else -1 for bracket in _NO_BRACKET.sub("", line))
    return any(depth > MAX_DEPTH for depth in accumulate(steps))


def _parse_record(line: str) -> Any:
    try:
        return _decode(line)
    except ValueError:
        raise RowParseError(f"{format_excerpt(line)} is not valid JSON") from None


def is_row(line: str) -> bool:
    with contextlib.suppress(RowParseError):
        return line.startswith("{") and (
            _is_too_deep(line) or isinstance(_parse_record(line), dict)
        )
    return False


def _iter_validated_lines(line_blocks: Iterable[LineBlock]) -> Iterator[tuple[int, str]]:
    for number, line in iter_numbered_lines(line_blocks):
        if _is_too_deep(line):
            raise TraceError(f"line {number}: nested more than {MAX_DEPTH} levels deep")
        yield number, line


def _parse_sample(sample_lines: list[str]) -> list[Any]:
    sample = []
    for line in filter(None, map(str.strip, sample_lines)):
        with contextlib.suppress(RowParseError):
            sample += [] if _is_too_deep(line) else [_parse_record(line)]
    return sample


def _resolve_columns(sample: list[Any], columns: ColumnOptions) -> ColumnOptions:
    mapping = ColumnOptions(*(choice and str(choice) for choice in columns))
    paths = list(
        dict.fromkeys(path for item in sample for path in nested_fields.iter_field_paths(item))
    )
    # In a file of one record, a list of objects holds the requests.
    key_paths = dict.fromkeys(
        path for item in sample for path in nested_fields.iter_field_paths(item, len(sample) == 1)
    )

    def has_field(path: str) -> bool:
        return path in paths or any(
            nested_fields.get_field(item, path) is not None for item in sample
        )

    return (
        nested_fields.select_fields(mapping, paths, list(key_paths), has_field)
        if sample
        else mapping
    )


def has_columns(sample_lines: list[str], columns: ColumnOptions) -> bool:
    try:
        _resolve_columns(_parse_sample(sample_lines), columns)
    except TraceError:
        return False
    return True


def is_whole_table(line: str) -> bool:
    """Return whether `line` has one of the shapes that `to_json` of pandas writes."""
    record = next(iter(_parse_sample([line])), None)
    if isinstance(record, list):
        return len(record) > 1 and all(isinstance(row, list) for row in record)
    if not isinstance(record, dict) or not record:
        return False
    if isinstance(record.get("data"), list) and ("columns" in record or "schema" in record):
        return True
    if not all(isinstance(item, dict) and len(item) > 1 for item in record.values()):
        return False
    labels = {tuple(item) for item in record.values()}
    return len(labels) == 1 and (len(record) > 1 or all(map(str.isdigit, labels.pop())))


def read_json_lines(
    line_blocks: Iterable[LineBlock],
    rows: RowProcessor,
    sample_lines: list[str],
    unit: str = "line",
) -> Iterator[RequestBatch]:
    """Read the records. The field names are resolved against `sample_lines`."""
    sample = _parse_sample(sample_lines)
    parse_record = nested_fields.make_record_parser(
        rows, nested_fields.resolve_fields(rows, _resolve_columns(sample, rows.columns), sample)
    )
    return rows.read_rows(
        _iter_validated_lines(line_blocks),
        lambda line: parse_record(_parse_record(line)),
        unit=unit,
    )
