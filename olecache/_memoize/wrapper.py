"""The function that users call, and its `cache_` methods."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
import operator
import sys
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from olecache._decorators import builder
from olecache._decorators.cache_methods import CacheMethods
from olecache._decorators.call_variants import fill_ignored_arguments
from olecache._decorators.explanation import Explanation
from olecache._decorators.serialization import FunctionReducer, rebuild_cached_function
from olecache._decorators.tags_function import prepare_tags_function
from olecache._engine.process_flags import MAY_BYPASS, flags
from olecache._loading import run_steps_async
from olecache._loading.cached_function import Args, FunctionOptions, Kwargs
from olecache._loading.outcomes import CallerOnlyResult
from olecache._loading.steps import Steps
from olecache._loading.sync.driver import run_steps_sync
from olecache._memoize.dependencies import VariableReadError
from olecache._memoize.digests import BudgetExceededError
from olecache._memoize.execution import InvocationRunner, run_in_thread
from olecache._memoize.introspection import get_wrapper_chain
from olecache._memoize.key_builder import Invocation, Key, KeyBuilder
from olecache._memoize.manifest.audit import find_callers, running_recorders
from olecache._memoize.manifest.entries import IGNORE, describe_entry, next_tick
from olecache._memoize.manifest.functions import MemoizedFunction
from olecache._memoize.project import (
    MAIN_MODULE_NAMES,
    ProjectContext,
    get_importable_name,
    get_module_globals,
)
from olecache._memoize.random_state import restore_states
from olecache._memoize.results import MemoizedResult
from olecache._memoize.version_history import VersionHistory
from olecache._support.environment import is_disabled
from olecache._support.lazy_imports import get_import_lock
from olecache._support.pickles import LARGE
from olecache._support.validation import is_async

if TYPE_CHECKING:
    from olecache._memoize.options import Options
    from olecache._stats.entry_info import EntryInfo

#: How often a method such as `cache_invalidate` tries to read a variable that is being changed.
_MAX_READ_ATTEMPTS = 20
#: The initial delay of `wait_timeout="auto"`, in seconds. Memoized functions are slow.
_AUTO_WAIT_TIMEOUT = 100.0
#: What `_unwrap_result` returns if the function has to be called again.
INVALID: Any = object()


class MemoizeMethods(CacheMethods):
    """The inherited methods take an `Invocation`. The overrides take the user's arguments."""

    def __init__(self, func: Any, options: Options) -> None:
        self._func, self._options, project = func, options, _find_project(func)
        self._key_builder = KeyBuilder(func, project, options.ignore, options.key, options.version)
        name = _make_default_name(func, project) if options.name is None else options.name
        settings, tags, create_region = (
            options.make_settings(name),
            prepare_tags_function(options.tags, func),
            None,
        )
        self._function = MemoizedFunction(name, self._key_builder, options.version is not None)
        if not callable(settings.lifetimes.ttl):
            self._function.max_ttl = settings.lifetimes.ttl + settings.lifetimes.jitter
        if options.shared is not None and not is_disabled("shared"):
            with get_import_lock():
                from olecache._memoize.tier_region import MemoizeRegion

            create_region = functools.partial(MemoizeRegion, func, self._function, options)
        elif settings.timer is not time.monotonic:
            self._function.clock = settings.timer
        rules = self._key_builder.ignore_rules
        function_options = FunctionOptions(
            settings,
            key=operator.attrgetter("key"),
            ignore=(*rules.parameters, *rules.attributes),
            cost="time",
            auto_wait_timeout=_AUTO_WAIT_TIMEOUT,
            tags=tags and (lambda invocation: tags(*invocation.args, **invocation.kwargs)),
            single_flight=options.single_flight,
            create_tier_adapter=create_region,
            may_return_caller_only=True,
        )
        self._runner = InvocationRunner(func, self._function, options, settings.lifetimes)
        run = InvocationRunner.run_async if is_async(func) else InvocationRunner.run
        reducer = FunctionReducer(
            func,
            "olecar_memoize",
            options.changed_arguments,
            get_extra_globals=self._get_extra_globals,
        )
        self._cached = builder.build_cached_function(
            functools.partial(run, self._runner), function_options, reducer
        )
        super().__init__(self._cached._controls.cached_function, reducer)
        self.instance_method_names += ("cache_explain",)
        self._region, self._local_store = self._function.region, self._get_store(())
        self._history = VersionHistory(self._key_builder, self._region)
        self._calls_directly = self._is_uncached

    def get_member_names(self) -> tuple[str, ...]:
        return (*super().get_member_names(), "cache_explain")

    def _get_extra_globals(self) -> dict[str, Any]:
        """Return the globals that a pickled copy needs in order to have the same keys."""
        if self._key_builder.project.module in MAIN_MODULE_NAMES and not self._is_uncached:
            with contextlib.suppress(VariableReadError, ValueError):
                return self._key_builder.build_empty_invocation().snapshot.quoted_classes
        return {}

    # Calls

    def create_wrapper(self) -> Callable[..., Any]:
        original: Any = self.cached_function  # In a copy it is None. See `serialization`.
        reducer: Any = self.reducer

        def wrapper(*args: Any, **kwargs: Any) -> Any:
            return reducer(*args, **kwargs) if original is None else self._call_sync(args, kwargs)

        async def async_wrapper(*args: Any, **kwargs: Any) -> Any:
            return await (
                reducer(*args, **kwargs) if original is None else self._call_async(args, kwargs)
            )

        return async_wrapper if self.cached_function.is_async else wrapper

    def _call_sync(self, args: Args, kwargs: Kwargs, *, is_retry: bool = False) -> Any:
        if (invocation := self._build_invocation(args, kwargs, None)) is None:
            return self._call_directly(args, kwargs)
        if (
            self._function.has_volatile_results
            or self._function.has_old_results
            or running_recorders
        ):
            invocation = self._prepare_invocation(invocation)
        try:
            result = self._cached(invocation)
        finally:
            invocation.is_detached = True
        if invocation.was_computed:
            run_steps_sync(self._record_stored_result(invocation, result))
        if (value := self._unwrap_result(invocation, result)) is not INVALID:
            return value
        if is_retry:
            return self.cache_refresh(*args, **kwargs)
        return self._call_sync(args, kwargs, is_retry=True)

    async def _call_async(self, args: Args, kwargs: Kwargs, *, is_retry: bool = False) -> Any:
        if (invocation := await self._build_invocation_async(args, kwargs)) is None:
            return await self._call_directly(args, kwargs)
        if (
            self._function.has_volatile_results
            or self._function.has_old_results
            or running_recorders
        ):
            invocation = await run_in_thread(self._prepare_invocation, invocation)
        try:
            result = await self._cached(invocation)
        finally:
            invocation.is_detached = True
        if invocation.was_computed:
            await run_steps_async(self._record_stored_result(invocation, result))
        if (value := await self._unwrap_result_async(invocation, result)) is not INVALID:
            return value
        if is_retry:
            return await self._refresh_async(*args, **kwargs)
        return await self._call_async(args, kwargs, is_retry=True)

    def _call_directly(self, args: Args, kwargs: Kwargs) -> Any:
        """Call the function without the cache. Its tags still reach an enclosing load."""
        self.cached_function.propagate_declared_tags((Invocation(args, kwargs, None),), {})
        return self._func(*args, **kwargs)

    def _build_invocation(
        self, args: Args, kwargs: Kwargs, budget: float | None
    ) -> Invocation | None:
        """Return None if the call has to run uncached."""
        if self._calls_directly or (flags[MAY_BYPASS] and self.cached_function.is_bypassed()):
            return None
        try:
            invocation = self._key_builder.build_invocation(args, kwargs, budget)
        except VariableReadError as error:
            self._key_builder.diagnostics.record_unreadable_variable(str(error), error.__cause__)
            return None
        if self._history.first_version is None:
            self._history.first_version = invocation.key.version
        invocation.start_tick = next_tick()
        return invocation

    async def _build_invocation_async(self, args: Args, kwargs: Kwargs) -> Invocation | None:
        with contextlib.suppress(BudgetExceededError):
            return self._build_invocation(args, kwargs, LARGE)
        return await run_in_thread(self._build_invocation, args, kwargs, math.inf)

    def _prepare_invocation(self, invocation: Invocation) -> Invocation:
        """Find its memoized callers and any old result, and remove an invalid local entry."""
        invocation.callers = find_callers(self._function)
        self._remove_invalid_entry(invocation.key, invocation.start_tick)
        return self._region.select_key(invocation) if self._function.has_old_results else invocation

    def _remove_invalid_entry(self, key: Key, start_tick: int) -> None:
        store, key_hash = self._local_store, hash(key)
        result = store.peek(key, key_hash, None)
        is_invalid = result is not None and not result.manifest.validate(self._function, start_tick)
        if is_invalid and store.peek(key, key_hash, None) is result:
            store.pop(key, key_hash, None)

    def _unwrap_result(self, invocation: Invocation, result: Any) -> Any:
        """Return the caller's copy of the value, or `INVALID`."""
        if type(result) is CallerOnlyResult:
            return result.value
        manifest, tick = result.manifest, invocation.start_tick
        if manifest.validated_at < tick and not manifest.validate(self._function, tick):
            return INVALID
        try:
            value = result.load_for_producer() if invocation.was_computed else result.load()
        except Exception:  # Its class has been redefined, or its blob has been evicted.
            return INVALID
        if manifest.generator_states and not invocation.was_computed:
            restore_states(invocation.generators, manifest.generator_states)
        if invocation.callers:
            self._runner.report_use(invocation, manifest)
        return value

    async def _unwrap_result_async(self, invocation: Invocation, result: Any) -> Any:
        if type(result) is not CallerOnlyResult and (
            result.get_pickle_size() > LARGE or result.manifest.validated_at < invocation.start_tick
        ):
            return await run_in_thread(self._unwrap_result, invocation, result)
        return self._unwrap_result(invocation, result)

    def _record_stored_result(self, invocation: Invocation, result: MemoizedResult) -> Steps[None]:
        """Add its version to the history, and warn if it fits neither in memory nor in the tier."""
        size, max_bytes = result.get_entry_size(), self.maxsize
        tier_limit = self._region.get_session().backend.max_value_size if self._region else 0
        if max_bytes is not None and size > max_bytes and result.get_pickle_size() > tier_limit:
            message = (
                f"a result of {self._key_builder.display_name} takes "
                f"{result.get_pickle_size():,} bytes, and is not stored. It is over max_bytes, "
                f"which is {max_bytes:,}: raise that"
            )
            if self._region:
                message += (
                    f". It is also over the tier's limit of {tier_limit:,}: use a file with "
                    f"shared=Tier(path, max_bytes={2 * size:_})"
                )
            self._key_builder.diagnostics.warn_once("too large", message)
        yield from self._history.record_version(invocation)

    # The `cache_` methods

    def _find_invocations(self, args: Args, kwargs: Kwargs) -> list[Invocation]:
        """Return the calls that the arguments may mean. Unlike a call, this must get a key."""
        for _ in range(_MAX_READ_ATTEMPTS):
            try:
                return self._key_builder.build_candidate_invocations(args, kwargs)
            except VariableReadError as error:
                failure = error
        raise RuntimeError(
            f"{self._key_builder.display_name} cannot read {failure}, so this call has no key. "
            f"If it does not affect the result, add ignore=[{str(failure)!r}]"
        ) from failure.__cause__

    def _find_aliases(self, invocation: Invocation) -> Steps[list[Invocation]]:
        """Return the call under any other keys that may have a result for it."""
        aliases = list(filter(None, [self._key_builder.strip_cached_properties(invocation)]))
        if self._function.has_old_results:
            keys = yield from self._region.call_blocking(self._region.list_old_keys, invocation)
            aliases += [invocation.with_key(key) for key in keys if key != invocation.key]
        return aliases

    def _delete_entries(self, invocations: list[Invocation]) -> Steps[bool]:
        had_value = False
        for invocation in invocations:
            had_value |= yield from super()._invalidate_entry((invocation,), {})
        return had_value

    def _clear_entries(self, instance: tuple[object, ...]) -> Steps[None]:
        yield from super()._clear_entries(instance)
        yield from self._function.delete_generation()

    def cache_contains(self, /, *args: Any, **kwargs: Any) -> bool:
        """Check whether a call would be a hit, without counting a request.

        Args:
            *args: The call's positional arguments.
            **kwargs: The call's keyword arguments.

        Returns:
            Whether this process or the tier has a valid result.

        Raises:
            TypeError: An argument cannot be digested.
        """
        return not self._is_uncached and self._check_call(args, kwargs)[0]

    def _check_call(self, args: Args, kwargs: Kwargs) -> tuple[bool, Invocation]:
        """Return whether the call would be a hit, and its invocation."""
        invocation = self._find_invocations(args, kwargs)[0]
        return self._has_result(invocation), invocation

    def _has_result(self, invocation: Invocation) -> bool:
        if self._function.has_old_results:
            invocation = self._region.select_key(invocation)
        if self._inspect_entry(invocation) is not None:
            return True
        return self._region is not None and self._region.has_result(invocation.key)

    def _inspect_entry(self, invocation: Invocation) -> EntryInfo | None:
        """Return the local entry if its manifest is valid. Its value is a `MemoizedResult`."""
        entry = super()._inspect_call((invocation,), {})
        return (
            entry if entry and entry.value.manifest.validate(self._function, next_tick()) else None
        )

    def _inspect_call(self, args: Args, kwargs: Kwargs) -> EntryInfo | None:
        invocation = self._find_invocations(args, kwargs)[0]
        if self._function.has_old_results:
            invocation = self._region.select_key(invocation)
        entry = self._inspect_entry(invocation)
        return entry and dataclasses.replace(entry, value=entry.value.load())

    def cache_explain(self, /, *args: Any, **kwargs: Any) -> Explanation:
        """Explain whether a call of a memoized function would hit, without making it.

        Args:
            *args: The call's positional arguments.
            **kwargs: The call's keyword arguments.

        Returns:
            The call's dependencies, and those that have changed.

        Raises:
            TypeError: An argument cannot be digested.
        """
        key_builder, is_hit, manifest = self._key_builder, None, None
        if key_builder.is_call(args, kwargs):
            is_hit, invocation = self._check_call(args, kwargs)
            key = invocation.key
            result = self._local_store.peek(key, hash(key), None)
            manifest = self._region and self._region.read_manifest(invocation)
            manifest = manifest or (result and result.manifest)
        else:
            invocation = key_builder.build_empty_invocation(args)
        snapshot, rules = invocation.snapshot, key_builder.ignore_rules
        counted = {*snapshot.entries, *snapshot.closure_entries, *snapshot.indirect_digests}
        ignored = *rules.declared, *rules.attributes, *rules.path_patterns
        skipped = snapshot.skipped | dict.fromkeys(ignored, "ignored")
        if self._function.has_version:
            counted = set(snapshot.closure_entries)
            skipped[key_builder.display_name] = (
                "version= replaces its code, variables and libraries"
            )
        previous, changed = run_steps_sync(self._history.compare_version(invocation))
        if manifest:
            counted.update(describe_entry(*key) for key in manifest.entries if key[0] != IGNORE)
            if not is_hit and (changes := set(manifest.find_changes(self._function))):
                previous, changed = None, sorted({name for _kind, name in changes})
        skipped = dict(sorted(skipped.items()))
        version = invocation.key.version
        return Explanation(is_hit, version, sorted(counted), skipped, changed, previous)

    def _invalidate_entry(self, args: Args, kwargs: Kwargs) -> Steps[bool]:
        had_value = False
        for invocation in () if self._is_uncached else self._find_invocations(args, kwargs):
            aliases = yield from self._find_aliases(invocation)
            had_value |= yield from self._delete_entries([invocation, *aliases])
        return had_value

    def _set_entry(self, value: Any, args: Args, kwargs: Kwargs) -> Steps[None]:
        if self.cached_function.is_bypassed():
            yield from self._invalidate_entry(args, kwargs)
        elif not self._is_uncached:
            invocation = self._find_invocations(args, kwargs)[0]
            invocation.args, invocation.kwargs = fill_ignored_arguments(
                self._func, self._key_builder.ignore_rules.parameters, args, kwargs
            )
            result = self._runner.pickle_assigned_result(value, invocation)
            yield from self._delete_entries((yield from self._find_aliases(invocation)))
            yield from self._store_result(invocation, result)

    def _store_result(self, invocation: Invocation, result: MemoizedResult) -> Steps[None]:
        yield from super()._set_entry(result, (invocation,), {})
        yield from self._record_stored_result(invocation, result)

    def _refresh_entry(self, invocation: Invocation) -> Steps[Any]:
        """The aliases are deleted last, so that their results remain if the function fails."""
        invocation.callers = find_callers(self._function)
        aliases = yield from self._find_aliases(invocation)
        result = yield from self._force_reload((invocation,), {})
        yield from self._delete_entries(aliases)
        if type(result) is CallerOnlyResult:
            return result.value
        yield from self._record_stored_result(invocation, result)
        self._runner.report_use(invocation, result.manifest)
        return result.load_for_producer()

    def cache_refresh(self, /, *args: Any, **kwargs: Any) -> Any:
        """Call the function now and store its result. Other callers get the old value meanwhile.

        Args:
            *args: The call's positional arguments.
            **kwargs: The call's keyword arguments.

        Returns:
            The function's result. Its exceptions propagate.
        """
        if self.cached_function.is_bypassed():
            self.cache_invalidate(*args, **kwargs)
        if (invocation := self._build_invocation(args, kwargs, None)) is None:
            return self._call_directly(args, kwargs)
        return run_steps_sync(self._refresh_entry(invocation))

    async def _refresh_async(self, /, *args: Any, **kwargs: Any) -> Any:
        """Call the function now and store its result. Other callers get the old value meanwhile.

        Args:
            *args: The call's positional arguments.
            **kwargs: The call's keyword arguments.

        Returns:
            The function's result. Its exceptions propagate.
        """
        if self.cached_function.is_bypassed():
            await self.cache_ainvalidate(*args, **kwargs)
        if (invocation := await self._build_invocation_async(args, kwargs)) is None:
            return await self._call_directly(args, kwargs)
        return await run_steps_async(self._refresh_entry(invocation))


def _find_project(func: Any) -> ProjectContext:
    """The package from which the decorator was applied is first-party, even if it is installed."""
    innermost = get_wrapper_chain(func)[-1]
    module = sys.modules.get(str(getattr(innermost, "__module__", None)))
    namespace = getattr(innermost, "__globals__", None) or get_module_globals(module)
    frame: Any = sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("olecache."):
        is_copy, frame = frame.f_code is rebuild_cached_function.__code__, frame.f_back
    caller_namespace = namespace if is_copy else frame.f_globals
    return ProjectContext(namespace, str(caller_namespace.get("__name__")).partition(".")[0])


def _make_default_name(func: Any, project: ProjectContext) -> str:
    module, _dot, rest = builder.get_qualified_name(func).partition(".")
    if module in MAIN_MODULE_NAMES:
        module = get_importable_name(project.get_namespace(module))
    return f"{module}.{rest}"
