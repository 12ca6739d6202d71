"""Large values, as files in the directory `<database>-blobs`.

A writer first reserves a row in `blobs`, which counts against `max_bytes`. It then writes the file,
and only then stores the entry. So a reader finds all of a blob or none of it. `retained_until` is
a few seconds ahead during the write, `NO_EXPIRY` while an entry refers to the blob, and 0 after
that. A blob is garbage once that time has passed, as is a file without a row.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from io import FileIO
from typing import TYPE_CHECKING

from olecache._engine.clock import read_system_clock
from olecache.shared._backend import NO_EXPIRY
from olecache.shared._sqlite import os_support
from olecache.shared._sqlite.blob_files import (
    BLOB_NAME_PATTERN,
    create_blob_file,
    delete_blob_file,
    generate_blob_name,
    get_blob_path,
    list_blob_files,
)
from olecache.shared._sqlite.schema import NOW, RESERVED_BLOB_BYTES

if TYPE_CHECKING:
    from olecache.shared._sqlite.database import SQLiteDatabase

_RESERVATION_SECONDS = 10
_RESERVATION_END = f"{NOW} + {1000 * _RESERVATION_SECONDS}"
_RESERVATION_RETRY_DELAY = 0.02
#: A writer checks whether to renew its reservations after each block.
_BLOCK_SIZE = 2**22
_IS_UNREFERENCED = f"retained_until < {NO_EXPIRY}"


class BlobStore:
    def __init__(self, database: SQLiteDatabase) -> None:
        self._database = database

    def open(self, name: str) -> FileIO | None:
        if not BLOB_NAME_PATTERN.fullmatch(name):
            return None
        try:
            path = get_blob_path(self._database.path, name)
            file = FileIO(path, opener=os_support.open_without_following)
        except OSError:
            return None
        if self._database.is_owner_only and not os_support.is_owner_only(file.fileno()):
            file.close()
            return None
        return file

    def write(
        self,
        buffers: Sequence[bytes | memoryview],
        reserved_names: list[str],
        make_space: Callable[..., object],
    ) -> str | None:
        """Write a blob, and add its name to the caller's `reserved_names`.

        Return the name, or None if other reservations leave no space for the blob.
        """
        name = generate_blob_name()
        if not self._reserve_row(name, sum(map(len, buffers)), may_wait=not reserved_names):
            return None
        reserved_names.append(name)
        renewed_at = read_system_clock()

        def renew_if_due() -> None:
            nonlocal renewed_at
            if read_system_clock() > renewed_at + _RESERVATION_SECONDS / 10:
                self._set_retention(reserved_names, _RESERVATION_END)
                renewed_at = read_system_clock()

        make_space(on_step=renew_if_due)  # Evicting may take longer than a reservation lasts.
        with create_blob_file(self._database.path, name) as file:
            for buffer in buffers:
                for start in range(0, len(buffer), _BLOCK_SIZE):
                    file.write(memoryview(buffer)[start : start + _BLOCK_SIZE])
                    renew_if_due()
        return name

    def _reserve_row(self, name: str, size: int, *, may_wait: bool) -> bool:
        statement = f"""INSERT INTO blobs SELECT ?1, ?2, {_RESERVATION_END}
            WHERE {RESERVED_BLOB_BYTES} <= max(?3 - ?2, 0)"""
        database, deadline = (
            self._database,
            read_system_clock() + may_wait * (_RESERVATION_SECONDS + 1),
        )
        while not database.execute(statement, (name, size, database.limits.max_value_size)):
            if read_system_clock() >= deadline:
                return False
            time.sleep(_RESERVATION_RETRY_DELAY)
        return True

    def _set_retention(self, names: Sequence[str], retained_until: str) -> None:
        statement = f"UPDATE blobs SET retained_until = {retained_until} WHERE name = ?"
        for name in names:
            self._database.execute(f"{statement} AND {_IS_UNREFERENCED}", (name,))

    def release_reservations(self, names: Sequence[str]) -> None:
        """End the reservations of blobs that no entry refers to."""
        self._set_retention(names, "0")
        self.delete_unreferenced()

    def delete_unreferenced(self) -> bool:
        """Delete the blobs that are garbage, and return whether there were any."""
        query = f"SELECT name FROM blobs WHERE {_IS_UNREFERENCED} AND retained_until <= {NOW}"
        names = [name for (name,) in self._database.query(query)]
        # Deleting the files first frees the space that deleting their rows needs on a full disk.
        for name, is_deleted in [(n, delete_blob_file(self._database.path, n)) for n in names]:
            if is_deleted:
                self._database.execute("DELETE FROM blobs WHERE name = ?", (name,))
            else:
                self._set_retention([name], _RESERVATION_END)
        return bool(names)

    def delete_untracked_files(self) -> None:
        """Delete the files without a row, as after the database was damaged or deleted."""
        for name in list_blob_files(self._database.path):
            if not self._database.query("SELECT 1 FROM blobs WHERE name = ?", (name,)):
                delete_blob_file(self._database.path, name)
