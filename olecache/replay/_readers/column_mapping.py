"""Detects the method, status and time columns, which the user need not name."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from olecache.replay._batch import TraceError
from olecache.replay._readers import field_parsers
from olecache.replay._readers.row_processor import ColumnOptions, RowProcessor

_STATUS_NAME = re.compile(r"status|(?:^|\W|_|response|http)code$|(?:^|\.)response$", re.IGNORECASE)
_TIME_NAME = re.compile(
    r"@?(?:ts|time|time_?stamp|date_?time|time_local|time_iso8601|start_?(?:time|utc))",
    re.IGNORECASE,
)


class ColumnMapping(NamedTuple):
    """The index or path of each argument of `RowProcessor.process_row`, or None."""

    key: Any
    method: Any
    status: Any
    size: Any
    time: Any
    op: Any
    ttl: Any


def resolve_columns(
    rows: RowProcessor, chosen: ColumnOptions, sample: Mapping[Any, Sequence[Any]]
) -> ColumnMapping:
    """Complete `chosen`. `sample` has the first values of each column, by name or number."""
    others = {name: column for name, column in sample.items() if name not in chosen}
    method = None if chosen.op is not None else _find_method_column(rows, others, sample)
    if method is not None:
        rows.key_description = f"{rows.key_description or 'the key column'} of each GET and HEAD"
    status = None if chosen.size is None else _find_status_column(others, method is not None)
    time = chosen.time
    if time is None and rows.needs_times:
        time = next((name for name in others if _TIME_NAME.fullmatch(str(name))), None)
        if time is None:
            raise TraceError("--ttl needs the time of each request: give --time-column")
        rows.warn(f"the time column is {time}")
    rows.clock.infer_format(sample.get(time, ()))
    return ColumnMapping(chosen.key, method, status, chosen.size, time, chosen.op, chosen.ttl)


def _find_method_column(
    rows: RowProcessor, others: Mapping[Any, Sequence[Any]], sample: Mapping[Any, Sequence[Any]]
) -> Any:
    """Return the HTTP method column. Warn if one holds cache operations without --op-column."""
    lines = [
        name for name, column in sample.items() if field_parsers.is_request_line_column(column)
    ]
    if lines:
        return lines[0]
    for name, column in others.items():
        if field_parsers.is_method_column(column):
            return name
        if field_parsers.is_operation_column(column):
            rows.warn(
                "every row counts as a request, though some seem to be writes or deletions: "
                f"give --op-column {name}"
            )
            break
    return None


def _find_status_column(others: Mapping[Any, Sequence[Any]], has_methods: bool) -> Any:
    """Return a column named like a status, or else, given methods, one of mostly 200 and 304."""
    candidates = [name for name, column in others.items() if field_parsers.is_status_column(column)]
    named = [name for name in candidates if _STATUS_NAME.search(str(name))]
    if named:  # The shortest name: upstream_status may differ from what the client got.
        return min(named, key=lambda name: len(str(name)))
    for name in candidates if has_methods else ():
        if 2 * sum(str(value)[:3] in ("200", "304") for value in others[name]) > len(others[name]):
            return name
    return None
