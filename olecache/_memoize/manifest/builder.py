"""Building a call's manifest from what it has accessed and from what its strings name."""

from __future__ import annotations

import contextlib
import fnmatch
import functools
import itertools
import os
import re
import sys
import time
import weakref
from pathlib import Path
from types import FunctionType
from typing import TYPE_CHECKING, Any, NamedTuple

from olecache._memoize import files, libraries
from olecache._memoize.files import MAX_FILE_COUNT, FileState, stat_file
from olecache._memoize.manifest.entries import FILE, FUNCTION, GLOB, IGNORE, LIBRARY, MODULE
from olecache._memoize.manifest.functions import MemoizedFunction, find_functions
from olecache._memoize.manifest.named_paths import NamedPaths
from olecache._memoize.manifest.recorder import Recorder
from olecache._memoize.project import MAIN_MODULE_NAMES, get_module_globals
from olecache._memoize.references import collect_references

if TYPE_CHECKING:
    from olecache._memoize.key_builder import Invocation
    from olecache._memoize.manifest.entries import Entries

#: A glob with more matches is not examined before the call. Timestamps then identify its outputs.
_MAX_SMALL_GLOB = 500
#: Files that the call was not seen to read are hashed only up to this total size.
_MAX_UNREAD_HASHED_BYTES = 2**28
#: The call's text files are searched for paths up to this total size.
_MAX_SCANNED_BYTES = 2**20
_TEXT_SUFFIXES = (
    ".txt", ".json", ".jsonl", ".yaml", ".yml", ".toml", ".ini", ".cfg", ".csv", ".sql", ".lst",
)  # fmt: skip
_NATIVE_SUFFIXES = (".parquet", ".pq", ".arrow", ".feather", ".orc", ".h5", ".hdf5", ".nc")
_PROCESS_PACKAGES = {
    "subprocess",
    "multiprocessing",
    "joblib",
    "loky",
    "dask",
    "distributed",
    "ray",
}
_NATIVE_READER_PACKAGES = {"polars", "pyarrow", "duckdb", "h5py"}
_may_have_path = re.compile(r"[/\\]|\.[A-Za-z]").search
_SQL_WRITE = re.compile(r"(?i)\b(insert|replace|update|delete|create|drop|alter)\s")
_TOO_MANY_FILES = (
    f"it depends on over {MAX_FILE_COUNT:,} files. Name their directory in ignore=, as in "
    "ignore=[{!r}]"
)

#: By the `id` of code that fills a lazy variable or a cache, the entries of the files that it read.
_cached_reads: dict[int, Entries] = {}
#: By path, a project module's spec, which a reload replaces, and its state when it was first seen.
_module_states: dict[str, tuple[object, FileState]] = {}


class UntrackableError(Exception):
    """No valid manifest can be built, for the reason in the message."""


class _GlobScan(NamedTuple):
    """The files that a glob matches, or that are inside its matches, relative to `root`."""

    root: str
    pattern: str
    inputs: list[str]
    outputs: list[str]


class ManifestBuilder:
    """It is created before the call, to note the states of the named files."""

    def __init__(self, function: MemoizedFunction, invocation: Invocation) -> None:
        key_builder, snapshot = function.key_builder, invocation.snapshot
        self.recorder = recorder = Recorder(function, snapshot)
        self._make_absolute, self._started_ns = recorder.make_absolute, time.time_ns()
        parameters = key_builder.ignore_rules.bind_arguments(invocation.args, invocation.kwargs)
        values = [invocation.key_arguments, key_builder.bound_state]
        self._references = collect_references(snapshot, values, key_builder.project)
        self._named = named = NamedPaths(self._references, parameters, snapshot)
        self._entries: Entries = {}
        #: The files that native code may have read, and those that it seems to have written.
        self._unread_paths, self._native_outputs = set(named.files), set[str]()
        self._initial_states = {path: stat_file(path) for path in named.files}
        self._small_globs: set[tuple[str, str]] = set()
        trees = [(directory, "**") for directory in named.directories]
        for root, pattern in {*trees, *itertools.chain(*named.globs.values())}:
            matches = recorder.expand_glob(root, _make_recursive(pattern), _MAX_SMALL_GLOB)
            if len(matches) <= _MAX_SMALL_GLOB:
                paths = (os.path.join(root, match) for match in matches)
                self._initial_states |= {path: stat_file(path) for path in paths}
                self._small_globs.add((root, pattern))

    def build_entries(self) -> Entries:
        """Raises `UntrackableError` if a file changed after it was read, or there are too many."""
        recorder, entries, modules = self.recorder, self._entries, self._references.modules
        function = recorder.function
        entries |= recorder.inherited_entries
        for code in recorder.snapshot.cache_fillers:
            entries |= _cached_reads.get(id(code), {})
        self._add_reads()
        if recorder.snapshot.has_dynamic_import:
            self._add_modules()
            modules = modules | (self._references.strings & sys.modules.keys())
        distributions = libraries.find_libraries(modules)
        read_paths = {self._make_absolute(key[1]) for key in entries if entries[key]}
        self._add_named_globs(read_paths)
        names = set[str]().union(
            *(summary.referenced_names for summary in recorder.snapshot.summaries)
        )
        packages = {module.partition(".")[0] for module in modules}
        has_children = bool(
            recorder.command_paths
            or packages & _PROCESS_PACKAGES
            or "ProcessPoolExecutor" in names
            or "concurrent.futures.process" in modules
        )
        self._add_indirect_paths(
            has_children, bool(packages & _NATIVE_READER_PACKAGES), bool(distributions)
        )
        self._add_listings(
            set() if has_children else read_paths, has_children or bool(distributions)
        )
        self._add_named_directories(read_paths)
        self._add_unread_files()
        for name, package in distributions:
            entries[LIBRARY, name, package] = libraries.get_version(name, package)
        entries |= {(IGNORE, pattern, function.name): None for pattern in recorder.ignored_patterns}
        for (kind, name, _detail), state in entries.items() if function.region else ():
            callees = find_functions(name) if kind == FUNCTION and state[0] else []
            if callees and not any(callee.region for callee in callees):
                state[0] = function.ensure_generation(name)
        return entries

    def _add_reads(self) -> None:
        recorder = self.recorder
        for path, read in list(recorder.reads.items()):
            absolute = self._make_absolute(path)
            if _is_modified(state := stat_file(absolute), read.state):
                is_written = absolute in recorder.written_paths or (
                    path in recorder.databases
                    and any(map(_SQL_WRITE.search, self._references.constants))
                )
                is_temporary = absolute in recorder.unattributed_writes and None in (
                    state, read.state,
                )  # fmt: skip
                if is_temporary or (is_written and read.state is None):
                    continue
                if not is_written:
                    raise UntrackableError(
                        f"{path} changed while the call was reading it. If that does not affect "
                        f"the result, add ignore=[{path.removesuffix('-wal') + '*'!r}]"
                    )
            self._entries[FILE, path, ""] = state = files.add_hash(absolute, state)
            for code in read.fillers:
                if id(code) not in _cached_reads:
                    weakref.finalize(code, _cached_reads.pop, id(code), None).atexit = False
                _cached_reads.setdefault(id(code), {})[FILE, path, ""] = state

    def _add_indirect_paths(
        self, has_children: bool, has_readers: bool, has_libraries: bool
    ) -> None:
        """Add what child processes read, and what they or native code may be told to read."""
        recorder = self.recorder
        paths = set(filter(None, recorder.command_paths - {sys.executable}))
        if has_children or has_readers:
            paths |= self._mentioned_paths
        elif has_libraries:
            paths.update(path for path in self._mentioned_paths if path.endswith(_NATIVE_SUFFIXES))
        self._unread_paths.update(recorder.forked_reads)
        for path in paths:
            if os.path.isfile(absolute := self._make_absolute(path)):
                self._unread_paths.add(path)
            elif (
                os.path.isdir(absolute)
                and path.strip("./\\")
                and not recorder.is_excluded(absolute)
            ):
                self._named.directories.setdefault(path, False)

    @functools.cached_property
    def _mentioned_paths(self) -> set[str]:
        """The possible paths in the small text files that the call read, such as an index."""
        paths, budget = set[str](), _MAX_SCANNED_BYTES
        for path, read in list(self.recorder.reads.items()):
            if not read.state or not 0 < read.state[0] <= budget or path in self.recorder.databases:
                continue
            is_text = path.endswith(_TEXT_SUFFIXES) or not os.path.splitext(path)[1]
            with contextlib.suppress(OSError, UnicodeDecodeError):
                text = Path(self._make_absolute(path)).read_bytes().decode() if is_text else ""
                budget -= len(text)
                words = (
                    {*files.split_words(text), *text.splitlines()} if _may_have_path(text) else ()
                )
                for word in filter(_may_have_path, words):
                    if "://" not in word:
                        paths.update((word, os.path.join(os.path.dirname(path), word)))
        return set(map(files.normalize_path, paths))

    def find_exclusive_paths(self) -> set[str]:
        """Return the files that were read once, and that no cache holds and no other file names."""
        shared = {
            key[1]
            for c in self.recorder.snapshot.cache_fillers
            for key in _cached_reads.get(id(c), ())
        }
        excluded = set(map(self._make_absolute, shared | self._mentioned_paths))
        once = {path for path, count in self.recorder.read_counts.items() if count == 1} - excluded
        return {name for _kind, name, _detail in self._entries if self._make_absolute(name) in once}

    def _add_modules(self) -> None:
        project = self.recorder.function.key_builder.project
        for name, module in list(sys.modules.items()):
            namespace = get_module_globals(module)
            path, spec = str(namespace.get("__file__")), namespace.get("__spec__")
            is_source = path.endswith(".py") and name not in MAIN_MODULE_NAMES
            if (
                is_source
                and not path.startswith(files.STANDARD_LIBRARY)
                and project.is_first_party_module(name)
            ):
                if path not in _module_states or _module_states[path][0] is not spec:
                    state = files.add_hash(path, stat_file(path), files.hash_syntax_tree)
                    is_stale = state and _is_edited_since_import(path, namespace)
                    _module_states[path] = spec, [0, 0, 0, ""] if is_stale else state
                self._entries[MODULE, os.path.abspath(path), ""] = _module_states[path][1]

    # Globs and directories

    def _is_output(self, path: str, *, is_in_small_glob: bool = False) -> bool:
        """Native writers raise no event, so a named file that has changed is an output."""
        absolute = self._make_absolute(path)
        if absolute in self.recorder.written_paths or self.recorder.is_created(path):
            return True
        state = stat_file(absolute)
        if is_in_small_glob or path in self._initial_states:
            return _is_modified(state, self._initial_states.get(path))
        return state is not None and self._started_ns <= max(state[1:]) <= time.time_ns()

    def _scan_glob(self, root: str, pattern: str) -> _GlobScan:
        scan = _GlobScan(root, _make_recursive(pattern), [], [])
        is_small = (root, pattern) in self._small_globs
        for match in self.recorder.expand_glob(root, scan.pattern):
            is_output = self._is_output(os.path.join(root, match), is_in_small_glob=is_small)
            (scan.outputs if is_output else scan.inputs).append(match)
        self._native_outputs.update(self._make_absolute(root, match) for match in scan.outputs)
        return scan

    def _add_glob(self, scan: _GlobScan, *, tracks_contents: bool = True) -> None:
        if len(scan.inputs) + len(scan.outputs) > MAX_FILE_COUNT:
            raise UntrackableError(_TOO_MANY_FILES.format(os.path.join(scan.root or ".", "")))
        state = [scan.inputs, scan.outputs, self.recorder.ignored_patterns]
        self._entries.setdefault((GLOB, scan.root, scan.pattern), state)
        if tracks_contents:
            self._unread_paths.update(os.path.join(scan.root, match) for match in scan.inputs)

    def _add_named_globs(self, read_paths: set[str]) -> None:
        named, listings = self._named, self.recorder.listings
        observed = [os.path.join(*glob) for glob in list(listings) if listings[glob].is_glob]
        patterns = [pattern for globs in named.globs.values() for _root, pattern in globs]
        for template, globs in named.globs.items():
            if any(glob.endswith(template) for glob in observed):
                continue
            large_globs = (self._make_absolute(*g) for g in globs if g not in self._small_globs)
            if any(fnmatch.filter(read_paths, glob) for glob in large_globs):
                continue  # Python code reads these files, so the audit events are exact.
            scans = [self._scan_glob(*glob) for glob in globs]
            matched_scans = [scan for scan in scans if scan.inputs or scan.outputs]
            if template not in named.passed and matched_scans not in ([], scans[:1]):
                matched_scans = [scan for scan in matched_scans if scan is not scans[0]]
            may_match_later = files.has_known_suffix(template) and " " not in template
            for scan in matched_scans or scans * may_match_later:
                longer = [p for p in patterns if len(_make_recursive(p)) > len(scan.pattern)]
                if all(any(fnmatch.fnmatch(m, p) for p in longer) for m in scan.outputs):
                    self._add_glob(scan)
                    continue
                # It is the pattern of the outputs, so other calls write its other matches.
                self._unread_paths.update(
                    os.path.join(scan.root, match)
                    for match in scan.inputs
                    if any(value in match for value in named.parameter_values)
                )

    def _add_listings(self, read_paths: set[str], has_native_code: bool) -> None:
        """Native code may have read the listed files, unless Python code opened one of them."""
        named_paths = set(map(self._make_absolute, self._named.files))
        read_directories = set(map(os.path.dirname, read_paths - named_paths))
        for (root, pattern), (matches, is_glob) in list(self.recorder.listings.items()):
            if has_native_code and (is_glob or self._make_absolute(root) not in read_directories):
                self._add_glob(self._scan_glob(root, pattern))
            outputs = [
                match
                for match in {*matches, *self.recorder.expand_glob(root, pattern)}
                if self._make_absolute(root, match) in self.recorder.written_paths
            ]
            self._add_glob(_GlobScan(root, pattern, matches, outputs), tracks_contents=False)

    def _add_named_directories(self, read_paths: set[str]) -> None:
        """A directory counts recursively if it is passed on, or no file in it was identified."""
        directories = self._named.directories
        named_paths = map(self._make_absolute, (*self._unread_paths, *directories))
        identified = {*filter(os.path.exists, named_paths), *read_paths, *self._native_outputs}
        identified |= self.recorder.written_paths
        identified |= {self._make_absolute(root, "*") for root, _ in list(self.recorder.listings)}
        parents = set(map(Path, set(map(os.path.dirname, identified))))
        parents.update(*(parent.parents for parent in list(parents)))
        for directory, is_passed in directories.items():
            if is_passed or Path(self._make_absolute(directory)) not in parents:
                self._add_glob(self._scan_glob(directory, "**"))

    def _add_unread_files(self) -> None:
        entries, hashed_bytes = self._entries, 0
        log_suffixes = ["-wal"] + [".wal"] * ("duckdb" in sys.modules)
        output_names = set(map(os.path.basename, self.recorder.written_paths))
        for path in sorted(self._unread_paths):
            if os.path.basename(path) in output_names and not self._initial_states.get(path, True):
                continue  # It is the name of an output, joined to another directory.
            absolute = self._make_absolute(path)
            is_source = absolute in self.recorder.snapshot.source_files
            if is_source or self.recorder.is_excluded(absolute) or self._is_output(path):
                continue
            is_database = path.endswith(files.DATABASE_SUFFIXES) and os.path.exists(absolute)
            for suffix in ["", *log_suffixes * is_database]:
                if (FILE, path + suffix, "") in entries:
                    continue
                state = stat_file(absolute + suffix)
                if state and state[0] <= files.MAX_HASHED_SIZE:
                    hashed_bytes += state[0]
                if state and hashed_bytes > _MAX_UNREAD_HASHED_BYTES:
                    entries[FILE, path + suffix, ""] = [*state, None]
                else:
                    entries[FILE, path + suffix, ""] = files.add_hash(absolute + suffix, state)
        paths = [name for kind, name, _detail in entries if kind == FILE]
        if len(paths) > MAX_FILE_COUNT:
            raise UntrackableError(_TOO_MANY_FILES.format(os.path.dirname(paths[-1]) + os.sep))


def _is_edited_since_import(path: str, namespace: dict[str, Any]) -> bool:
    """Return whether a function of the loaded module differs from the source file's."""
    if os.path.getmtime(path) < libraries.IMPORT_TIME:
        return False
    loaded = [value.__code__ for value in list(namespace.values()) if type(value) is FunctionType]
    with contextlib.suppress(SyntaxError, ValueError):
        constants = compile(Path(path).read_bytes(), path, "exec", dont_inherit=True).co_consts
        names = {getattr(constant, "co_name", None) for constant in constants}
        return any(
            c.co_filename == path and c.co_name in names and c not in constants for c in loaded
        )
    return True


def _is_modified(state: FileState, earlier_state: FileState) -> bool:
    """The ctime does not count, since SQLite updates it when it opens a file."""
    return (state or [])[:2] != (earlier_state or [])[:2]


def _make_recursive(pattern: str) -> str:
    return pattern if pattern.endswith("**") else f"{pattern}/**"
