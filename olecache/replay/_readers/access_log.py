"""Reads web server access logs: any line that contains an HTTP request line is a row.

The Common Log Format, `[time] "request" status bytes`, is tried first. Its quotes delimit even a
request with spaces or without a protocol. Apache escapes a quote with a backslash, nginx as \\x22,
and old servers not at all.
"""

from __future__ import annotations

import contextlib
import ipaddress
import re
from collections.abc import Iterable, Iterator

from olecache.replay._batch import RequestBatch, TraceError, format_excerpt
from olecache.replay._readers.decoding import LineBlock, iter_numbered_lines, strip_ansi_codes
from olecache.replay._readers.field_parsers import HTTP_METHODS, RowParseError
from olecache.replay._readers.row_processor import NO_REQUEST, RowProcessor

KEYS = {"url": "the URL", "path": "the URL without its query", "client": "the client"}
SIZES = ("bytes", "size")

_END = r'" +(\d{3}) +([0-9]{1,19}|-)(?!\S)'
_ESCAPED = re.compile(r'([^"\\]*(?:\\.[^"\\]*)*)' + _END)
_UNESCAPED = re.compile("(.*?)" + _END)
_REQUEST_PREFIX = '] "'

_METHOD = f"(?:{'|'.join(sorted(HTTP_METHODS))})"
#: Has the same groups as `_ESCAPED`. It also matches inside a JSON string, which escapes it again.
_REQUEST_LINE = re.compile(
    rf'\b({_METHOD} \S+ HTTP)\\?/[0-9][.0-9]*(?:\\?" +(\d{{3}}) +([0-9]{{1,19}})\b)?'
)
_REQUEST_START = re.compile(rf'\] "{_METHOD} ')
_HOST = re.compile(r"[\w.-]+:[0-9]+|(?:[\w-]+\.)+[A-Za-z]+|localhost")
_ADDRESS_CANDIDATE = re.compile(r"[0-9a-fA-F:.]*[:.][0-9a-fA-F]+")
_IPV4 = re.compile(r"\b[0-9]{1,3}(?:\.[0-9]{1,3}){3}\b")
#: Load balancers append a port to every address, which is ambiguous for IPv6.
_LOAD_BALANCER = re.compile(r"^(?:(?:https?|h2|grpcs|wss?) )?\d{4}-\S+Z \S+ \S+ \S+ [-\d]|haproxy")
_NGINX_ERROR = re.compile(r"\[[a-z]+\] \d+#\d+: ")
#: Formats in which the size does not follow the request and its status. The groups are the status
#: and the bytes sent. In order: Envoy and Istio, S3, AWS load balancers, HAProxy.
_VENDOR_FORMATS = (
    re.compile(r'^\[\d{4}-\S+\] "[^"]*" (\d+) [-A-Z,]+ (?:\S+ \S+ )?(?:"[^"]*" )?\d+ (\d+) \d+ '),
    re.compile(r' (?:REST|WEBSITE)\.[A-Z]+\.\S+ \S+ "[^"]*" (\d+) \S+ (\d+|-)(?!\S)'),
    re.compile(r'(?: (?:-1|\d+\.\d+)){3} (\d{3}|-) (?:\d{3}|-) \d+ (\d+) \\?"'),
    re.compile(r" -?\d+(?:/[-+]?\d+){4} (\d{3}|-1) \+?(\d+) "),
)
_TIME = re.compile(
    r"\d\d\\?/[A-Z][a-z]{2}\\?/\d{4}[: ]\d\d:\d\d:\d\d(?:\.\d+)?(?: [-+]\d{4})?"
    r"|\d{4}[-/]\d\d[-/]\d\d[T ]\d\d:\d\d:\d\d(?:[.,]\d+)?(?:Z| ?[-+]\d\d:?\d\d)?"
)
#: The client, identity and user that precede the time in the Common Log Format.
_COMMON_PREFIX_FIELDS = 3


def _match_common_format(line: str, *patterns: re.Pattern[str]) -> re.Match[str] | None:
    end = line.find(_REQUEST_PREFIX)
    if 0 <= line.find("[") < end and "\0" not in line:
        for pattern in patterns:
            if match := pattern.match(line, end + len(_REQUEST_PREFIX)):
                return match
    return None


def is_row(line: str) -> bool:
    """Return whether `line` is in the Common Log Format."""
    return _match_common_format(line, _ESCAPED) is not None


def has_request_line(line: str) -> bool:
    return " HTTP" in line and _REQUEST_LINE.search(line) is not None


def _split_prefix(line: str) -> list[str]:
    return line[: max(line.find(" ["), 0)].split()


def _parse_host(line: str) -> str:
    """Return the virtual host that precedes the client, or an empty string."""
    first, _, rest = line.partition(" ")
    if rest.startswith("- ") or not _HOST.fullmatch(first):
        return ""
    return first if len(_split_prefix(line)) > _COMMON_PREFIX_FIELDS else ""


def _parse_client(line: str, request_start: int) -> str:
    words = _split_prefix(line)
    if _parse_host(line):
        return words[1].rstrip(",")
    if len(words) == _COMMON_PREFIX_FIELDS and not line.startswith("{") and words[1] == "-":
        return words[0]
    for text in _ADDRESS_CANDIDATE.findall(line, 0, request_start):
        if address := _parse_address(text, has_port=bool(_LOAD_BALANCER.search(line))):
            return address
    if is_row(line) and words:
        return words[0]
    raise RowParseError(f"{format_excerpt(line)} names no client before its request")


def _parse_address(text: str, has_port: bool) -> str | None:
    if address := _IPV4.search(text):
        return address[0]
    without_port = text.rpartition(":")[0]
    for candidate in (without_port, text) if has_port else (text, without_port):
        with contextlib.suppress(ValueError):
            return str(ipaddress.IPv6Address(candidate))
    return None


def _extract_time(line: str, request_start: int) -> str:
    """Return the last timestamp before the request. Earlier ones belong to a log collector."""
    times: list[str] = _TIME.findall(line, 0, request_start) or _TIME.findall(line)[:1]
    if not times:
        raise RowParseError(f"{format_excerpt(line)} has no time, which --ttl needs")
    return times[-1].replace("\\", "")


def read_access_log(line_blocks: Iterable[LineBlock], rows: RowProcessor) -> Iterator[RequestBatch]:
    key_name, size_name = (
        str(candidate).lower() for candidate in (rows.columns.key or "url", rows.columns.size)
    )
    key_names, has_sizes = key_name.split(","), rows.columns.size is not None
    if (
        not KEYS.keys() >= set(key_names)
        or (has_sizes and size_name not in SIZES)
        or any((rows.columns.op, rows.columns.time, rows.columns.ttl))
    ):
        raise TraceError(
            f"an access log takes only --key-column with one of {', '.join(KEYS)}, "
            "and --size-column bytes"
        )
    rows.key_description = f"{' and '.join(KEYS[name] for name in key_names)} of each GET and HEAD"

    def get_key_part(name: str, line: str, url: str, start: int) -> str:
        if name == "client":
            return _parse_client(line, start)
        return _parse_host(line) + (url if name == "url" else url.partition("?")[0])

    def parse_line(line: str) -> None:
        if not (match := _match_common_format(line, _ESCAPED, _UNESCAPED)):
            if _NGINX_ERROR.search(line):
                rows.skipped["from the error log"] += 1
                return
            match = _REQUEST_LINE.search(line)
            if "\0" in line or (not match and _REQUEST_START.search(line)):
                raise RowParseError(
                    f"{format_excerpt(line)} is a truncated or corrupt access log line"
                )
            if not match:
                rows.skipped[NO_REQUEST] += 1
                return
        request, status, size = match.groups()
        method, _, rest = request.partition(" ")
        url, _, protocol = rest.rpartition(" ")
        url = (url if protocol.startswith("HTTP") else rest).strip()
        if not (url and method.isalpha() and method.isupper()):
            rows.skipped[NO_REQUEST] += 1
            return
        if has_sizes and size in (None, "-") and method == "GET" and status != "304":
            other = next(
                filter(None, (candidate.search(line) for candidate in _VENDOR_FORMATS)), None
            )
            status, size = other.groups() if other else (status, size)
            size = "0" if size == "-" else size  # Apache logs an empty body as "-".
            if size is None:
                raise RowParseError(
                    f"{format_excerpt(line)} has no status and size after its request"
                )
        if key_name == "url":
            key: str | tuple[str, ...] = _parse_host(line) + url
        else:
            parts = tuple(get_key_part(name, line, url, match.start()) for name in key_names)
            key = parts if len(parts) > 1 else parts[0]
        time = _extract_time(line, match.start()) if rows.needs_times else None
        rows.process_row(key, method, status, size, time)

    return rows.read_rows(iter_numbered_lines(strip_ansi_codes(line_blocks)), parse_line)
