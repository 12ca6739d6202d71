"""The input and the output of a dependency scan."""

from __future__ import annotations

import functools
import time
from dataclasses import dataclass, field
from types import CodeType
from typing import Any

from olecache._memoize.bytecode import CodeSummary
from olecache._memoize.change_detector import ChangeDetector
from olecache._memoize.digest_tags import VERSION_PREFIX
from olecache._memoize.digests import combine_digests
from olecache._memoize.ignore_rules import IgnoreRules
from olecache._memoize.lazy_variables import LazyVariable
from olecache._memoize.project import Namespace, ProjectContext
from olecache._memoize.variable_digests import DigestContext, VariableDigester

#: By dotted name, the digests of a definition or of the values of a variable.
Entries = dict[str, list[bytes]]
VERSION_DIGITS = 32


@dataclass
class TargetFunction:
    """A memoized function, as a scan needs it."""

    #: The function and everything that it wraps, outermost first.
    wrapper_chain: list[Any]
    project: ProjectContext
    ignore_rules: IgnoreRules
    #: With `version=`, only the closure is digested.
    has_version: bool
    #: See `DigestContext.generator_digests`.
    generator_digests: dict[int, tuple[Any, bytes]] = field(default_factory=dict)


class VariableReadError(Exception):
    """A variable cannot be read at the moment. The argument is its name."""


class DependencySnapshot:
    """The code and variables that a function could reach at one moment."""

    #: Digests `rehashed_values` as the scan did.
    digest_context: DigestContext

    def __init__(self) -> None:
        #: What is digested into `version`, into `closure_digest` and into `extra_digest`.
        self.entries: Entries = {}
        self.closure_entries: Entries = {}
        self.indirect_entries: Entries = {}
        #: By name, the digest of each function's code.
        self.code_digests: dict[str, bytes] = {}
        #: Identifies the code that no variable leads to, so that a parameter sweep keeps it.
        self.code_label = ""
        #: For each name that is wholly or partly left out of the key, the reason.
        self.skipped: dict[str, str] = {}

        self.detector = ChangeDetector()
        #: The name, value and digest of what can change without the detector noticing.
        self.rehashed_values: list[tuple[str, Any, bytes]] = []
        #: By name, the CPU time that each took when it was last digested.
        self.rehash_seconds: dict[str, float] = {}
        self.lazy_variables: list[LazyVariable] = []
        #: The random generators that the code can draw from.
        self.generators: list[Any] = []
        #: Includes those that it only tests, as in `if rng is None`.
        self.generator_ids: set[int] = set()
        #: The variables that hold iterators. A call can consume one without changing its digest.
        self.iterator_names: list[str] = []
        #: By name, the reached functions that have an in-process cache.
        self.cached_functions: dict[str, Any] = {}
        #: The globals and the environment in which an argument can name a variable.
        self.lookup_namespaces: list[Any] = []
        #: By `id`, the namespaces in which a SQL query can name a data frame.
        self.sql_namespaces: dict[int, Namespace] = {}

        #: The inputs of `collect_references` and of the manifest.
        self.summaries: list[CodeSummary] = []
        self.values: list[Any] = []
        self.docstrings: set[str | None] = set()
        self.imported_modules: set[str] = set()
        self.source_files: set[str] = set()
        self.has_dynamic_import = self.has_path = False
        #: The functions whose results a cache or a lazy variable keeps for later calls.
        self.cache_fillers: list[CodeType] = []
        #: By dotted name, the values of the variables that were read, and of their items.
        self.variables: dict[str, Any] = {}
        self.item_values: dict[str, Any] = {}
        #: Whether releases up to 0.3.0 computed this same key while omitting a dependency.
        self.is_legacy_key_unsound = False

        #: By name, the connections in the closure, which cannot be told apart by their digests.
        self.connections: dict[str, list[object]] = {}
        #: The classes that string annotations name, which cloudpickle would not send to a worker.
        self.quoted_classes: dict[str, type] = {}

    @functools.cached_property
    def digests(self) -> dict[str, bytes]:
        return _combine_entries(self.entries)

    @functools.cached_property
    def indirect_digests(self) -> dict[str, bytes]:
        return _combine_entries(self.indirect_entries)

    @functools.cached_property
    def extra_digest(self) -> bytes:
        """Covers `indirect_entries`. It is empty without any, which keeps the stored keys."""
        return combine_digests([*self.indirect_digests.values()]) if self.indirect_entries else b""

    @functools.cached_property
    def version(self) -> str:
        names = [name.encode("utf-8", "surrogatepass") for name in self.digests]
        digest = combine_digests([*names, *self.digests.values()])
        return VERSION_PREFIX + digest.hex()[:VERSION_DIGITS]

    @functools.cached_property
    def closure_digest(self) -> bytes:
        """Excludes the names, which start with the function's own."""
        return combine_digests(list(map(combine_digests, self.closure_entries.values())))

    def is_current(self, budget: float | None) -> bool:
        if not self.detector.is_unchanged():
            return False
        for variable in self.lazy_variables:
            if not variable.is_exempt(budget):
                return False
        if not self.rehashed_values:
            return True
        digester = VariableDigester(budget, self.digest_context)
        for name, value, digest in self.rehashed_values:
            if self.digest_variable(digester, name, value) != digest:
                return False
        # A container can hold a new generator whose state equals the old one's.
        return digester.generators.keys() <= self.generator_ids

    def digest_variable(self, digester: VariableDigester, name: str, value: Any) -> bytes:
        start_time = time.thread_time()
        try:
            digest = digester.compute_digest(value)
        except (RuntimeError, LookupError, TypeError, AttributeError, ValueError) as error:
            raise VariableReadError(name) from error
        self.rehash_seconds[name] = time.thread_time() - start_time
        return digest


def _combine_entries(entries: Entries) -> dict[str, bytes]:
    return {name: combine_digests(digests) for name, digests in sorted(entries.items())}
