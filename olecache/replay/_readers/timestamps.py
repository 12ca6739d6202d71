"""Parses textual timestamps, with one date format per file.

A timestamp that is not ISO 8601 is split into a date and a time of day. `strptime` is slow, so
the date, which rarely changes between rows, is parsed once and cached.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterable
from datetime import datetime, time, timedelta, timezone
from string import digits

from olecache.replay._batch import TraceError, format_excerpt

#: For dates whose separators `_parse_date` has normalized. Earlier formats win a tie.
_DATE_FORMATS = (
    *("%Y %m %d", "%Y.%m.%d", "%d %m %Y", "%m %d %Y", "%d.%m.%Y"),
    *("%d %m %y", "%m %d %y", "%d.%m.%y", "%y %m %d", "%y.%m.%d"),
    *(
        weekday + date_format
        for weekday in ("", "%a ")
        for date_format in ("%d %b %Y", "%b %d %Y", "%d %b %y", "%b %d %y")
    ),
    "%b %d",
)
#: syslog omits the year. Such dates get an arbitrary one, and wrap around at New Year.
_YEARLESS_FORMAT = "%b %d"
_DEFAULT_YEAR = 2001
_SEPARATORS_TO_SPACES = str.maketrans("-/,", "   ")
_EPOCH = datetime(1970, 1, 1)
_UTC_EPOCH = _EPOCH.replace(tzinfo=timezone.utc)
_MAX_CACHED_DATES = 4096
_ISO_HINT = "Export the times with a four-digit year first, as in 2026-01-31"


class TimestampParser:
    """Narrows down the date format of one file, and converts its timestamps to Unix time."""

    def __init__(self, previous: TimestampParser | None = None) -> None:
        """`previous` is the parser of the preceding file, whose format resolves an ambiguity."""
        self._preferred_format: str | None = (
            (previous._format or previous._preferred_format) if previous else None
        )
        self._last_date: datetime | None = previous._last_date if previous else None
        #: The formats that match every date so far, each with its earliest and latest date.
        self._candidates = dict.fromkeys(_DATE_FORMATS, (datetime.max, datetime.min))
        self._format: str | None = None
        self._last_text = ""
        self._midnights: dict[str, float] = {}

    def infer_format(self, sample: Iterable[str]) -> None:
        """Rule out the date formats that contradict the timestamps in `sample`."""
        for date_text in dict.fromkeys(_split_timestamp(text)[0] for text in sample):
            with contextlib.suppress(ValueError):
                self._narrow_candidates(date_text)

    def parse_timestamp(self, text: str) -> float:
        """Return seconds since 1970. A timestamp without an offset is taken as UTC.

        Raises:
            TraceError: The order of day, month and year is ambiguous.
            ValueError: `text` is not a timestamp in the file's format.
        """
        if text[4:5] == "-":
            try:
                moment = datetime.fromisoformat(text)
            except ValueError:
                pass
            else:
                return (moment - (_UTC_EPOCH if moment.tzinfo else _EPOCH)).total_seconds()
        date_text, time_text = _split_timestamp(text)
        if (midnight := self._midnights.get(date_text)) is None:
            if len(self._midnights) >= _MAX_CACHED_DATES or self._format == _YEARLESS_FORMAT:
                self._midnights.clear()
            midnight = (self._resolve_date(date_text) - _EPOCH).total_seconds()
            self._midnights[date_text] = midnight
        return midnight + _parse_time_of_day(time_text) if time_text else midnight

    def _narrow_candidates(self, text: str) -> dict[str, datetime]:
        """Keep the candidates that match `text`, and return the date under each of them."""
        dates = {}
        for date_format in self._candidates:
            with contextlib.suppress(ValueError):
                dates[date_format] = _parse_date(text, date_format)
        if not dates:
            raise ValueError(f"no date format matches {text!r}")
        self._candidates = {
            name: (min(earliest, dates[name]), max(latest, dates[name]))
            for name, (earliest, latest) in self._candidates.items()
            if name in dates
        }
        return dates

    def _resolve_date(self, text: str) -> datetime:
        dates = self._narrow_candidates(text)
        if self._preferred_format in dates:
            formats = [self._preferred_format]
        else:
            # 13/03/26 is also 2013-03-26. In the wrong order, consecutive days are years apart.
            spans = {name: end - start for name, (start, end) in self._candidates.items()}
            is_year_first = min(spans, key=spans.__getitem__).startswith("%y")
            formats = [name for name in dates if name.startswith("%y") == is_year_first]
        date = dates[formats[0]]
        if any(dates[name] != date for name in formats):
            raise TraceError(
                f"the day and the month of {format_excerpt(text)} cannot be told apart. {_ISO_HINT}"
            )
        if self._format and _parse_date(self._last_text, self._format) != _parse_date(
            self._last_text, formats[0]
        ):
            raise TraceError(
                f"the day and the year of {format_excerpt(text)} cannot be told apart. {_ISO_HINT}"
            )
        if formats[0] == _YEARLESS_FORMAT and self._last_date:
            years = round((self._last_date - date) / timedelta(days=365))
            date = date.replace(year=date.year + years)
        self._format, self._last_text, self._last_date = formats[0], text, date
        return date


def _split_timestamp(text: str) -> tuple[str, str]:
    """Return the date, and the time of day if there is one."""
    before, colon, after = text.partition(":")
    if not colon or before[-4:].isdigit():  # In 02/Jan/2026:10:00:00, the colon follows the year.
        return before, after
    date_text = before.rstrip(digits)
    return date_text.rstrip("T ,@"), text[len(date_text) :]


def _parse_date(text: str, date_format: str) -> datetime:
    words = text.translate(_SEPARATORS_TO_SPACES).split()
    normalized = " ".join(word[:3] if word.isalpha() else word for word in words)
    if date_format == _YEARLESS_FORMAT:
        return datetime.strptime(f"{normalized} {_DEFAULT_YEAR}", f"{date_format} %Y")
    return datetime.strptime(normalized, date_format)


def _parse_time_of_day(text: str) -> float:
    """Return the seconds since midnight UTC, which the offset can make negative."""
    text = text.replace(" ", "").replace("UTC", "").replace("GMT", "").removesuffix("Z")
    if text[1:2] == ":":
        text = f"0{text}"
    try:
        return _to_seconds(time.fromisoformat(text))
    except ValueError:
        pass
    # A 12-hour clock, or a form that Python 3.10 rejects. Without its seconds, it caches well.
    minute_text, rest = text[: len("00:00")], text[len("00:00") :]
    suffix = rest.lstrip(f":.,{digits}")
    seconds = float(rest.removesuffix(suffix).removeprefix(":").replace(",", ".") or 0)
    if seconds >= 60:
        raise ValueError(f"the seconds of {text!r} are out of range")
    return _parse_minute(minute_text, suffix) + seconds


@functools.lru_cache(24 * 60)
def _parse_minute(text: str, suffix: str) -> float:
    """Parse HH:MM, whose `suffix` may have AM or PM, and an offset."""
    offset = suffix.lstrip("APMapm")
    meridiem = suffix.removesuffix(offset)
    time_format = "%I:%M%p%z" if meridiem else "%H:%M%z"
    padded_offset = (offset or "+").ljust(len("+0000"), "0")
    return _to_seconds(datetime.strptime(text + meridiem + padded_offset, time_format).timetz())


def _to_seconds(moment: time) -> float:
    seconds = 3600 * moment.hour + 60 * moment.minute + moment.second + moment.microsecond / 1e6
    offset = moment.utcoffset()
    return seconds - offset.total_seconds() if offset else seconds
