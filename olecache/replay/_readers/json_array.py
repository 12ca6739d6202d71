"""Streams a JSON array of records as JSON lines."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable, Iterator

from olecache.replay._batch import TraceError, format_excerpt
from olecache.replay._readers.decoding import MAX_LINE_LENGTH, LineBlock

_START = re.compile(r'\ufeff?\s*\[\s*\{\s*"')
_BETWEEN_RECORDS = re.compile(r"[\s,\ufeff]*")
_decode = json.JSONDecoder(parse_int=str).raw_decode


def is_json_array(head: bytes, encoding: str) -> bool:
    """Return whether `head` starts an array of objects, and not JSON lines of arrays."""
    text = head.decode(encoding, "replace")
    return bool(_START.match(text)) and "\n[" not in text.lstrip()


def read_records_as_lines(pieces: Iterable[str]) -> Iterator[LineBlock]:
    """Yield one line per record, so that line numbers are record numbers."""
    number, rest, is_in_array = 1, "", False
    for piece in pieces:
        rest += piece
        if not is_in_array:
            rest, is_in_array = rest.partition("[")[2], "[" in rest
        records, rest = _split_records(rest)
        if records:
            yield LineBlock(number, "\n".join(records) + "\n")
        number += len(records)
        if len(rest) > MAX_LINE_LENGTH:
            raise TraceError(
                f"record {number}: not valid JSON, or longer than {MAX_LINE_LENGTH:,} characters"
            )
    if rest.strip() != "]":
        cause = f"{format_excerpt(rest)} is not valid JSON" if rest else "the array is truncated"
        raise TraceError(f"record {number}: {cause}")


def _split_records(text: str) -> tuple[list[str], str]:
    """Return the complete records in `text`, each on one line, and the remaining text."""
    records, end = list[str](), 0
    while True:
        gap = _BETWEEN_RECORDS.match(text, end)
        start = gap.end() if gap else end
        try:
            _, end = _decode(text, start)
        except (ValueError, RecursionError):
            return records, text[start:]
        records.append(text[start:end].replace("\n", " "))
