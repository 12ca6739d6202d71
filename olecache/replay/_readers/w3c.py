"""Reads the W3C extended log format (IIS, CloudFront), and the similar format of Zeek.

A `#Fields` line names the columns. A later one may change them.
"""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Iterator

from olecache.replay._batch import RequestBatch, TraceError, format_excerpt
from olecache.replay._readers import access_log
from olecache.replay._readers.decoding import LineBlock, iter_numbered_lines, strip_ansi_codes
from olecache.replay._readers.field_parsers import RowParseError, parse_size
from olecache.replay._readers.row_processor import RowProcessor

_HEADERS = ("#fields:", "#fields\t")
_HEADER_LENGTH = len(_HEADERS[0])
#: A quote inside a string is doubled.
_WORD = re.compile(r'"[^"]*(?:""[^"]*)*"|\S+')
_URL_FIELDS = ("cs-uri-stem", "cs-uri", "cs-uri-path", "uri")
#: For each access log column name, the candidate fields in order of preference. The body size is
#: preferred to a size with headers, which varies between requests.
_FIELDS = {
    "url": _URL_FIELDS,
    "path": _URL_FIELDS,
    "client": ("c-ip", "id.orig_h"),
    **dict.fromkeys(access_log.SIZES, ("sc-content-len", "sc-bytes", "bytes", "response_body_len")),
}
_SITE_FIELDS = ("x-host-header", "cs-host", "cs(host)", "s-sitename", "host")
#: sc-bytes includes the headers, so a difference up to this is not a change of the body.
_MAX_HEADER_BYTES = 1024
_EMPTY = ("-", "", "(empty)")


def is_fields_header(line: str) -> bool:
    return line[:_HEADER_LENGTH].lower() in _HEADERS


def is_zeek_header(line: str) -> bool:
    return line.startswith(_HEADERS[1])


class _Reader:
    def __init__(self, rows: RowProcessor) -> None:
        self._rows, self._names = rows, list[str]()
        self._key_names = str(rows.columns.key or "url").lower().split(",")
        self._key_fields, self._time_fields = list[str](), list[str]()
        self._size_field = self._site_field = self._method_field = self._status_field = ""

    def iter_data_lines(self, line_blocks: Iterable[LineBlock]) -> Iterator[tuple[int, str]]:
        for number, line in iter_numbered_lines(strip_ansi_codes(line_blocks)):
            if line[0] != "#":
                yield number, line
            elif is_fields_header(line):
                self._read_header(line, number)

    def _read_header(self, line: str, number: int) -> None:
        columns, self._names = self._rows.columns, line[_HEADER_LENGTH:].lower().split()
        self._key_fields = [self._find_field(n, "--key-column", number) for n in self._key_names]
        self._site_field = self._find_first_field(*_SITE_FIELDS)
        self._method_field = self._find_first_field("cs-method", "method")
        self._status_field = self._find_first_field("sc-status", "status_code")
        if columns.size is not None:
            self._size_field = self._find_field(str(columns.size).lower(), "--size-column", number)
        if columns.time is not None or self._rows.needs_times:
            choice = str(columns.time or self._find_first_field("ts") or "time").lower()
            time = self._find_field(choice, "--time-column", number)
            if time == "ts" and is_zeek_header(line):
                self._rows.clock.unit = "s"
            self._time_fields = (
                ["date", time] if time == "time" and "date" in self._names else [time]
            )
        descriptions = (access_log.KEYS.get(name, f"the field {name}") for name in self._key_names)
        self._rows.key_description = " and ".join(descriptions) + " of each GET and HEAD" * bool(
            self._method_field
        )

    def _find_first_field(self, *names: str) -> str:
        return next((name for name in names if name in self._names), "")

    def _find_field(self, choice: str, flag: str, number: int) -> str:
        by_number = {str(index): name for index, name in enumerate(self._names, 1)}
        if name := self._find_first_field(*_FIELDS.get(choice, (choice,))) or by_number.get(choice):
            return name
        raise TraceError(
            f"line {number}: no field holds {choice!r}. Give {flag} with one of "
            f"{', '.join(self._names)}"
        )

    def parse_line(self, line: str) -> None:
        values = line.split("\t") if "\t" in line else line.split()
        if len(values) != len(self._names):  # Some servers quote strings, or mix tabs and spaces.
            values = _WORD.findall(line)
        if len(values) != len(self._names):
            raise RowParseError(f"{format_excerpt(line)} does not fit a #Fields: line above it")
        row = dict(zip(self._names, values, strict=True))
        if len(self._key_names) == 1:
            key: str | tuple[str, ...] = self._parse_key(
                row, self._key_names[0], self._key_fields[0]
            )
        else:
            pairs = zip(self._key_names, self._key_fields, strict=True)
            parts = tuple(self._parse_key(row, name, field) for name, field in pairs)
            key = parts if any(parts) else ""
        self._rows.process_row(
            key,
            row.get(self._method_field, "GET"),
            row.get(self._status_field),
            self._get_size(row, key) if self._size_field else None,
            " ".join(map(row.__getitem__, self._time_fields)) if self._time_fields else None,
        )

    def _get_size(self, row: dict[str, str], key: Hashable) -> str | None:
        """Return the size field. CloudFront logs a chunked response's size only in sc-bytes."""
        size = row[self._size_field]
        if size != "-" or self._size_field != "sc-content-len":
            return size
        sent, last_size = row.get("sc-bytes", "-"), self._rows.get_last_size(key)
        if last_size and abs((parse_size(sent) or 0) - last_size) <= _MAX_HEADER_BYTES:
            return None
        return sent

    def _parse_key(self, row: dict[str, str], name: str, field: str) -> str:
        if (key := row[field]) in _EMPTY:
            return ""
        if name == "path":
            key = key.partition("?")[0]
        elif name != "url":
            return key
        elif (query := row.get("cs-uri-query", "-")) not in _EMPTY:
            key = f"{key}?{query}"
        site = row.get(self._site_field, "-")
        return key if site in _EMPTY else site + key


def read_w3c(line_blocks: Iterable[LineBlock], rows: RowProcessor) -> Iterator[RequestBatch]:
    if rows.columns.op is not None or rows.columns.ttl is not None:
        raise TraceError("a W3C log takes only --key-column, --size-column and --time-column")
    reader = _Reader(rows)
    return rows.read_rows(reader.iter_data_lines(line_blocks), reader.parse_line)
