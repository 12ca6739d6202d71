"""The threads that run background reloads of sync functions. Each exits when the queue is empty."""

from __future__ import annotations

import contextlib
import threading
import time
from collections.abc import Callable
from typing import Any

from olecache._engine.clock import read_system_clock
from olecache._loading.reload_queue import MAX_HUNG_RELOADS, ReloadQueue
from olecache._loading.reloads import Reload
from olecache._loading.steps import Steps
from olecache._support.fork_hooks import register_after_fork
from olecache._support.locks import ForkSafeRLock
from olecache._support.threads import start_daemon

MAX_RELOAD_THREADS = 16
MAX_RELOADS_PER_CACHE = 8
#: The watchdog checks the running reloads at this interval in seconds, and exits if there are none.
_WATCHDOG_INTERVAL = 0.05

Driver = Callable[[Steps[Any]], object]


class _ThreadScheduler:
    def __init__(self) -> None:
        self._lock = ForkSafeRLock()
        self._reset_state()
        register_after_fork(self._reset_state)

    def _reset_state(self) -> None:
        self._queue = ReloadQueue(MAX_RELOAD_THREADS, MAX_RELOADS_PER_CACHE)
        #: When each running reload counts as hung, on the system clock.
        self._deadlines: dict[Reload, float] = {}
        self._hung_jobs: set[Reload] = set()
        self._watchdog: threading.Thread | None = None

    def submit_reload(self, job: Reload, run_steps: Driver) -> None:
        """Queue a background reload. The caller owns the job until this returns."""
        with self._lock:
            is_queued = self._queue.add_job(job)
        if not is_queued:
            job.skip_reload()
        self._start_worker(run_steps)
        job.is_handed_over = True

    def _start_worker(self, run_steps: Driver) -> None:
        job, thread = None, None
        try:
            with self._lock:
                if (job := self._queue.peek_job()) is None:
                    return
                self._queue.start_job(job)
            thread = start_daemon(
                "olecache-reload", self._run_jobs, [job], run_steps, is_short_lived=True
            )
        finally:
            if job is not None and thread is None:
                with self._lock:
                    self._queue.remove_job(job)
                job.skip_reload()

    def _run_jobs(self, first_job: list[Reload], run_steps: Driver) -> None:
        job: Reload | None = first_job.pop()  # A thread keeps its arguments alive.
        while job is not None:
            self.watch_reload(job, run_steps)
            with contextlib.suppress(BaseException):  # The reload has logged it.
                job.context.run(run_steps, job.run_job())
            job.abort_claims()
            with self._lock:
                self.unwatch_reload(job)
                self._queue.remove_job(job)
                job = self._queue.take_job()

    def watch_reload(self, job: Reload, run_steps: Driver) -> None:
        """Have the watchdog release the slot and keys of `job` if it exceeds its timeout."""
        with self._lock:
            self._deadlines[job] = read_system_clock() + job.timeout
            if self._watchdog is None:
                self._watchdog = start_daemon(
                    "olecache-watchdog", self._run_watchdog, run_steps, is_short_lived=True
                )

    def unwatch_reload(self, job: Reload) -> None:
        with self._lock:
            self._deadlines.pop(job, None)
            self._hung_jobs.discard(job)

    def _run_watchdog(self, run_steps: Driver) -> None:
        while True:
            time.sleep(_WATCHDOG_INTERVAL)
            with self._lock:
                if not self._deadlines:
                    self._watchdog = None
                    return
            self._release_hung_jobs(run_steps)

    def _release_hung_jobs(self, run_steps: Driver) -> None:
        now = read_system_clock()
        for job, deadline in self._deadlines.copy().items():
            with self._lock:
                if now < deadline or self._deadlines.pop(job, None) is None:
                    continue
                if is_released := len(self._hung_jobs) < MAX_HUNG_RELOADS:
                    self._hung_jobs.add(job)
                    self._queue.remove_job(job)
            job.log_timeout()
            if is_released:
                with contextlib.suppress(Exception):  # The user's timer may raise.
                    job.release_keys()
                self._start_worker(run_steps)


_scheduler = _ThreadScheduler()
submit_reload = _scheduler.submit_reload
watch_reload = _scheduler.watch_reload
unwatch_reload = _scheduler.unwatch_reload
