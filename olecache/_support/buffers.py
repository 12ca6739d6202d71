"""Large buffers. Most of the time to fill one goes to page faults, which huge pages avoid."""

from __future__ import annotations

import contextlib
import mmap
import sys
from collections.abc import Sequence
from typing import Any

#: From this size on, huge pages save more time than a mapping of its own costs.
_MIN_MAPPING_SIZE = 2**22


def allocate_buffer(size: int) -> bytearray | mmap.mmap:
    if size < _MIN_MAPPING_SIZE:
        return bytearray(size)
    try:
        if sys.platform == "win32":
            memory = mmap.mmap(-1, size)
        else:
            memory = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE)
    except OSError as error:
        raise MemoryError(f"cannot allocate {size:,} bytes") from error
    if sys.platform == "linux":
        with contextlib.suppress(OSError):  # Not every kernel has huge pages.
            memory.madvise(mmap.MADV_HUGEPAGE)
    return memory


def discard_prefix(buffer: object, size: int) -> None:
    """Free the memory of about the first `size` bytes of a result of `allocate_buffer`."""
    if sys.platform != "win32" and isinstance(buffer, mmap.mmap):
        buffer.madvise(mmap.MADV_DONTNEED, 0, size - size % _MIN_MAPPING_SIZE)


def join_buffers(pieces: Sequence[Any]) -> bytes:
    """A large result is a `memoryview`, so treat it only as a bytes-like object."""
    if (size := sum(map(len, pieces))) < _MIN_MAPPING_SIZE:
        return b"".join(pieces)
    memory: Any = allocate_buffer(size)
    for piece in pieces:
        memory.write(piece)
    return memoryview(memory)  # type: ignore[return-value]
