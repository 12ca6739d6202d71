"""Reloads, which replace a stale value while callers continue to get the old one.

A stale hit starts a reload, unless the key already has one. If the reload fails or cannot run, a
later hit retries. It normally runs in the background. It runs in the *foreground*, in the call of
the caller that started it, in two cases:

- The function has ignored arguments, which may be valid only during that call, as a request's
  database session is.
- The previous reload was interrupted, because its task was cancelled or its event loop stopped. In
  a program with an event loop per request, every background reload would be interrupted too.
"""

from __future__ import annotations

import enum
import sys
from collections.abc import Callable, Collection
from contextvars import copy_context
from typing import Any

from olecache._engine.protocols import Load, Store
from olecache._loading import diagnostics
from olecache._loading.cached_function import Args, CachedFunction, Kwargs
from olecache._loading.collected_tags import copy_declared_tags
from olecache._loading.jobs import RELOAD, LoadJob
from olecache._loading.outcomes import NoValueReason, delay_failed_reload, make_failure
from olecache._loading.steps import CurrentLoopStep, ReloadStep, Steps

#: Without `load_timeout`, a reload releases its slot and its keys after this many seconds.
DEFAULT_RELOAD_TIMEOUT = 60.0


class ReloadMode(enum.Enum):
    NO = enum.auto()
    BACKGROUND = enum.auto()
    FOREGROUND = enum.auto()


class Reload(LoadJob):
    """The job of a reload. In the background it runs in `context`, a copy of its caller's."""

    __slots__ = ("context", "queue_id")

    def __init__(
        self, cached_function: CachedFunction, store: Store, args: Args | None, kwargs: Kwargs
    ) -> None:
        super().__init__(cached_function, store, args, kwargs, RELOAD)
        self.context = copy_context()
        self.queue_id = id(cached_function.cache_identity)

    @property
    def timeout(self) -> float:
        """The seconds after which a running reload counts as hung."""
        return self.cached_function.options.settings.load_timeout or DEFAULT_RELOAD_TIMEOUT

    def run_job(self) -> Steps[None]:
        """Run the reload. Its error is logged, and not raised in any caller."""
        try:
            yield from super().run_job()
        except BaseException as error:
            is_async = self.cached_function.is_async
            must_propagate = _is_task_stopping(error) if is_async else not self.is_detached
            if must_propagate and not isinstance(error, Exception):
                raise
            self.finish_claims(self.claims, make_failure(error))
            diagnostics.log_failed_reload(self.cached_function, error)
        else:
            if self.values:
                diagnostics.log_reload_recovery(self.cached_function)

    def fail_with_timeout(self, loads: Collection[Load], error: Exception) -> None:
        super().fail_with_timeout(loads, error)
        diagnostics.log_failed_reload(self.cached_function, error)

    def log_timeout(self) -> None:
        error = TimeoutError(f"the reload has been running for over {self.timeout:g} s")
        diagnostics.log_failed_reload(self.cached_function, error)

    def release_keys(self) -> None:
        """Let a later hit reload the keys of this hung reload. Its late result is still valid."""
        for load in self.claims.copy():
            if not load.done:
                delay_failed_reload(self.store, load)
                load.is_timed_out = True

    def skip_reload(self) -> None:
        self.finish_claims(self.claims, NoValueReason.SKIPPED)


def _begin_reload(store: Store, load: Load) -> ReloadMode:
    if not store.begin_reload(load, is_forced=False):
        return ReloadMode.NO
    return ReloadMode.FOREGROUND if load.follows_interrupted_reload else ReloadMode.BACKGROUND


def start_reloads(
    cached_function: CachedFunction,
    store: Store,
    stale_loads: list[Load],
    args: Args | None,
    kwargs: Kwargs,
    begin_reload: Callable[[Store, Load], ReloadMode] = _begin_reload,
) -> Steps[dict[Load, Any]]:
    """Reload the keys that have no reload yet. After a foreground reload, return the new values.

    `begin_reload` registers a load as its key's reload, if one is due.
    """
    job, options = Reload(cached_function, store, args, kwargs), cached_function.options
    is_foreground = options.has_ignored_arguments and options.settings.inline is not False
    loop = (yield CurrentLoopStep()) if cached_function.is_async else None
    try:
        for load in stale_loads:
            copy_declared_tags(store, load)
            job.claims[load], load.loop = None, loop
            if (mode := begin_reload(store, load)) is ReloadMode.NO:
                del job.claims[load]
            is_foreground |= mode is ReloadMode.FOREGROUND
        if not job.claims:
            return {}
        cached_function.tier_adapter.record_reloads(job)
        job.is_detached = not is_foreground
        if (on_end := (yield ReloadStep(job))) is not None:
            try:
                yield from job.run_job()
            finally:
                on_end(job)
        return job.values if is_foreground else {}
    except BaseException:
        if not job.is_handed_over:
            job.abort_claims()
        raise


def _is_task_stopping(error: BaseException) -> bool:
    """Return False for a `CancelledError` that the function raised without being cancelled.

    That is an ordinary failure. Python 3.10 cannot distinguish it from a cancellation.
    """
    asyncio = sys.modules["asyncio"]  # The wrapper of a coroutine function has imported it.
    if not isinstance(error, asyncio.CancelledError) or sys.version_info < (3, 11):
        return True
    return bool(asyncio.current_task().cancelling())
