"""Cache simulators, which consume the batches of a trace and count hits."""

from __future__ import annotations

import contextlib
import math
import warnings
from collections import deque
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from operator import is_not
from typing import TYPE_CHECKING, Any

from olecache._engine.protocols import TraceEvent, get_basic_stats
from olecache._loading.cached_function import CachedFunction, FunctionOptions
from olecache._loading.null_tier import NULL_TIER
from olecache._loading.sync.driver import FunctionHooks
from olecache._loading.sync.wrapper import create_sync_wrapper
from olecache._mapping.base import BaseCache, get_mapping_store
from olecache._mapping.cache import OLeCaRCache
from olecache.policies._base import InsertReason
from olecache.policies._config import PolicyChoice
from olecache.policies._pending_misses import MAX_PENDING_MISSES
from olecache.replay._baselines.dlirs import DLIRS
from olecache.replay._batch import OperationType
from olecache.replay._expiry import ExpiryQueue

if TYPE_CHECKING:
    from olecache.replay._batch import Operation, RecordedEvent, RequestBatch

_ABSENT = object()
#: Returns True for any key, without a Python frame.
_RETURN_TRUE = partial(is_not, _ABSENT)
_MAX_UNWRITTEN_KEYS = 2**14
CANNOT_MODEL = "cannot model writes, deletions or TTLs"
_INSERT_REASONS = {
    TraceEvent.LOAD: InsertReason.AFTER_MISS,
    TraceEvent.FILL: InsertReason.AFTER_CONTAINS,
    TraceEvent.WRITE: InsertReason.DIRECT_WRITE,
    TraceEvent.STORE: None,
}


class MappingSimulator:
    """Reads each key, and on a miss stores it, with its size as its value."""

    def __init__(self, cache: Any, fixed_ttl: float | None = None) -> None:
        self.cache = cache
        self.hits = 0
        #: The number of misses whose key was cached with another size.
        self.resize_misses = 0
        #: If set, the TTL of every entry, which overrides those in the trace.
        self._fixed_ttl = fixed_ttl
        self._now = 0.0
        #: Keys that hit here but missed in the recorded cache, so that their store is skipped.
        self._not_loaded: set[Hashable] = set()
        self._peek = cache.peek if isinstance(cache, (BaseCache, DLIRS)) else None
        self._deadlines = ExpiryQueue(self._has_key)
        #: Keys stored only because a read missed. The traced server did not have them.
        self._unwritten = OLeCaRCache[Hashable, bool](_MAX_UNWRITTEN_KEYS, policy="lru")

    def simulate_batch(self, batch: RequestBatch) -> None:
        if batch.events is not None:
            self._apply_events(batch.events)
        elif batch.operations is not None:
            for operation in batch.operations:
                self._apply_operation(operation)
        elif batch.sizes is not None:
            self.hits += sum(map(self._read_key, batch.keys, batch.sizes))
        else:
            cache, get, misses = self.cache, self.cache.get, 0
            for key in batch.keys:
                if get(key, _ABSENT) is _ABSENT:
                    misses += 1
                    cache[key] = 1
            self.hits += len(batch.keys) - misses

    def _has_key(self, key: Hashable) -> bool:
        return key in self.cache if self._peek is None else self._peek(key, _ABSENT) is not _ABSENT

    def _read_key(self, key: Hashable, size: float) -> bool:
        """Return whether `key` hit. An entry of another size is outdated, and is replaced."""
        if self._peek is not None and self._peek(key, size) != size:
            self.resize_misses += 1
            self.cache.pop(key, None)  # before `get`, so that the policy records no hit
        stored = self.cache.get(key, _ABSENT)
        if stored == size:
            return True
        if stored is not _ABSENT and hasattr(self.cache, "pop"):
            self.cache.pop(key, None)
        self._store_key(key, size, 1, InsertReason.AFTER_MISS)
        return False

    def _apply_operation(self, operation: Operation) -> None:
        action, key, ttl, condition, size, now = operation
        cache, deadlines, self._now = self.cache, self._deadlines, now
        if self._fixed_ttl is not None:
            if action is OperationType.EXPIRE:
                return
            ttl = self._fixed_ttl
        for expired in deadlines.pop_expired(now):
            cache.pop(expired, None)
        deadline = math.inf if ttl is None or ttl == math.inf else now + ttl
        if action is OperationType.READ:
            if self._read_key(key, size):
                self.hits += 1
            else:
                deadlines.set_deadline(key, deadline)
                self._unwritten[key] = True
        elif action is OperationType.RENAME or action is OperationType.COPY:
            old_key, new_key = key
            is_absent = self._unwritten.pop(new_key, False) or not self._has_key(new_key)
            if condition == "NX" and not is_absent:
                return
            deadline = deadlines.get_deadline(old_key) if self._has_key(old_key) else math.inf
            if action is OperationType.RENAME:
                cache.pop(old_key, None)
            self._write_key(new_key, size)
            deadlines.set_deadline(new_key, deadline)
        elif action is OperationType.WRITE:
            is_stored = self._has_key(key)
            if self._unwritten.pop(key, False) or condition != ("NX" if is_stored else "XX"):
                self._write_key(key, size)
                if ttl is not None or not is_stored:
                    deadlines.set_deadline(key, deadline)
        elif action is OperationType.EXPIRE:
            old = deadlines.get_deadline(key)
            allowed = {"NX": old == math.inf, "XX": old != math.inf, "GT": deadline > old}
            if allowed.get(condition, condition != "LT" or deadline < old):
                deadlines.set_deadline(key, deadline)
        else:
            removed_keys = (
                [key] if action is OperationType.DELETE else [k for k in cache if not key or key(k)]
            )
            for removed_key in removed_keys:
                cache.pop(removed_key, None)

    def _write_key(self, key: Hashable, size: float) -> None:
        self._store_key(key, size, 1, InsertReason.DIRECT_WRITE)
        if self._peek is not None and self._peek(key, size) != size:  # it was too large
            self.cache.pop(key, None)

    def get_weights(self) -> Mapping[str, float]:
        return {}

    def _store_key(
        self, key: Hashable, size: float, cost: float, insert_reason: InsertReason | None
    ) -> None:
        with contextlib.suppress(ValueError):  # larger than the whole cache
            if cost != 1 and isinstance(self.cache, BaseCache):
                self.cache.set(key, size, cost=cost)
            else:
                self.cache[key] = size

    def _apply_events(self, events: Sequence[RecordedEvent]) -> None:
        for event, key, size, cost in events:
            if event is TraceEvent.HIT or event is TraceEvent.MISS:
                is_hit = self.cache.get(key, _ABSENT) is not _ABSENT
                self.hits += is_hit
                if is_hit and event is TraceEvent.MISS:
                    self._not_loaded.add(key)
                elif not is_hit and event is TraceEvent.HIT:
                    self._store_key(key, size, cost, InsertReason.AFTER_MISS)
            elif event is TraceEvent.JOIN:
                self.hits += 1
            elif event in _INSERT_REASONS:
                if event is TraceEvent.WRITE or key not in self._not_loaded:
                    self._store_key(key, size, cost, _INSERT_REASONS[event])
                self._not_loaded.discard(key)
            elif event is TraceEvent.DROP:
                self.cache.pop(key, None)
            elif event is TraceEvent.CLEAR:
                self.cache.clear()
            elif isinstance(self.cache, BaseCache):
                get_mapping_store(self.cache).record_recursion()


class PolicySimulator(MappingSimulator):
    """Simulates an olecache policy, and exposes its expert weights."""

    def __init__(
        self, maxsize: int, policy: str | PolicyChoice, seed: int, ttl: float | None = None
    ) -> None:
        """With a `ttl`, the cache expires its entries itself, as it does in production."""
        self._now = 0.0
        super().__init__(
            OLeCaRCache(maxsize, policy=policy, seed=seed, ttl=ttl, timer=lambda: self._now),
            fixed_ttl=None if ttl is None else math.inf,
        )
        self._maxsize, store = maxsize, get_mapping_store(self.cache)
        cached_function = CachedFunction(
            _RETURN_TRUE, FunctionOptions(store.context.settings), NULL_TIER, False, store
        )
        self._uses_insert_reasons = (
            get_mapping_store(self.cache).context.settings.policy == "adaptive"
        )
        self._filled = OLeCaRCache[Hashable, None](MAX_PENDING_MISSES, policy="lru")
        # A cached function whose result equals the size, 1, simulates a batch without a Python
        # loop.
        self._request = create_sync_wrapper(cached_function, FunctionHooks(cached_function))

    def simulate_batch(self, batch: RequestBatch) -> None:
        if batch.sizes is None and batch.events is None and batch.operations is None:
            before = get_basic_stats(get_mapping_store(self.cache)).hits
            deque(map(self._request, batch.keys), maxlen=0)
            self.hits += get_basic_stats(get_mapping_store(self.cache)).hits - before
        else:
            super().simulate_batch(batch)

    def _read_key(self, key: Hashable, size: float) -> bool:
        is_hit = super()._read_key(key, size)
        if self._uses_insert_reasons:
            self._filled.pop(key, None)
            if not is_hit:
                self._filled[key] = None
        return is_hit

    def _write_key(self, key: Hashable, size: float) -> None:
        """Store `key`, unless this write is the fill after a miss that has already stored it."""
        is_fill = self._filled.pop(key, _ABSENT) is None and self.cache.peek(key) is not None
        if not is_fill:
            super()._write_key(key, size)
        elif self.cache.peek(key) != size:
            self.cache.pop(key)
            self._store_key(key, size, 1, InsertReason.AFTER_MISS)

    def _store_key(
        self, key: Hashable, size: float, cost: float, insert_reason: InsertReason | None
    ) -> None:
        if size <= self._maxsize:
            get_mapping_store(self.cache).set(
                key, hash(key), size, cost=cost, size=size, insert_reason=insert_reason
            )

    def get_weights(self) -> Mapping[str, float]:
        weights: Mapping[str, float] = get_mapping_store(self.cache).get_weights()
        return weights


class AdapterSimulator:
    """Calls `request(key)`, or with sizes `request(key, size)`, which returns whether it hit."""

    def __init__(self, request: Callable[..., object]) -> None:
        self._request = request
        self.hits = self.resize_misses = 0
        self._has_warned = False

    def simulate_batch(self, batch: RequestBatch) -> None:
        if batch.operations is not None and not self._has_warned:
            self._has_warned = True
            warnings.warn(f"an adapter {CANNOT_MODEL}, so it gets only the reads", stacklevel=3)
        columns = (batch.keys,) if batch.sizes is None else (batch.keys, batch.sizes)
        self.hits += sum(map(bool, map(self._request, *columns)))

    def get_weights(self) -> Mapping[str, float]:
        return {}


def create_simulator(cache: Any, ttl: float | None = None) -> MappingSimulator | AdapterSimulator:
    if callable(getattr(cache, "request", None)):
        return AdapterSimulator(cache.request)
    if hasattr(cache, "get") and hasattr(cache, "__setitem__"):
        return MappingSimulator(cache, ttl)
    raise TypeError(
        "cache must be a mapping, or have a method request(key) that returns whether the key hit; "
        f"{type(cache).__name__} is neither"
    )
