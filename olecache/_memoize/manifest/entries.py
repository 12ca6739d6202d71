"""A result's manifest, its stored format and its validation.

It is stored as the JSON list `[1, created_at, ttl, generator_states, entries]`. Each entry is
`[kind, name, detail, state]`. A path inside the project starts with `<project>`, and a relative
path stays relative.

    kind      name          detail   state
    file      path                   null if absent, or [size, mtime_ns, ctime_ns, hash]
    module    path                   the same, with the hash of the syntax tree
    glob      directory     pattern  [matches, the call's outputs, ignored patterns]
    library   distribution  package  version
    function  name                   [generation, created_at, expires_at] of the oldest result used
    ignore    pattern       name     null. The function `name` must still ignore the pattern
"""

from __future__ import annotations

import itertools
import json
import math
import os
import time
from collections.abc import Callable, Iterator
from typing import Any

from olecache._memoize import files, libraries
from olecache._memoize.manifest.functions import MemoizedFunction, find_functions
from olecache._memoize.project import ProjectContext
from olecache._support.log import get_logger

FILE, MODULE, GLOB = PATH_KINDS = "file", "module", "glob"
LIBRARY, FUNCTION, IGNORE = "library", "function", "ignore"
_FORMAT, _PROJECT_PREFIX = 1, "<project>"

Entries = dict[tuple[str, str, str], Any]

#: Orders the starts of calls and of validations.
next_tick = itertools.count(1).__next__


class Manifest:
    __slots__ = (
        "created_at",
        "entries",
        "find_exclusive_paths",
        "generator_states",
        "ttl",
        "validated_at",
    )

    def __init__(self, entries: Entries, created_at: float, ttl: float = math.inf) -> None:
        self.entries, self.created_at, self.ttl = entries, created_at, ttl
        #: The states in which the call left its random generators. A hit restores them.
        self.generator_states: list[Any] = []
        #: Only while a batch's call ends: returns the files that only one item can have read.
        self.find_exclusive_paths: Callable[[], set[str]] = set
        #: The tick at which the last successful validation began. It is infinite if no dependency
        #: can change while the process runs.
        self.validated_at: float = 0

    def encode(self, project: ProjectContext) -> bytes:
        entries = [
            [kind, project.make_portable_path(name) if kind in PATH_KINDS else name, detail, state]
            for (kind, name, detail), state in self.entries.items()
        ]
        return json.dumps(
            [_FORMAT, self.created_at, self.ttl, self.generator_states, entries]
        ).encode()

    @classmethod
    def decode(cls, data: bytes, project: ProjectContext) -> Manifest:
        format_version, created_at, ttl, generator_states, rows = json.loads(data)
        if format_version != _FORMAT:
            raise ValueError(f"manifest format {format_version} is not supported")
        entries = {}
        for kind, name, detail, state in rows:
            is_in_project = name.startswith(_PROJECT_PREFIX)
            root = project.root_directory.rstrip(os.sep) if is_in_project else ""
            entries[kind, root + name.removeprefix(_PROJECT_PREFIX), detail] = state
        manifest = cls(entries, created_at, ttl)
        manifest.generator_states = generator_states
        return manifest

    def mark_valid(self, function: MemoizedFunction, tick: int) -> None:
        is_volatile = any(kind != LIBRARY for kind, _name, _detail in self.entries)
        function.has_volatile_results |= is_volatile
        self.validated_at = tick if is_volatile else math.inf

    def validate(self, function: MemoizedFunction, start_tick: int) -> bool:
        """Return whether it was valid at some time after `start_tick`. Log a library's upgrade."""
        if self.validated_at > start_tick:
            return True
        tick = next_tick()
        for kind, name in self.find_changes(function):
            if kind == LIBRARY and name not in function.logged_libraries:
                function.logged_libraries.add(name)
                message = "%s is recomputed because %s has another version; ignore=[%r] prevents it"
                get_logger().warning(message, function.name, name, name)
            return False
        self.mark_valid(function, tick)
        return True

    def find_changes(self, function: MemoizedFunction) -> Iterator[tuple[str, str]]:
        """Yield the kind and the name of each changed dependency, unless it is ignored."""
        for (kind, name, detail), state in self.entries.items():
            for changed_name in _find_changes(function, kind, name, detail, state):
                if not is_ignored(function, kind, changed_name, detail):
                    yield kind, changed_name


def describe_entry(kind: str, name: str, detail: str) -> str:
    return os.path.join(name, detail) if kind == GLOB else name


def is_ignored(function: MemoizedFunction, kind: str, name: str, detail: str) -> bool:
    rules = function.key_builder.ignore_rules
    if kind == LIBRARY:
        return function.has_version or rules.is_library_ignored(name, detail)
    return kind in PATH_KINDS and files.matches_pattern(name, rules.path_patterns)


def _find_changes(
    function: MemoizedFunction, kind: str, name: str, detail: str, state: Any
) -> list[str]:
    if kind == GLOB:
        matches, outputs, patterns = state
        patterns = patterns + function.key_builder.ignore_rules.path_patterns
        current = files.expand_glob(name, detail, files.make_filter(patterns))
        changed = set(current).symmetric_difference(matches).difference(outputs)
        return [os.path.join(name, match) for match in sorted(changed)]
    if kind == FILE:
        is_valid = files.is_file_unchanged(name, state)
    elif kind == MODULE:
        is_valid = function.has_version or files.is_file_unchanged(
            name, state, files.hash_syntax_tree
        )
    elif kind == LIBRARY:
        is_valid = libraries.get_version(name, detail) == state
    elif kind == IGNORE:
        owners = [function] if detail == function.name else find_functions(detail)[-1:]
        is_valid = all(name in owner.key_builder.ignore_rules.path_patterns for owner in owners)
    else:
        (generation, created_at, expires_at), now = state, time.time()
        for callee in find_functions(name)[-1:]:  # A `ttl` that was added since also applies.
            now, expires_at = callee.clock(), min(expires_at, created_at + callee.max_ttl)
        is_valid = now < expires_at and (
            generation is None or function.is_generation_current(name, generation)
        )
    return [] if is_valid else [name]
