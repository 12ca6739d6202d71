"""Decides whether a call has changed its arguments or the variables that it reads.

A hit would skip such a change, so the result is not stored. The change can also come from another
thread, and then the result may not correspond to the key.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

from olecache._memoize.dependencies import DependencySnapshot, VariableReadError
from olecache._memoize.digests import UndigestibleError
from olecache._memoize.key_builder import Invocation, KeyBuilder
from olecache._memoize.random_state import export_state, is_generator_cache


class MutationCheck:
    """Call `start` before the function, then `finish`, or `abort` if it raised."""

    def __init__(
        self, key_builder: KeyBuilder, invocation: Invocation, *, check_arguments: bool
    ) -> None:
        self._builder, self._invocation = key_builder, invocation
        self._checks_arguments = check_arguments
        self._is_key_stale = self._is_aborted = False
        self._input_digests: dict[str, bytes | None] = {}
        #: The `id`s of the arguments' objects whose cached properties the caller has filled.
        self._prefilled_ids: set[int] = set()
        self._initial_states: list[Any] = []
        #: The final states of the generators that the call advanced, for `restore_states`.
        self.generator_states: list[tuple[int, Any]] = []

    def start(self, budget: float | None) -> None:
        invocation = self._invocation
        self._input_digests, filled_objects = self._digest_inputs(budget)
        is_filled_by_call = invocation.digester.is_filled_by_call
        self._prefilled_ids = {id(item) for item in filled_objects if not is_filled_by_call(item)}
        self._initial_states = list(map(export_state, invocation.generators))
        # Other code can run between building the key and a background or asynchronous call.
        if invocation.is_detached or budget is not None:
            try:
                current = self._builder.build_invocation(invocation.args, invocation.kwargs, budget)
                self._is_key_stale = current.arguments_digest != invocation.arguments_digest
            except (TypeError, VariableReadError):
                self._is_key_stale = True
        for variable in invocation.snapshot.lazy_variables:
            variable.begin_call(id(self))
        if self._is_aborted:  # The caller was cancelled while this ran in another thread.
            self.abort()

    def abort(self) -> None:
        self._is_aborted = True
        for variable in self._invocation.snapshot.lazy_variables:
            variable.end_call(id(self))

    def finish(self, budget: float | None) -> Callable[[], None] | None:
        """Return None if the result can be stored, and otherwise a function that warns."""
        self.abort()
        invocation, diagnostics = self._invocation, self._builder.diagnostics
        if self._is_key_stale:
            return diagnostics.warn_stale_arguments
        input_digests, filled_objects = self._digest_inputs(budget)
        for description, digest in input_digests.items():
            if self._input_digests.get(description, digest) != digest:
                return functools.partial(diagnostics.warn_mutated_argument, description)
        try:
            snapshot = self._builder.get_snapshot(invocation.argument_definitions, budget)
        except VariableReadError as error:
            name, cause = str(error), error.__cause__
            return functools.partial(diagnostics.record_unreadable_variable, name, cause)
        names = _find_changed_names(invocation.snapshot, snapshot) + snapshot.iterator_names
        names += (
            name for name, cache in snapshot.cached_functions.items() if is_generator_cache(cache)
        )
        if names:
            return functools.partial(diagnostics.warn_mutated_variables, names)
        for item in filled_objects:
            if id(item) not in self._prefilled_ids:
                invocation.digester.record_filled_by_call(item)
        for index, generator in enumerate(invocation.generators):
            if (state := export_state(generator)) != self._initial_states[index]:
                self.generator_states.append((index, state))
        return None

    def _digest_inputs(self, budget: float | None) -> tuple[dict[str, bytes | None], list[Any]]:
        """Return each input's digest by description, and the objects with cached properties."""
        digests: dict[str, bytes | None] = {}
        filled_objects: list[Any] = []
        inputs = self._builder.list_inputs(self._invocation) if self._checks_arguments else []
        for description, value in inputs:
            digester = self._builder.make_digester(self._invocation, budget)
            digester.includes_read_state = False
            try:
                digests[description] = digester.compute_digest(value)
            except (UndigestibleError, RecursionError):  # The call has stored such a value in it.
                digests[description] = None
            filled_objects += digester.filled_objects.values()
        return digests, filled_objects


def _find_changed_names(before: DependencySnapshot, after: DependencySnapshot) -> list[str]:
    if before is after:
        return []
    old, new = (
        snapshot.indirect_entries | snapshot.closure_entries | snapshot.entries
        for snapshot in (before, after)
    )
    names = {name for name in old.keys() | new.keys() if old.get(name) != new.get(name)}
    # A changed variable can lead to other definitions. Those are not the cause.
    return sorted(names & old.keys() & new.keys() or names)
