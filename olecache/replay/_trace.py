"""`read_trace`, which streams the requests of one or more files."""

import os
import re
import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import chain

from olecache._support.validation import validate_count
from olecache.replay._batch import RequestBatch, TraceError
from olecache.replay._readers import fixed_formats
from olecache.replay._readers.clock import TIME_UNITS, TimeOptions
from olecache.replay._readers.decompression import read_blocks
from olecache.replay._readers.dispatch import FORMATS, read_file
from olecache.replay._readers.regex_log import compile_pattern
from olecache.replay._readers.row_processor import ColumnOptions, RowProcessor

_Path = str | os.PathLike[str]
_Column = str | int | None


@dataclass(frozen=True)
class Trace:
    """A trace file and its options, as returned by `read_trace`.

    Iterating yields the key of each request, and reads the file again each time. The attributes are
    the arguments of `read_trace`, except that a list of files is split into `path` and
    `later_paths`.
    """

    path: str
    format: str = "auto"
    key_column: _Column = None
    size_column: _Column = None
    limit: int | None = None
    op_column: _Column = None
    time_column: _Column = None
    ttl_column: _Column = None
    strict: bool = False
    #: The files that follow the first.
    later_paths: tuple[str, ...] = ()
    pattern: re.Pattern[str] | None = None
    time_unit: str | None = None

    @property
    def _paths(self) -> tuple[str, ...]:
        return self.path, *self.later_paths

    def __iter__(self) -> Iterator[Hashable]:
        return chain.from_iterable(batch.keys for batch in self._iter_batches())

    def _iter_batches(
        self,
        on_read: Callable[[int], object] = lambda _: None,
        on_summary: Callable[[str], object] | None = None,
        on_uncertain_format: Callable[[], object] = bool,
        needs_times: bool = False,
        needs_seconds: bool = False,
    ) -> Iterator[RequestBatch]:
        """`on_summary` receives a log's summary. Without it, lost rows cause a warning."""
        name, count = "", 0

        def emit_warning(message: str) -> None:
            warnings.warn(f"{name}: {message}", stacklevel=2)

        columns = ColumnOptions(
            self.key_column,
            get_size_column(self),
            self.op_column,
            self.time_column,
            self.ttl_column,
        )
        time_options = TimeOptions(self.time_unit, needs_times, needs_seconds)
        rows = RowProcessor(columns, self.strict, self.limit, emit_warning, time_options)
        for path in self._paths:
            name = _get_display_name(path)
            try:
                if columns.ttl is not None and columns.time is None:
                    raise TraceError("--ttl-column needs --time-column, which is the clock")
                with closing(read_blocks(path, on_read)) as blocks:
                    for batch in read_file(path, self.format, self.pattern, blocks, rows):
                        if needs_times and batch.keys and batch.operations is None:
                            raise TraceError("--ttl needs times, and this format has none")
                        request_count = int(min(len(batch.keys), rows.remaining_requests))
                        count += request_count
                        rows.remaining_requests -= request_count
                        yield batch if rows.remaining_requests else batch.split_at(request_count)[0]
                        if not rows.remaining_requests:
                            break
            except TraceError as error:
                raise TraceError(f"{name}: {error}") from error.__cause__
            if not rows.remaining_requests:
                break
        name = " + ".join(map(_get_display_name, self._paths))
        if not count:
            more = (
                f"; {rows.format_summary()}" if rows.key_description or rows.has_lost_rows else ""
            )
            raise TraceError(f"{name}: end of file: the trace is empty, it holds no requests{more}")
        rows.report_warnings()
        if rows.is_format_uncertain:
            on_uncertain_format()
        if rows.key_description and on_summary:
            on_summary(f"{name}: {rows.format_summary()}")
        elif rows.has_lost_rows:
            emit_warning(rows.format_summary())


def _get_display_name(path: str) -> str:
    return "standard input" if path == "-" else path


def _validate_column(column: _Column, name: str) -> _Column:
    if column is None or (isinstance(column, str) and not fixed_formats.is_whole_number(column)):
        return column
    return validate_count(int(column) if isinstance(column, str) else column, name)


def read_trace(
    path: _Path | Sequence[_Path],
    format: str = "auto",
    *,
    key_column: _Column = None,
    size_column: _Column = None,
    limit: int | None = None,
    op_column: _Column = None,
    time_column: _Column = None,
    ttl_column: _Column = None,
    strict: bool = False,
    pattern: str | re.Pattern[str] | None = None,
    time_unit: str | None = None,
) -> Trace:
    """Open a trace or log file lazily.

    Nothing is read until the trace is iterated or replayed. Invalid contents raise `TraceError`
    then. A column is a header name, a dotted field path, or a number counted from 1.

    Args:
        path: A file, "-" for standard input, or a list of files to concatenate.
        format: "auto", "lines", "csv", "access-log", "w3c", "jsonl", "redis-monitor", "parquet",
            "arc", "int32be", "int64be" or "oracle-general".
        key_column: The column of the key. Several, such as "package,version", give a tuple.
        size_column: The column of each request's size.
        limit: The maximum number of requests.
        op_column: The column of each row's operation. Only reads are then requests.
        time_column: The column of each row's time, a number or a date.
        ttl_column: The column of each entry's TTL. It is in seconds if the times are dates or
            `time_unit` is given, and otherwise in the unit of the times.
        strict: Whether to raise at the first unreadable row, instead of skipping a few with a
            warning.
        pattern: A regular expression for a log line, with the named group `key` and optionally
            `size` and `time`. Without `key`, the first other group is the key. Lines that do not
            match are skipped.
        time_unit: The unit of numeric times: "s", "ms", "us", "ns" or "d".

    Returns:
        An iterable of keys that `replay` accepts.

    Raises:
        TypeError: An argument has the wrong type.
        ValueError: An argument has an invalid value.
    """
    if format not in FORMATS:
        raise ValueError(f"unknown format {format!r}: it must be one of {', '.join(FORMATS)}")
    if time_unit is not None and time_unit not in TIME_UNITS:
        raise ValueError(f"time_unit must be one of {', '.join(TIME_UNITS)}, got {time_unit!r}")
    is_path_list = isinstance(path, Sequence) and not isinstance(path, (str, bytes))
    paths = tuple(map(os.fsdecode, path if is_path_list else [path]))  # type: ignore[arg-type]
    if not paths:
        raise ValueError("the list of files is empty")
    return Trace(
        paths[0],
        format,
        _validate_column(key_column, "key_column"),
        _validate_column(size_column, "size_column"),
        None if limit is None else validate_count(limit, "limit"),
        _validate_column(op_column, "op_column"),
        _validate_column(time_column, "time_column"),
        _validate_column(ttl_column, "ttl_column"),
        bool(strict),
        paths[1:],
        None if pattern is None else compile_pattern(pattern),
        time_unit,
    )


def get_size_column(trace: Trace) -> _Column:
    """Return `size_column`, which defaults to the pattern's group `size`."""
    if trace.size_column is None and trace.pattern and "size" in trace.pattern.groupindex:
        return "size"
    return trace.size_column


def get_trace_paths(trace: Trace) -> tuple[str, ...]:
    return trace._paths


def iter_trace_batches(
    trace: Trace,
    on_read: Callable[[int], object],
    on_summary: Callable[[str], object] | None,
    on_uncertain_format: Callable[[], object],
    needs_times: bool,
    needs_seconds: bool,
) -> Iterator[RequestBatch]:
    """Read a trace, with callbacks for bytes read, a log's summary and an uncertain format."""
    return trace._iter_batches(on_read, on_summary, on_uncertain_format, needs_times, needs_seconds)
