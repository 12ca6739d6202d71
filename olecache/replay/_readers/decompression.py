"""Reads a file or standard input as blocks of decompressed bytes."""

from __future__ import annotations

import io
import re
import shutil
import sys
import tempfile
import zlib
from collections.abc import Callable, Generator, Iterator
from contextlib import AbstractContextManager, ExitStack, nullcontext
from typing import IO, TYPE_CHECKING, Any

from olecache.replay._batch import TraceError, format_excerpt
from olecache.replay._compression import detect_compression, open_compressed

if TYPE_CHECKING:
    from zipfile import ZipFile, ZipInfo

#: Small enough that the objects parsed from one block stay in the processor's cache.
BLOCK_SIZE = 2**15

#: The second is that of an empty archive.
_ZIP_MAGIC_NUMBERS = (b"PK\x03\x04", b"PK\x05\x06")
#: `zipfile` does not bound the output of one read of bzip2 or LZMA data. No log shrinks this much.
_MAX_COMPRESSION_RATIO = 1000


class _PrefixedStream(io.RawIOBase):
    """Yields `head` and then the rest of `file`, and reports the byte counts to `on_read`."""

    def __init__(self, head: bytes, file: IO[bytes], on_read: Callable[[int], object]) -> None:
        self._head = head
        self._file = file
        self._on_read = on_read

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data, self._head = self._head[: len(buffer)], self._head[len(buffer) :]
        data = data or self._file.read(len(buffer))
        buffer[: len(data)] = data
        self._on_read(len(data))
        return len(data)


def read_blocks(path: str, on_read: Callable[[int], object]) -> Generator[bytes]:
    """Yield the decompressed contents. The magic number determines the format, not the name."""
    byte_count = 0
    try:
        with _open_input(path) as file:
            head = file.read(16)
            stream = io.BufferedReader(_PrefixedStream(head, file, on_read))
            is_zip = head.startswith(_ZIP_MAGIC_NUMBERS)
            for block in (
                _iter_unzipped(file, stream) if is_zip else _iter_decompressed(head, stream)
            ):
                byte_count += len(block)
                yield block
    except EOFError:
        raise TraceError(f"after {byte_count} bytes: the compressed file is truncated") from None
    except (OSError, zlib.error) as error:
        if isinstance(error, OSError) and error.strerror:
            raise TraceError(f"cannot be read: {error.strerror}") from error
        raise TraceError(
            f"after {byte_count} bytes: the compressed file is damaged ({error})"
        ) from None


def _open_input(path: str) -> AbstractContextManager[IO[bytes]]:
    return nullcontext(sys.stdin.buffer) if path == "-" else open(path, "rb")


def _iter_decompressed(head: bytes, stream: Any) -> Iterator[bytes]:
    if head.startswith(_ZIP_MAGIC_NUMBERS):
        raise TraceError("byte 0: this is a zip archive within another; extract it")
    if (suffix := detect_compression(head)) is None:
        yield from _iter_blocks(stream)
        return
    decompressed, corruption_error = open_compressed(stream, suffix)
    try:
        yield from _iter_blocks(decompressed)
    except corruption_error as error:
        raise OSError(str(error)) from None


def _iter_unzipped(file: IO[bytes], stream: IO[bytes]) -> Iterator[bytes]:
    """Yield the only member. A pipe is first copied to disk, to reach the central directory."""
    import zipfile

    with ExitStack() as stack:
        if not file.seekable():
            file = stack.enter_context(tempfile.TemporaryFile())
            shutil.copyfileobj(stream, file)
        try:
            archive = stack.enter_context(zipfile.ZipFile(file))
            member = _get_only_member(archive)
            if member.compress_type > zipfile.ZIP_DEFLATED and (
                member.file_size > _MAX_COMPRESSION_RATIO * member.compress_size
            ):
                raise TraceError("byte 0: this zip could take too much memory; extract it")
            inner: Any = stack.enter_context(archive.open(member))
            yield from _iter_decompressed(inner.peek(16)[:16], inner)
        except zipfile.BadZipFile as error:
            raise OSError(f"truncated or corrupt zip: {error}") from None
        except RuntimeError as error:  # encrypted, or an unsupported compression method
            raise TraceError(f"byte 0: this zip cannot be read, so extract it ({error})") from None


def _get_only_member(archive: ZipFile) -> ZipInfo:
    """Return the only file, ignoring directories and the hidden files that macOS adds."""
    members = [
        member
        for member in archive.infolist()
        if not member.is_dir() and not re.search(r"(?:^|/)(?:__MACOSX/|\.[^/]*$)", member.filename)
    ]
    names = [member.filename for member in members]
    if "[Content_Types].xml" in names or "mimetype" in names:
        raise TraceError("byte 0: this zip archive is a workbook; save it as CSV")
    if len(members) != 1:
        shown = ", ".join([*map(format_excerpt, names[:20]), *["..."][: len(names) > 20]]) or "none"
        raise TraceError(f"byte 0: a zip archive has to hold one file, and this holds {shown}")
    return members[0]


def _iter_blocks(stream: Any) -> Iterator[bytes]:
    """Yield full blocks, and any data before a truncation, since a limit may stop there."""
    block = b""
    with stream:
        try:
            while piece := stream.read1(BLOCK_SIZE - len(block)):
                if len(block := block + piece) == BLOCK_SIZE:
                    yield block
                    block = b""
        except EOFError:
            yield from filter(None, [block])
            raise
    yield from filter(None, [block])
