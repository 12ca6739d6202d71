"""Tracks lazily initialized variables, such as a model that is loaded at first use.

Such a variable is exempt from the key while it is None or empty, or still holds what a memoized
call put there when it found it so. After any other write, it is digested like every other variable.
"""

from __future__ import annotations

import collections
import copy
import threading
import weakref
from collections.abc import MutableMapping
from types import CellType, SimpleNamespace
from typing import Any

from olecache._memoize import random_state
from olecache._memoize.change_detector import ChangeDetector
from olecache._memoize.digests import LenientDigester
from olecache._memoize.introspection import (
    MISSING,
    SCALARS,
    Slot,
    get_instance_dict,
    get_slot_value,
    has_type,
    is_olecache_cache,
)
from olecache._memoize.project import ProjectContext
from olecache._support.digest_rules import find_rule

#: The contents are watched to this depth. A longer container's items are watched only by identity.
_MAX_WATCH_DEPTH, _MAX_WATCH_LENGTH = 4, 64
#: Third-party types whose attributes are watched.
_RECORD_TYPES = (SimpleNamespace, MutableMapping)

#: The variables are shared by all memoized functions, since any of them can initialize one.
_variables: weakref.WeakValueDictionary[Slot, LazyVariable] = weakref.WeakValueDictionary()
#: Keeps the latest variable of each name alive, so that it outlasts a redefined function.
_variables_by_name: dict[str, LazyVariable] = {}
_thread_variables = threading.local()


def is_builtin_collection(cls: type) -> bool:
    is_collection = issubclass(cls, (list, dict, set, collections.deque, bytearray))
    return is_collection and cls.__module__ in ("builtins", "collections")


def _is_mapping(cls: type) -> bool:
    """Return whether `cls` is a mapping class, such as an LRU cache, that can be a memo table."""
    return issubclass(cls, MutableMapping) and not (issubclass(cls, dict) or is_olecache_cache(cls))


def is_empty(value: Any) -> bool:
    is_sized = is_builtin_collection(cls := type(value)) or cls in (str, tuple) or _is_mapping(cls)
    return value is None or value is MISSING or (is_sized and not len(value))


def list_variables() -> list[LazyVariable]:
    return [variable for reference in _variables.valuerefs() if (variable := reference())]


def find_variable(name: str, owner: Any, key: Any, project: ProjectContext) -> LazyVariable | None:
    """Return the record of a variable, creating it if the variable is empty."""
    slot, value = (id(owner), key), get_slot_value(owner, key)
    if not is_empty(value):
        return _variables.get(slot)
    initial_value = type(value) if _is_mapping(type(value)) else copy.copy(value)
    variable = _variables.setdefault(slot, LazyVariable(owner, key, initial_value, project))
    if type(owner) is dict and "__builtins__" not in owner:
        # An attribute of a `threading.local` has the same name in every thread.
        vars(_thread_variables)[name] = variable
    elif type(owner) is not CellType:  # A closure's value must not outlive the closure.
        _variables_by_name[name] = variable
    return variable


class LazyVariable:
    def __init__(self, owner: Any, key: Any, initial_value: Any, project: ProjectContext) -> None:
        self.owner, self.key, self.initial_value, self._project = owner, key, initial_value, project
        #: For each running call that can write the variable, whether it found the variable empty.
        self._running_calls: dict[int, bool] = {}
        self._contents = _Contents(MISSING, project)
        self._is_overwritten = False
        self._input_digests: dict[str, set[bytes]] = {}

    def is_exempt(self, budget: float | None) -> bool:
        value = get_slot_value(self.owner, self.key)
        if is_empty(value):
            return True
        if self._is_overwritten:
            return False
        return bool(self._running_calls) or self._contents.is_unchanged(value, budget)

    def check_inputs(self, digests: dict[str, set[bytes]]) -> bool:
        """Return whether what the initializer reads is as it was while the variable was empty.

        If not, the value is outdated, and a result must not be stored under the new inputs alone.
        """
        if is_empty(get_slot_value(self.owner, self.key)):
            self._input_digests = digests
        return all(digests.get(name, old) == old for name, old in self._input_digests.items())

    def begin_call(self, call_id: int) -> None:
        is_unset = is_empty(get_slot_value(self.owner, self.key))
        self._is_overwritten &= not is_unset
        self._running_calls[call_id] = is_unset or any(list(self._running_calls.values()))

    def end_call(self, call_id: int) -> None:
        """Accept what the call has written, unless it replaced a value or extended a sequence."""
        if call_id not in self._running_calls:
            return
        try:
            value, previous = get_slot_value(self.owner, self.key), self._contents
            is_initializing = any(list(self._running_calls.values()))
            is_extended = any(len(items) != length for items, length in previous.sequences)
            is_overwritten = not is_initializing and (value is not previous.value or is_extended)
            self._contents = _Contents(value, self._project)
            # A hit would not advance a generator that is outside the key.
            self._is_overwritten |= is_overwritten or self._contents.has_generator
        finally:
            del self._running_calls[call_id]


class _Contents:
    """Detects changes inside a value without digesting a library object, such as a large model."""

    def __init__(self, value: Any, project: ProjectContext) -> None:
        self.value, self._project, self._detector = value, project, ChangeDetector()
        #: The lists, sets and deques inside the value, with their lengths.
        self.sequences: list[tuple[Any, int]] = []
        #: The arrays and data frames inside the value.
        self._arrays: list[Any] = []
        self.has_generator = False
        self._watch_value(value, _MAX_WATCH_DEPTH)
        if _is_mapping(type(value)):  # Its sequences are bookkeeping, such as an eviction order.
            self.sequences.clear()
        self._array_digest = self._digest_arrays(None)

    def _watch_value(self, value: Any, depth: int) -> None:
        children: Any = ()
        self.has_generator |= random_state.is_generator(value)
        if find_rule(type(value)):
            self._arrays.append(value)
        elif has_type(value, dict):
            self._detector.watch_contents(value)
            children = self._detector.watch_contents(dict.values(value))
        elif has_type(value, (list, set, collections.deque)):
            children = self._detector.watch_contents(value)
            self.sequences.append((value, len(children)))
        elif type(value) is tuple:
            children = value
        elif has_type(value, _RECORD_TYPES) or self._project.is_first_party(type(value)):
            children = self._detector.watch_contents(get_instance_dict(value).values())
        for child in children if depth and len(children) <= _MAX_WATCH_LENGTH else ():
            if type(child) not in SCALARS:
                self._watch_value(child, depth - 1)

    def _digest_arrays(self, budget: float | None) -> bytes:
        digester = LenientDigester(budget, self._project)
        return digester.compute_digest(self._arrays) if self._arrays else b""

    def is_unchanged(self, value: Any, budget: float | None) -> bool:
        is_same = value is self.value and self._detector.is_unchanged()
        return is_same and self._digest_arrays(budget) == self._array_digest
