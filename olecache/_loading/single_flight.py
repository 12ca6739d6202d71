"""Single flight: what a caller does for missing keys, for one key or a batch, sync or async.

1. The first caller to miss a key is the *leader*: its load becomes the key's current load.
2. A later caller waits for that load, shares its value or its error, and counts as a hit.
3. A waiter starts an additional call when the load admits one: see `shared_load`.
4. If the load finishes with nothing that can be shared, the waiters retry from rule 1.
5. A caller makes an independent call if `single_flight` is off, if waiting would deadlock, or after
   `MAX_TIMED_OUT_WAITS` loads that timed out or could not be shared. A thread also makes one after
   `max_total_wait`.

`Store.lookup` gives each caller that misses a new load, the `caller_load`. Claiming it returns the
value if one has arrived meanwhile, the same load if it is now current, or another caller's load.

A batch claims every key that it can, loads those, and only then waits for the rest. It holds no
claim while it waits, so overlapping batches cannot deadlock.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

from olecache._engine.clock import read_system_clock
from olecache._engine.protocols import Load, Store
from olecache._engine.tag_collector import collect_tags, current_collector, inherit_tags
from olecache._engine.tag_index import TAGS_FUNCTION_RESULT, validate_tags
from olecache._engine.tag_invalidation import history
from olecache._keys.call_keys import hash_key
from olecache._loading import error_cache, reloads
from olecache._loading.cached_function import Args, CachedFunction, Kwargs
from olecache._loading.collected_tags import copy_declared_tags
from olecache._loading.jobs import FORCED, LoadJob, validate_batch_result
from olecache._loading.outcomes import (
    Failure,
    NoValueReason,
    Outcome,
    Success,
    discard_if_invalidated,
    finish_load,
)
from olecache._loading.shared_load import SharedLoad, share_load
from olecache._loading.steps import CallStep, RunJobStep, Steps, WaitStep

#: One timeout may be an outlier, and should not send every waiter to the source. A wait for a
#: result that cannot be shared counts too.
MAX_TIMED_OUT_WAITS = 2


def handle_miss(
    cached_function: CachedFunction, store: Store, caller_load: Load, args: Args, kwargs: Kwargs
) -> Steps[Any]:
    """Return the value for a caller whose `Store.lookup` returned `caller_load`."""
    if not caller_load.is_stale and (poll := cached_function.tier_adapter.poll_tier_if_due()):
        yield from poll
        tag_handle = caller_load.tag_handle
        caller_load = store.lookup_unchecked(caller_load.key, caller_load.hash)
        if type(caller_load) is not store.load_type:
            return caller_load
        caller_load.tag_handle = tag_handle
    if caller_load.tag_handle is None:
        caller_load.tag_handle = cached_function.make_tag_handle(
            store, caller_load.key, caller_load.hash, args, kwargs
        )
    inherit_tags(caller_load.tag_handle)
    if store.context.error_cache is not None:
        error_cache.raise_cached_error(store, [caller_load])
    if caller_load.is_stale:
        values = yield from reloads.start_reloads(
            cached_function, store, [caller_load], args, kwargs
        )
        return values.get(caller_load, caller_load.stale_value)
    values = yield from _load_missing_keys(cached_function, store, [caller_load], args, kwargs)
    _load, value = values.popitem()
    return value


def hash_keys(keys: Iterable[Any]) -> dict[Any, int]:
    """Return the hash of each distinct key of a batch, in order."""
    if isinstance(keys, (str, bytes)):
        raise TypeError(
            f"keys must be an iterable of keys, got {type(keys).__name__} {keys!r}: "
            f"write [{keys!r}]"
        )
    # A list, so that `hash_key` reports an unhashable key before the dict does.
    return dict([(key, hash_key(key)) for key in keys])  # noqa: C404


def validate_batch_tags(get_tags: object) -> None:
    if get_tags is not None and not callable(get_tags):
        raise TypeError(
            "tags must be a function from a key to an iterable of str, "
            f"not {type(get_tags).__name__}"
        )


def load_many(
    cached_function: CachedFunction,
    store: Store,
    keys: Iterable[Any],
    get_tags: Callable[[Any], Iterable[str]] | None,
) -> Steps[dict[Any, Any]]:
    """Return the values of a batch's keys, in order, without those that the loader omits."""
    hashes, tier_adapter = hash_keys(keys), cached_function.tier_adapter
    validate_batch_tags(get_tags)
    yield from tier_adapter.poll_tier_if_due() or ()
    found: dict[Any, Any] = {}
    missing, stale = [], []
    for key, key_hash in hashes.items():
        caller_load = store.lookup_unchecked(key, key_hash)
        if type(caller_load) is not store.load_type:
            found[key] = caller_load
            continue
        tags = () if get_tags is None else validate_tags(get_tags(key), TAGS_FUNCTION_RESULT)
        caller_load.tag_handle = tier_adapter.make_tag_handle(key, key_hash, tags, store)
        inherit_tags(caller_load.tag_handle)
        if caller_load.is_stale:
            found[key] = caller_load.stale_value
            stale.append(caller_load)
        else:
            missing.append(caller_load)
    error_cache.raise_cached_error(store, missing)
    values: dict[Load, Any] = {}
    if stale:
        values |= yield from reloads.start_reloads(cached_function, store, stale, None, {})
    values |= yield from _load_missing_keys(cached_function, store, missing, None, {})
    found.update((load.key, value) for load, value in values.items())
    return {key: found[key] for key in hashes if key in found}


def load_many_bypassed(
    cached_function: CachedFunction,
    keys: Iterable[Any],
    get_tags: Callable[[Any], Iterable[str]] | None,
) -> Steps[dict[Any, Any]]:
    """Do `load_many` without reading or storing."""
    distinct_keys = list(hash_keys(keys))
    validate_batch_tags(get_tags)
    if get_tags is not None and current_collector.get() is not None:
        for key in distinct_keys:
            collect_tags(validate_tags(get_tags(key), TAGS_FUNCTION_RESULT))
    if not distinct_keys:
        return {}
    result = yield CallStep(cached_function.func, (distinct_keys.copy(),), {})
    validate_batch_result(cached_function, result)
    return {key: result[key] for key in distinct_keys if key in result}


def _load_missing_keys(
    cached_function: CachedFunction,
    store: Store,
    caller_loads: list[Load],
    args: Args | None,
    kwargs: Kwargs,
) -> Steps[dict[Load, Any]]:
    """Claim, call and wait in rounds, until every key has a value or was not found."""
    values: dict[Load, Any] = {}
    options, failed_wait_count = cached_function.options, 0
    job, invalidation_count = LoadJob(cached_function, store, args, kwargs), history.started_count
    if options.max_total_wait is not None:
        job.wait_deadline = read_system_clock() + options.max_total_wait
    try:
        while caller_loads or job.claims:
            can_wait = options.single_flight and failed_wait_count < MAX_TIMED_OUT_WAITS
            contended = _claim_loads(job, caller_loads, values, can_wait)
            if contended and args is None:
                contended = yield from _start_additional_calls(job, contended)
            caller_loads = []
            if claimed := list(job.claims):
                if store.context.error_cache is not None:  # A load may have failed meanwhile.
                    error_cache.raise_cached_error(store, claimed)
                if cached_function.is_async:
                    yield RunJobStep(job, job.run_job())
                else:
                    yield from job.run_job()
                values |= job.values
                if len(job.values) == len(claimed) and not contended:
                    break
                caller_loads = _recreate_cancelled_loads(job, claimed)
                wait_deadline, job = (
                    job.wait_deadline,
                    LoadJob(cached_function, store, args, kwargs),
                )
                job.wait_deadline = wait_deadline
            failed_wait_count += yield from _wait_for_loads(
                job, contended, values, caller_loads, invalidation_count
            )
    except BaseException:
        if not job.is_handed_over:
            job.abort_claims()
        raise
    return values


def _claim_loads(
    job: LoadJob, caller_loads: list[Load], values: dict[Load, Any], can_wait: bool
) -> dict[Load, SharedLoad]:
    """Add each load to the job's claims, or its value to `values`. Return those to wait for."""
    cached_function, store, now = job.cached_function, job.store, None
    in_thread = not cached_function.is_async
    counts_miss = not cached_function.tier_adapter.counts_requests
    contended = {}
    for caller_load in caller_loads:
        job.claims[caller_load] = None  # First, so that an interrupt cannot leave it claimed.
        claimed = store.claim_load(caller_load, in_thread, counts_miss)
        if claimed is caller_load:
            if caller_load.tag_handle is not None:
                discard_if_invalidated(store, caller_load)
            continue
        del job.claims[caller_load]
        if type(claimed) is not store.load_type:
            values[caller_load] = claimed
        elif can_wait:
            # The keys of a batch get the same time, so that one additional call covers them all.
            now = now or read_system_clock()
            contended[caller_load] = share_load(cached_function, store, claimed, now)
        else:
            job.claims[caller_load] = claimed  # An independent call, beside the current load.
            store.record_request(caller_load, joined=False)
    return contended


def _start_additional_calls(
    job: LoadJob, contended: dict[Load, SharedLoad]
) -> Steps[dict[Load, SharedLoad]]:
    """Add to a batch's call each key whose load admits another call now. Return the other keys."""
    remaining = {}
    for caller_load, shared in contended.items():
        yield WaitStep(job, caller_load, shared, is_blocking=False)
        if shared.load in job.claims:
            job.store.record_request(caller_load, joined=False)
        else:
            remaining[caller_load] = shared
    return remaining


def _recreate_cancelled_loads(job: LoadJob, claimed: list[Load]) -> list[Load]:
    """Return a new load for each key whose detached call was cancelled in favour of another."""
    loads = []
    for load in claimed:
        if load not in job.values and load.error is not NoValueReason.NOT_FOUND:
            loads.append(new_load := job.store.create_load(load.key, load.hash))
            new_load.tag_handle = load.tag_handle
    return loads


def _wait_for_loads(
    job: LoadJob,
    contended: dict[Load, SharedLoad],
    values: dict[Load, Any],
    retries: list[Load],
    invalidation_count: int,
) -> Steps[bool]:
    """Wait for each load in turn, and add its key to `values`, `retries` or the job's claims.

    Return whether any wait counts towards `MAX_TIMED_OUT_WAITS`.
    """
    store, has_failed_wait = job.store, False
    for caller_load, shared in contended.items():
        load = shared.load
        if job.claims and not load.done:  # A job never waits while it holds a claim.
            retries.append(caller_load)
            continue
        began_before_deadline = read_system_clock() < load.deadline and not load.done
        outcome = yield from _wait_for_load(job, caller_load, shared, invalidation_count)
        # A load that had already timed out took none of this caller's time, and does not count.
        has_failed_wait |= began_before_deadline and outcome is NoValueReason.TIMED_OUT
        has_failed_wait |= outcome is NoValueReason.CALLER_ONLY
        if type(outcome) is Success:
            values[caller_load] = outcome.value
        elif outcome is None:  # This caller is to call the function.
            if load not in job.claims:  # The call is independent, not an additional call of `load`.
                job.claims[caller_load] = load
            store.record_request(caller_load, joined=False)
        elif outcome is NoValueReason.NOT_FOUND and job.args is None:
            store.record_request(caller_load, joined=True)
        else:
            retries.append(caller_load)
    return has_failed_wait


def _wait_for_load(
    job: LoadJob, caller_load: Load, shared: SharedLoad, invalidation_count: int
) -> Steps[Outcome | None]:
    """Perform a `WaitStep`, count the request, and raise the load's error if it has one.

    `invalidation_count` is the number of invalidations that had started when the caller arrived.
    """
    store = job.store
    try:
        outcome: Outcome | None = yield WaitStep(job, caller_load, shared)
    except BaseException:
        if job.cached_function.is_async:  # A cancelled task has still made a request.
            store.record_request(caller_load, joined=True)
        raise
    if type(outcome) is Success or type(outcome) is Failure:
        tag_handle = shared.load.tag_handle
        if tag_handle is not None and tag_handle.invalidation_number <= invalidation_count:
            # The caller arrived after a collected tag was invalidated, so it must retry.
            return NoValueReason.SKIPPED
        inherit_tags(tag_handle)
        store.record_request(caller_load, joined=True)
    if type(outcome) is Failure:
        raise outcome.get_exception()
    if outcome is NoValueReason.TIMED_OUT:
        finish_load(store, shared.load, outcome)
    return outcome


def force_reload(
    cached_function: CachedFunction,
    store: Store,
    keys: Iterable[tuple[Any, int]],
    args: Args,
    kwargs: Kwargs,
) -> Steps[Any]:
    """Call the function now, whatever the cache holds, and store its result under `keys`.

    Each key comes with its hash. The first is the call's own, and the others are its variants.
    """
    job = LoadJob(cached_function, store, args, kwargs, FORCED)
    loads = [store.create_load(*key) for key in keys]
    for load in loads:
        load.tag_handle = cached_function.make_tag_handle(store, load.key, load.hash, args, kwargs)
        inherit_tags(load.tag_handle)
        copy_declared_tags(store, load)
    try:
        for load in loads:
            job.claims[load] = None
            store.begin_reload(load, is_forced=True)
        if cached_function.is_async:
            yield RunJobStep(job, job.run_job())
        else:
            yield from job.run_job()
    except BaseException:
        if not job.is_handed_over:
            job.abort_claims()
        raise
    for load in loads:
        error_cache.discard_cached_error(store, load)
        cached_function.remove_alias_key(store, load.key, load.hash)
    return job.values[loads[0]]


def call_uncached(
    cached_function: CachedFunction, store: Store, args: Args, kwargs: Kwargs
) -> Steps[Any]:
    """Run the coroutine function of a cache with `maxsize=0` as a job.

    That way `cache_close` and `load_timeout` can cancel it.
    """
    job = LoadJob(cached_function, store, args, kwargs)

    def call_function() -> Steps[Any]:
        if (load_timeout := cached_function.options.settings.load_timeout) is not None:
            job.start_load_timeout((), load_timeout)
        return (yield CallStep(cached_function.func, args, kwargs))

    return (yield RunJobStep(job, call_function()))
