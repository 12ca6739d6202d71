"""Forwards a cache's events to the experts of `OLeCaR`, and isolates their failures.

A custom expert is user code that runs inside a store transaction. Its exception is therefore
recorded and the expert is recreated. The store raises the exception after the transaction.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

from olecache.policies._base import PolicyNode
from olecache.policies._experts import BUILT_IN_EXPERTS, Entry, Expert, ExpertError

ExpertFactory = Callable[[], Expert]


class ExpertEnsemble:
    __slots__ = ("_errors", "_experts", "_factories", "_handles", "_nodes", "_overwritten")

    def __init__(self, factories: Sequence[str | ExpertFactory], errors: list[Exception]) -> None:
        self._factories, self._errors = factories, errors
        self.clear()

    @property
    def names(self) -> list[str]:
        """The experts' names. A repeated name gets a suffix, as in "name 2"."""
        base_names = list(map(_get_expert_name, self._factories))
        counts = [base_names[: index + 1].count(name) for index, name in enumerate(base_names)]
        return [
            name if count == 1 else f"{name} {count}"
            for name, count in zip(base_names, counts, strict=True)
        ]

    def clear(self) -> None:
        self._experts = list(map(_create_expert, self._factories))
        self._handles: dict[PolicyNode, Entry] = {}
        #: The handles that the experts currently track.
        self._nodes: dict[Entry, PolicyNode] = {}
        #: During an overwrite, the handle that the replacement node inherits.
        self._overwritten: Entry | None = None

    def insert(self, node: PolicyNode) -> None:
        handle, self._overwritten = self._overwritten or Entry(node.hash), None
        is_known = handle in self._nodes
        self._handles[node], self._nodes[handle] = handle, node
        self.update_weight(node)
        if not is_known:
            self._notify_experts("insert", handle)

    def update_weight(self, node: PolicyNode) -> None:
        handle = self._handles[node]
        handle.size, handle.cost = node.size, node.cost

    def hit(self, node: PolicyNode) -> None:
        self._notify_experts("hit", self._handles[node])

    def begin_overwrite(self, node: PolicyNode) -> None:
        self._overwritten = self._handles[node]

    def remove(self, node: PolicyNode) -> None:
        if (handle := self._handles.pop(node)) is not self._overwritten:
            self._remove_handle(handle)

    def _remove_handle(self, handle: Entry) -> None:
        del self._nodes[handle]
        self._notify_experts("remove", handle)

    def collect_advice(self) -> list[PolicyNode | None]:
        """Return each expert's victim, or None for an expert that failed."""
        # An entry that grows must not be the victim of its own overwrite.
        if self._overwritten and self._overwritten in self._nodes:
            self._remove_handle(self._overwritten)
        victims: list[PolicyNode | None] = []
        for index, expert in enumerate(self._experts):
            try:
                named = expert.advise()
            except Exception as error:
                self._record_failure(index, f"raised {error!r} in advise", error)
                victims.append(None)
                continue
            victims.append(self._nodes.get(named) if type(named) is Entry else None)
            if victims[-1] is None:
                self._record_failure(index, f"advised {named!r}, which is not a stored entry", None)
        return victims

    def _notify_experts(self, method: str, handle: Entry) -> None:
        for index, expert in enumerate(self._experts):
            try:
                getattr(expert, method)(handle)
            except Exception as error:
                self._record_failure(index, f"raised {error!r} in {method}", error)

    def _record_failure(self, index: int, description: str, cause: Exception | None) -> None:
        """Queue an `ExpertError`, and replace the expert with a new one that has all entries."""
        error = ExpertError(f"the expert {self.names[index]} {description}")
        error.__cause__ = cause
        self._errors.append(error)
        with contextlib.suppress(Exception):  # a persistent failure recurs on the next call
            self._experts[index] = expert = _create_expert(self._factories[index])
            for handle in self._nodes:
                expert.insert(handle)


def _create_expert(factory: str | ExpertFactory) -> Expert:
    if isinstance(factory, str):
        return BUILT_IN_EXPERTS[factory]()
    try:
        expert = factory()
    except Exception as error:
        raise ExpertError(
            f"the expert {_get_expert_name(factory)} could not be created: {error!r}"
        ) from error
    for method in "insert", "hit", "remove", "advise":
        if not callable(getattr(expert, method, None)):
            raise ExpertError(f"the expert {_get_expert_name(factory)} has no method {method}")
    return expert


def _get_expert_name(factory: Any) -> str:
    named = factory.func if isinstance(factory, functools.partial) else factory
    return named if isinstance(named, str) else getattr(named, "__name__", type(named).__name__)
