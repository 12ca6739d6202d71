"""A job: the loads that one caller has claimed, and the function call that gets their values.

The owner of a job calls `abort_claims` whatever is raised, so no load is left in flight. The first
owner is the caller. A coroutine's job is handed over to a runner, and a background reload to a
scheduler.
"""

from __future__ import annotations

import enum
import math
import sys
from collections.abc import Callable, Collection, Coroutine, Iterable, Mapping
from typing import Any, Protocol

from olecache._engine.clock import read_system_clock
from olecache._engine.process_flags import COLLECTS_TAGS, flags
from olecache._engine.protocols import EntryTimes, Load, Store
from olecache._engine.tag_collector import TagCollector
from olecache._loading import diagnostics, error_cache, wait_schedule
from olecache._loading.cached_function import Args, CachedFunction, Kwargs
from olecache._loading.collected_tags import attach_collected_tags
from olecache._loading.outcomes import (
    CallerOnlyResult,
    Failure,
    NoValueReason,
    Outcome,
    Success,
    finish_load,
    make_call_outcome,
    make_failure,
)
from olecache._loading.shared_load import SharedLoad, find_shared_load, finish_call
from olecache._loading.steps import CallStep, Steps
from olecache._support.log import choose_error


class Purpose(enum.Enum):
    REQUEST = enum.auto()
    RELOAD = enum.auto()  # Started by a stale hit, under `refresh`.
    FORCED = enum.auto()  # Started by `cache_refresh`.


# Attribute access on an enum class is slow in Python 3.11.
REQUEST, RELOAD, FORCED = Purpose


class JobRunner(Protocol):
    """What a job needs from the runner of a coroutine."""

    @property
    def is_detached(self) -> bool:
        """Whether the caller whose arguments the call uses has been cancelled."""

    def was_cancelled(self) -> bool:
        """Return whether the call itself was cancelled, so that its result may be partial."""

    def start_timeout(self, loads: Collection[Load], seconds: float) -> None: ...

    def stop_timeout(self) -> None: ...


class LoadJob:
    __slots__ = (
        "_additional_calls", "_hook_error", "args", "cached_function", "claims", "is_detached",
        "is_handed_over", "kwargs", "purpose", "runner", "store", "values", "wait_deadline",
    )  # fmt: skip

    def __init__(
        self,
        cached_function: CachedFunction,
        store: Store,
        args: Args | None,
        kwargs: Kwargs,
        purpose: Purpose = REQUEST,
    ) -> None:
        """If `args` is None, the function is a batch's loader, which takes a list of keys."""
        self.cached_function, self.store, self.purpose = cached_function, store, purpose
        self.args, self.kwargs = args, kwargs
        #: The loads to finish. Each maps to None if this job leads it, to itself if this job is an
        #: additional call, or to the key's current load if this job cannot wait for that.
        self.claims: dict[Load, Load | None] = {}
        #: For each load in which this job is an additional call, the load that represents the call.
        self._additional_calls: dict[Load, Load] = {}
        #: The results for the caller.
        self.values: dict[Load, Any] = {}
        #: Whether the caller has returned or was cancelled, and so may mutate the arguments.
        #: Unlike `runner.is_detached`, it is also true for a background reload.
        self.is_detached = False
        self.is_handed_over = False
        #: On the system clock, when the job stops waiting for other callers' loads.
        self.wait_deadline = math.inf
        self.runner: JobRunner | None = None
        self._hook_error: BaseException | None = None

    # Additional calls

    def try_start_additional_call(
        self, shared: SharedLoad, call: Load, now: float, *, replaces_detached: bool = False
    ) -> bool:
        """Become an additional call of a shared load if it admits one, and return whether so."""
        load = shared.load
        # First, so that an interrupt cannot leave a registered call without an owner.
        self._additional_calls[load], self.claims[load] = call, load
        if shared.try_start_call(call, now, replaces_detached=replaces_detached):
            return True
        del self.claims[load], self._additional_calls[load]
        return False

    def get_call(self, load: Load) -> Load:
        """Return the load that represents this job among the calls of `load`."""
        return self._additional_calls.get(load, load)

    @property
    def wait_timeout(self) -> float | None:
        """The initial delay before an additional call in seconds, or None if there are none."""
        return wait_schedule.get_initial_delay(self.cached_function)

    def get_waited_seconds(self, load: Load) -> float:
        """Return the time since the first waiter if this is an additional call, or else 0."""
        shared = find_shared_load(load) if load in self._additional_calls else None
        return 0.0 if shared is None else read_system_clock() - shared.first_waiter_time

    def is_replacement(self, load: Load) -> bool:
        """Return whether this is an additional call, and no earlier call can be relied on."""
        shared = find_shared_load(load) if load in self._additional_calls else None
        return shared is not None and not shared.has_earlier_attached_call(self.get_call(load))

    # Calling the function

    def run_job(self) -> Steps[None]:
        """Get the values and finish the loads. An error from a user's hook is raised last."""
        try:
            if self.kwargs:
                self.cached_function.record_keywords(self.store, self.kwargs)
            yield from self.cached_function.tier_adapter.load_values(self)
            if self.args is None:
                self.finish_claims(self.claims, NoValueReason.NOT_FOUND)
            if self._hook_error is not None:
                raise self._hook_error
        except Exception as error:
            self._release_claims_before_failure()
            self.finish_claims(self.claims, make_failure(error))
            raise
        finally:
            self._hook_error = None

    def call_function(
        self, loads: Collection[Load], get_times: Callable[[Any], EntryTimes] | None = None
    ) -> Steps[dict[Load, Success]]:
        """Call the function, and return the values that may be stored.

        The tier adapter finishes those loads. Any other load has finished, or was not found.
        """
        cached_function, args = self.cached_function, self.args
        settings, start_time = cached_function.options.settings, cached_function.start_cost_timer()
        if self.is_detached and self._skip_if_arguments_changed(loads):
            return {}
        has_known_tags = False
        outer_error = None if settings.error_ttl is None else sys.exc_info()[1]
        try:
            if settings.load_timeout is not None:
                self.start_load_timeout(loads, settings.load_timeout)
            arguments = ([load.key for load in loads],) if args is None else args
            try:
                if flags[COLLECTS_TAGS]:  # The collector stays current until `_attach_tags`.
                    TagCollector(self, propagates=not self.is_detached)
                result = yield CallStep(cached_function.func, arguments, self.kwargs)
            finally:
                has_known_tags = not flags[COLLECTS_TAGS] or self._attach_tags(loads)
        except Exception as error:
            self._release_claims_before_failure()
            can_cache = settings.error_ttl is not None and has_known_tags
            if can_cache and not (yield from self._has_tier_value(loads)):
                self._cache_error(loads, error, outer_error)
            raise
        finally:
            if settings.load_timeout is not None:
                self.stop_load_timeout(loads)
        if was_cancelled := self.runner is not None and self.runner.was_cancelled():
            self.abort_claims()
        if self.is_detached and self._skip_if_arguments_changed(loads):
            return {}
        if args is None:
            validate_batch_result(cached_function, result)
        successes = {}
        for load in loads:
            if args is None and load.key not in result:
                continue
            value = result[load.key] if args is None else result
            try:
                outcome = make_call_outcome(cached_function, load, value, start_time)
                if not has_known_tags:
                    outcome = CallerOnlyResult(outcome.value)
                if type(outcome) is Success and load in self.claims and not was_cancelled:
                    outcome.times = get_times and get_times(value)
                    successes[load] = outcome
                else:
                    self.finish_claim(load, outcome)
            except Exception as error:
                self.record_hook_error(load, error)
        return successes

    def _attach_tags(self, loads: Collection[Load]) -> bool:
        """An independent call also finishes the key's current load, which needs the tags too."""
        current_loads = {self.claims.get(load) for load in loads}.difference(loads)
        all_loads = [*loads, *filter(None, current_loads)]
        return attach_collected_tags(self.cached_function, self.store, self, all_loads)

    def _has_tier_value(self, loads: Collection[Load]) -> Steps[bool]:
        """Only a forced load can run while the tier has a value for its key."""
        if self.purpose is not FORCED:
            return False
        tag_handle = next(iter(loads)).tag_handle
        return (yield from self.cached_function.tier_adapter.has_value(tag_handle))

    def _skip_if_arguments_changed(self, loads: Collection[Load]) -> bool:
        """If the arguments now give another key, finish `loads` with no value and return True."""
        if self.args is None:  # A batch's loader takes only keys, which are immutable.
            return False
        key, key_hash = self.cached_function.make_key(self.store, self.args, self.kwargs)
        first = next(iter(loads))  # Any other load is for a variant of the same call.
        if key_hash == first.hash and (key is first.key or key == first.key):
            return False
        diagnostics.log_changed_arguments(self.cached_function)
        self.finish_claims(loads, NoValueReason.SKIPPED)
        return True

    # `load_timeout`

    def start_load_timeout(self, loads: Collection[Load], seconds: float) -> None:
        if not self.cached_function.is_cancellable:  # The waiters stop waiting instead.
            for load in loads:
                load.deadline = read_system_clock() + seconds
        if self.runner is not None:
            self.runner.start_timeout(loads, seconds)

    def stop_load_timeout(self, loads: Collection[Load]) -> None:
        for load in loads:
            load.deadline = math.inf
        if self.runner is not None:
            self.runner.stop_timeout()

    def fail_with_timeout(self, loads: Collection[Load], error: Exception) -> None:
        """Finish the loads of a call that is being cancelled, as if it had raised `error`."""
        try:
            self._release_claims_before_failure()
            if self.purpose is REQUEST:
                self._cache_error(loads, error, None)
        finally:
            self.finish_claims(loads, make_failure(error))

    # Finishing

    def _release_claims_before_failure(self) -> None:
        """Release the claims for which this job's error must be neither shared nor cached."""
        runner = self.runner
        if runner is not None and (runner.is_detached or runner.was_cancelled()):
            self.abort_claims()  # The cancellation may have caused the error.
        for load in list(self.claims):
            if (shared := find_shared_load(load)) and shared.has_later_call(self.get_call(load)):
                self.finish_claim(load, NoValueReason.INTERRUPTED)

    def _cache_error(
        self, loads: Collection[Load], error: Exception, outer_error: BaseException | None
    ) -> None:
        """Cache an error of the function, but only where a value would have been stored."""
        can_store = self.store.maxsize or self.cached_function.tier_adapter.stores_values
        if can_store and self.purpose is not RELOAD:
            claimed = [load for load in loads if load in self.claims]
            error_cache.cache_error(self.store, claimed, error, outer_error)

    def finish_claim(self, load: Load, outcome: Outcome) -> None:
        """End this job's call of `load`. If the load continues, it is removed from `claims`."""
        if type(outcome) is Success or type(outcome) is CallerOnlyResult:
            self.values[load] = outcome.value
        if load.done or load not in self.claims:
            return
        try:
            current_load = self.claims[load]
            if current_load is not None and current_load is not load and type(outcome) is Success:
                # Of two calls for one key, the first to return is stored.
                if not current_load.done:
                    finish_load(self.store, current_load, outcome)
                outcome = outcome.copy_unstored()
            call = self._additional_calls.get(load, load)
            if not finish_call(self.store, load, call, outcome, self.purpose is RELOAD):
                self.claims.pop(load, None)
        except Exception as error:
            self.record_hook_error(load, error)

    def record_hook_error(self, load: Load, error: Exception) -> None:
        """Fail `load` with an error from a user's hook. A batch's other keys are still stored."""
        self._hook_error = choose_error(self._hook_error, error)
        self.values.pop(load, None)
        if load in self.claims:
            try:
                finish_load(self.store, load, make_failure(error), self.purpose is RELOAD)
            finally:  # The timer may raise too.
                finish_load(self.store, load, NoValueReason.INTERRUPTED)

    def finish_claims(self, loads: Iterable[Load], outcome: Failure | NoValueReason) -> None:
        for load in list(loads):
            if not load.done:
                self.finish_claim(load, outcome)

    def abort_claims(self) -> None:
        self.finish_claims(self.claims, NoValueReason.INTERRUPTED)


def validate_batch_result(cached_function: CachedFunction, result: Any) -> None:
    if not isinstance(result, Mapping):
        hint = ""
        if isinstance(result, Coroutine):
            result.close()
            hint = f". {diagnostics.get_coroutine_hint(cached_function)}"
        name = type(result).__name__
        raise TypeError(f"loader must return a mapping from keys to values, not {name}{hint}")
