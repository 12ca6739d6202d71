"""The key that signs pickles in a file on Windows, where no file is known to be owner-only.

It is stored in the user's profile, which other users can neither read nor write.
"""

from __future__ import annotations

import contextlib
import functools
import os
import sys

_KEY_LENGTH = 32


def get_signing_key() -> bytes | None:
    """Return this user's key, or None on another system, or if it cannot be stored."""
    # A relative path would put the key in the working directory, which others may be able to read.
    if sys.platform == "win32" and os.path.isabs(profile := os.environ.get("LOCALAPPDATA") or ""):
        with contextlib.suppress(OSError):
            return _load_or_create_key(os.path.join(profile, "olecache"))
    return None


@functools.cache
def _load_or_create_key(directory: str) -> bytes:
    path = os.path.join(directory, "key")
    if not os.path.exists(path):
        os.makedirs(directory, exist_ok=True)
        temporary_path = f"{path}-{os.urandom(8).hex()}"
        with open(temporary_path, "xb") as file:
            file.write(os.urandom(_KEY_LENGTH))
            file.flush()
            os.fsync(file.fileno())
        try:
            os.rename(temporary_path, path)  # On Windows, this never replaces a file.
        except FileExistsError:
            os.unlink(temporary_path)
    with open(path, "rb") as file:
        key = file.read()
    if len(key) != _KEY_LENGTH:
        raise OSError(f"{path} is damaged")
    return key
