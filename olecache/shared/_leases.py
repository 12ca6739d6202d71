"""The leases that one process holds.

Each lease has an *owner*, which is usually the load that it is for. A lease ends with its commit.
If its owner is done or timed out before that, the session's thread releases it. So a lease never
outlives its load, however that ends.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Container, Iterable, Mapping, Sequence
from typing import Protocol

from olecache._engine.clock import read_system_clock
from olecache._engine.protocols import Load
from olecache.shared._backend import (
    Backend,
    CommitRequest,
    EncodedValue,
    Lease,
    LeaseConflict,
    LeaseOptions,
    LeaseRequest,
    Scope,
)
from olecache.shared._invalidation import InvalidationTracker, create_token

#: A lease is renewed this many times per duration, so that one late renewal does not lose it.
RENEWALS_PER_LEASE = 4


class LeaseOwner(Protocol):
    @property
    def done(self) -> bool: ...
    @property
    def deadline(self) -> float: ...


class PlaceholderOwner:
    """The owner of a lease that is to be released."""

    done, deadline = True, math.inf


class AdditionalCallOwner:
    """The owner of an additional call's share in a lease. The load may outlive that call."""

    def __init__(self, load: Load, claims: Container[Load]) -> None:
        self._load, self._claims = load, claims

    @property
    def done(self) -> bool:
        return self._load.done or self._load not in self._claims

    @property
    def deadline(self) -> float:
        return self._load.deadline


class LeaseTable:
    def __init__(self, backend: Backend, tracker: InvalidationTracker, duration: float) -> None:
        self._backend, self._tracker, self.duration = backend, tracker, duration
        self.duration_ms = max(round(duration * 1000), 1)
        self.held: dict[LeaseOwner, Lease] = {}
        self._token_prefix, self._token_numbers = create_token(), itertools.count()
        self._last_renewal = read_system_clock()

    def create_token(self) -> bytes:
        return b"%b%x" % (self._token_prefix, next(self._token_numbers))

    def acquire_leases(
        self,
        scope: Scope,
        owners: Sequence[LeaseOwner],
        requests: Sequence[LeaseRequest],
        options: LeaseOptions,
        refs: Sequence[object] = (),
    ) -> list[Lease | LeaseConflict]:
        """Request a lease for each owner. If any is granted, apply all earlier changes.

        Those do not affect the `refs` of the granted leases, whose loads have not begun yet.
        """
        backend, tracker = self._backend, self._tracker
        leased_refs: set[object] = set()
        try:
            results, batch = backend.acquire_leases(scope, requests, options, tracker.log_offset)
            for index, result in enumerate(results):
                if isinstance(result, Lease):
                    self.held[owners[index]] = result
                    leased_refs.update(refs[index : index + 1])
        except BaseException:  # Some leases may have been granted.
            for request in requests:
                self.held[PlaceholderOwner()] = Lease(request.entry_id, options.token)
            raise
        while batch is not None and tracker.apply_batch(batch, leased_refs):
            batch = backend.read_changes(tracker.log_offset)
        if leased_refs:
            tracker.apply_changes_in_flight()
        return results

    def commit_leases(
        self,
        scope: Scope,
        values: Mapping[LeaseOwner, tuple[EncodedValue, bytes]],
        log_offset: bytes,
        writer_id: bytes,
    ) -> set[LeaseOwner]:
        """Commit each owner's value with its added tag ids. Return the owners of those accepted."""
        owners, requests = [], []
        for owner, (value, added_tag_ids) in values.items():
            if lease := self.held.get(owner):
                owners.append(owner)
                requests.append(CommitRequest(lease, value, added_tag_ids))
        results = (
            self._backend.commit_leases(scope, requests, log_offset, writer_id) if owners else ()
        )
        for owner in owners:
            self.held.pop(owner, None)
        return set(itertools.compress(owners, results))

    def _pop_leases(self, owners: Iterable[LeaseOwner]) -> Sequence[Lease]:
        return [lease for owner in owners if (lease := self.held.pop(owner, None))]

    def release_leases(self, owners: Iterable[LeaseOwner]) -> None:
        if leases := self._pop_leases(owners):
            try:
                self._backend.release_leases(leases)
            except BaseException:
                self.held.update({PlaceholderOwner(): lease for lease in leases})
                raise

    def renew_and_release_leases(self) -> None:
        """Release the leases whose owners are done or timed out, and renew the others if due."""
        now = read_system_clock()
        if now >= self._last_renewal + self.duration / RENEWALS_PER_LEASE:
            if leases := [lease for owner, lease in self.held.copy().items() if not owner.done]:
                self._backend.renew_leases(leases, self.duration_ms)
            self._last_renewal = now
        self.release_leases([o for o in self.held.copy() if o.done or o.deadline <= now])

    def expire_leases(self, entry_ids: Container[bytes]) -> None:
        """Make the leases on these entries expire now, as if this process had died."""
        owners = [owner for owner, lease in self.held.copy().items() if lease.entry_id in entry_ids]
        self._backend.renew_leases(self._pop_leases(owners), 0)
