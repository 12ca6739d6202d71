"""Running a memoized function, and deciding whether its result may be stored."""

from __future__ import annotations

import contextlib
import functools
import math
import sys
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, TypeVar

from olecache._loading.outcomes import CallerOnlyResult
from olecache._memoize.manifest.audit import record_accesses
from olecache._memoize.manifest.builder import ManifestBuilder, UntrackableError
from olecache._memoize.manifest.entries import Manifest, next_tick
from olecache._memoize.mutations import MutationCheck
from olecache._memoize.results import MemoizedResult
from olecache._support import pickles

if TYPE_CHECKING:
    from olecache._engine.lifetimes import Lifetimes
    from olecache._memoize.key_builder import Invocation
    from olecache._memoize.manifest.functions import MemoizedFunction
    from olecache._memoize.options import Options

T = TypeVar("T")


class UnstorableError(TypeError):
    """A result cannot be stored. The message is the warning, and `topic` identifies its kind."""

    def __init__(self, topic: str, message: str = "") -> None:
        super().__init__(message)
        self.topic = topic


class InvocationRunner:
    """`run` or `run_async` is the function that is cached."""

    def __init__(
        self, func: Any, function: MemoizedFunction, options: Options, lifetimes: Lifetimes
    ) -> None:
        self._func, self._function, self._lifetimes = func, function, lifetimes
        self._key_builder, self._checks_arguments = function.key_builder, options.check_changes
        self._ttl = options.settings["ttl"]

    def run(self, invocation: Invocation, pickle_value: Any = None) -> Any:
        """Return a `CallerOnlyResult`, or else `pickle_value(value, manifest, invocation)`."""
        with self._check_mutations(invocation) as check:
            builder = self._start_call(invocation, check, None)
            with self._record_call(invocation, builder):
                value = self._func(*invocation.args, **invocation.kwargs)
            return self._finish_call(invocation, check, builder, value, pickle_value, None)()

    async def run_async(self, invocation: Invocation, pickle_value: Any = None) -> Any:
        with self._check_mutations(invocation) as check:
            builder = await run_in_thread(self._start_call, invocation, check, math.inf)
            with self._record_call(invocation, builder):
                value = await self._func(*invocation.args, **invocation.kwargs)
            arguments = invocation, check, builder, value, pickle_value, math.inf
            return (await run_in_thread(self._finish_call, *arguments))()

    @contextlib.contextmanager
    def _check_mutations(self, invocation: Invocation) -> Iterator[MutationCheck]:
        check = MutationCheck(self._key_builder, invocation, check_arguments=self._checks_arguments)
        try:
            yield check
        except BaseException:
            check.abort()
            raise

    def _start_call(
        self, invocation: Invocation, check: MutationCheck, budget: float | None
    ) -> ManifestBuilder:
        check.start(budget)
        return ManifestBuilder(self._function, invocation)

    @contextlib.contextmanager
    def _record_call(self, invocation: Invocation, builder: ManifestBuilder) -> Iterator[None]:
        try:
            with record_accesses(builder.recorder):
                yield
        except Exception:  # A memoized caller may catch the error, and so depends on its cause.
            if invocation.callers:
                self.report_use(invocation, self._build_manifest(builder)[0])
            raise

    def _build_manifest(self, builder: ManifestBuilder) -> tuple[Manifest, str]:
        """If that fails, return a manifest that has expired, and the reason."""
        tick, now = next_tick(), self._function.clock()
        try:
            manifest = Manifest(builder.build_entries(), now)
        except UntrackableError as error:
            return Manifest({}, now, -math.inf), str(error)
        manifest.mark_valid(self._function, tick)
        return manifest, ""

    def report_use(self, invocation: Invocation, manifest: Manifest) -> None:
        """Make the memoized calls that are using this one inherit its dependencies."""
        for recorder, generation in invocation.callers:
            recorder.record_result(self._function, generation, manifest)

    def _finish_call(
        self,
        invocation: Invocation,
        check: MutationCheck,
        builder: ManifestBuilder,
        value: Any,
        pickle_value: Any,
        budget: float | None,
    ) -> Callable[[], Any]:
        """Return a function that gives the outcome. It warns, so the caller's thread runs it."""
        diagnostics, name = self._key_builder.diagnostics, self._key_builder.display_name
        warn = check.finish(budget)
        manifest, reason = self._build_manifest(builder)
        manifest.generator_states = check.generator_states
        if pickle_value is not None:
            manifest.find_exclusive_paths = builder.find_exclusive_paths
        try:
            if reason:
                raise UnstorableError("manifest", f"the result of {name} is not stored: {reason}")
            if warn is None:
                result = (pickle_value or self.pickle_result)(value, manifest, invocation)
                invocation.was_computed = True
                diagnostics.record_stored_result()
                return lambda: result
        except UnstorableError as error:
            warn = warn or functools.partial(diagnostics.warn_once, error.topic, str(error))
        if not callable(self._ttl):
            manifest.ttl = min(manifest.ttl, self._function.max_ttl)
        self.report_use(invocation, manifest)
        return lambda: warn() or CallerOnlyResult(value)

    def pickle_result(
        self, value: Any, manifest: Manifest, invocation: Invocation, *, may_split: bool = True
    ) -> MemoizedResult:
        """The copy that proves that the pickle loads goes to the caller, if it is still waiting."""
        project, name = self._key_builder.project, self._key_builder.display_name
        try:
            region = self._function.region if may_split else None
            dumped = (
                region.dump_result(value, invocation) if region else pickles.dumps(value, project)
            )
            if isinstance(dumped, MemoizedResult):
                result = dumped
            else:
                result = MemoizedResult(dumped, project)
                result.verify_loadable()
                if invocation.is_detached:
                    result.load()
        except MemoryError as error:
            message = (
                f"there is not enough memory to copy the result of {name}, so it is not stored"
            )
            raise UnstorableError("memory", message) from error
        except Exception as error:
            raise UnstorableError(
                f"pickle {type(value).__qualname__}",
                f"the result of {name}, a {type(value).__qualname__}, does not pickle and load "
                f"again ({error}), so it is not stored. Return its contents, such as a list",
            ) from error
        result.manifest, manifest.ttl = manifest, self._function.max_ttl
        if callable(self._ttl):
            result.requested_ttl = self._ttl(value)
            manifest.ttl = self._lifetimes.compute_times(result).ttl
        return result

    def pickle_assigned_result(self, value: Any, invocation: Invocation) -> MemoizedResult:
        """For `cache_set`. The manifest has the files that the call names, and its libraries."""
        invocation.is_detached = True
        manifest, _reason = self._build_manifest(ManifestBuilder(self._function, invocation))
        return self.pickle_result(value, manifest, invocation)


async def run_in_thread(func: Callable[..., T], *arguments: Any) -> T:
    """Under another event loop than asyncio's, such as trio's, it runs in the calling thread."""
    try:
        (asyncio := sys.modules["asyncio"]).get_running_loop()
    except (KeyError, RuntimeError):
        pass
    else:
        result: T = await asyncio.to_thread(func, *arguments)
        return result
    return func(*arguments)
