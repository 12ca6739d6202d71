"""File system operations, several of which differ on Windows."""

from __future__ import annotations

import contextlib
import mmap
import os
import sys
from collections.abc import Iterator
from urllib.parse import quote

COUNTER_SIZE = 8


def create_private_directories(path: str) -> None:
    """Like `os.makedirs`, which would leave all but the last directory open to other users."""
    if not os.path.isdir(path) and path != os.path.dirname(path):
        create_private_directories(os.path.dirname(path))
        with contextlib.suppress(FileExistsError):
            os.mkdir(path, 0o700)


def make_file_uri(path: str) -> str:
    """Like `Path.as_uri`, which imports modules from Python 3.14 on, and so is unsafe in a lock."""
    escaped = quote(os.fsencode(path.replace(os.sep, "/")), safe="/:")
    # The host stays empty, also before a drive letter or a UNC path.
    return f"file://{escaped}" if escaped.startswith("/") else f"file:///{escaped}"


def get_file_identity(path: str) -> tuple[int, int, int] | None:
    """Return the inode, mode and owner, or None if the file is missing."""
    try:
        status = os.stat(path)
    except FileNotFoundError:
        return None
    return status.st_ino, status.st_mode, status.st_uid


def get_file_size(path: str) -> int:
    try:
        return os.path.getsize(path)
    except FileNotFoundError:
        return 0


def open_without_following(path: str, flags: int) -> int:
    """An `opener` for `open` that refuses a symbolic link, and creates an owner-only file."""
    return os.open(path, flags | getattr(os, "O_NOFOLLOW", 0), 0o600)


def map_counter(path: str, database_path: str) -> memoryview:
    """Map the unsigned 64-bit integer in the file at `path`, creating it if necessary."""
    with open(path, "a+b", buffering=0, opener=open_without_following) as file:
        if file.tell() < COUNTER_SIZE:
            file.write(bytes(COUNTER_SIZE))  # Writing to a sparse mapping on a full disk crashes.
            copy_permissions(database_path, file.fileno())
        return memoryview(mmap.mmap(file.fileno(), COUNTER_SIZE)).cast("Q")


if sys.platform == "win32":
    import ctypes
    import shutil
    from ctypes import wintypes

    _kernel = ctypes.WinDLL("kernel32", use_last_error=True)
    _kernel.CreateFileW.restype = wintypes.HANDLE
    _INVALID_HANDLE = wintypes.HANDLE(-1).value
    _GENERIC_WRITE, _SHARE_NONE, _OPEN_ALWAYS = wintypes.DWORD(0x40000000), 0, 4
    _DELETE_ON_CLOSE = 0x04000000
    #: The second is also the error for a file that is being deleted.
    _SHARING_VIOLATION, _ACCESS_DENIED = 32, 5

    @contextlib.contextmanager
    def lock_for_opening(path: str) -> Iterator[None]:
        """Exclude other processes from opening the database, or raise `BlockingIOError`.

        The lock is an unshared handle. Windows deletes its file, also after a kill.
        """
        name = path + "-lock"
        handle = _kernel.CreateFileW(
            name, _GENERIC_WRITE, _SHARE_NONE, None, _OPEN_ALWAYS, _DELETE_ON_CLOSE, None
        )
        if handle == _INVALID_HANDLE:
            error = ctypes.WinError(ctypes.get_last_error())
            if error.winerror in (_SHARING_VIOLATION, _ACCESS_DENIED):
                raise BlockingIOError(f"{name}: {error.strerror}")
            raise error
        try:
            yield
        finally:
            _kernel.CloseHandle(wintypes.HANDLE(handle))

    def get_capacity(path: str, used_bytes: int) -> int:
        """Return the size to which files that have `used_bytes` can grow."""
        return used_bytes + shutil.disk_usage(os.path.dirname(path)).free

    def delete_journal(path: str) -> None:
        """Raise `BlockingIOError` while another process has the journal open."""
        try:
            os.unlink(path)
        except PermissionError as error:
            raise BlockingIOError(str(error)) from None

    def discard_database(path: str) -> None:
        """Truncate a file that other processes have open, which makes them close it."""
        try:
            os.unlink(path)
        except PermissionError:
            os.truncate(path, 0)

    def is_owner_only(path: str | int) -> bool:
        """Journals inherit their directory's permissions, so pickles are always signed."""
        return False

    def copy_permissions(source: str, target: str | int) -> None:
        """Files inherit their directory's permissions, as the database did."""

else:
    import fcntl
    import resource

    delete_journal = discard_database = os.unlink

    @contextlib.contextmanager
    def lock_for_opening(path: str) -> Iterator[None]:
        """Exclude other processes from opening the database, or raise `BlockingIOError`."""
        name = path + "-lock"
        descriptor = os.open(name, os.O_RDONLY | os.O_CREAT, 0o644)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if not os.fstat(descriptor).st_nlink:
                raise BlockingIOError(f"{name} was deleted by its previous owner")
            try:
                yield
            finally:
                with contextlib.suppress(OSError):  # It may belong to another user.
                    os.unlink(name)
        finally:
            os.close(descriptor)

    def get_capacity(path: str, used_bytes: int) -> int:
        """Return the size to which files that have `used_bytes` can grow."""
        disk = os.statvfs(os.path.dirname(path))
        file_size_limit, _hard_limit = resource.getrlimit(resource.RLIMIT_FSIZE)
        capacity = used_bytes + disk.f_bavail * disk.f_frsize if disk.f_blocks else sys.maxsize
        return capacity if file_size_limit < 0 else min(capacity, file_size_limit)

    def is_owner_only(path: str | int) -> bool:
        """Return whether only this user can write the file, if it exists."""
        try:
            status = os.stat(path)
        except FileNotFoundError:
            return True
        return status.st_uid == os.geteuid() and not status.st_mode & 0o022

    def copy_permissions(source: str, target: str | int) -> None:
        """Give `target` the mode and owner of `source`, as far as this user may."""
        status = os.stat(source)
        mode = status.st_mode & 0o666
        with contextlib.suppress(OSError):
            os.chmod(target, mode | (mode & 0o444) >> 2 if os.path.isdir(target) else mode)
            os.chown(target, status.st_uid if os.geteuid() == 0 else -1, status.st_gid)
