"""Converts the rows of a table or log to batches, and counts the skipped rows.

A reader only extracts a row's fields and passes them to `RowProcessor.process_row`, so the same
requests give the same results in every format.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

from olecache._mapping.cache import OLeCaRCache
from olecache.replay._batch import Operation, OperationType, RequestBatch, TraceError
from olecache.replay._readers import field_parsers
from olecache.replay._readers.clock import Clock, TimeOptions
from olecache.replay._readers.field_parsers import HTTP_READS, RowParseError

T = TypeVar("T")

#: Small, because keys may be long.
_BATCH_SIZE = 256
#: A log may have this fraction of unreadable rows, or `_TOLERATED_ERROR_COUNT` rows if those are
#: under half of it.
MAX_UNREADABLE_FRACTION = 0.05
_TOLERATED_ERROR_COUNT = 5
#: Stop reading after this many unreadable rows, if they are at least half of the rows so far.
_ABORT_ERROR_COUNT = 1000
#: A request without a size uses its key's last size, remembered for this many keys.
_MAX_REMEMBERED_SIZES = 2**14
#: Replaces the size of a response to HEAD, or with the status 304.
_NO_BODY = object()
_UNREADABLE = "unreadable"
_OTHER_METHOD = "with another method"
_NO_KEY = "with no key"
NO_REQUEST = "with no request"
TOTALS_OR_UNITS = "of totals or units"
#: Warn if more than this fraction of the rows is out of order.
_MAX_OUT_OF_ORDER_FRACTION = 0.01


class _NoKeyError(RowParseError):
    """A row has no key. Any number may be skipped: guest orders, for example, have no customer."""


class ColumnOptions(NamedTuple):
    """The column options as the user gave them, or as a reader has resolved them."""

    key: Any = None
    size: Any = None
    op: Any = None
    time: Any = None
    ttl: Any = None

    def iter_flags(self) -> Iterator[tuple[str, Any]]:
        """Yield each flag that is set, with its value."""
        pairs = zip(self._fields, self, strict=True)
        return ((f"--{name}-column", value) for name, value in pairs if value is not None)


class RowProcessor:
    """Shared by all files of a trace, so that the clock and the counts continue across them."""

    def __init__(
        self,
        columns: ColumnOptions,
        is_strict: bool,
        limit: int | None,
        warn: Callable[[str], None],
        time_options: TimeOptions,
    ) -> None:
        needs_times = time_options.needs_times
        self.columns, self._is_strict, self.warn = columns, is_strict, warn
        self.remaining_requests = math.inf if limit is None else limit
        #: Describes the key in the summary. None for a plain table or list of keys.
        self.key_description: str | None = None
        self.skipped: Counter[str] = Counter()
        #: For each skip reason that is an error, the message of its first row.
        self._first_errors: dict[str, str] = {}
        #: Whether the format may have been misdetected, which suppresses recommendations.
        self.is_format_uncertain = False
        self._keys: list[Hashable] = []
        self._sizes: list[float] = []
        self._operations: list[Operation] | None = [] if needs_times else None
        #: Indexed by the key's hash, because keys may be long.
        self._last_sizes = OLeCaRCache[int, float](_MAX_REMEMBERED_SIZES, policy="lru")
        self._unknown_size_count = 0
        self.needs_times = needs_times
        self.clock = Clock(time_options, columns.ttl is not None, warn)
        self._has_sizes = columns.size is not None
        self.has_times = needs_times or columns.time is not None
        self._has_operations = needs_times or columns.op is not None or columns.ttl is not None
        self._has_only_keys = not needs_times and not any(columns[1:])

    def read_rows(
        self,
        rows: Iterable[tuple[int, T]],
        parse_row: Callable[[T], None],
        *,
        unit: str = "line",
        is_log: bool = True,
    ) -> Iterator[RequestBatch]:
        """Call `parse_row` on each numbered row. Yield the requests before an error, then raise."""
        count, error_count, first_error = 0, 0, None
        try:
            for count, (number, row) in enumerate(rows, 1):
                try:
                    parse_row(row)
                except _NoKeyError as error:
                    if self._is_strict:
                        raise TraceError(f"{unit} {number}: {error}") from None
                    self.skipped[_NO_KEY] += 1
                    self._first_errors.setdefault(_NO_KEY, f"{unit} {number}: {error}")
                except RowParseError as error:
                    first_error = first_error or f"{unit} {number}: {error}"
                    if self._is_strict or not is_log:
                        raise TraceError(first_error) from None
                    if (error_count := error_count + 1) >= max(
                        _ABORT_ERROR_COUNT, count - error_count
                    ):
                        break
                except TraceError as error:
                    raise TraceError(f"{unit} {number}: {error}") from None
                if len(self._keys) >= self.remaining_requests:
                    break
                if len(self._operations or self._keys) >= _BATCH_SIZE:
                    yield self._flush_batch()
        except TraceError:
            yield self._flush_batch()
            raise
        if error_count > MAX_UNREADABLE_FRACTION * count and (
            error_count > _TOLERATED_ERROR_COUNT or 2 * error_count > count
        ):
            raise TraceError(f"{first_error}; {error_count:,} of {count:,} rows cannot be read")
        self.skipped[_UNREADABLE] += error_count
        if first_error:
            self._first_errors.setdefault(_UNREADABLE, first_error)
        yield self._flush_batch()

    def _flush_batch(self) -> RequestBatch:
        sizes = None if self.columns.size is None else self._sizes
        batch = RequestBatch(self._keys, sizes, None, self._operations)
        self._keys, self._sizes = [], []
        self._operations = None if self._operations is None else []
        return batch

    def process_row(
        self,
        key: Hashable,
        method: Any = "GET",
        status: Any = None,
        size: Any = None,
        time: Any = None,
        op: Any = None,
        ttl: Any = None,
    ) -> None:
        """Add the request or operation of one row, or count the row as skipped."""
        if method != "GET" and method != "HEAD":
            line, (method, url) = method, field_parsers.parse_method_and_url(method)
            if method not in HTTP_READS:
                self.skipped[_OTHER_METHOD if method else NO_REQUEST] += 1
                return
            if url and key == line:  # HEAD and GET share an entry.
                key = line.replace(method, "GET", 1)
        if key is None or key == "":
            raise _NoKeyError("the key is empty" if key == "" else "the key is missing or null")
        if self._has_only_keys:
            self._keys.append(key)
            return
        if self.has_times:
            self.clock.advance_to(self.clock.parse_time(time))
        if method == "HEAD" or (
            status and status != "200" and field_parsers.is_not_modified(status)
        ):
            size = _NO_BODY
        if self._has_operations:
            self._process_operation(key, size, op, ttl)
            return
        if self._has_sizes:
            self._sizes.append(self._resolve_size(key, size))
        self._keys.append(key)

    def _process_operation(self, key: Hashable, size: Any, op: Any, ttl: Any) -> None:
        action, name = OperationType.READ, ""
        if self.columns.op is not None:
            if field_parsers.is_non_cache_method(op):
                self.key_description = self.key_description or "the key column"
                self.skipped[_OTHER_METHOD] += 1
                return
            action, name = field_parsers.parse_operation(op)
        row_ttl = math.inf if self.columns.ttl is None else field_parsers.parse_ttl(ttl)
        has_size = self._has_sizes and action is not OperationType.DELETE
        size = self._resolve_size(key, _NO_BODY if name == "head" else size) if has_size else 1
        entry_ttl = None if name in field_parsers.AMENDMENTS else row_ttl
        self.add_operation(
            Operation(action, key, entry_ttl, field_parsers.CONDITIONS.get(name, ""), size)
        )

    def _resolve_size(self, key: Hashable, value: Any) -> float:
        if value is _NO_BODY or (size := field_parsers.parse_size(value)) is None:
            last_size = self.get_last_size(key)
            self._unknown_size_count += last_size is None and value is not _NO_BODY
            return last_size or 0
        self._last_sizes[hash(key)] = size
        return size

    def get_last_size(self, key: Hashable) -> float | None:
        return self._last_sizes.get(hash(key))

    def add_operation(self, operation: Operation) -> None:
        is_read = operation.action is OperationType.READ
        if self._operations is None and not (is_read and operation.ttl == math.inf):
            sizes = self._sizes or [1] * len(self._keys)
            earlier = zip(self._keys, sizes, strict=True)
            self._operations = [
                Operation(OperationType.READ, key, size=size) for key, size in earlier
            ]
        if self._operations is not None:
            self._operations.append(operation._replace(time=self.clock.now))
        if is_read:
            self._keys.append(operation.key)
            if self.columns.size is not None:
                self._sizes.append(operation.size)

    def report_warnings(self) -> None:
        """Emit the warnings that depend on the whole trace."""
        if self._has_sizes and not self._last_sizes:
            self.warn("no row gives a size, so each counts as 0: check --size-column")
            self.is_format_uncertain = True
        elif self._unknown_size_count:
            self.warn(f"rows with no size, counted as 0: {self._unknown_size_count:,}")
        if self.clock.out_of_order_count > _MAX_OUT_OF_ORDER_FRACTION * self.clock.row_count:
            self.warn(
                f"{self.clock.out_of_order_count / self.clock.row_count:.0%} of the rows are out "
                "of order, and were replayed in file order. Sort them by time first (for column 1: "
                "sort -t, -k1,1, with -n for numbers), and list joined files oldest first"
            )

    @property
    def has_lost_rows(self) -> bool:
        """Whether rows were skipped that may have been meant as requests."""
        return bool(self._first_errors or self.skipped[TOTALS_OR_UNITS])

    def format_summary(self) -> str:
        reasons = [
            f"{count:,} {reason}"
            + (
                f" (the first is {self._first_errors[reason]})"
                if reason in self._first_errors
                else ""
            )
            for reason, count in self.skipped.most_common()
            if count
        ]
        total = self.skipped.total()
        skipped = f"skipped {total:,} row{'' if total == 1 else 's'}"
        key = f"the key is {self.key_description}; " if self.key_description else ""
        return f"{key}{skipped}{': ' * bool(reasons)}{', '.join(reasons)}"
