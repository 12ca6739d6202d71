"""Reloading a stale value that came from the tier, and that may have no local entry.

A local entry records whether its reload is in flight, has failed or was interrupted. This module
records the same by entry id. Other processes detect an interrupted reload by its lease, which
expires if the process dies, and at once if it exits. The next caller then waits for the reload.
"""

from __future__ import annotations

import contextlib
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from olecache._engine.clock import read_system_clock
from olecache._engine.protocols import Load, Store
from olecache._loading import outcomes, reloads
from olecache._loading.jobs import LoadJob
from olecache._loading.outcomes import NoValueReason
from olecache._loading.reloads import ReloadMode
from olecache._loading.steps import Steps
from olecache._support.locks import ForkSafeRLock
from olecache.shared._backend import LeaseOptions, LeaseRequest
from olecache.shared._region import BaseRegion
from olecache.shared._session import TierSession, TierUnavailableError

#: Past this many, the oldest is forgotten, and that key's next reload counts as a first attempt.
_MAX_RECORDED_ATTEMPTS = 1000


@dataclass(slots=True)
class _Attempt:
    #: A fork's child has another session, and none of its parent's reloads.
    session: weakref.ref[TierSession]
    #: None once the reload has ended, since it holds a value or an error.
    load: Load | None = None
    was_interrupted: bool = False
    failure_count: int = 0
    retry_time: float = 0.0


class _FinishCallback:
    """Poses as one of a load's wakeup locks, so that it is called however the load ends."""

    def __init__(self, callback: Callable[[], None]) -> None:
        self._callbacks = [callback]

    def release(self) -> None:
        self._callbacks.pop()()  # It refers to the load, so keeping it would make a cycle.


class BackgroundRefreshes:
    def __init__(self, region: BaseRegion) -> None:
        self._region, self._lock = weakref.proxy(region), ForkSafeRLock()
        self._scope, self._stale_age_ms = region.scope, region.max_fresh_age_ms
        self._attempts: dict[bytes, _Attempt] = {}
        #: Held while a reload requests leases, so that none is granted after the tier has closed.
        self.request_lock = ForkSafeRLock()
        region.tier._close_listeners.add(self)

    def start_reloads(self, job: LoadJob, stale_loads: dict[Load, bool]) -> Steps[dict[Load, Any]]:
        """`stale_loads` maps each load to whether the tier knows of an interrupted reload."""
        store = self._region.store
        originals = {store.create_load(load.key, load.hash): load for load in stale_loads}
        for reload, load in originals.items():
            tags = load.tag_handle.declared_tags  # The reload collects its other tags again.
            reload.tag_handle = self._region.make_tag_handle(load.key, load.hash, tags)

        def begin_reload(store: Store, reload: Load) -> ReloadMode:
            with self._lock:
                attempt = self._get_attempt(reload)
                is_in_flight = attempt.load is not None and not attempt.load.is_timed_out
                if is_in_flight or read_system_clock() < attempt.retry_time:
                    return ReloadMode.NO
                attempt.load = reload
            has_local_entry = store.peek_entry(reload.key, reload.hash) is not None
            if not store.begin_reload(reload, is_forced=not has_local_entry):
                attempt.load = None
                return ReloadMode.NO
            was_interrupted = attempt.was_interrupted or stale_loads[originals[reload]]
            return ReloadMode.FOREGROUND if was_interrupted else ReloadMode.BACKGROUND

        results = yield from reloads.start_reloads(
            job.cached_function, store, list(originals), job.args, job.kwargs, begin_reload
        )
        return {originals[reload]: value for reload, value in results.items()}

    def record_reloads(self, job: LoadJob) -> None:
        with self._lock:
            for load in job.claims:
                self._get_attempt(load).load = load
                load.wakeup_locks.append(_FinishCallback(partial(self._record_outcome, load)))

    def _get_attempt(self, load: Load) -> _Attempt:
        session, entry_id = self._region.get_session(), load.tag_handle.entry_id
        attempt = self._attempts.get(entry_id)
        if attempt is None or attempt.session() is not session:
            attempt = self._attempts[entry_id] = _Attempt(weakref.ref(session))
            if len(self._attempts) > _MAX_RECORDED_ATTEMPTS:
                del self._attempts[next(iter(self._attempts))]
        return attempt

    def _record_outcome(self, load: Load) -> None:
        was_interrupted, region = load.error is NoValueReason.INTERRUPTED, self._region
        with self._lock:
            attempt = self._attempts.get(load.tag_handle.entry_id)
            if attempt is None or attempt.load is not load:
                return
            attempt.load, attempt.was_interrupted = None, was_interrupted
            if was_interrupted:  # `on_close` must run, even if the function is freed first.
                region.tier._retained_listeners[region.name] = self
            elif isinstance(load.error, BaseException):
                delay = outcomes.compute_retry_delay(region.store, attempt.failure_count)
                attempt.retry_time = read_system_clock() + delay
                attempt.failure_count += 1
            else:
                del self._attempts[load.tag_handle.entry_id]

    def on_close(self, session: TierSession) -> None:
        """Leave an expired lease on each stale value whose reload will not finish."""
        with self.request_lock, self._lock:
            attempts = {id_: a for id_, a in self._attempts.items() if a.session() is session}
            for load in [attempt.load for attempt in attempts.values() if attempt.load is not None]:
                outcomes.finish_load(self._region.store, load, NoValueReason.INTERRUPTED)
            entry_ids = [id_ for id_, attempt in attempts.items() if attempt.was_interrupted]
        if entry_ids:
            with contextlib.suppress(TierUnavailableError):
                session.run_operation(self._leave_expired_leases, session, entry_ids)

    def _leave_expired_leases(self, session: TierSession, entry_ids: list[bytes]) -> None:
        session.leases.expire_leases(set(entry_ids))
        entries = zip(entry_ids, session.backend.get_many(self._scope, entry_ids), strict=True)
        requests = [
            LeaseRequest(entry_id, rejected_revision=entry.revision)
            for entry_id, entry in entries
            if entry is not None and entry.age_ms >= self._stale_age_ms
        ]
        if requests:
            options = LeaseOptions(session.leases.create_token(), duration_ms=0)
            session.backend.acquire_leases(self._scope, requests, options, b"")
