"""Deadlock detection for coroutines: the search for a cycle in the wait-for graph of runners.

A runner waits for its children, and for the runners of each load that a task inside it awaits.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator

from olecache._loading.aio.runner import Runner, list_runners
from olecache._loading.shared_load import find_shared_load


def depends_on_runner(runners: Iterable[Runner], target: Runner | None) -> bool:
    """Return whether any of `runners` cannot finish before `target` does.

    The search is bidirectional, so its cost is that of the smaller side.
    """
    if target is None:
        return False
    awaited, awaiting = set(runners), {target}
    if target in awaited:
        return True
    forward = _traverse_edges(awaited, _iter_awaited_runners)
    backward = _traverse_edges(awaiting, _iter_awaiting_runners)
    # Once either side is exhausted, no further path exists.
    for forward_runner, backward_runner in zip(forward, backward, strict=False):
        if forward_runner in awaiting or backward_runner in awaited:
            return True
    return not awaited.isdisjoint(awaiting)


def _traverse_edges(
    visited: set[Runner], iter_neighbors: Callable[[Runner], Iterable[Runner]]
) -> Iterator[Runner]:
    """Follow one edge at a time, add its target to `visited`, and yield the target."""
    pending = list(visited)
    while pending:
        for runner in iter_neighbors(pending.pop()):
            if runner not in visited:
                visited.add(runner)
                pending.append(runner)
            yield runner


def _iter_awaited_runners(runner: Runner) -> Iterator[Runner]:
    yield from runner.children or ()
    for waiter in runner.inner_waiters or ():
        if not waiter.done():
            yield from list_runners(waiter.group.shared, runner.loop)


def _iter_awaiting_runners(runner: Runner) -> Iterator[Runner]:
    if runner.parent is not None:
        yield runner.parent
    for load in runner.list_loads():
        shared = find_shared_load(load)
        group = shared and shared.find_waiter_group(runner.loop)
        # A waiter outside any call yields this runner, so that the search can stop between two.
        yield from (
            waiter.enclosing_runner or runner for waiter in (group.waiters if group else ())
        )
