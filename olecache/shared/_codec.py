"""The stored form of a value. Write access to the backend must not allow code execution.

A value is a version byte, a format tag, a checksum, optional metadata and the payload. Version 1
has no metadata, and version 2 has. Versions 3 and 4 are the same for a large payload, which is in
the entry's blob, and is replaced by its descriptor (see `_blobs`). The format tag describes the
payload:

J  plain data, as `_typed_json` writes it    B  the bytes from the user's serializer
P  a pickle, as `pickles` writes it          T  the string from the user's serializer, in UTF-8

The checksum covers the entry's id, the first two bytes, the metadata and the payload. It is their
CRC-32, or if the format tag is lowercase their HMAC-SHA256 signature. A counter's current number is
stored beside its value, which holds the initial number.
"""

from __future__ import annotations

import functools
import hmac
import struct
import zlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from olecache._support import pickles
from olecache._support.pickles import LARGE, SplitPickle
from olecache.shared import _typed_json
from olecache.shared._backend import Backend, StoredEntry
from olecache.shared._blobs import BlobPayload, build_blob_layout, open_blob

PICKLE, _JSON, _BYTES, _STRING = b"PJBT"
#: This bit makes a format tag lowercase.
_SIGNED = 0x20
#: The lengths of the three fields of `Metadata`, which follow it.
_METADATA_HEADER = struct.Struct("<BII")
#: A value of exactly the size limit is accepted, although its encoding adds a few bytes.
_MAX_OVERHEAD = 256


class UnshareableValueError(ValueError):
    """The message names the cause, and gives a hint."""


class Metadata(NamedTuple):
    """Each field is empty if the entry has no such thing."""

    code_fingerprint: bytes = b""
    #: As `EntryRef.encode_labels` writes them.
    tags: bytes = b""
    #: The memoizer's record of the result's dependencies.
    manifest: bytes = b""


NO_METADATA = Metadata()


class Codec:
    def __init__(
        self,
        secret: bytes | None,
        serializer: Any,
        fallback_secrets: Sequence[bytes] = (),
        get_signing_key: Callable[[], bytes | None] = lambda: None,
    ) -> None:
        """Values that were signed with one of `fallback_secrets` are still accepted.

        Without a `secret`, `get_signing_key` may supply one for pickles in a file that is not
        owner-only.
        """
        self._secret, self._secrets = secret, (secret, *fallback_secrets)
        self._serializer, self._get_signing_key = serializer, get_signing_key
        self.is_signed, self.has_serializer = bool(secret), serializer is not None
        self._is_plain = not secret and serializer is None

    def serialize_value(self, value: Any, backend: Backend) -> tuple[int, bytes | SplitPickle]:
        """Return the format tag and the payload. Raises `UnshareableValueError`."""
        try:
            if self._serializer is not None:
                hint = "return what the tier's serializer can write"
                if isinstance(data := self._serializer.dumps(value), str):
                    return _STRING, data.encode("utf-8", "surrogatepass")
                return _BYTES, bytes(memoryview(data))
            if not (self._secret or backend.is_owner_only):
                hint = "return plain data, or give the tier a secret= or a serializer="
                try:  # Plain data comes first, since other users can read that too.
                    return _JSON, _typed_json.dumps(value)
                except Exception:
                    if self._get_signing_key() is None:
                        raise
            hint = "return something that pickles, or give the tier a serializer="
            return PICKLE, (pickles.dump_or_split if backend.has_blobs else pickles.dumps)(value)
        except MemoryError as error:
            raise UnshareableValueError("there is not enough memory for a copy of it") from error
        except Exception as error:
            raise UnshareableValueError(f"{error}; {hint}") from error

    def deserialize_value(self, format_tag: int, payload: bytes | BlobPayload) -> Any:
        if isinstance(payload, BlobPayload):
            if format_tag == PICKLE and self._serializer is None:
                return payload.load_pickle()
            payload = payload.read_bytes()
        if self._serializer is None:
            if format_tag == PICKLE:
                return pickles.loads(payload)
            if format_tag == _JSON:
                return _typed_json.loads(bytes(payload))
        elif format_tag == _BYTES:
            return self._serializer.loads(bytes(payload))
        elif format_tag == _STRING:
            return self._serializer.loads(str(payload, "utf-8", "surrogatepass"))
        raise ValueError(f"this tier does not accept the format {chr(format_tag)!r}")

    def is_lossy(self, value: Any, format_tag: int, payload: Any) -> bool:
        """Return whether `payload` deserializes to something other than `value`."""
        try:
            return _are_different(value, self.deserialize_value(format_tag, payload))
        except RecursionError:  # The value is cyclic, so it cannot be compared.
            return False
        except Exception:
            return True

    def pack_payload(
        self,
        backend: Backend,
        entry_id: bytes,
        format_tag: int,
        payload: bytes | SplitPickle,
        metadata: Metadata,
    ) -> tuple[bytes, Sequence[bytes | memoryview]]:
        """Return an entry's data and blob buffers. Raises `UnshareableValueError`."""
        secret = self._secret
        needs_key = not secret and format_tag == PICKLE and not backend.is_owner_only
        if needs_key and not (secret := self._get_signing_key()):
            raise UnshareableValueError(
                "it is a pickle, and other users can write to the file; "
                "make the file private, or give the tier a secret="
            )
        version, packed = 1, b""
        blob_buffers: Sequence[bytes | memoryview] = ()
        if isinstance(payload, SplitPickle) or (
            backend.has_blobs and len(payload) > backend.max_inline_size
        ):
            parts = payload if isinstance(payload, SplitPickle) else SplitPickle([payload])
            payload, blob_buffers = build_blob_layout(parts, is_signed=bool(secret))
            _check_size(sum(map(len, blob_buffers)), backend)
            version = 3
        elif len(payload) > LARGE:
            _check_size(len(payload), backend)
        if metadata != NO_METADATA:
            version += 1
            packed = _METADATA_HEADER.pack(*map(len, metadata)) + b"".join(metadata)
        prefix = b"%c%c" % (version, format_tag | _SIGNED if secret else format_tag)
        checksum = _compute_checksum(secret, entry_id + prefix + packed, payload)
        return b"".join((prefix, checksum, packed, payload)), blob_buffers

    def get_plain_pickle(self, backend: Backend, entry_id: bytes, data: bytes) -> bytes | None:
        """Do `unpack_payload` faster for the most common form, or else return None."""
        if data[:2] == b"\1P" and data[-1:] == b"." and self._is_plain and backend.is_owner_only:
            checksum = zlib.crc32(payload := data[6:], zlib.crc32(entry_id + b"\1P"))
            if checksum.to_bytes(4, "big") == data[2:6]:
                return payload
        return None

    def unpack_payload(
        self, backend: Backend, entry_id: bytes, entry: StoredEntry
    ) -> tuple[int, bytes | BlobPayload, Metadata]:
        """Return the format tag, payload and metadata. Raises unless the entry can be trusted."""
        if not (data := entry.data):  # A large value that was migrated is entirely in its blob.
            with open_blob(backend, entry.blob_name) as file:
                data = file.read()
        version, is_signed = data[0], data[1] & _SIGNED
        format_tag, metadata = data[1] ^ is_signed, NO_METADATA
        payload_start = checksum_end = 34 if is_signed else 6
        context = entry_id + data[:2]
        if version in (2, 4):
            fingerprint_length, tags_length, manifest_length = _METADATA_HEADER.unpack_from(
                data, checksum_end
            )
            tags_start = (start := checksum_end + _METADATA_HEADER.size) + fingerprint_length
            payload_start = (tags_end := tags_start + tags_length) + manifest_length
            fields = data[start:tags_start], data[tags_start:tags_end], data[tags_end:payload_start]
            metadata = tuple.__new__(Metadata, fields)  # `Metadata()` takes twice as long.
            context += data[checksum_end:payload_start]
        elif version not in (1, 3):
            raise ValueError(f"unknown value format {version}")
        payload: Any = (data if len(data) <= LARGE else memoryview(data))[payload_start:]
        secrets = self._secrets
        if not self._secret and format_tag == PICKLE:
            if is_signed:
                secrets = (self._get_signing_key(),)
            elif not backend.is_owner_only:
                raise ValueError("it is an unsigned pickle, which other users could have written")
        for secret in secrets:
            expected = _compute_checksum(secret, context, payload)
            if hmac.compare_digest(data[2:checksum_end], expected):
                if version > 2:
                    payload = BlobPayload(backend, entry.blob_name, bytes(payload), bool(secret))
                return format_tag, payload, metadata
        raise ValueError(
            f"checksum or signature mismatch for entry {entry_id.decode()}; "
            "check that all workers use the same secret"
        )


def _check_size(size: int, backend: Backend) -> None:
    if size - _MAX_OVERHEAD > backend.max_value_size:
        raise UnshareableValueError(
            f"it is too large, at {size:,} bytes; keep it under {backend.max_value_size:,}, "
            "or use a SQLite tier with a larger max_bytes"
        )


@functools.lru_cache(32)
def _create_signer(secret: bytes) -> hmac.HMAC:
    return hmac.new(secret, digestmod="sha256")


def _compute_checksum(secret: bytes | None, context: bytes, payload: bytes) -> bytes:
    if secret:
        signature = _create_signer(secret).copy()
        signature.update(context)
        signature.update(payload)
        return signature.digest()
    return zlib.crc32(payload, zlib.crc32(context)).to_bytes(4, "big")


def _are_different(left: Any, right: Any) -> bool:
    """Compare types and built-in values. Other objects need not have a useful `==`."""
    if type(left) is not type(right):
        return True
    if isinstance(left, dict):
        return left.keys() != right.keys() or any(_are_different(left[k], right[k]) for k in left)
    if isinstance(left, (list, tuple)):
        return len(left) != len(right) or any(map(_are_different, left, right))
    is_builtin = isinstance(left, (str, bytes, int, float, set, frozenset))
    return is_builtin and left != right and left == left  # NaN is equal to nothing.
