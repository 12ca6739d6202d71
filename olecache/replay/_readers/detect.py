"""Detects a trace's format from its first bytes, or names the flag that resolves an ambiguity."""

from __future__ import annotations

import re
from collections.abc import Iterable
from itertools import pairwise

from olecache.replay._batch import TraceError, format_excerpt
from olecache.replay._readers import access_log, json_lines, parquet, redis_monitor, w3c
from olecache.replay._readers.csv_dialect import CsvDialect
from olecache.replay._readers.decoding import JSON_LINES_HINT
from olecache.replay._readers.fixed_formats import CHECKPOINT, ORACLE_RECORD, parse_arc_row
from olecache.replay._readers.recording_format import MAGIC
from olecache.replay._readers.row_processor import ColumnOptions

_NO_NEXT_ACCESS = (-1, 2**63 - 1)
#: An upper bound on a plausible "next access" index.
_MAX_REQUESTS = 2**40

_MAX_LINES_PER_REQUEST = 200
#: A time of day, a date, seconds since 1970, an address or a log level.
_LOG_TOKEN = re.compile(
    r"\d:\d\d:\d\d|\d{4}[-/]\d\d[-/]\d\d|\b1\d{9}|\d\.\d+\.\d+\.\d"
    r"|\b(?:INFO|DEBUG|WARN|ERROR|GET)\b"
)
_JSON_DOCUMENT = re.compile(r'\[\s*\{\s*"|\{\n"|\[\n\[')
_CONTROL_RUN = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]+")
_LOGS = {
    "jsonl": json_lines.is_row,
    "redis-monitor": redis_monitor.is_row,
    "access-log": access_log.is_row,
}


def is_text_file(head: bytes, encoding: str) -> bool:
    """Return whether `head` is text, as opposed to one of the binary formats."""
    text = head.decode(encoding, "replace")
    rest, run_count = _CONTROL_RUN.subn("", text)
    has_newline = "\n" in rest or "\r" in rest
    if encoding.endswith(("-le", "-be")):  # Without a BOM, binary integers decode too.
        return has_newline and not run_count and 2 * sum(map(str.isascii, text)) > len(text)
    # Corruption comes in a few runs, whose lines the readers report.
    has_lines = has_newline and len(rest.split()) > 1 and len(rest) > 4 * run_count
    return encoding != "utf-8" or run_count <= len(rest) // 1000 + has_lines


def reject_json_table(lines: list[str]) -> None:
    """Raise if the file is one line with a whole table, which would count as one request."""
    content = [line for line in map(str.strip, lines) if line]
    if len(content) == 1 and json_lines.is_whole_table(content[0]):
        raise TraceError(f"line 1: this is a whole table in one JSON value. {JSON_LINES_HINT}")


def is_parquet(head: bytes, is_text: bool) -> bool:
    return head.startswith(parquet.MAGIC + (b"\x15" if is_text else b""))


def detect_log_format(
    lines: list[str], further_lines: Iterable[str], columns: ColumnOptions
) -> str | None:
    """Return the log format, or None. A few matching rows suffice, to tolerate corrupt ones."""
    content = [line for line in map(str.strip, lines) if line]
    if _JSON_DOCUMENT.match("\n".join(content[:3])):
        raise TraceError(
            "line 1: this seems to be one JSON document. Write a record on each line, "
            "as jq -c '.[]' does, or give --format lines if each whole line is a key"
        )
    if any(map(w3c.is_fields_header, content)):
        return "w3c"
    for trace_format, is_row in _LOGS.items():
        count = sum(map(is_row, content))
        if count and (5 * count >= len(content) or (count > 1 and is_row(content[0]))):
            is_wrapper = trace_format == "jsonl" and not json_lines.has_columns(lines, columns)
            return (
                "access-log"
                if is_wrapper and _has_requests(further_lines, columns)
                else trace_format
            )
    is_table = content and _has_column_name(content[0], str(columns.key or "key").split(",")[0])
    return "access-log" if not is_table and _has_requests(further_lines, columns) else None


def _has_requests(lines: Iterable[str], columns: ColumnOptions) -> bool:
    """Return whether `lines` contain HTTP request lines, among any other output."""
    if not access_log.KEYS.keys() >= set(str(columns.key or "url").lower().split(",")):
        return False
    found = list(map(access_log.has_request_line, lines))
    return any(found) and _MAX_LINES_PER_REQUEST * sum(found) >= len(found)


def _has_column_name(line: str, name: str) -> bool:
    values = [value.strip(' "') for value in re.split("[,;|\t]", line.casefold())]
    return name.casefold() in values


def is_probably_log(lines: list[str]) -> bool:
    """Return whether most lines are sentences, or contain a time or an address."""
    content = [line for line in map(str.strip, lines) if line]
    count = sum(
        len(words := line.split(maxsplit=4)) > 3
        or (len(words) > 1 and bool(_LOG_TOKEN.search(line)))
        for line in content
    )
    return 2 * count > len(content)


def detect_binary_format(head: bytes) -> str:
    records = list(ORACLE_RECORD.iter_unpack(head[: len(head) - len(head) % ORACLE_RECORD.size]))
    if _is_oracle_general(records):
        return "oracle-general"
    raise TraceError(
        "byte 0: the file is binary, and its format cannot be detected. "
        "Give --format with one of int32be, int64be, oracle-general"
    )


def _is_oracle_general(records: list[tuple[int, int, int, int]]) -> bool:
    """Return whether each record's next access is later and, if in `records`, has the same key."""
    keys = [key for _, key, _, _ in records]
    for index, (_, key, _, next_access) in enumerate(records):
        if next_access in _NO_NEXT_ACCESS:
            continue
        if not index < next_access < _MAX_REQUESTS:
            return False
        # Some writers count requests from 0, and some from 1.
        if next_access < len(keys) and key not in keys[next_access - 1 : next_access + 1]:
            return False
    return len(records) > 1 and 2 * sum(size > 0 for _, _, size, _ in records) > len(records)


def detect_text_format(lines: list[str], name: str) -> str:
    content = [line for line in map(str.strip, lines) if line]
    if content and content[0].startswith(MAGIC):
        return "recording"
    suffixes = name.lower().split(".")[1:]
    rows = [row for row in map(parse_arc_row, content) if row]
    if rows and {"lis", "arc"} & set(suffixes):
        return "arc"
    # Tolerate a few invalid rows here, so that the reader reports them.
    if rows and parse_arc_row(content[0]) and 2 * len(rows) > len(content):
        numbers = [row.number for row in rows]
        steps = sum(after == before + 1 for before, after in pairwise(numbers))
        if 2 * steps >= len(rows) or not any(row.ignored or row.number for row in rows):
            return "arc"
        raise TraceError(
            "line 1: rows of 4 numbers could be arc or csv. Give --format arc, or --key-column "
            "with one of 1, 2, 3, 4"
        )

    keys = ["\n" if line.strip() == CHECKPOINT else line for line in lines]
    dialect = CsvDialect.from_sample(keys, [], expects_table=False)
    if dialect.width > 1 or (dialect.header and dialect.header[0].casefold() == "key"):
        return "csv"
    # In a numeric file, or one named .csv, a leading word may be a header.
    if dialect.start and (dialect.rows[dialect.start].values[0].isdigit() or "csv" in suffixes):
        number, [text, *_] = dialect.rows[dialect.start - 1]
        raise TraceError(
            f"line {number}: {format_excerpt(text)} may be a header, a title or a key. "
            "Give --key-column 1 to skip it, or --format lines to count it"
        )
    return "csv" if "csv" in suffixes else "lines"
