"""The files in `<database>-blobs`. `blobs` tracks them in the database."""

from __future__ import annotations

import contextlib
import os
import re
from typing import BinaryIO

from olecache.shared._sqlite import os_support

_DIRECTORY_SUFFIX = "-blobs"
BLOB_NAME_PATTERN = re.compile(r"[0-9a-f]{32}\.blob")


def generate_blob_name() -> str:
    return f"{os.urandom(16).hex()}.blob"


def get_blob_path(database_path: str, name: str) -> str:
    return os.path.join(database_path + _DIRECTORY_SUFFIX, name)


def create_blob_file(database_path: str, name: str) -> BinaryIO:
    """Create the file and its directory, with the database's permissions."""
    with contextlib.suppress(FileExistsError):
        os.mkdir(directory := database_path + _DIRECTORY_SUFFIX, 0o700)
    if not os.path.islink(directory):
        os_support.copy_permissions(database_path, directory)
    file = open(get_blob_path(database_path, name), "xb", opener=os_support.open_without_following)  # noqa: SIM115
    os_support.copy_permissions(database_path, file.fileno())
    return file


def list_blob_files(database_path: str) -> list[str]:
    try:
        return list(
            filter(BLOB_NAME_PATTERN.fullmatch, os.listdir(database_path + _DIRECTORY_SUFFIX))
        )
    except OSError:
        return []


def delete_blob_file(database_path: str, name: str) -> bool:
    """Return whether the file is gone. Windows cannot delete it while a reader has it open."""
    try:
        if BLOB_NAME_PATTERN.fullmatch(name):  # Other users may be able to write to the database.
            os.unlink(get_blob_path(database_path, name))
    except OSError as error:
        return isinstance(error, FileNotFoundError)
    return True
