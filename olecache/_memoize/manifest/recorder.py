"""What a running call has read, written and listed, and the memoized results that it has used."""

from __future__ import annotations

import collections
import contextlib
import itertools
import os
import tempfile
from pathlib import Path
from types import CodeType, FunctionType
from typing import IO, TYPE_CHECKING, Any, NamedTuple

from olecache._memoize import files
from olecache._memoize.manifest.entries import FUNCTION, PATH_KINDS, Entries, Manifest, is_ignored

if TYPE_CHECKING:
    from olecache._memoize.dependencies import DependencySnapshot
    from olecache._memoize.manifest.functions import MemoizedFunction


class FileRead(NamedTuple):
    state: files.FileState
    #: The code on the stack that fills a lazily initialized variable or an in-process cache.
    fillers: set[CodeType]


class Listing(NamedTuple):
    matches: list[str]
    is_glob: bool


class Recorder:
    """Reads and listings have their paths as the code spelled them. Writes have absolute paths."""

    def __init__(self, function: MemoizedFunction, snapshot: DependencySnapshot) -> None:
        self.function, self.snapshot, self.working_directory = function, snapshot, os.devnull
        with contextlib.suppress(FileNotFoundError):  # It may have been deleted.
            self.working_directory = os.getcwd()
        self.ignored_patterns = function.key_builder.ignore_rules.path_patterns
        self.is_excluded = files.make_filter(self.ignored_patterns)
        self._fillers = set(map(id, snapshot.cache_fillers))
        #: The entries of the memoized results that the call has used.
        self.inherited_entries: Entries = {}
        self.reads: dict[str, FileRead] = {}
        self.listings: dict[tuple[str, str], Listing] = {}
        self.databases: set[str] = set()
        self.written_paths: set[str] = set()
        #: Those of `written_paths` whose earlier contents are gone, or that had none.
        self._created_paths: set[str] = set()
        #: Written by a thread without a call context, which may be another part of the program.
        self.unattributed_writes: set[str] = set()
        #: By absolute path, how often the call, or a memoized result that it used, read a file.
        self.read_counts = collections.Counter[str]()
        #: The words of the commands that it ran, each joined to the command's directory.
        self.command_paths: set[str] = set()
        #: The file to which forked processes append the paths that they read.
        self._fork_log: IO[bytes] | None = None
        self._pid = os.getpid()
        self.forked_reads: list[str] = []

    def record_command(self, words: list[str], directory: str) -> None:
        words += [part for word in words for part in files.split_words(word)]
        self.command_paths.update(self._normalize_path(os.path.join(directory, w)) for w in words)

    def record_fork(self) -> None:
        self._fork_log = self._fork_log or tempfile.TemporaryFile("a+b", 0)  # noqa: SIM115

    def close_fork_log(self) -> list[str]:
        """Return the paths that forked processes have read."""
        log, self._fork_log = self._fork_log, None
        if log is None:
            return []
        with log:
            log.seek(0)
            return list(map(os.fsdecode, log.read().split(b"\0")[:-1]))

    def may_call_function(self, function: MemoizedFunction) -> bool:
        innermost = function.key_builder.target.wrapper_chain[-1]
        project = function.key_builder.project
        return (
            type(innermost) is not FunctionType
            or (project.get_qualified_name(innermost) in self.snapshot.code_digests)
            or not project.is_first_party(innermost)
        )

    def make_absolute(self, *parts: str) -> str:
        return os.path.normpath(os.path.join(self.working_directory, *parts))

    def is_created(self, path: str) -> bool:
        """Return whether the call has created `path`, or a directory that contains it."""
        if not self._created_paths:
            return False
        absolute = Path(self.make_absolute(path))
        return not self._created_paths.isdisjoint(map(str, (absolute, *absolute.parents)))

    def expand_glob(self, root: str, pattern: str, limit: int = files.MAX_FILE_COUNT) -> list[str]:
        """Return at most one match more than `limit`."""
        matches = files.expand_glob(self.make_absolute(root), pattern, self.is_excluded)
        return list(itertools.islice(matches, limit + 1))

    def _normalize_path(self, path: str) -> str:
        """A relative path stays relative, unless the call has changed the working directory."""
        is_stable = os.path.isabs(path) or os.getcwd() == self.working_directory
        return files.normalize_path(path) if is_stable else os.path.abspath(path)

    def record_read(self, path: str, stack: list[CodeType]) -> None:
        if not (self.is_excluded(path) or self.is_created(path := self._normalize_path(path))):
            if self._fork_log and path not in self.reads and self._pid != os.getpid():
                self._fork_log.write(os.fsencode(path) + b"\0")
            self.read_counts[self.make_absolute(path)] += 1
            read = self.reads.setdefault(path, FileRead(files.stat_file(path or "."), set()))
            read.fillers.update(code for code in stack if id(code) in self._fillers)

    def record_database(self, path: str, stack: list[CodeType]) -> None:
        if not os.path.exists(path):
            self.record_write(path, replaces=True, is_attributed=True)
        for file_path in [] if self.is_created(path) else [path, f"{path}-wal"]:
            self.databases.add(self._normalize_path(file_path))
            self.record_read(file_path, stack)

    def record_write(self, path: str, *, replaces: bool, is_attributed: bool) -> None:
        (self.written_paths if is_attributed else self.unattributed_writes).add(
            os.path.abspath(path)
        )
        if is_attributed and (replaces or not os.path.exists(path)):
            self._created_paths.add(os.path.abspath(path))

    def record_listing(self, root: str, pattern: str, *, is_glob: bool) -> None:
        root = self._normalize_path(root)
        is_new = (root, pattern) not in self.listings
        if is_new and not (self.is_excluded(root) or self.is_created(root)):
            self.listings[root, pattern] = Listing(self.expand_glob(root, pattern), is_glob)

    def record_result(
        self, callee: MemoizedFunction, generation: str | None, manifest: Manifest
    ) -> None:
        """Inherit the dependencies of a result of `callee`, except those that it ignores."""
        lifetime: list[Any] = [generation, manifest.created_at, manifest.created_at + manifest.ttl]
        for key, state in (*manifest.entries.items(), ((FUNCTION, callee.name, ""), lifetime)):
            kind, name, _detail = key
            if kind == FUNCTION:
                earlier = self.inherited_entries.get(key, state)
                self.inherited_entries[key] = [
                    earlier[0] or state[0],
                    *map(min, earlier[1:], state[1:]),
                ]
            elif not (is_ignored(callee, *key) or (kind in PATH_KINDS and self.is_created(name))):
                self.inherited_entries.setdefault(key, state)
                self.read_counts[self.make_absolute(name)] += 1
