"""The standard modules of the compressed formats. Python can be built without any of them."""

from __future__ import annotations

import importlib
import re
import sys
import zlib
from typing import IO, Any

from olecache._support.optional_dependencies import import_optional

#: By file suffix. The second alternative for zstd is a skippable frame.
_MAGIC_NUMBERS = {
    ".gz": rb"\x1f\x8b\x08",
    ".bz2": rb"BZh[1-9](1AY&SY|\x17rE8P\x90)",
    ".xz": rb"\xfd7zXZ\x00",
    ".zst": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
}
_MODULES = {
    ".gz": "gzip",
    ".bz2": "bz2",
    ".xz": "lzma",
    ".zst": "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd",
}
SUFFIXES = tuple(_MODULES)
#: The window of `zstd --long=31`, or on a 32-bit system of `--long=30`.
_MAX_WINDOW_LOG = min(31, sys.maxsize.bit_length() - 1)


def detect_compression(head: bytes) -> str | None:
    """Return the suffix of the compressed format whose magic number starts `head`."""
    return next((suffix for suffix, magic in _MAGIC_NUMBERS.items() if re.match(magic, head)), None)


def import_codec(suffix: str) -> Any:
    if suffix == ".zst":
        return import_optional(_MODULES[suffix], "replay", "the zst format")
    return importlib.import_module(_MODULES[suffix])


def open_compressed(stream: IO[bytes], suffix: str) -> tuple[Any, type[Exception]]:
    """Return the decompressed stream, and what it raises for corrupt data besides `OSError`."""
    codec = import_codec(suffix)
    if suffix == ".zst":
        options = {codec.DecompressionParameter.window_log_max: _MAX_WINDOW_LOG}
        return codec.open(stream, options=options), codec.ZstdError
    return codec.open(stream), codec.LZMAError if suffix == ".xz" else zlib.error
