"""Decodes blocks of bytes to numbered lines."""

from __future__ import annotations

import io
import json
import re
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import Any, NamedTuple

from olecache.replay._batch import TraceError
from olecache.replay._readers.decompression import BLOCK_SIZE

#: In characters. URLs and queries are far shorter, so a longer line indicates another format.
MAX_LINE_LENGTH = 2**20
#: The most characters that `shorten` may drop from one line.
MAX_SKIPPED_CHARACTERS = 2**28
JSON_LINES_HINT = "Write a record on each line, as to_json(orient='records', lines=True) does"

_COLOUR = re.compile(r"(?:\x1b|\\u001[bB]|#033)\[[0-9;]*m")


class LineBlock(NamedTuple):
    #: The number of its first line, counted from 1.
    number: int
    #: Whole lines, each ending in "\n".
    text: str

    def iter_stripped_lines(self) -> Iterator[tuple[int, str]]:
        """Yield each line that is not blank, stripped, with its number."""
        lines = enumerate(map(str.strip, self.text.split("\n")), self.number)
        return ((number, line) for number, line in lines if line)


class _BlockStream(io.RawIOBase):
    """A stream over an iterator of blocks. It reports an error as the end of the file.

    `TextIOWrapper.read` would discard the text before the error, which `--limit` may need.
    """

    def __init__(self, blocks: Iterable[bytes]) -> None:
        self.error: TraceError | None = None
        self._blocks, self._rest = iter(blocks), b""

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            block = self._rest or next(self._blocks, b"")
        except TraceError as error:
            self.error, block = error, b""
        data, self._rest = block[: len(buffer)], block[len(buffer) :]
        buffer[: len(data)] = data
        return len(data)


def detect_encoding(head: bytes) -> str:
    """Return the codec for a file that starts with `head`.

    A legacy code page is decoded as UTF-8 with `surrogateescape`. Keys only have to be distinct,
    so the code page need not be known.
    """
    # logrotate's copytruncate can leave a run of NULs at the start, which is not UTF-32.
    return json.detect_encoding(head.lstrip(b"\0") if head.startswith(bytes(4)) else head)


def decode_blocks(blocks: Iterable[bytes], encoding: str) -> Iterator[str]:
    """Yield the text in pieces, with universal newlines."""
    stream = _BlockStream(blocks)
    with io.TextIOWrapper(io.BufferedReader(stream), encoding, "surrogateescape") as file:
        try:
            while text := file.read(BLOCK_SIZE):
                yield text
        except UnicodeDecodeError as error:
            cause = TraceError(f"not valid {encoding} ({error.reason})")
            raise stream.error or cause from None
    if stream.error:
        raise stream.error


def read_line_blocks(
    pieces: Iterable[str], shorten: Callable[[str], str] = str
) -> Iterator[LineBlock]:
    """Regroup text into whole lines. `shorten` may drop unneeded parts of an overlong line."""
    number, rest, skipped_count = 1, "", 0
    for piece in pieces:
        if len(rest) > MAX_LINE_LENGTH // 2:
            skipped_count += len(rest) - len(rest := shorten(rest))
            if skipped_count > MAX_SKIPPED_CHARACTERS:
                raise TraceError(
                    f"line {number}: longer than {MAX_SKIPPED_CHARACTERS:,} characters"
                )
        text = rest + piece
        end = text.rfind("\n") + 1
        # Pieces are shorter than the limit, so only the line carried over can be too long.
        if (text.find("\n") if end else len(text)) > MAX_LINE_LENGTH:
            hint = f". {JSON_LINES_HINT}" if number == 1 and text.startswith(("{", "[")) else ""
            raise TraceError(f"line {number}: longer than {MAX_LINE_LENGTH:,} characters{hint}")
        rest = text[end:]
        if end:
            yield _make_line_block(number, text[:end])
            number, skipped_count = number + text.count("\n"), 0
    if rest := rest.rstrip("\x1a"):  # the DOS end-of-file marker
        yield _make_line_block(number, rest + "\n")


def _make_line_block(number: int, text: str) -> LineBlock:
    # Files that were joined have a byte-order mark at the start of each part.
    return LineBlock(number, text.replace("\ufeff", ""))


def strip_ansi_codes(line_blocks: Iterable[LineBlock]) -> Iterator[LineBlock]:
    """Remove ANSI colour codes, including their JSON and syslog escapes."""
    for number, text in line_blocks:
        has_codes = "\x1b" in text or "\\u001" in text or "#033" in text
        yield LineBlock(number, _COLOUR.sub("", text) if has_codes else text)


def reject_nul(line_blocks: Iterable[LineBlock]) -> Iterator[LineBlock]:
    for number, text in line_blocks:
        if "\0" in text:
            valid_text = text[: text.rfind("\n", 0, text.index("\0")) + 1]
            if valid_text:
                yield LineBlock(number, valid_text)
            line = number + valid_text.count("\n")
            raise TraceError(f"line {line}: a NUL character, so the file is binary or damaged")
        yield LineBlock(number, text)


def iter_numbered_lines(line_blocks: Iterable[LineBlock]) -> Iterator[tuple[int, str]]:
    return chain.from_iterable(line_block.iter_stripped_lines() for line_block in line_blocks)


def iter_lines(line_blocks: Iterable[LineBlock]) -> Iterator[str]:
    return (line + "\n" for line_block in line_blocks for line in line_block.text[:-1].split("\n"))
