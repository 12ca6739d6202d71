"""Parses field values: sizes, TTLs, HTTP methods and cache operations."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence
from datetime import timedelta
from decimal import Decimal
from typing import Any

from olecache.replay._batch import OperationType, format_excerpt

#: Some programs write 512 as "512.0". "1.000" is ambiguous, and does not match.
_SIZE = re.compile(r"\+?([0-9]{1,20})(?:[.,]0{1,2})?")
_WITH_EXPONENT = re.compile(r"\+?[0-9]{1,20}(?:[.,][0-9]{1,20})?[eE][-+]?[0-9]{1,2}")
_NUMBER = re.compile(r"[-+]?[0-9]{0,20}\.?[0-9]{1,20}(?:[eE][-+]?[0-9]{1,2})?")
_WITH_THOUSANDS_SEPARATORS = re.compile(
    r"([1-9][0-9]{0,2}(?:[,'_ \xa0\u202f\u2019][0-9]{3}){1,6})(?:\.0{1,2})?"
    r"|([1-9][0-9]{0,2}(?:\.[0-9]{3}){2,6})"
)
_MAX_SIZE = 10**20
_EMPTY_VALUES = (None, "", "-")
#: Common representations of a missing number.
_MISSING_NUMBERS = ("none", "null", "nan", "na", "n/a", "#n/a", "\\n", "-", "")
#: A spreadsheet may write 304 as 304.0, or as 3.04E+02.
_STATUS = re.compile(r"[1-5][0-9][0-9](?:[.,]0+)?|[1-5](?:[.,][0-9]+)?[eE]\+?0?2")
_NOT_MODIFIED = re.compile(r"\s*(?:304(?:[.,]0+)?|3[.,]040*[eE]\+?0?2)\s*")
_REQUEST_LINE = re.compile(r"([A-Z]+) (.+) HTTP/[0-9.]+")

_OPERATION_NAMES = {
    OperationType.READ: "get gets gat gats mget get_lease head read r lookup fetch",
    OperationType.WRITE: "set set_lease setex mset add replace cas put write w store insert update",
    OperationType.DELETE: "delete del d unlink remove invalidate purge",
}
HTTP_READS = frozenset({"GET", "HEAD"})
HTTP_METHODS = HTTP_READS | frozenset(
    {"POST", "PUT", "PATCH", "DELETE", "OPTIONS", "CONNECT", "TRACE", "PURGE", "PROPFIND"}
)
#: The memcached commands that keep the entry's TTL.
AMENDMENTS = ("append", "prepend", "incr", "decr")
#: The memcached commands that store only if the key is absent (NX) or present (XX).
CONDITIONS = {"add": "NX", **dict.fromkeys(("replace", "cas", "append", "prepend"), "XX")}
_OPERATION_TYPES = {
    name: action for action, names in _OPERATION_NAMES.items() for name in names.split()
}
_OPERATION_TYPES |= dict.fromkeys(AMENDMENTS, OperationType.WRITE)


class RowParseError(Exception):
    """One row is invalid. The message gives the cause."""


def _strip_value(value: Any) -> Any:
    return value.strip() if isinstance(value, str) else value


def is_empty(value: Any) -> bool:
    return _strip_value(value) in _EMPTY_VALUES


def parse_size(value: Any) -> int | None:
    """Return the size, or None if `value` represents a missing number."""
    if type(value) is str and value.isdecimal() and value.isascii() and len(value) < 20:
        return int(value)
    number = value = _strip_value(value)
    if type(value) is not int and str(value).lower() in _MISSING_NUMBERS:
        return None
    if isinstance(value, str):
        if match := _SIZE.fullmatch(value) or _WITH_THOUSANDS_SEPARATORS.fullmatch(value):
            return int("".join(filter(str.isdigit, match[1] or match[2])))
        number = _WITH_EXPONENT.fullmatch(value) and Decimal(value.replace(",", "."))
    if type(number) in (int, float, Decimal) and 0 <= number < _MAX_SIZE and number % 1 == 0:
        return int(number)
    raise RowParseError(
        f"the size {format_excerpt(str(value))} is not a whole number of zero or more: "
        "check --size-column, and export sizes without units or thousands points"
    )


def parse_number(value: Any) -> float | None:
    is_number = (
        _NUMBER.fullmatch(value) if type(value) is str else type(value) in (int, float, Decimal)
    )
    return float(value) if is_number and math.isfinite(float(value)) else None


def parse_ttl(value: Any) -> float:
    """Return the TTL. As in memcached and Twitter's traces, zero or less means no expiry."""
    value = value.total_seconds() if isinstance(value, timedelta) else _strip_value(value)
    if (number := 0 if value in _EMPTY_VALUES else parse_number(value)) is None:
        raise RowParseError(f"the TTL {format_excerpt(str(value))} is not a number")
    return number if number > 0 else math.inf


def parse_operation(value: Any) -> tuple[OperationType, str]:
    name = str(value).strip().lower()
    if name not in _OPERATION_TYPES:
        raise RowParseError(
            f"the operation {format_excerpt(str(value))} is not a known read, write or deletion, "
            "such as get, set or delete: check --op-column"
        )
    return _OPERATION_TYPES[name], name


def is_method_column(column: Sequence[Any]) -> bool:
    nonempty = [value.strip() for value in column if type(value) is str and not is_empty(value)]
    if any(map(is_non_cache_method, nonempty)):  # Then "get" is HTTP too.
        nonempty = [value.upper() for value in nonempty]
    methods = sum(value in HTTP_METHODS for value in nonempty)
    has_other_operations = any(
        c.lower() in _OPERATION_TYPES and c not in HTTP_METHODS for c in nonempty
    )
    return methods > 0 and 10 * methods >= 9 * len(nonempty) and not has_other_operations


def parse_method_and_url(value: Any) -> tuple[str, str]:
    """Split a request line. If `value` is only a method, the URL is empty."""
    if type(value) is str and value in HTTP_METHODS:
        return value, ""
    text = "" if is_empty(value) else str(value).strip()
    match = _REQUEST_LINE.fullmatch(text)
    return (match[1], match[2]) if match else (text.upper(), "")


def is_not_modified(status: Any) -> bool:
    return _NOT_MODIFIED.fullmatch(str(status)) is not None


def is_request_line_column(column: Sequence[Any]) -> bool:
    return _matches_nearly_all(column, _REQUEST_LINE)


def is_status_column(column: Sequence[Any]) -> bool:
    return _matches_nearly_all(column, _STATUS)


def _matches_nearly_all(column: Sequence[Any], pattern: re.Pattern[str]) -> bool:
    nonempty = [
        str(value).strip() for value in column if str(value).strip().lower() not in _MISSING_NUMBERS
    ]
    return 10 * sum(bool(pattern.fullmatch(value)) for value in nonempty) >= 9 * len(nonempty) > 0


def is_non_cache_method(value: Any) -> bool:
    name = str(value).strip()
    return name.upper() in HTTP_METHODS and name.lower() not in _OPERATION_TYPES


def is_operation_column(column: Iterable[Any]) -> bool:
    """Return whether the values are mostly cache operations, including a write or deletion."""
    actions = [
        _OPERATION_TYPES.get(value.strip().lower()) if type(value) is str else None
        for value in column
    ]
    changes = actions.count(OperationType.WRITE) + actions.count(OperationType.DELETE)
    return changes > 0 and 10 * actions.count(None) <= len(actions)
