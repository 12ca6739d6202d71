"""The lease under which `cache_refresh` stores its result.

A forced refresh preempts its key's lease, so that no load which began earlier is stored. If
overlapping refreshes preempted each other, none might ever be stored. So those of one process
share a lease.
"""

from __future__ import annotations

import contextlib
import itertools
import weakref
from collections.abc import Iterator

from olecache._engine.protocols import Load
from olecache._support.locks import ForkSafeRLock
from olecache.shared._backend import EncodedValue, LeaseOptions, LeaseRequest
from olecache.shared._entry_ref import EntryRef
from olecache.shared._region import BaseRegion
from olecache.shared._session import TierSession, TierUnavailableError

_refresh_numbers = itertools.count(1)


class LaterRefreshes:
    """The refs of one refresh and of its cache's later ones, which its change does not affect."""

    def __init__(self, ref: EntryRef) -> None:
        self._store, self._number = ref.store, ref.refresh_number

    def __contains__(self, ref: object) -> bool:
        if not isinstance(ref, EntryRef):
            return False
        return ref.store is self._store and ref.refresh_number >= self._number


class SharedLease:
    """A `LeaseOwner` for several loads. Its operations block, and run one at a time."""

    def __init__(self, region: BaseRegion, session: TierSession, first_load: Load) -> None:
        self._region, self._session, self._token = region, session, session.leases.create_token()
        self._lock = ForkSafeRLock()
        self._last_stored_number = 0
        self.loads = {first_load}

    @property
    def done(self) -> bool:
        return not self.has_other_loads(None)

    @property
    def deadline(self) -> float:
        return max((load.deadline for load in self.loads.copy()), default=0)

    def has_other_loads(self, load: Load | None) -> bool:
        return any(not other.done for other in self.loads.copy() if other is not load)

    def preempt_lease(self, load: Load) -> bool:
        """Return whether the tier is up."""
        try:
            with self._lock:
                self._acquire_lease(load.tag_handle, preempt=True)
        except TierUnavailableError:
            self._region.tracker.apply_changes_in_flight()
            return False
        return True

    def _acquire_lease(self, ref: EntryRef, *, preempt: bool) -> None:
        session, scope = self._session, self._region.scope
        entry = None if preempt else session.run_operation(session.backend.get, scope, ref.entry_id)
        revision = None if entry is None else entry.revision
        request = LeaseRequest(ref.entry_id, ref.tag_ids, ref.group_id, revision)
        options = LeaseOptions(self._token, session.leases.duration_ms, preempt)
        session.run_operation(
            session.leases.acquire_leases, scope, [self], [request], options, [ref]
        )

    def commit_value(
        self, load: Load, value: tuple[EncodedValue, bytes], log_offset: bytes
    ) -> bool | None:
        """Return whether the value was accepted, or None if the tier is down."""
        session, ref, tracker = self._session, load.tag_handle, self._region.tracker
        with self._lock:
            # A later refresh may have acquired the lease again after a change. That change has
            # then been applied, and has discarded this load.
            if not self._region.store.is_current(load):
                return False
            if ref.refresh_number < self._last_stored_number:
                return False
            arguments = self._region.scope, {self: value}, log_offset, tracker.writer_id
            try:
                if not session.run_operation(session.leases.commit_leases, *arguments):
                    return False
            except TierUnavailableError:
                return None
            self._last_stored_number = ref.refresh_number
            if self.has_other_loads(load):
                with contextlib.suppress(TierUnavailableError):
                    self._acquire_lease(ref, preempt=False)
            return True


class ForcedRefreshes:
    """The forced refreshes of one cache that are in flight."""

    def __init__(self, region: BaseRegion) -> None:
        self._region, self._lock = weakref.proxy(region), ForkSafeRLock()
        self._leases: dict[tuple[TierSession, bytes], SharedLease] = {}

    @contextlib.contextmanager
    def join_lease(self, session: TierSession, load: Load) -> Iterator[SharedLease]:
        load.tag_handle.refresh_number = next(_refresh_numbers)
        key = session, load.tag_handle.entry_id
        with self._lock:
            if lease := self._leases.get(key):
                lease.loads.add(load)
            if not (lease and lease.has_other_loads(load)):  # It may have been released.
                lease = self._leases[key] = SharedLease(self._region, session, load)
        try:
            yield lease
        finally:
            with self._lock:
                lease.loads.discard(load)
                if lease.done and self._leases.get(key) is lease:
                    del self._leases[key]
