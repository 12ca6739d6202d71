"""The tasks that run background reloads of coroutine functions, and `cache_close`."""

from __future__ import annotations

import asyncio
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

from olecache._engine.protocols import Store
from olecache._loading.aio.cycles import depends_on_runner
from olecache._loading.aio.runner import (
    Runner,
    get_current_runner,
    get_running_loop,
    list_store_runners,
)
from olecache._loading.aio.task_runner import Driver, TaskRunner
from olecache._loading.reload_queue import MAX_HUNG_RELOADS, ReloadQueue
from olecache._loading.reloads import Reload
from olecache._loading.steps import Steps
from olecache._support.fork_hooks import register_after_fork
from olecache._support.locks import ForkSafeRLock

#: Both limits apply to each event loop.
MAX_RELOAD_TASKS = 128
MAX_RELOADS_PER_CACHE = 32
#: The interval in seconds at which `close_loads` polls what it cannot await.
_POLL_INTERVAL = 0.01


class _LoopScheduler:
    """The queued and running reloads of one event loop.

    It needs a lock, because another thread may abort them once the loop has stopped.
    """

    def __init__(self, loop: asyncio.AbstractEventLoop, run_steps: Driver) -> None:
        self._loop, self._run_steps, self._lock = loop, run_steps, ForkSafeRLock()
        self._queue = ReloadQueue(MAX_RELOAD_TASKS, MAX_RELOADS_PER_CACHE)
        self._runners: dict[Reload, TaskRunner] = {}
        #: An ordered set of the reloads that have released their slots and are still running.
        self._hung_runners: dict[Runner, None] = {}

    def add_job(self, job: Reload) -> None:
        with self._lock:
            is_queued = self._queue.add_job(job)
        job.is_handed_over = True
        if not is_queued:
            job.skip_reload()
        self._start_queued_jobs()

    def _start_queued_jobs(self) -> None:
        while True:
            with self._lock:
                job = self._queue.take_job()
            if job is None:
                break
            runner = job.context.run(TaskRunner, job, job.run_job(), self._run_steps_deferred)
            self._runners[job] = runner
            runner.add_end_callback(partial(self._on_job_end, job))
            watch_reload(job, runner, self._release_slot)
        if not (self._queue or self._runners) and _schedulers.get(self._loop) is self:
            _schedulers.pop(self._loop, None)

    async def _run_steps_deferred(self, steps: Steps[Any]) -> Any:
        if self._loop.get_task_factory():
            await asyncio.sleep(0)  # An eager task would delay the caller of the stale hit.
        return await self._run_steps(steps)

    def _release_slot(self, job: Reload) -> None:
        self._hung_runners[self._runners[job]] = None
        with self._lock:
            self._queue.remove_job(job)
        if len(self._hung_runners) > MAX_HUNG_RELOADS:
            del self._hung_runners[oldest := next(iter(self._hung_runners))]
            oldest.close_call()
        self._start_queued_jobs()

    def _on_job_end(self, job: Reload, runner: Runner) -> None:
        self._hung_runners.pop(runner, None)
        with self._lock:
            self._queue.remove_job(job)
        if self._runners.pop(job).was_cancelled_externally or not self._loop.is_running():
            # The loop may be shutting down, and a new task would outlive it.
            self.abort_queued()
        self._start_queued_jobs()

    def list_queued(self, store: Store) -> list[Reload]:
        with self._lock:
            return self._queue.list_queued(store)

    def abort_queued(self, store: Store | None = None) -> None:
        with self._lock:
            for job in (jobs := self._queue.list_queued(store)):
                self._queue.remove_job(job)
        for job in jobs:
            job.abort_claims()

    def abort_all(self) -> None:
        self.abort_queued()
        for runner in self._runners.copy().values():
            runner.abandon_call()


#: For each event loop that has queued or running reloads.
_schedulers: dict[asyncio.AbstractEventLoop, _LoopScheduler] = {}
register_after_fork(_schedulers.clear)


def submit_reload(job: Reload, run_steps: Driver) -> None:
    loop = asyncio.get_running_loop()
    if (scheduler := _schedulers.get(loop)) is None:
        scheduler = _schedulers[loop] = _LoopScheduler(loop, run_steps)
    scheduler.add_job(job)


def watch_reload(
    job: Reload, runner: Runner, release_slot: Callable[[Reload], None] | None = None
) -> None:
    """Release the keys of `job` if it hangs, unless `load_timeout` is going to cancel it."""

    def on_timeout() -> None:
        job.log_timeout()
        if release_slot is not None:
            release_slot(job)
        job.release_keys()

    if job.cached_function.options.settings.load_timeout is None or not runner.is_cancellable:
        timer = runner.loop.call_later(job.timeout, on_timeout)
        runner.add_end_callback(lambda _runner: timer.cancel())


def abort_reloads_of_stopped_loops() -> None:
    """A stopped loop may never resume, and its keys could not be reloaded until it does."""
    for loop in _schedulers.copy():
        if not loop.is_running() and (scheduler := _schedulers.pop(loop, None)):
            scheduler.abort_all()


async def close_loads(store: Store, *, wait: bool) -> None:
    """Cancel the loads and reloads of `store`, or let them finish, and return when they have."""
    loop = get_running_loop()
    scheduler = _schedulers.get(loop) if loop else None
    if scheduler and not wait:
        scheduler.abort_queued(store)
    queued_jobs = scheduler.list_queued(store) if scheduler else []
    await _close_runners(store, wait=wait)
    if get_current_runner() is None:  # A reload that waited here would hold a slot that they need.
        for load in [load for job in queued_jobs for load in job.claims]:
            while not load.done:
                await asyncio.sleep(_POLL_INTERVAL)
    if queued_jobs:
        await _close_runners(store, wait=wait)


async def _close_runners(store: Store, *, wait: bool) -> None:
    loop, enclosing_runner = get_running_loop(), get_current_runner()
    runners = [
        runner
        for runner in list_store_runners(store)
        if wait or runner.is_cancellable
        if not (runner.loop is loop and depends_on_runner([runner], enclosing_runner))
    ]
    endings = [_create_end_future(runner) for runner in runners if runner.loop is loop]
    for runner in () if wait else runners:
        if runner.loop is loop:
            runner.close_call()
        elif runner.loop.is_running():
            runner.close_threadsafe()
    if endings:
        await asyncio.wait(endings)
    while any(runner.store is not None and runner.loop.is_running() for runner in runners):
        if sys.is_finalizing():  # The other loop's thread is frozen.
            return
        await asyncio.sleep(_POLL_INTERVAL)


def _create_end_future(runner: Runner) -> Any:
    """Return a future that is done when the call has ended."""
    if isinstance(runner, TaskRunner):
        return runner.task
    future = runner.loop.create_future()

    def resolve_future(_runner: Runner) -> None:
        if not runner.loop.is_closed():
            future.set_result(None)

    runner.add_end_callback(resolve_future)
    return future
