"""The layout of a blob: a payload's stream, and then its out-of-band buffers, each aligned.

The entry holds a *descriptor* with their sizes and digests, which its own checksum or signature
covers. So an entry is verified without its blob, and the blob is verified while it is read.
"""

from __future__ import annotations

import hashlib
import io
import json
import mmap
import os
import zlib
from collections.abc import Iterable, Sequence
from typing import Any

from olecache._support import pickles
from olecache._support.buffers import allocate_buffer
from olecache._support.pickles import SplitPickle
from olecache.shared._backend import Backend

_ALIGNMENT = 64
#: A block is hashed while it is still in the processor's cache.
_BLOCK_SIZE = 2**18


class MissingBlobError(Exception):
    """The entry was evicted or replaced while it was being read."""


class _Crc32:
    """Has the methods of a `hashlib` hash."""

    value = 0

    def update(self, data: Any) -> None:
        self.value = zlib.crc32(data, self.value)

    def hexdigest(self) -> str:
        return f"{self.value:08x}"


def _create_hash(is_signed: bool) -> Any:
    return hashlib.sha256() if is_signed else _Crc32()


def _compute_digest(pieces: Iterable[Any], is_signed: bool) -> str:
    digest = _create_hash(is_signed)
    for piece in pieces:
        digest.update(piece)
    return str(digest.hexdigest())


def build_blob_layout(
    payload: SplitPickle, *, is_signed: bool
) -> tuple[bytes, list[bytes | memoryview]]:
    """Return the descriptor, and the pieces to write in order."""
    pieces = list(payload.stream)
    offset = stream_size = sum(map(len, pieces))
    extents = []
    for buffer in payload.buffers:
        padding = -offset % _ALIGNMENT
        pieces += bytes(padding), buffer
        extents.append((offset + padding, len(buffer)))
        offset += padding + len(buffer)
    digests = [_compute_digest(part, is_signed) for part in (payload.stream, payload.buffers)]
    descriptor = [offset, stream_size, extents, *digests, payload.is_raw_bytes]
    return json.dumps(descriptor, separators=(",", ":")).encode(), pieces


def open_blob(backend: Backend, name: str | None) -> io.BufferedReader:
    if not name or (file := backend.open_blob(name)) is None:
        raise MissingBlobError(name)
    return io.BufferedReader(file)


class BlobPayload:
    """A payload that has not been read yet. Reading it raises unless it is intact."""

    def __init__(self, backend: Backend, name: str | None, descriptor: bytes, is_signed: bool):
        self._backend, self._name, self._is_signed = backend, name, is_signed
        fields = json.loads(descriptor)
        self.size, self._stream_size, self._extents = fields[:3]
        self._stream_digest, self._buffers_digest, self._is_raw_bytes = fields[3:]

    def _open_file(self) -> io.BufferedReader:
        file = open_blob(self._backend, self._name)
        if (size := os.fstat(file.fileno()).st_size) != self.size:
            file.close()
            raise ValueError(f"blob {self._name} has {size:,} bytes, expected {self.size:,}")
        return file

    def _check_digest(self, digest: str, expected: str) -> None:
        if digest != expected:
            raise ValueError(f"checksum mismatch for blob {self._name}")

    def _read_extents(
        self, file: io.BufferedReader, extents: Sequence[tuple[int, int]], expected_digest: str
    ) -> list[Any]:
        digest, buffers = _create_hash(self._is_signed), []
        for offset, size in extents:
            buffers.append(buffer := allocate_buffer(size))
            file.seek(offset)
            view = memoryview(buffer)
            for start in range(0, size, _BLOCK_SIZE):
                file.readinto(block := view[start : start + _BLOCK_SIZE])
                digest.update(block)
        self._check_digest(digest.hexdigest(), expected_digest)
        return buffers

    def read_bytes(self) -> bytes:
        """Return a payload that has no out-of-band buffers."""
        with self._open_file() as file:
            data = file.read(self._stream_size)
        self._check_digest(_compute_digest([data], self._is_signed), self._stream_digest)
        return data

    def load_pickle(
        self, script: pickles.ScriptModule | None = None, *, is_mapped: bool = False
    ) -> Any:
        """With `is_mapped`, map the buffers copy-on-write, and do not verify them."""
        if self._is_raw_bytes:
            return self.read_bytes()
        with self._open_file() as file:
            [stream] = self._read_extents(file, [(0, self._stream_size)], self._stream_digest)
            if is_mapped and self._extents:
                view = memoryview(mmap.mmap(file.fileno(), self.size, access=mmap.ACCESS_COPY))
                buffers = [view[offset : offset + size] for offset, size in self._extents]
            else:
                buffers = self._read_extents(file, self._extents, self._buffers_digest)
        return pickles.loads(stream, script, buffers, discards_data=True)
