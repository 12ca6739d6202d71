"""The files, globs and directories that a call's strings name.

Native readers such as Polars, pyarrow and DuckDB raise no audit event, so every string that the
call can reach is tried as a path: alone, and joined to each directory that another one names.
"""

from __future__ import annotations

import contextlib
import glob
import os
import re
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from olecache._memoize.files import (
    has_known_suffix,
    has_wildcard,
    is_system_path,
    normalize_path,
    split_glob,
)

if TYPE_CHECKING:
    from olecache._memoize.dependencies import DependencySnapshot
    from olecache._memoize.references import References

_MAX_PATH_LENGTH = 1024
#: With more strings than this, one listing of a directory replaces a `stat` call for each.
_MAX_PROBES = 300
_MAX_JOIN_DEPTH = 5
_QUOTED = re.compile(r"""'([^'\n]+)'|"([^"\n]+)\"""")
_FORMAT_FIELD = re.compile(r"\{[^{}\s]*\}|%(\(\w+\))?[\d.]*[sd]")
_URL_SCHEME = re.compile(r"^(file:(//)?|(sqlite|duckdb)[\w+]*:///)([^?]*).*")
_has_suffix = re.compile(r"\.[A-Za-z]\w{0,11}$").search
_has_path_syntax = re.compile(r"[/\\]|\.\w+$|^\.\.$").search
_has_sql_source = re.compile(r"(?i)(from|join|attach|database|\(|\[)\s*['\"]").search
_PARENT_ACCESSORS = frozenset({"parent", "parents", "dirname", "with_name"})
_has_separator = re.compile(r"[/\\]").search
#: In MessagePack, the field name of a source and then the header of a string.
_PLAN_SOURCE = re.compile(rb"(?:\xa5inner|\xa5Local)([\xa1-\xbf]|\xd9.|\xda..)", re.DOTALL)

Glob = tuple[str, str]


class NamedPaths:
    def __init__(
        self, references: References, parameters: dict[str, Any], snapshot: DependencySnapshot
    ) -> None:
        """`parameters` has the call's arguments by name, without the ignored ones."""
        #: Existing files, and absent ones whose creation could change the result.
        self.files: set[str] = set()
        #: For each directory, whether the code passes it on as a whole.
        self.directories: dict[str, bool] = {}
        #: For each glob string, its interpretations. The first is in the working directory.
        self.globs: dict[str, list[Glob]] = {}
        values = {
            name: os.fspath(value) if isinstance(value, os.PathLike) else str(value)
            for name, value in parameters.items()
            if type(value) is int or isinstance(value, (str, os.PathLike))
        }
        self.parameter_values = _filter_paths(values.values())
        self.passed = _filter_paths(references.passed)
        self.passed |= _filter_paths(
            values[name] for name in values.keys() & references.passed_names
        )
        texts = references.constants | references.strings | self.parameter_values
        quoted = _find_quoted(texts | references.patterns)
        #: Strings that can only be an entry of a directory. They are split off if there are many.
        self._words: set[str] = set()
        if len(texts) >= _MAX_PROBES:
            self._words = {t for t in texts if not _has_path_syntax(t)} - self.parameter_values
            texts -= self._words
        sources = _filter_paths(
            path for frame in references.lazy_frames for path in _get_sources(frame)
        )
        self.passed |= quoted | sources
        self._paths = _filter_paths(references.paths) | sources
        strings = _filter_paths(texts) | quoted | self._paths
        if len(strings) < _MAX_PROBES:  # as in `name + ".parquet"` and `path.with_suffix(".csv")`
            tails = [text for text in strings if text[0] in "._-/" and has_known_suffix(text)]
            stems = {os.path.splitext(text)[0] for text in strings - set(tails)}
            derived = {stem + tail for stem in stems | strings for tail in tails}
        else:
            derived = set()
        names = set[str]().union(*(summary.referenced_names for summary in snapshot.summaries))
        # The code can derive a directory from a source file, from a named path, or from `~`.
        anchors = [*snapshot.source_files] * ("__file__" in names)
        anchors += self._paths | self.parameter_values if names & _PARENT_ACCESSORS else ()
        roots = {str(parent) for path in anchors for parent in list(Path(path).parents)[:2]}
        roots |= {os.path.expanduser("~")} if "home" in names else set()
        #: These contain much that is unrelated to the call.
        self._outer_directories = roots - {str(Path(path).parent) for path in anchors}
        bases = self._resolve_strings(strings | derived, strings, sorted(roots - {".", os.sep}))
        templates = {_FORMAT_FIELD.sub("*", text) for text in strings if _has_suffix(text)}
        templates |= {text for text in _filter_paths(references.patterns) if _has_suffix(text)}
        templates |= {text for text in strings if _has_separator(text) and "*" in text}
        prefixes = [text for text in strings if _has_separator(text)][:_MAX_PROBES]
        for template in filter(has_wildcard, templates):
            self._add_glob(template, bases, prefixes)

    def _resolve_strings(
        self, strings: set[str], literals: set[str], roots: list[str]
    ) -> list[str]:
        """Join `strings` to directories, breadth first. Return the directories that were used."""
        bases, found, visited = [(root, 0) for root in ("", *roots)], set(), set(roots)
        for base, depth in bases:
            for text in _filter_by_listing(base, strings, self._words):
                path = _join_path(base, text)
                if not os.path.exists(path) or is_system_path(os.path.abspath(path)):
                    continue
                found.add(text)
                if not os.path.isdir(path):
                    self.files.add(path)
                    continue
                if self._may_name_directory(base, text, path):
                    self.directories[path] = self.directories.get(path) or text in self.passed
                is_repeated = text == ".." and depth > 1
                if path not in visited and depth < _MAX_JOIN_DEPTH and not is_repeated:
                    visited.add(path)
                    bases.append((path, depth + 1))
        absent = literals - found
        self.files |= {normalize_path(text) for text in absent & self._paths}
        if len(absent := set(filter(_is_file_name, absent))) < _MAX_PROBES:
            parents = "", *roots, *self.directories
            self.files |= {normalize_path(os.path.join(p, t)) for p in parents for t in absent}
        return [base for base, _depth in bases]

    def _may_name_directory(self, base: str, text: str, path: str) -> bool:
        """A bare word is more often a key or a column, unless it is joined or names a dataset."""
        # A snapshot represents a package by its name, which is also its directory's.
        if not text.strip("./\\") or (
            text in sys.modules and os.path.exists(f"{path}/__init__.py")
        ):
            return False
        is_joined = bool(base.strip("./\\")) and base not in self._outer_directories
        is_path = _has_separator(text) or _has_suffix(text) or text in self._paths
        if is_joined or is_path or text in self.parameter_values:
            return True
        patterns = ["*.parquet", "*=*"] if base or text in self.passed else []
        return any(glob.glob(pattern, root_dir=path) for pattern in patterns)

    def _add_glob(self, template: str, bases: list[str], prefixes: list[str]) -> None:
        root, pattern = split_glob(template)
        globs = [(_join_path(base, root), pattern) for base in bases]
        is_continuation = root in ("/", "\\")  # as in `directory + "/*.csv"`
        if is_continuation or (
            pattern.startswith("**") and not root and template not in self.passed
        ):
            globs[0] = "", pattern.rpartition("/")[2]
        # A leading field may be a named directory, or the start of a path.
        if template.startswith("*/"):
            expansions = [os.path.join(base, template[2:]) for base in bases[1:]]
        else:
            expansions = [prefix + template for prefix in prefixes if template[0] == "*"]
        globs += [(normalize_path(root), rest) for root, rest in map(split_glob, expansions)]
        existing = [(root, rest) for root, rest in globs[1:] if os.path.isdir(root)]
        self.globs[template] = list(dict.fromkeys([globs[0], *existing]))


def _join_path(base: str, text: str) -> str:
    return normalize_path(os.path.join(base, text.lstrip("/\\")) if base else text)


def _filter_paths(texts: Iterable[str]) -> set[str]:
    """Return those of `texts` that can be local paths, without a URL scheme or a `~`."""
    paths = (
        _URL_SCHEME.sub(r"\4", text) if ":" in text else text
        for text in texts
        if isinstance(text, str) and len(text) < _MAX_PATH_LENGTH and "\n" not in text
    )
    return {
        os.path.expanduser(path) if path.startswith("~/") else path
        for path in paths
        if (path.strip("./\\") or path.rstrip("/\\") == "..") and "://" not in path
    }


def _find_quoted(texts: set[str]) -> set[str]:
    """Return the quoted paths inside SQL."""
    matches = (match for text in filter(_has_sql_source, texts) for match in _QUOTED.findall(text))
    quoted = _filter_paths(single or double for single, double in matches)
    return {text for text in quoted if _has_suffix(text) or _has_separator(text)}


def _is_file_name(text: str) -> bool:
    is_literal = not (has_wildcard(text) or _FORMAT_FIELD.search(text) or " " in text)
    return is_literal and has_known_suffix(text) and not text.startswith(("_", "-", "."))


def _filter_by_listing(directory: str, texts: set[str], words: set[str]) -> Iterable[str]:
    """Return those of `texts` and `words` that may exist in `directory`."""
    if len(texts) < _MAX_PROBES and not words:
        return texts
    names = {"", ".", ".."}
    with contextlib.suppress(OSError):
        names.update(os.listdir(directory or "."))
    matches = (t for t in texts if t.replace("\\", "/").partition("/")[0] in names or t[1:2] == ":")
    return [*(texts if len(texts) < _MAX_PROBES else matches), *_filter_paths(words & names)]


def _get_sources(lazy_frame: Any) -> Iterable[str]:
    """Yield the paths in a Polars query plan. Polars has no public list of them."""
    with contextlib.suppress(Exception):  # A plan with a Python function may not serialize.
        plan = lazy_frame.serialize()
        for match in _PLAN_SOURCE.finditer(plan):
            length = int.from_bytes(match[1][1:], "big") or match[1][0] & 0x1F
            yield plan[match.end() : match.end() + length].decode(errors="replace")
