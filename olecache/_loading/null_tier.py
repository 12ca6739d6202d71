"""The `TierAdapter` of a cache that has no tier."""

from __future__ import annotations

from typing import Any

from olecache._engine.protocols import Store
from olecache._engine.tag_index import TagHandle, Tags, make_tag_handle
from olecache._engine.watched_tiers import poller
from olecache._loading.fast_miss import can_take_fast_path
from olecache._loading.jobs import RELOAD, LoadJob
from olecache._loading.outcomes import NoValueReason
from olecache._loading.steps import Steps
from olecache._loading.tier_adapter import NO_VALUE, NamedArguments

_ABSENT = object()


class NullTierAdapter:
    counts_requests = stores_values = False

    def make_tag_handle(
        self,
        key: Any,
        key_hash: int,
        tags: Tags,
        store: Store,
        arguments: NamedArguments | None = None,
    ) -> TagHandle | None:
        return make_tag_handle(store, key, key_hash, tags)

    def poll_tier_if_due(self) -> Steps[None] | None:
        return None if can_take_fast_path() else poller.create_poll_steps()

    def load_values(self, job: LoadJob) -> Steps[None]:
        loads = list(job.claims)
        if job.purpose is RELOAD:  # An entry may have been removed while its reload was queued.
            removed = [load for load in loads if not job.store.peek_entry(load.key, load.hash)]
            job.finish_claims(removed, NoValueReason.INTERRUPTED)
            if not (loads := [load for load in loads if not load.done]):
                return
        for load, success in (yield from job.call_function(loads)).items():
            job.finish_claim(load, success)

    def read_value(self, *_: Any) -> Any:
        return NO_VALUE

    async def read_value_async(self, *_: Any) -> Any:
        return NO_VALUE

    def record_reloads(self, job: LoadJob) -> None:
        pass

    def has_value(self, tag_handle: Any) -> Steps[bool]:
        yield from ()
        return False

    def set_value(
        self, store: Store, key: Any, key_hash: int, tag_handle: Any, value: Any, cost: float
    ) -> Steps[None]:
        store.set(key, key_hash, value, cost=cost, tag_handle=tag_handle)
        yield from ()

    def invalidate_key(self, store: Store, key: Any, key_hash: int, tag_handle: Any) -> Steps[bool]:
        yield from ()
        return store.pop(key, key_hash, _ABSENT) is not _ABSENT

    def invalidate_keyword_variants(self, args: Any, kwargs: Any) -> Steps[bool]:
        yield from ()
        return False

    def find_keyword_variants(self, args: Any, kwargs: Any) -> Steps[list[tuple[str, ...]]]:
        yield from ()
        return []

    def clear_values(self) -> Steps[None]:
        yield from ()


#: It is stateless, so every cache without a tier shares it.
NULL_TIER = NullTierAdapter()
