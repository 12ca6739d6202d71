"""The lease protocol, by which processes share a load. It runs inside a process's own load.

1. Request a lease for each key. The backend grants it, or reports another's lease, or reports that
   there is a value. Such a value is read, and if it is unacceptable the request is repeated.
2. A granted lease comes with the unapplied changes, which are applied before anything is loaded.
3. Load the leased keys, and commit them. The backend accepts a commit only if nothing has
   invalidated the key since the grant, and only then is a local entry stored.
4. Holding no lease, wait for the other keys by repeating the request. Under `wait_timeout`, the
   backend grants one of all the waiters an additional call.
5. Load locally, and share nothing, if the tier is down, if waiting would deadlock or has lasted
   too long, or if two loads of other processes have ended without a value.

The local load is claimed first, so a change that is applied meanwhile discards it. No lock is held
here. Whatever blocks is a step, which a task runs in a thread.
"""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

from olecache._engine.clock import read_system_clock
from olecache._engine.protocols import Load, Store
from olecache._engine.tag_collector import inherit_tags
from olecache._loading import wait_schedule
from olecache._loading.cached_function import Args, Kwargs
from olecache._loading.jobs import FORCED, RELOAD, REQUEST, LoadJob
from olecache._loading.outcomes import NoValueReason, Success
from olecache._loading.single_flight import MAX_TIMED_OUT_WAITS
from olecache._loading.steps import BlockingCallStep, SleepStep, Steps, T
from olecache._loading.tier_adapter import NO_VALUE
from olecache.shared import _writes
from olecache.shared._backend import (
    GROUP_CHANGE,
    KEY_CHANGE,
    NAME_CHANGE,
    EncodedValue,
    Lease,
    LeaseOptions,
    LeaseRequest,
    StoredEntry,
)
from olecache.shared._background_refresh import BackgroundRefreshes
from olecache.shared._entry_ref import EntryLabels, EntryRef
from olecache.shared._forced_refresh import ForcedRefreshes, LaterRefreshes
from olecache.shared._leases import AdditionalCallOwner, LeaseOwner
from olecache.shared._reads import ReadableRegion
from olecache.shared._region import HITS, MISSES, SHARED_HITS, subtract_elapsed_time, to_ttl_ms
from olecache.shared._session import TierUnavailableError
from olecache.shared._tier import Tier

#: Without additional calls, a waiter loads for itself after this many lease durations. That ends
#: an undetectable cycle.
MAX_LEASES_WAITED = 10
#: A waiter retries after a quarter of the time that it has waited, within these seconds.
_MIN_RETRY_DELAY, _MAX_RETRY_DELAY = 0.001, 0.04
#: A commit waits for a locked file as long as the load took, up to this many seconds.
_MAX_COMMIT_TIMEOUT = 30.0
#: Ends the lease token of a worker that has had only unshareable results. Two such workers do not
#: wait for each other.
_UNSHAREABLE_SUFFIX = b"!"

#: The ids whose leases are held by the loads that enclose the running code.
_held_ids: ContextVar[tuple[bytes, ...]] = ContextVar("olecache_leases", default=())


class TierRegion(ReadableRegion):
    """Implements `TierAdapter`."""

    def __init__(self, tier: Tier, name: str, store: Store, *, is_function: bool = True) -> None:
        super().__init__(tier, name, store, is_function=is_function)
        self.background_refreshes = BackgroundRefreshes(self)
        self.forced_refreshes = ForcedRefreshes(self)

    def load_values(self, job: LoadJob) -> Steps[None]:
        tier_load = TierLoad(self, job)
        return tier_load.run_forced() if job.purpose is FORCED else tier_load.run()

    def record_reloads(self, job: LoadJob) -> None:
        self.background_refreshes.record_reloads(job)

    def has_value(self, ref: EntryRef) -> Steps[bool]:
        try:
            return (yield from self.call_blocking(self.fetch_entry, ref))[1] is not NO_VALUE
        except TierUnavailableError:
            return False

    def set_value(
        self, store: Store, key: Any, key_hash: int, ref: EntryRef, value: Any, cost: float
    ) -> Steps[object]:
        results = {ref: Success(value, cost, self.lifetimes.compute_times(value))}
        return self.call_blocking(lambda: _writes.set_values(self, results, must_succeed=False))

    def invalidate_key(self, store: Store, key: Any, key_hash: int, ref: EntryRef) -> Steps[bool]:
        had_local_entry = store.peek(key, key_hash, NO_VALUE) is not NO_VALUE
        changes = [KEY_CHANGE + entry_id for entry_id in (ref.entry_id, *self.get_alias_ids(ref))]
        count = yield from self.call_blocking(_writes.invalidate_or_enqueue, self, changes)
        return bool(count) or had_local_entry

    def invalidate_keyword_variants(self, args: Args, kwargs: Kwargs) -> Steps[bool]:
        if self.call_groups is None:
            return False
        changes = [GROUP_CHANGE + self.call_groups.make_group_id(args, kwargs)]
        return bool((yield from self.call_blocking(_writes.invalidate_or_enqueue, self, changes)))

    def find_keyword_variants(self, args: Args, kwargs: Kwargs) -> Steps[list[tuple[str, ...]]]:
        if self.call_groups is None:
            return []
        group_id = self.call_groups.make_group_id(args, kwargs)
        return (yield from self.call_blocking(_writes.find_keyword_names, self, group_id))

    def clear_values(self) -> Steps[object]:
        changes = [NAME_CHANGE + self.scope.name_id]
        return self.call_blocking(_writes.invalidate_or_enqueue, self, changes)


class TierLoad:
    """Gets the values for a job's loads."""

    def __init__(self, region: TierRegion, job: LoadJob) -> None:
        self._region, self._job, self._session = region, job, region.get_session()
        self._is_reload, self._start_time = job.purpose is RELOAD, read_system_clock()
        #: For each load, the revision of a stored value that it does not accept.
        self._rejected_revisions: dict[Load, bytes | int | None] = {}
        #: For each load that found a stale value, whether a reload of that was interrupted.
        self._stale_loads: dict[Load, bool] = {}
        #: For each load that has had to wait, the tokens of the leases that it has met.
        self._awaited_tokens: dict[Load, set[bytes]] = {}
        #: The lease owner of each load in which this job is an additional call.
        self._owners: dict[Load, LeaseOwner] = {}
        self._waited_seconds, self._wait_timeout = 0.0, job.wait_timeout
        # A dead worker's lease delays nobody for longer than `load_timeout` either.
        if (load_timeout := job.cached_function.options.settings.load_timeout) is not None:
            self._wait_timeout = min(load_timeout, self._wait_timeout or math.inf)
        #: The duration of the latest call of the function, per key.
        self._load_seconds = 0.0

    def _run_operation(self, operation: Callable[..., T], *arguments: Any) -> T:
        return self._region.run_operation(self._session, operation, *arguments)

    def _call_blocking(self, func: Callable[..., T], *arguments: Any) -> Steps[T]:
        if not self._job.cached_function.is_async:
            return func(*arguments)
        result: T = yield BlockingCallStep(self._session.thread_pool, func, arguments)
        return result

    def run(self) -> Steps[None]:
        job, held = self._job, self._session.leases.held
        loads = list(job.claims)
        for load in loads:
            if job.claims.get(load) is load and not job.is_replacement(load):
                self._owners[load] = AdditionalCallOwner(load, job.claims)
                self._waited_seconds = max(self._waited_seconds, job.get_waited_seconds(load))
        while loads:
            try:
                # A call that replaces a cancelled or detached one takes its lease over.
                leased: list[Load] = []
                unleased: list[Load] = []
                for load in loads:
                    (leased if self._owners.get(load, load) in held else unleased).append(load)
                request = self._request_reload if self._is_reload else self._request_leases
                hits, loads = yield from self._call_blocking(request, unleased, leased)
            except TierUnavailableError:
                yield from self._load_locally(loads)
                break
            for load, hit in hits.items():
                self._finish_hit(load, *hit)
            if leased:
                yield from self._load_and_commit(leased)
            if loads:
                loads = yield from self._wait_for_leases(loads)
        if self._stale_loads:
            refreshes = self._region.background_refreshes
            job.values |= yield from refreshes.start_reloads(job, self._stale_loads)

    # Requesting leases

    def _request_leases(
        self, loads: list[Load], leased: list[Load]
    ) -> tuple[dict[Load, tuple[StoredEntry, Success]], list[Load]]:
        """Append to `leased`. Return the values that were found, and the loads that must wait."""
        region, session = self._region, self._session
        hits: dict[Load, tuple[StoredEntry, Success]] = {}
        waiting: list[Load] = []
        for _ in range(2):  # The second request is for the values that were rejected.
            if not loads:
                break
            owners, refs, requests = [], [], []
            for load in loads:
                owners.append(self._owners.get(load, load))
                refs.append(ref := load.tag_handle)
                revision = self._rejected_revisions.get(load)
                requests.append(LeaseRequest(ref.entry_id, ref.tag_ids, ref.group_id, revision))
            arguments = region.scope, owners, requests, self._make_lease_options(), refs
            results = region.run_operation(session, session.leases.acquire_leases, *arguments)
            to_read = []
            for load, result in zip(loads, results, strict=True):
                if isinstance(result, Lease):
                    leased.append(load)
                elif result.owner_token is None:
                    to_read.append(load)
                else:
                    waiting.append(load)
                    self._awaited_tokens.setdefault(load, set()).add(result.owner_token)
            if not to_read:
                return hits, waiting
            hits |= self._read_entries(to_read)
            loads = [load for load in to_read if load not in hits]
        return hits, waiting + loads

    def _request_reload(self, loads: list[Load], leased: list[Load]) -> Any:
        with self._region.background_refreshes.request_lock:
            return self._request_leases([load for load in loads if not load.done], leased)

    def _make_lease_options(self) -> LeaseOptions:
        leases, timeout = self._session.leases, self._wait_timeout
        token = leases.create_token() + _UNSHAREABLE_SUFFIX * self._shares_nothing
        timeout_ms = None if timeout is None else math.ceil(timeout * 1000)
        waited_ms = int(self._waited_seconds * 1000)
        return LeaseOptions(token, leases.duration_ms, False, timeout_ms, waited_ms)

    @property
    def _shares_nothing(self) -> bool:
        return bool(self._region.unshareable_ids) and not self._region.has_shared_result

    def _read_entries(self, loads: list[Load]) -> dict[Load, tuple[StoredEntry, Success]]:
        region, backend, tracker = self._region, self._session.backend, self._region.tracker
        count, read_time, hits = tracker.invalidation_count, read_system_clock(), {}
        max_age = region.max_fresh_age_ms if self._is_reload else region.max_age_ms
        entry_ids = [load.tag_handle.entry_id for load in loads]
        entries = self._run_operation(backend.get_many, region.scope, entry_ids)
        for load, entry_id, entry in zip(loads, entry_ids, entries, strict=True):
            value = region.decode_entry(backend, load.key, entry_id, entry, max_age)
            if entry is None or value is NO_VALUE:
                self._rejected_revisions[load] = None if entry is None else entry.revision
                if entry and entry.tag_ids and self._is_reload and not load.tag_handle.tag_ids:
                    # A reload that declares no tags keeps those that the entry declared.
                    tags = region.read_labels(backend, entry_id, entry).declared_tags
                    load.tag_handle = region.make_tag_handle(load.key, load.hash, tags)
                continue
            labels = (
                region.read_labels(backend, entry_id, entry) if entry.tag_ids else EntryLabels()
            )
            has_new_tags = load.tag_handle.add_stored_tags(tracker, region.store, entry, labels)
            if has_new_tags and tracker.invalidation_count != count:
                continue  # A tag may have been invalidated before it was indexed: read again.
            if load in self._awaited_tokens:
                self._record_remote_duration(entry_id, entry)
            hits[load] = entry, Success(value, 1.0, region.compute_local_times(entry, read_time))
        return hits

    def _record_remote_duration(self, entry_id: bytes, entry: StoredEntry | None = None) -> None:
        """Let `wait_timeout="auto"` learn from another worker's call that this job waited for."""
        region, backend = self._region, self._session.backend
        with contextlib.suppress(TierUnavailableError):
            entry = entry or self._run_operation(backend.get, region.scope, entry_id)
        if entry is not None:
            waited = read_system_clock() - self._start_time + self._waited_seconds
            seconds = min(region.read_labels(backend, entry_id, entry).load_seconds, waited)
            wait_schedule.record_load_duration(self._job.cached_function, seconds)

    def _finish_hit(self, load: Load, entry: StoredEntry, result: Success) -> None:
        self._region.miss_streak = 0
        if not self._job.is_detached:
            inherit_tags(load.tag_handle)
        if self._is_uncounted(load):
            self._region.store.increment_stat(HITS)
            self._region.store.increment_stat(SHARED_HITS)
            if result.times and not result.times.refresh_after:
                self._stale_loads[load] = entry.has_expired_lease
        result.cost = self._job.cached_function.compute_value_cost(result.value)
        self._job.finish_claim(load, result)

    def _is_uncounted(self, load: Load) -> bool:
        """A request that has met another caller's load has already counted as a miss."""
        return self._job.purpose is REQUEST and self._job.claims.get(load, load) is None

    # Waiting

    def _wait_for_leases(self, loads: list[Load]) -> Steps[list[Load]]:
        """Sleep, or load locally what may not be waited for. Return the remaining loads."""
        job, session, now = self._job, self._session, read_system_clock()
        waited, lease_duration = now - self._start_time, session.leases.duration
        may_wait = job.cached_function.options.single_flight and now < job.wait_deadline
        if self._wait_timeout is None and waited >= MAX_LEASES_WAITED * lease_duration:
            may_wait = False
        if may_wait and (held_ids := _held_ids.get()):
            arguments = session.backend.register_wait, held_ids, loads[0].tag_handle.entry_id
            try:
                may_wait = not (yield from self._call_blocking(self._run_operation, *arguments))
            except TierUnavailableError:
                may_wait = False
        waiting = {load: None for load in loads if may_wait and self._can_expect_value(load)}
        if len(waiting) < len(loads):
            yield from self._load_locally([load for load in loads if load not in waiting])
        else:
            delay = min(max(waited / 4, _MIN_RETRY_DELAY), _MAX_RETRY_DELAY, lease_duration / 4)
            yield SleepStep(delay)
        return list(waiting)

    def _can_expect_value(self, load: Load) -> bool:
        tokens = self._awaited_tokens.get(load, ())
        if self._shares_nothing and any(token.endswith(_UNSHAREABLE_SUFFIX) for token in tokens):
            return False
        return (
            # If it has met another caller's load, the lease may be that load's, which may need us.
            self._job.claims.get(load) in (None, load)
            and len(tokens) <= MAX_TIMED_OUT_WAITS
            and load.tag_handle.entry_id not in self._region.unshareable_ids
        )

    # Loading

    def _call_function(self, loads: list[Load], *, has_leases: bool) -> Steps[dict[Load, Success]]:
        for load in loads:
            load.tag_handle.is_loading = True
            if self._is_uncounted(load):
                self._region.store.increment_stat(MISSES)
        outer_ids, started = _held_ids.get(), read_system_clock()
        try:
            if has_leases:
                _held_ids.set((*outer_ids, *[load.tag_handle.entry_id for load in loads]))
            return (yield from self._job.call_function(loads, self._region.lifetimes.compute_times))
        finally:
            _held_ids.set(outer_ids)
            self._load_seconds = (read_system_clock() - started) / len(loads)

    def _load_locally(self, loads: list[Load]) -> Steps[None]:
        self._region.tracker.apply_changes_in_flight()
        for load, result in (yield from self._call_function(loads, has_leases=False)).items():
            self._job.finish_claim(load, result)

    def _load_and_commit(self, loads: list[Load]) -> Steps[None]:
        try:
            results = yield from self._call_function(loads, has_leases=True)
        except Exception:  # Release the leases now, in case the process is about to exit.
            yield from self._call_blocking(self._release_leases, loads)
            raise
        commit_time = read_system_clock()
        accepted = yield from self._call_blocking(self._commit_results, loads, results)
        if accepted and self._load_seconds > (self._wait_timeout or math.inf):
            # Other workers may have waited, and this one may wait for the next key.
            wait_schedule.record_load_duration(self._job.cached_function, self._load_seconds)
        elif not accepted and loads[0] in self._awaited_tokens:
            entry_id = loads[0].tag_handle.entry_id
            yield from self._call_blocking(self._record_remote_duration, entry_id)
        try:
            for load, result in results.items():
                may_store = accepted is None or self._owners.get(load, load) in accepted
                self._finish_commit(load, result, commit_time, may_store)
        finally:
            for load in loads if self._is_reload else ():  # for this process's other caches
                ref = load.tag_handle
                self._region.tracker.apply_changes([KEY_CHANGE + ref.entry_id], [ref])
        self._job.finish_claims(loads, NoValueReason.NOT_FOUND)

    def _release_leases(self, loads: list[Load]) -> None:
        if owners := [self._owners.get(load, load) for load in loads if load in self._job.claims]:
            with contextlib.suppress(TierUnavailableError):
                self._run_operation(self._session.leases.release_leases, owners)

    def _commit_results(
        self, loads: list[Load], results: dict[Load, Success]
    ) -> set[LeaseOwner] | None:
        """End the leases. Return the owners whose values were accepted, or None in an outage."""
        region, session = self._region, self._session
        log_offset = region.tracker.get_applied_offset()
        values = {load: self._encode_result(load, result) for load, result in results.items()}
        if len(values) < len(loads):
            self._release_leases([load for load in loads if load.done and load not in values])
            for load in loads:  # The source no longer has those keys that a batch left out.
                if not load.done and load in self._job.claims:
                    values.setdefault(load, (EncodedValue(), b""))
        # Other processes may have local entries of what a reload replaces, so that is logged.
        writer_id = region.tracker.writer_id if self._is_reload else b""
        by_owner = {self._owners.get(load, load): value for load, value in values.items()}
        arguments = region.scope, by_owner, log_offset, writer_id
        timeout = min(self._load_seconds * len(results), _MAX_COMMIT_TIMEOUT)
        deadline = read_system_clock() + timeout
        while True:
            try:
                commit = session.leases.commit_leases
                return region.run_operation(session, commit, *arguments, timeout=timeout)
            except TierUnavailableError:
                if not session.is_busy or read_system_clock() > deadline:
                    return None
            time.sleep(_MAX_RETRY_DELAY)  # Another caller has timed out on the locked file.

    def _encode_result(self, load: Load, result: Success) -> tuple[EncodedValue, bytes]:
        """Return the value to commit, and the packed ids of the tags that its load collected."""
        assert result.times is not None
        ref, tracker, seconds = load.tag_handle, self._region.tracker, self._load_seconds
        added_tags = ref.list_inheritable_tags()[len(ref.declared_tags) :] if ref.collected else ()
        # Of a tag in an old entry of another tier, only its id in that tier is known.
        has_foreign_tag = added_tags and any(
            isinstance(tag, bytes) and not tag.startswith(tracker.index_prefix)
            for tag in added_tags
        )
        if result.times.ttl <= 0 or ref.is_invalidated or has_foreign_tag:
            return EncodedValue(), b""
        cost = result.cost if callable(self._job.cached_function.options.cost) else seconds
        arguments = result.value, to_ttl_ms(result.times.ttl), seconds, cost
        encoded = self._region.encode_result(self._session.backend, ref, *arguments)
        return encoded or EncodedValue(), b"".join(map(tracker.get_tag_id, added_tags))

    def run_forced(self) -> Steps[None]:
        """Run `cache_refresh`. It has one load for each variant of the call that has an entry."""
        region, loads = self._region, list(self._job.claims)
        with contextlib.ExitStack() as stack:
            leases = {}
            for load in loads:
                lease = stack.enter_context(region.forced_refreshes.join_lease(self._session, load))
                if (yield from self._call_blocking(lease.preempt_lease, load)):
                    leases[load] = lease
            results = yield from self._call_function(loads, has_leases=True)
            commit_time = read_system_clock()
            for load, result in results.items():
                ref, is_accepted = load.tag_handle, None
                changes, excluded_refs = [KEY_CHANGE + ref.entry_id], LaterRefreshes(ref)
                offset = region.tracker.get_applied_offset()
                value = yield from self._call_blocking(self._encode_result, load, result)
                try:
                    if load in leases:
                        commit = leases[load].commit_value
                        is_accepted = yield from self._call_blocking(commit, load, value, offset)
                    self._finish_commit(load, result, commit_time, is_accepted is not False)
                finally:  # for this process's other caches
                    region.tracker.apply_changes(changes, excluded_refs)
                # After an outage, the tier must not have the old value.
                changes = changes if is_accepted is None else []
                if changes := changes + [KEY_CHANGE + id_ for id_ in region.get_alias_ids(ref)]:
                    invalidate = _writes.invalidate_or_enqueue
                    yield from self._call_blocking(invalidate, region, changes, excluded_refs)

    def _finish_commit(
        self, load: Load, result: Success, commit_time: float, may_store: bool
    ) -> None:
        stored = subtract_elapsed_time(result, commit_time) if may_store else result.copy_unstored()
        self._job.finish_claim(load, stored)
