"""The keys under which version 0.2.0 stored memoized results. These rules are frozen.

They serve only to find those results, and any change to a digest here or in
the modules beside it loses them, even if it fixes a fault.
"""

from __future__ import annotations

import functools
import sys
from types import FunctionType
from typing import Any

from olecache._memoize.formats import code
from olecache._memoize.formats.code import CodeSnapshot, InitialValues
from olecache._memoize.formats.digests import Digester
from olecache._memoize.key_builder import _strip_closure

#: A program can pass any number of distinct functions as arguments.
_MAX_SNAPSHOTS = 256


class OldKeyBuilder:
    def __init__(self, func: Any, version: Any) -> None:
        self._func, self._version = func, version
        innermost = code.get_wrapper_chain(func)[-1]
        module = sys.modules.get(str(getattr(innermost, "__module__", None)))
        self._namespace: code.Namespace = getattr(
            innermost, "__globals__", vars(module) if module else {}
        )
        self._initial_values: InitialValues = {}
        self._root_snapshot: CodeSnapshot | None = None
        #: For the classes that calls are given, and the code of their functions.
        self._other_snapshots: dict[int, tuple[object, CodeSnapshot]] = {}

    def make_key(self, key_arguments: Any, budget: float | None) -> tuple[bytes, str]:
        """Return the digests and the version. It raises for what 0.2.0 refused or got wrong."""
        digester = Digester(budget)
        arguments = digester.compute_digest(key_arguments)
        if self._version is not None:
            return arguments + self._closure_digest, str(self._version)
        root = self._root_snapshot
        if root is None or not root.is_current():
            root = self._root_snapshot = CodeSnapshot(
                self._func, self._namespace, self._initial_values
            )
        digests, version = arguments + root.digest, root.version
        if list_constants := root.list_constants():
            version = digester.compute_digest((version, list_constants))
        for snapshot in self._get_snapshots(digester.definitions):
            digests += digester.compute_digest((snapshot.digest, snapshot.list_constants()))
        return digests + version, version[:4].hex()

    @functools.cached_property
    def _closure_digest(self) -> bytes:
        return code.digest_closures(self._func)

    def _get_snapshots(self, definitions: list[Any]) -> list[CodeSnapshot]:
        snapshots = []
        for definition in definitions:
            if not code.is_in_module(definition, self._namespace):
                continue
            if type(definition) is FunctionType:
                definition = _strip_closure(definition)  # noqa: PLW2901
            identity = getattr(definition, "__code__", definition)
            _identity, snapshot = self._other_snapshots.get(id(identity), (None, None))
            if snapshot is None or not snapshot.is_current():
                if len(self._other_snapshots) >= _MAX_SNAPSHOTS:
                    self._other_snapshots.clear()
                snapshot = CodeSnapshot(definition, self._namespace, self._initial_values)
                self._other_snapshots[id(identity)] = identity, snapshot
            snapshots.append(snapshot)
        return snapshots
