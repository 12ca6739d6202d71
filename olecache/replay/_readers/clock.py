"""The clock of a trace: converts the time field of each row, and counts out-of-order rows."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from olecache.replay._batch import TraceError, format_excerpt
from olecache.replay._readers.field_parsers import RowParseError, parse_number
from olecache.replay._readers.timestamps import TimestampParser

TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
TIME_UNITS = (*TICKS_PER_SECOND, "d")
_SECONDS_PER_DAY = 86_400
#: A number is taken for Unix time if some unit puts it between the years 1989 and 2049.
_MIN_UNIX_TIME, _MAX_UNIX_TIME = 6e8, 2.5e9
#: A row is out of order if it lags the clock by this fraction of the elapsed time. A server that
#: logs requests on completion always lags a little.
_MAX_LAG_FRACTION = 0.01
_UNIT_HINT = f"give --time-unit with one of {', '.join(TIME_UNITS)}"


class TimeOptions(NamedTuple):
    #: The unit of numeric times, from `--time-unit`.
    unit: str | None = None
    #: Whether `--ttl` was given, so that every request needs a time.
    needs_times: bool = False
    #: Whether a `--ttl` value has a unit, so that the times must be convertible to seconds.
    needs_seconds: bool = False


class Clock:
    """Monotonic: a row with an earlier time does not move it back."""

    def __init__(
        self, options: TimeOptions, has_ttl_column: bool, warn: Callable[[str], None]
    ) -> None:
        self.now = -math.inf
        self.row_count = 0
        self.out_of_order_count = 0
        #: The unit of the current file's numeric times. A format that defines it overwrites it.
        self.unit = options.unit
        self._options, self._has_ttl_column, self._warn = options, has_ttl_column, warn
        self._start = math.inf
        self._parser = TimestampParser()
        #: Consecutive rows often have the same time.
        self._last_value: Any = None
        self._last_time = 0.0

    def start_file(self) -> None:
        """Forget the unit and the date format that were inferred from the previous file."""
        self.unit, self._last_value = self._options.unit, None
        self._parser = TimestampParser(self._parser)

    def infer_format(self, sample: Iterable[Any]) -> None:
        """Infer the date format from the first values of the time column."""
        self._parser.infer_format(
            _to_text(value) for value in sample if parse_number(value) is None
        )

    def advance_to(self, time: float) -> None:
        self.row_count += 1
        if time >= self.now:
            self.now = time
            if self.row_count == 1:
                self._start = time
        elif self.now - time > _MAX_LAG_FRACTION * (self.now - self._start):
            self.out_of_order_count += 1

    def parse_time(self, value: Any) -> float:
        if value is None or value != self._last_value:
            self._last_time, self._last_value = self._convert_value(value), value
        return self._last_time

    def _convert_value(self, value: Any) -> float:
        number = parse_number(value.strip() if isinstance(value, str) else value)
        if number is not None:
            self.unit = self.unit or self._infer_unit(number)
            return to_seconds(number, self.unit)
        try:
            return self._parser.parse_timestamp(_to_text(value))
        except TraceError:
            raise
        except ValueError:
            raise RowParseError(
                f"the time {format_excerpt(str(value))} is neither a number with a decimal point, "
                "nor a date in the same format as the other rows"
            ) from None

    def _infer_unit(self, number: float) -> str:
        """Return the unit of the file's first numeric time. "s" leaves the times unscaled."""
        units = (
            unit
            for unit, ticks in TICKS_PER_SECOND.items()
            if _MIN_UNIX_TIME <= number / ticks <= _MAX_UNIX_TIME
        )
        unit = next(units, None)
        if not self._options.needs_times:
            if self._has_ttl_column and unit not in (None, "s"):
                self._warn(
                    f"the times are in {unit}, and --ttl-column is read in the same unit: "
                    f"if it is in seconds, give --time-unit {unit}"
                )
            return "s"
        if unit is None:
            cause = f"the time {number:.15g} is a number of unknown unit"
            if self._options.needs_seconds:
                raise TraceError(f"{cause}: {_UNIT_HINT}")
            self._warn(f"{cause}, so --ttl is taken in the same unit. For seconds, {_UNIT_HINT}")
        elif unit != "s":
            self._warn(f"the times are read as {unit} since 1970")
        return unit or "s"


def to_seconds(number: float, unit: str) -> float:
    if unit == "d":  # A spreadsheet's serial dates are only accurate to a millisecond.
        return round(number * _SECONDS_PER_DAY, 3)
    return number / TICKS_PER_SECOND[unit]


def _to_text(value: Any) -> str:
    return str(value).strip().strip("[]")
