"""Reads any other log with the regular expression of `--pattern`."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice

from olecache.replay._batch import RequestBatch, TraceError, format_excerpt
from olecache.replay._readers.decoding import LineBlock, iter_numbered_lines, strip_ansi_codes
from olecache.replay._readers.row_processor import RowProcessor

#: The date format is inferred from this many blocks.
_SAMPLE_BLOCKS = 2


def compile_pattern(pattern: str | re.Pattern[str]) -> re.Pattern[str]:
    if not isinstance(getattr(pattern, "pattern", pattern), str):
        raise TypeError(f"pattern must be a string, not {type(pattern).__name__}")
    try:
        compiled = re.compile(pattern)
    except (re.error, OverflowError, RecursionError) as error:
        shown = format_excerpt(str(pattern))
        raise ValueError(f"the pattern {shown} is not a regular expression: {error}") from None
    _find_key_group(compiled)
    return compiled


def _find_key_group(pattern: re.Pattern[str]) -> int:
    """Return the number of the group `key`, or else of the first that is not `size` or `time`."""
    names = pattern.groupindex
    reserved = names.get("size"), names.get("time")
    others = (number for number in range(1, pattern.groups + 1) if number not in reserved)
    if (group := names.get("key") or next(others, None)) is None:
        raise ValueError(r"the pattern needs a group for the key, as in 'GET (?P<key>\S+)'")
    return group


def _validate_options(pattern: re.Pattern[str], rows: RowProcessor) -> None:
    for flag, value in rows.columns.iter_flags():
        if value not in ("key", "size", "time") or flag != f"--{value}-column":
            raise TraceError(
                f"--pattern takes no {flag}: it uses the named groups key, size and time"
            )
        if value not in pattern.groupindex:
            raise TraceError(f"{flag} needs a group (?P<{value}>...) in --pattern")
    if rows.needs_times and "time" not in pattern.groupindex:
        raise TraceError("--ttl needs the time of each request: add (?P<time>...) to --pattern")


def read_matches(
    line_blocks: Iterable[LineBlock], pattern: re.Pattern[str], rows: RowProcessor
) -> Iterator[RequestBatch]:
    _validate_options(pattern, rows)
    key_group, size_group = _find_key_group(pattern), pattern.groupindex.get("size")
    time_group = pattern.groupindex.get("time") if rows.has_times else None
    group_name = "key" if "key" in pattern.groupindex else key_group
    rows.key_description = f"the pattern's group {group_name}"
    remaining_blocks = strip_ansi_codes(line_blocks)
    first_blocks = list(islice(remaining_blocks, _SAMPLE_BLOCKS))
    if time_group:
        matches = (pattern.search(line) for _, line in iter_numbered_lines(first_blocks))
        rows.clock.infer_format(match[time_group] for match in matches if match)

    def parse_line(line: str) -> None:
        match = pattern.search(line)
        if match and (key := (match[key_group] or "").strip()):
            size, time = size_group and match[size_group], time_group and match[time_group]
            rows.process_row(key, "GET", None, size, time)
        else:
            rows.skipped["with no match"] += 1

    return rows.read_rows(iter_numbered_lines(chain(first_blocks, remaining_blocks)), parse_line)
