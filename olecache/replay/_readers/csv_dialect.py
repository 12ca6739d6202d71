"""Infers the delimiter, header and columns of a delimited file from its first lines."""

from __future__ import annotations

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

from olecache.replay._batch import TraceError, format_excerpt


class Row(NamedTuple):
    #: The row's last line.
    line_number: int
    values: list[str]


#: In order of preference. A space comes last, because it is common inside fields.
_DELIMITERS = "\t;,| "
#: A sentinel for "no delimiter".
_ONE_COLUMN = "\n"
#: The number of rows that are searched for a title and a header.
_MAX_PREAMBLE_ROWS = 20
#: The fraction of rows that must agree on a width or a column type.
_MIN_AGREEMENT = 0.9

_NUMBER = re.compile(r"[-+]?\d[\d.,]*")
_DIGIT = re.compile(r"\d")


def split_rows(lines: Iterable[str], delimiter: str) -> Any:
    """Return a `csv.reader`. Runs of spaces count as one delimiter."""
    if delimiter == " ":
        lines = (line.strip() + "\n" for line in lines)
    delimiter = "\x1f" if delimiter == _ONE_COLUMN else delimiter
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)


def _sample_rows(lines: list[str], delimiter: str) -> Iterator[Row]:
    reader = split_rows(lines, delimiter)
    while reader.line_num < len(lines):
        with suppress(csv.Error):  # `read_csv` reports it
            values = [value.strip() for value in next(reader)]
            if any(values):
                yield Row(reader.line_num, values)


def _skip_preamble(rows: list[Row]) -> list[Row]:
    return rows[min(len(rows) // 2, _MAX_PREAMBLE_ROWS) :]


def _find_modal_width(rows: list[Row]) -> tuple[int, float]:
    """Return the most common row width below any title, and the fraction of rows that have it."""
    body = _skip_preamble(rows)
    widths = Counter(len(values) for _, values in body)
    width = max(widths, key=lambda width: (widths[width], width), default=1)
    return width, widths[width] / max(len(body), 1)


def _normalize_name(name: str) -> str:
    with suppress(UnicodeError):  # surrogate escapes: most likely Windows-1252
        if any("\udc80" <= character <= "\udcff" for character in name):
            name = name.encode("utf-8", "surrogateescape").decode("cp1252")
    return " ".join(unicodedata.normalize("NFKC", name).lstrip("#").casefold().split())


@dataclass
class CsvDialect:
    delimiter: str
    rows: list[Row]
    width: int
    #: Whether nearly all rows have `width` fields.
    is_even: bool
    #: The index in `rows` of the first data row.
    start: int = 0
    header: list[str] | None = None

    @classmethod
    def from_sample(cls, lines: list[str], names: list[str], expects_table: bool) -> CsvDialect:
        """`names` are expected in the header. `expects_table` allows ragged rows."""
        candidates = []
        for delimiter in _DELIMITERS:
            rows = list(_sample_rows(lines, delimiter))
            width, fraction = _find_modal_width(rows)
            dialect = cls(delimiter, rows, width, fraction >= _MIN_AGREEMENT)
            if width > 1 and (expects_table or not dialect.is_ragged):
                candidates.append(dialect)
        candidates.sort(key=CsvDialect._get_rank)
        candidates.append(cls(_ONE_COLUMN, list(_sample_rows(lines, _ONE_COLUMN)), 1, True))
        # The first name may be a comma-separated list of names or column numbers.
        parts = [part for name in names for part in name.split(",") if not part.strip().isdigit()]
        for dialect in candidates:
            for name in [*names[:1], *parts[:1]]:
                if dialect._find_header_with(name):
                    return dialect
        candidates[0]._find_header()
        return candidates[0]

    def _get_rank(self) -> tuple[bool, bool, bool, int]:
        """Return the sort key of a candidate dialect. The lowest is the most plausible."""
        has_key_header = "key" in map(_normalize_name, self.rows[0].values)
        return self.delimiter == " ", not self.is_even, not has_key_header, -self.width

    @property
    def is_ragged(self) -> bool:
        """Whether rows are expected to differ in width, like the lines of a log."""
        return self.delimiter == " " and not self.is_even

    def _find_header_with(self, name: str) -> bool:
        for index, (_, values) in enumerate(self.rows[:_MAX_PREAMBLE_ROWS]):
            is_title = sum(map(bool, values)) == 1 < len(self.get_nonempty_columns())
            if _normalize_name(name) in map(_normalize_name, values) and not is_title:
                self.start, self.header = index + 1, values
                return True
        return False

    def _get_body(self) -> list[list[str]]:
        return [values for _, values in _skip_preamble(self.rows) if len(values) == self.width]

    def get_nonempty_columns(self) -> list[int]:
        body = self._get_body()
        return [column for column in range(self.width) if any(values[column] for values in body)]

    def _infer_column_patterns(self) -> dict[int, Callable[[str], object]]:
        """Return a matcher for each numeric column, or else each that always contains a digit."""
        body = self._get_body()
        for test in (_NUMBER.fullmatch, _DIGIT.search):
            patterns: dict[int, Callable[[str], object]] = {
                column: test
                for column in range(self.width)
                if body
                and sum(bool(test(row[column])) for row in body) >= _MIN_AGREEMENT * len(body)
            }
            if patterns:
                return patterns
        return {}

    @property
    def has_patterns(self) -> bool:
        """Whether a header can be distinguished from the data by the column types."""
        return bool(self._infer_column_patterns())

    def _find_header(self) -> None:
        """Set `start` to the first row that matches the column types, and `header` if any."""
        patterns, filled = self._infer_column_patterns(), self.get_nonempty_columns()

        def is_data(values: list[str]) -> bool:
            if patterns:
                fits = [c < len(values) and test(values[c]) for c, test in patterns.items()]
                return all(fits) or (
                    len(values) == self.width and 2 * sum(map(bool, fits)) > len(fits)
                )
            return sum(map(bool, values)) >= min(2, len(filled))

        top = [values for _, values in self.rows[:_MAX_PREAMBLE_ROWS]]
        self.start = next((index for index, values in enumerate(top) if is_data(values)), 0)
        # Rows just below a full header are data, though their numbers may be missing.
        index = self.start - 1
        while index >= 0 and self._has_only_missing_numbers(top[index], patterns):
            index -= 1
        if index >= 0 and len(top[index]) == self.width and all(top[index]):
            self.start = index + 1
        two_above = top[self.start - 2] if self.start > 1 else []
        if len(two_above) == self.width > 1 and "key" in map(_normalize_name, two_above):
            self.start -= 1  # The row below this header holds units.
        if not patterns and top and "key" in map(_normalize_name, top[self.start]):
            self.start += 1
        if self.start and len(top[self.start - 1]) > max(filled, default=0):
            above = top[self.start - 1]
            if sum(map(bool, above)) >= min(2, len(filled)):
                self.header = above

    def _has_only_missing_numbers(
        self, values: list[str], patterns: dict[int, Callable[[str], object]]
    ) -> bool:
        return len(values) == self.width and all(
            not values[column] or test(values[column]) for column, test in patterns.items()
        )

    def find_units_line(self) -> int | None:
        """Return the line below the header, if it has words in the numeric columns."""
        if self.header is None or len(self.rows) < self.start + 3:
            return None
        number, values = self.rows[self.start]
        below = [row for _, row in self.rows[self.start + 1 :] if len(row) == len(values)]
        texts = [
            value
            for index, value in enumerate(values)
            if sum(bool(_NUMBER.fullmatch(row[index])) for row in below)
            > _MIN_AGREEMENT * len(below)
        ]
        recurs = any(
            value and row[index] == value for row in below for index, value in enumerate(values)
        )
        has_words = any(map(str.isalpha, "".join(texts))) and not _DIGIT.search("".join(values))
        return number if has_words and not recurs and self.width > 1 else None

    def find_key_columns(self, choice: str | int | None) -> list[int]:
        """Return the key's column indexes. Commas separate names, unless `choice` is one name."""
        if not isinstance(choice, str) or _normalize_name(choice) in map(
            _normalize_name, self.header or ()
        ):
            return [self.find_column(choice, "--key-column")]
        parts = map(str.strip, choice.split(","))
        return [
            self.find_column(
                int(part) if re.fullmatch("[1-9][0-9]{0,8}", part) else part, "--key-column"
            )
            for part in parts
        ]

    def find_column(self, choice: str | int | None, flag: str) -> int:
        """Return the index of column `choice`. For None, return the only plausible key column."""
        if choice is None:
            if self.header and "key" in map(_normalize_name, self.header):
                return self.find_column("key", flag)
            if len(filled := self.get_nonempty_columns()) == 1:
                return filled[0]
            raise TraceError(
                f"{self._format_location()}: cannot tell which column is the key. "
                f"Give {flag} with one of "
                f"{self._format_columns()}, --pattern for a log, "
                "or --format lines if each whole line is a key"
            )
        if isinstance(choice, int):
            widest = max((len(values) for _, values in self.rows), default=0)
            found = [choice - 1] if choice <= (widest if self.is_ragged else self.width) else []
        else:
            header = list(enumerate(self.header or ()))
            found = [index for index, name in header if name == choice]
            found = found or [
                index for index, name in header if _normalize_name(name) == _normalize_name(choice)
            ]
        if len(found) == 1:
            return found[0]
        cause = "names more than one column, so give a number" if found else "is not a column"
        raise TraceError(
            f"{self._format_location()}: {flag} {choice!r} {cause}. "
            f"The columns are {self._format_columns()}"
        )

    def _format_location(self) -> str:
        index = self.start - 1 if self.header else self.start
        return f"line {self.rows[index].line_number if self.rows else 1}"

    def _format_columns(self) -> str:
        values = self.header or (self.rows[self.start].values if self.rows else [])
        shown = [
            f"{number} ({format_excerpt(value)})" for number, value in enumerate(values[:30], 1)
        ]
        return ", ".join(shown + ["..."] * (len(values) > len(shown)))
