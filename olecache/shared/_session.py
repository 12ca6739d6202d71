"""One process's use of a tier: its background thread, and outage handling.

The thread polls the change log, renews leases and collects the backend's garbage.

After one failure the tier is *down*: callers work locally and do not wait for it. Invalidations
are queued, and the thread probes the backend. The tier is up again only when the queue has been
replayed, so this process never reads a value that it has invalidated.

`_lock` protects the queue and the thread's state, and is never held over a backend call.
"""

from __future__ import annotations

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

from olecache._engine.clock import read_system_clock
from olecache._support.fork_hooks import register_after_fork
from olecache._support.locks import ForkSafeRLock
from olecache._support.log import get_logger
from olecache._support.threads import start_daemon
from olecache.shared._backend import (
    NAME_CHANGE,
    Backend,
    LeaseOptions,
    LeaseRequest,
    Scope,
)
from olecache.shared._invalidation import ExcludedRefs, InvalidationTracker, create_token
from olecache.shared._leases import RENEWALS_PER_LEASE, LeaseTable, PlaceholderOwner
from olecache.shared._thread_pool import ThreadPool, join_thread

T = TypeVar("T")

#: Seconds between two polls of the change log, and between two probes of a tier that is down.
POLL_INTERVAL = 0.025
PROBE_INTERVAL = 0.2
#: Seconds that `Tier.close` and exit wait for queued invalidations to reach the backend.
FLUSH_TIMEOUT = 10.0
#: Past this many queued invalidations, whole caches are cleared instead.
MAX_QUEUED_CHANGES = 10_000
_REPLAY_BATCH_SIZE = 100

#: The sessions with queued invalidations, which must reach the backend even if their tier is freed.
_unflushed_sessions: set[TierSession] = set()


class TierUnavailableError(ConnectionError):
    """The tier is down."""


class TierSession:
    def __init__(
        self,
        backend: Backend,
        tracker: InvalidationTracker,
        display_name: str,
        timeout: float,
        lease_duration: float,
    ) -> None:
        self.backend, self.tracker, self._display_name = backend, tracker, display_name
        #: A dead connection and then a new one may each time out before a thread can exit.
        self._join_timeout = 2 * timeout + POLL_INTERVAL
        self.leases = LeaseTable(backend, tracker, lease_duration)
        self.thread_pool = ThreadPool("olecache-tier-call")
        #: Maps each queued change to the broader change that replaces it if the queue overflows.
        self.queue: dict[bytes, bytes] = {}
        #: Why the tier is down, or None.
        self.outage_reason: str | None = None
        #: Whether that is only because another process has locked the file.
        self.is_busy = False
        #: Whether the tier is up and open, so that `run_operation` has nothing to prepare.
        self.is_ready = False
        self._lock, self._replay_lock = ForkSafeRLock(), ForkSafeRLock()
        self._thread: threading.Thread | None = None
        self._stop_event: threading.Event | None = None
        self._is_closed = self._is_abandoned = False

    # For callers

    def run_operation(self, operation: Callable[..., T], *arguments: Any) -> T:
        """Call `operation`, which uses the backend, or raise `TierUnavailableError`."""
        if self._stop_event is None:
            self.start_thread()
        if self.outage_reason is None:
            try:
                if not self.is_ready:
                    self._open_backend()
                return operation(*arguments)
            except RecursionError:  # The caller's stack is exhausted, which is no outage.
                raise
            except Exception as error:
                self.record_failure(error)
        raise self.make_unavailable_error()

    def _open_backend(self) -> None:
        self.backend.open()
        if not self.tracker.log_offset:  # Before the first read, so that no change is missed.
            self._poll_changes()
        with self._lock:
            self.is_ready = self.outage_reason is None and self._stop_event is not None

    def make_unavailable_error(self) -> TierUnavailableError:
        reason = self.outage_reason or "briefly"
        return TierUnavailableError(f"the shared tier at {self._display_name} is down: {reason}")

    def validate_local_entries(self) -> None:
        """Poll the change log, unless another thread has just done so."""
        tracker = self.tracker
        tracker.needs_signal = True
        # A locked file can still be read. In any other outage, a probe may hold `poll_lock`.
        if self.outage_reason is None or self.is_busy:
            with tracker.poll_lock, contextlib.suppress(TierUnavailableError):
                if tracker.validity.is_valid():
                    return
                if self.outage_reason is None:
                    self.run_operation(self._poll_changes)
                    return
                if self.is_busy:
                    with contextlib.suppress(Exception):
                        tracker.poll_changes(self.backend, lambda: None)
                        return
        self.start_thread()
        tracker.serve_unchecked()

    def _poll_changes(self) -> None:
        # A long log must not let the leases expire.
        self.tracker.poll_changes(self.backend, self.leases.renew_and_release_leases)

    def invalidate_or_enqueue(
        self,
        changes: Sequence[bytes],
        scope: Scope | None = None,
        excluded_refs: ExcludedRefs = (),
        run_operation: Callable[..., int] | None = None,
    ) -> int | None:
        """Return how many keys had a value, or None if `changes` had to be queued."""
        tracker, run = self.tracker, run_operation or self.run_operation
        fallback = NAME_CHANGE + (tracker.namespace_id if scope is None else scope.name_id)

        def send_or_enqueue() -> int | None:
            while True:
                with contextlib.suppress(TierUnavailableError):
                    return run(self.backend.invalidate, scope, changes, tracker.writer_id)
                with self._lock:
                    if self.outage_reason is not None:
                        self.enqueue_changes(dict.fromkeys(changes, fallback))
                        return None

        return tracker.send_changes(changes, send_or_enqueue, excluded_refs=excluded_refs)

    def enqueue_changes(self, changes: Mapping[bytes, bytes]) -> None:
        with self._lock:
            self.queue |= {c: broad for c, broad in changes.items() if broad not in self.queue}
            while len(self.queue) > MAX_QUEUED_CHANGES:
                fallback = NAME_CHANGE + self.tracker.namespace_id
                self.queue = dict.fromkeys(self.queue.values(), fallback)
            if not self._is_closed and self not in _unflushed_sessions:
                _unflushed_sessions.add(self)
                # A child process of `multiprocessing` runs its finalizers, but no `atexit` hooks.
                if util := sys.modules.get("multiprocessing.util"):
                    util.Finalize(None, flush_sessions_at_exit, exitpriority=0)

    def record_failure(self, error: Exception) -> None:
        reason, self.is_busy = self.backend.describe_error(error), self.backend.is_busy_error(error)
        with self._lock:
            was_up, self.outage_reason, self.is_ready = self.outage_reason is None, reason, False
        if was_up:
            message = "the shared tier at %s is down, so caches work locally: %s"
            get_logger().warning(message, self._display_name, reason)

    # Starting and stopping

    def start_thread(self) -> None:
        # uWSGI forks its workers without telling Python, so a thread could not be stopped first.
        if (uwsgi := sys.modules.get("uwsgi")) and getattr(uwsgi, "worker_id", lambda: 1)() == 0:
            return
        with self._lock:
            if self._stop_event is not None or self._is_closed:
                return
            stop_event = self._stop_event = threading.Event()
        self._thread = start_daemon("olecache-tier", self._run_thread, stop_event)
        if self._thread is None:
            self._stop_event = None

    def stop_threads(self, *, wait: bool = True) -> bool:
        """Return whether the background thread was running."""
        with self._lock:
            stop_event, thread = self._stop_event, self._thread
            self._stop_event, self._thread, self.is_ready = None, None, False
        if stop_event is not None:
            stop_event.set()
        if thread is not None:
            join_thread(thread, wait * self._join_timeout)
        self.thread_pool.stop_threads(wait * self._join_timeout)
        return stop_event is not None

    def close_backend(self) -> None:
        self.tracker.detach_signal()
        self.backend.close()

    def flush_queue(self, deadline: float) -> str | None:
        """Retry the queued invalidations until `deadline`. If any remain, return a message."""
        while self in _unflushed_sessions:
            with contextlib.suppress(Exception):
                self._replay_queue()
            if read_system_clock() >= deadline:
                _unflushed_sessions.discard(self)
            elif self.queue:
                time.sleep(POLL_INTERVAL)
        count, error = len(self.queue), self.make_unavailable_error()
        return f"{count} invalidations were not delivered, because {error}" if count else None

    def close(self, *, wait: bool = True) -> None:
        """Without `wait`, the background thread closes the backend as it exits."""
        self._is_closed = self.thread_pool.is_closed = True
        was_running = self.stop_threads(wait=wait)
        if wait:
            if was_running and self.outage_reason is None:
                with contextlib.suppress(Exception):  # They expire anyway.
                    self.leases.renew_and_release_leases()
            self.close_backend()

    def close_when_drained(self) -> None:
        """Close without blocking, as soon as no invalidation is queued."""
        self._is_abandoned = True
        if self not in _unflushed_sessions:
            self.close(wait=False)

    def detach_after_fork(self) -> None:
        """In the child, a load that was in flight at the fork keeps and commits nothing."""
        self._is_closed, self.outage_reason = True, "the process has forked"
        self._stop_event, self._thread, self.is_ready = None, None, False

    # The background thread

    def _run_thread(self, stop_event: threading.Event) -> None:
        interval = min(POLL_INTERVAL, self.leases.duration / RENEWALS_PER_LEASE)
        while not stop_event.wait(interval if self.outage_reason is None else PROBE_INTERVAL):
            try:
                if self.outage_reason is not None:
                    self._recover_from_outage()
                self.leases.renew_and_release_leases()
                self._poll_changes()
                self.backend.collect_garbage()
            except Exception as error:
                if not self.backend.is_busy_error(error):  # Each caller has its own busy timeout.
                    self.record_failure(error)
            if self._is_abandoned and self not in _unflushed_sessions:
                self.close(wait=False)
        if self._is_closed:
            self.close_backend()

    def _replay_queue(self) -> None:
        with self._replay_lock:
            while True:
                with self._lock:
                    batch = dict(list(self.queue.items())[:_REPLAY_BATCH_SIZE])
                    if not batch:
                        return _unflushed_sessions.discard(self)
                    for change in batch:  # First, so that one which is queued again stays.
                        del self.queue[change]
                try:
                    self.backend.invalidate(None, list(batch), self.tracker.writer_id)
                except BaseException:
                    self.enqueue_changes(batch)
                    raise

    def _recover_from_outage(self) -> None:
        """A backend that is full or locked still serves reads, so the probe is a write."""
        self._poll_changes()
        self._replay_queue()
        self.backend.collect_garbage()  # It may be full of the entries of a cleared cache.
        self.leases.renew_and_release_leases()
        namespace_id, probe = self.tracker.namespace_id, PlaceholderOwner()
        options = LeaseOptions(self.leases.create_token(), self.leases.duration_ms, preempt=True)
        scope, request = Scope(namespace_id, namespace_id, ""), LeaseRequest(create_token() * 2)
        self.leases.acquire_leases(scope, [probe], [request], options)
        self.leases.release_leases([probe])
        while self.outage_reason is not None:
            self._replay_queue()
            self.tracker.detach_signal()
            self.tracker.clear_local_entries()  # What was loaded meanwhile was never validated.
            with self._lock:
                if not self.queue:
                    self.outage_reason = None
        get_logger().info("the shared tier at %s is up again", self._display_name)


def flush_sessions_at_exit() -> None:
    deadline = read_system_clock() + FLUSH_TIMEOUT
    for session in _unflushed_sessions.copy():
        if message := session.flush_queue(deadline):
            get_logger().error(message)


register_after_fork(_unflushed_sessions.clear)
