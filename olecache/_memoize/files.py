"""File states, content hashes and glob expansion."""

from __future__ import annotations

import ast
import contextlib
import fnmatch
import functools
import hashlib
import os
import re
import stat
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

#: `[size, mtime_ns, ctime_ns]`, or None for an absent file. A manifest appends the content hash.
FileState = list[Any] | None
Hasher = Callable[[str, int], str]

MAX_HASHED_SIZE = 64 * 2**20
MAX_FILE_COUNT = 100_000
#: A second write within one tick of the file system's clock leaves the timestamps unchanged.
_TICK_NS, _WHOLE_SECOND_TICK_NS = 20_000_000, 2_000_000_000
_READ_SIZE = 2**20
_PRUNED_DIRECTORIES = ("__pycache__", ".git", ".ipynb_checkpoints")
STANDARD_LIBRARY = os.path.dirname(getattr(os, "__file__", sys.executable)) + os.sep
_SYSTEM_PATH = re.compile(r"^/(proc|sys|dev)(/|$)|^\\\\\.\\|[/\\](site|dist)-packages([/\\]|$)")
_DATA_SUFFIXES = (
    "arrow avro bin bz2 cfg conf csv dat env feather gz h5 hdf5 html ini ipc joblib jpeg jpg json "
    "jsonl log md nc ndjson npy npz onnx orc parquet pdf pickle pkl png pq pt pth safetensors sql "
    "tar tif tiff toml tsv txt wav xls xlsx xml xz yaml yml zip zst"
)
DATA_SUFFIXES = tuple(f".{suffix}" for suffix in _DATA_SUFFIXES.split())
DATABASE_SUFFIXES = (".db", ".sqlite", ".sqlite3", ".duckdb")
#: Finds the words of a command or a text file, which may be paths.
split_words = re.compile(r"[^\s\0\"'<>|,;=()\[\]{}]+").findall
has_wildcard = re.compile(r"[*?[]").search
#: What follows a tier's path in the paths of its journals, its lock and its large values.
_TIER_FILE_SUFFIX = re.compile(r"(-(wal|shm|journal|lock|counter|blobs))?([/\\].*)?")

#: The absolute paths of the memoized functions' tiers.
tier_paths: set[str] = set()


def has_known_suffix(name: str) -> bool:
    return name.lower().endswith(DATA_SUFFIXES + DATABASE_SUFFIXES)


def is_system_path(path: str) -> bool:
    """Return whether `path` belongs to the interpreter, a library or the operating system."""
    is_pseudo_file = bool(_SYSTEM_PATH.search(path)) and not path.startswith("/dev/shm/")
    return is_pseudo_file or path.startswith(STANDARD_LIBRARY)


def matches_pattern(path: str, patterns: Sequence[str]) -> bool:
    """Return whether `path` is, is inside, or matches one of `ignore=`'s `patterns`."""
    for pattern in patterns:
        absolute, prefix = os.path.abspath(path), os.path.abspath(os.path.expanduser(pattern))
        if (
            (absolute + os.sep).startswith(prefix.rstrip(os.sep) + os.sep)
            or fnmatch.fnmatch(absolute, prefix)
            or (has_wildcard(pattern) and fnmatch.fnmatch(os.path.basename(path), pattern))
        ):
            return True
    return False


def make_filter(patterns: Sequence[str]) -> Callable[[str], bool]:
    """Return a predicate for the paths that are never dependencies, or that match `patterns`."""

    def is_excluded(path: str) -> bool:
        absolute = os.path.abspath(path)
        if is_system_path(absolute) or (patterns and matches_pattern(absolute, patterns)):
            return True
        return absolute.startswith(tuple(tier_paths)) and any(
            absolute.startswith(prefix) and _TIER_FILE_SUFFIX.fullmatch(absolute, len(prefix))
            for prefix in list(tier_paths)
        )

    return is_excluded


def stat_file(path: str) -> FileState:
    """A directory or a device has the size -1. An empty write-ahead log counts as absent."""
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return None
    if not stat.S_ISREG(status.st_mode):
        return [-1, 0, 0]
    if not status.st_size and path.endswith(("-wal", ".wal")):
        return None
    return [status.st_size, status.st_mtime_ns, status.st_ctime_ns]


def hash_contents(path: str, size: int) -> str:
    digest = hashlib.sha256()
    if (descriptor := _find_open_descriptor(path)) is None:
        with open(path, "rb", buffering=0) as file:
            while chunk := file.read(_READ_SIZE):
                digest.update(chunk)
    elif sys.platform != "win32":
        for offset in range(0, size, _READ_SIZE):
            digest.update(os.pread(descriptor, _READ_SIZE, offset))
    return digest.hexdigest()[:32]


def _find_open_descriptor(path: str) -> int | None:
    """Closing a second descriptor of a database would release this process's POSIX locks on it."""
    if os.path.isdir("/dev/fd") and not path.lower().endswith(DATA_SUFFIXES):
        status = os.stat(path)
        for descriptor in map(int, os.listdir("/dev/fd")):
            with contextlib.suppress(OSError):
                if os.path.samestat(os.fstat(descriptor), status):
                    return descriptor
    return None


def hash_syntax_tree(path: str, _size: int) -> str:
    return hashlib.sha256(ast.dump(ast.parse(Path(path).read_bytes())).encode()).hexdigest()[:32]


@functools.lru_cache(2**17)
def _hash_version(hasher: Hasher, path: str, size: int, _mtime_ns: int, _ctime_ns: int) -> str:
    return hasher(path, size)


def add_hash(path: str, state: FileState, hasher: Hasher = hash_contents) -> FileState:
    """Append the hash, or None if the file is too large, unreadable or no longer in `state`."""
    if state is None:
        return None
    size, mtime_ns, ctime_ns = state
    tick_ns = _TICK_NS if mtime_ns % 10**9 or ctime_ns % 10**9 else _WHOLE_SECOND_TICK_NS
    is_recent = any(abs(time.time_ns() - timestamp) < tick_ns for timestamp in state[1:])
    with contextlib.suppress(OSError, SyntaxError, ValueError):
        if 0 <= size <= MAX_HASHED_SIZE:
            absolute = os.path.abspath(path)
            digest = hasher(path, size) if is_recent else _hash_version(hasher, absolute, *state)
            if stat_file(path) == state:
                # No file has the ctime 0, so a recent file is always validated by its hash.
                return [size, mtime_ns, 0 if is_recent else ctime_ns, digest]
    return [*state, None]


def is_file_unchanged(path: str, recorded: FileState, hasher: Hasher = hash_contents) -> bool:
    current = stat_file(path)
    if current is None or recorded is None:
        return current is recorded
    if current == recorded[:3] or recorded[3] is None:
        return current[:2] == recorded[:2]
    if hasher is hash_contents and current[0] != recorded[0]:
        return False
    hashed = add_hash(path, current, hasher)
    return hashed is not None and hashed[3] == recorded[3]


def expand_glob(root: str, pattern: str, is_excluded: Callable[[str], bool]) -> Iterator[str]:
    """Yield the matches of `pattern` under `root`, relative to it, hidden files included.

    A final `**` matches only files, at any depth, including a file that the previous part matches.
    Unlike `glob`, it does not descend into excluded directories.
    """
    pending = [("", pattern.split("/"))]
    while pending:
        prefix, (part, *rest) = pending.pop()
        directory = os.path.join(root, prefix)
        if part == "**" and rest:
            pending.append((prefix, rest))
        try:
            entries = list(os.scandir(directory or "."))
        except (OSError, ValueError):
            continue
        for entry in entries:
            name, path = prefix + entry.name, directory + entry.name
            is_match = part == "**" or entry.name == part or fnmatch.fnmatch(entry.name, part)
            if not is_match or entry.name in _PRUNED_DIRECTORIES or is_excluded(path):
                continue
            remaining = [part, *rest] if part == "**" else rest
            if not (remaining and _is_traversable(entry)):
                if not remaining or (set(remaining) == {"**"} and not os.path.isdir(path)):
                    yield name
            else:
                pending.append((name + os.sep, remaining))


def _is_traversable(entry: os.DirEntry[str]) -> bool:
    """Exclude the virtual environment, and a symbolic link to one of the entry's own parents."""
    if entry.is_symlink():
        parent = Path(entry.path).parent.resolve()
        return os.path.isdir(entry) and not parent.is_relative_to(os.path.realpath(entry))
    return entry.is_dir() and os.path.abspath(entry) != sys.prefix


def split_glob(pattern: str) -> tuple[str, str]:
    """Return the leading directory that has no wildcard, and the rest of `pattern`."""
    parts = Path(pattern).parts
    index = next((i for i, part in enumerate(parts) if has_wildcard(part)), len(parts) - 1)
    return os.path.join("", *parts[:index]), "/".join(parts[index:])


def normalize_path(path: str) -> str:
    """Keep a `..`, whose meaning depends on symbolic links. The working directory is empty."""
    normalized = path if ".." in path else os.path.normpath(path)
    return "" if normalized == "." else normalized
