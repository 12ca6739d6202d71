"""Finding the results that releases 0.2.0 and 0.3.0 stored. It is imported only if there are any.

They have no manifest. One is valid only if no file that its call names, and no library that it
references, is newer than the result. It then gets a manifest of their current states, in memory.

0.3.0's key is the current one, except that a `Path` included its file's size and mtime. `keys_0_2`
computes 0.2.0's key, which covered only the function's own module, so its sources are checked too.
"""

from __future__ import annotations

import ast
import contextlib
import copy
import functools
import itertools
import os
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from olecache._memoize import files, libraries
from olecache._memoize.formats.digests import get_file_state
from olecache._memoize.formats.keys_0_2 import OldKeyBuilder
from olecache._memoize.introspection import get_package_name
from olecache._memoize.key_builder import Invocation, Key, KeyBuilder
from olecache._memoize.manifest.builder import ManifestBuilder, UntrackableError
from olecache._memoize.manifest.entries import FILE, FUNCTION, GLOB, LIBRARY, Manifest, is_ignored
from olecache._memoize.manifest.functions import MemoizedFunction, find_functions
from olecache.shared._backend import Release

if TYPE_CHECKING:
    from olecache._memoize.options import Options

#: 0.2.0's digest reads a shared object each time that it meets it. This many bytes take seconds.
_MAX_DIGESTED_BYTES = 2**32
#: The backend's times are whole milliseconds.
_AGE_ROUNDING = 0.001
_MAX_MANIFESTS = 10_000
#: With at most this many `Path` variables, every combination of their two digests is tried.
_MAX_COMBINED_PATHS = 4
_DATA_PACKAGES = ("argparse", "collections", "numpy", "pandas", "polars", "datetime", "types")


class OldResults:
    def __init__(
        self, func: Any, function: MemoizedFunction, options: Options, oldest_release: Release
    ) -> None:
        self._func, self._function, self._options = func, function, options
        self._has_0_2 = oldest_release is Release.UP_TO_0_2
        self._builder_0_2 = OldKeyBuilder(func, options.version)
        #: By the `Path` variables that are digested by name only, a builder of 0.3.0's keys.
        self._builders_0_3: dict[tuple[Path, ...], KeyBuilder] = {}
        self._variable_paths: dict[Path, None] = {}
        self._first_closure_digest: bytes | None = None
        #: By key, the manifests of the old results that were found valid.
        self.manifests: dict[Key, Manifest] = {}
        #: By current key, the key of such a result.
        self._old_keys: dict[Key, Key] = {}

    def select_key(self, invocation: Invocation) -> Key:
        """Return the key of a valid old result, unless this release has stored one for the call."""
        function, current_key = self._function, invocation.key
        region = function.region
        for key in current_key, self._old_keys.get(current_key):
            result = key and region.store.peek(key, hash(key), None)
            if key and result and result.manifest.validate(function, invocation.start_tick):
                return key
        if (header := region.read_header(current_key)) and header[0]:
            return current_key
        self.manifests.pop(current_key, None)
        for key, release in self.iter_keys(invocation):
            if (header := region.read_header(key)) and not header[0]:
                with contextlib.suppress(UntrackableError):
                    stored_at = time.time() - header[1] + _AGE_ROUNDING
                    manifest = self._make_manifest(invocation, stored_at, release)
                    if len(self.manifests) >= _MAX_MANIFESTS:
                        self.manifests, self._old_keys = {}, {}
                    self.manifests[key], self._old_keys[current_key] = manifest, key
                    return key
        return current_key

    def iter_keys(self, invocation: Invocation) -> Iterator[tuple[Key, Release]]:
        """Yield each key under which an earlier release may have stored the call's result."""
        key_builder, snapshot = self._function.key_builder, invocation.snapshot
        if key_builder.salt:
            return
        candidates: Any = [invocation]
        if invocation.has_path or key_builder.ignore_rules.variables:
            candidates = self._iter_invocations_0_3(invocation)
        for candidate in candidates:
            digests = candidate.key.digests.removesuffix(candidate.snapshot.extra_digest)
            yield Key(digests, candidate.key.version), Release.V0_3
        # 0.2.0 ignored later closure values, the working directory and the user's reducers.
        self._first_closure_digest = self._first_closure_digest or snapshot.closure_digest
        digester = invocation.digester
        if (
            self._has_0_2
            and snapshot.closure_digest == self._first_closure_digest
            and not (
                digester.has_relative_path and os.getcwd() != key_builder.project.root_directory
            )
            and not digester.has_user_reducer
        ):
            budget = _MAX_DIGESTED_BYTES if digester.is_memoized else None
            arguments = invocation.key_arguments, key_builder.bound_state
            try:
                key = Key(*self._builder_0_2.make_key(arguments, budget))
            except Exception:  # 0.2.0 stored nothing for it, or nothing that can be trusted.
                return
            yield key, Release.UP_TO_0_2

    def _iter_invocations_0_3(self, invocation: Invocation) -> Iterator[Invocation]:
        """0.3.0 omitted the file state of a `Path` variable if the code might write to it."""
        yield self._build_invocation_0_3(invocation, ())
        paths = tuple(self._variable_paths)
        counts = range(1, len(paths) + 1) if len(paths) <= _MAX_COMBINED_PATHS else [len(paths)]
        for count in counts:
            for written_paths in itertools.combinations(paths, count):
                yield self._build_invocation_0_3(invocation, written_paths)

    def _build_invocation_0_3(
        self, call: Invocation, written_paths: tuple[Path, ...]
    ) -> Invocation:
        def get_path_suffix(path: Path, is_variable: bool) -> tuple[Any, ...]:
            if is_variable:
                self._variable_paths[path] = None
            return () if is_variable and path in written_paths else (get_file_state(path),)

        if written_paths not in self._builders_0_3:
            project, options = copy.copy(self._function.key_builder.project), self._options
            project.get_path_suffix = get_path_suffix
            builder = KeyBuilder(self._func, project, options.ignore, options.key, options.version)
            builder.ignore_rules.omits_library_variables = True
            self._builders_0_3[written_paths] = builder
        return self._builders_0_3[written_paths].build_candidate_invocations(
            call.args, call.kwargs
        )[0]

    def _make_manifest(
        self, invocation: Invocation, stored_at: float, release: Release
    ) -> Manifest:
        """Raises `UntrackableError` if the result that was stored at `stored_at` may be stale."""
        function, snapshot = self._function, invocation.snapshot
        builder = ManifestBuilder(function, invocation)
        entries, paths = builder.build_entries(), list[str | Path]()
        for (kind, name, detail), state in entries.items():
            if is_ignored(function, kind, name, detail):
                continue
            if kind == FILE and state:
                paths.append(name)
            elif kind == LIBRARY:
                paths.append(libraries.list_distributions()[name].metadata_path)
            elif kind == GLOB:  # Deleting a file updates its directory, as the cache's journals do.
                parents = {
                    os.path.dirname(os.path.abspath(os.path.join(name, m))) for m in state[0]
                }
                paths += parents - set(map(os.path.dirname, files.tier_paths))
        is_sound = not (snapshot.is_legacy_key_unsound or invocation.generators)
        if not function.has_version and (release is Release.UP_TO_0_2 or snapshot.extra_digest):
            paths += filter(os.path.exists, snapshot.source_files)
            is_sound &= release is Release.V0_3 or self._are_variables_covered(invocation)
        for callee in find_functions():
            if callee.name != function.name and builder.recorder.may_call_function(callee):
                generation = callee.ensure_generation(callee.name)
                entries[FUNCTION, callee.name, ""] = [
                    generation,
                    stored_at,
                    stored_at + callee.max_ttl,
                ]
                # A tier has old results of a function only until the function is cleared.
                oldest_release = callee.region and callee.region.run_backend_method(
                    "get_oldest_release"
                )
                is_sound &= oldest_release is not Release.CURRENT
        if not is_sound or any(os.path.getmtime(path) > stored_at for path in paths):
            raise UntrackableError
        manifest = Manifest(entries, stored_at, function.max_ttl)
        if not manifest.validate(function, 0):
            raise UntrackableError
        return manifest

    def _are_variables_covered(self, invocation: Invocation) -> bool:
        """0.2.0 digested only upper-case variables. Any other must be a literal in the sources."""
        snapshot, namespace = invocation.snapshot, self._function.key_builder.project.namespace
        literals = set[Any]().union(*map(_list_literals, snapshot.source_files))
        literals |= sys.modules.keys()  # The snapshot represents a module by its name.

        def is_literal(value: Any) -> bool:
            if type(value) in (list, tuple, set, frozenset, dict):
                items = [*value, *value.values()] if type(value) is dict else value
                return all(map(is_literal, items))
            if type(value) in (int, float, str, bytes, bool):
                return (abs(value) if type(value) in (int, float) else value) in literals
            return callable(value) or get_package_name(type(value)) not in _DATA_PACKAGES

        def is_digested(name: str) -> bool:
            last = name.rpartition(".")[2]
            is_constant = last.isupper() and last in namespace and "environ" not in name
            is_of_named_tuple = last.startswith("_field") or name.startswith("collections.")
            return is_constant or is_of_named_tuple or name in snapshot.closure_entries

        return all(is_digested(n) or is_literal(value) for n, value in snapshot.variables.items())


@functools.cache
def _list_literals(path: str) -> set[Any]:
    with contextlib.suppress(OSError, SyntaxError):
        nodes = ast.walk(ast.parse(Path(path).read_bytes()))
        return {node.value for node in nodes if isinstance(node, ast.Constant)}
    return set()
