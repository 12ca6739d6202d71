"""The options of a cached function, and how its calls map to stores, keys, tags and costs."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable
from typing import Any, Literal, NamedTuple, Protocol

from olecache._engine.protocols import Load, Store
from olecache._engine.settings import Settings
from olecache._engine.tag_collector import collect_tags, current_collector
from olecache._engine.tag_index import TAGS_FUNCTION_RESULT, TagHandle, validate_tags
from olecache._keys.call_keys import (
    annotate_unhashable_argument,
    get_alias_hash,
    get_named_arguments,
    hash_key,
)
from olecache._loading.bypass import is_in_bypass_block
from olecache._loading.cost_estimator import CostEstimator
from olecache._loading.keyword_sets import KeywordSets
from olecache._loading.tier_adapter import TierAdapter
from olecache._options import FAST_MISS_OPTIONS
from olecache._support.validation import validate_cost, validate_time

Args = tuple[Any, ...]
Kwargs = dict[str, Any]

_ABSENT = object()


class FunctionOptions(NamedTuple):
    """The validated options of a cached function, or of a mapping's loader."""

    settings: Settings
    typed: bool = False
    key: Callable[..., Any] | None = None
    #: The names of the parameters that `key` leaves out.
    ignore: tuple[str, ...] = ()
    cost: Callable[[Any], float] | Literal["time"] | None = None
    tags: Callable[..., Any] | None = None
    single_flight: bool = True
    per_instance: bool = False
    #: Behave exactly as `functools.lru_cache`: report its wrapper's class, store coroutines and
    #: iterators, and add no hint to the error for an unhashable argument.
    as_functools: bool = False
    #: Creates the adapter of the shared tier, given the function's store.
    create_tier_adapter: Callable[[Store], TierAdapter] | None = None
    may_return_caller_only: bool = False
    #: The seconds for which a thread waits for other loads in total, before it calls the function.
    max_total_wait: float | None = None
    #: Replaces `DEFAULT_WAIT_TIMEOUT` as the initial delay under `wait_timeout="auto"`.
    auto_wait_timeout: float | None = None
    #: Whether the cache was created under `OLECACHE_DISABLE=functions`.
    is_bypassed: bool = False

    @property
    def has_ignored_arguments(self) -> bool:
        """Whether the key omits any argument, through `ignore` or `keys.by_signature`."""
        return bool(self.ignore or getattr(self.key, "ignored_names", ()))

    @property
    def is_uncached(self) -> bool:
        return self.settings.maxsize == 0 and self.create_tier_adapter is None

    @property
    def has_fast_misses(self) -> bool:
        """Whether an uncontended miss needs no `LoadJob`."""
        return self.settings.has_fast_misses and all(
            getattr(self, name) is default for name, default in _SLOW_MISS_DEFAULTS.items()
        )


#: The fields that must have their defaults for a miss to take the fast path.
_SLOW_MISS_DEFAULTS = {
    name: default
    for name, default in FunctionOptions._field_defaults.items()
    if name
    not in {
        *FAST_MISS_OPTIONS,
        "max_total_wait",
        "auto_wait_timeout",
        "is_bypassed",
        "per_instance",
        "as_functools",
    }
}


def get_identity_key(key: Any) -> Any:
    """Return `key`. It is the key function of a mapping's loader, whose argument is the key."""
    return key


class WrapperHooks(Protocol):
    """What the wrapper of a sync function calls, on either engine. See also `fast_miss`."""

    #: The C engine implements these three itself for the common cases.
    begin_fast_miss: Callable[[Store, Load], float]
    finish_fast_miss: Callable[[Store, Load, Any, float], None]
    fail_fast_miss: Callable[[Store, Load, BaseException], None]
    #: Given the wrapper and an instance, returns a bound method.
    bind_method: Callable[[Any, object], Any]

    def record_keywords(self, store: Store, keywords: Iterable[str]) -> None: ...

    def is_bypassed(self) -> bool: ...

    def call_bypassed(self, /, *args: Any, **kwargs: Any) -> Any: ...

    def handle_slow_miss(
        self, store: Store, caller_load: Load, /, *args: Any, **kwargs: Any
    ) -> Any:
        """Return the value for a stale hit, or for any miss."""


class CachedFunction:
    __slots__ = (
        "cost_estimator",
        "func",
        "get_instance_store",
        "is_async",
        "keyword_sets",
        "options",
        "store",
        "tier_adapter",
    )

    def __init__(
        self,
        func: Callable[..., Any],
        options: FunctionOptions,
        tier_adapter: TierAdapter,
        is_async: bool,
        store: Store | None,
        get_instance_store: Callable[..., Store] | None = None,
    ) -> None:
        self.func, self.options, self.is_async = func, options, is_async
        self.tier_adapter = tier_adapter
        #: A method has a store for each instance, and `store` is None.
        self.store, self.get_instance_store = store, get_instance_store
        #: The keyword names of each miss, in order, to find call variants. None with `key=`.
        self.keyword_sets = KeywordSets(func) if options.key is None else None
        self.cost_estimator: CostEstimator | None = None
        if options.cost == "time":
            timer = options.settings.timer  # `time.monotonic` is too coarse on some systems.
            self.cost_estimator = CostEstimator(
                time.perf_counter if timer is time.monotonic else timer
            )

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle as None: see `olecache._decorators.serialization`."""
        return type(None), ()

    @property
    def cache_identity(self) -> object:
        """An object that identifies the cache. The instances of a method count as one cache."""
        return self.get_instance_store or self.store

    @property
    def is_cancellable(self) -> bool:
        """Whether `load_timeout` and `cache_close` cancel a call of the function."""
        return self.is_async and self.options.settings.inline is not True

    @property
    def display_name(self) -> str:
        """The function's name in messages."""
        return getattr(self.func, "__qualname__", "a loader")

    @property
    def uses_default_key(self) -> bool:
        """Whether `store.lookup_call` can compute the key by itself."""
        return self.store is not None and self.options.key is None

    def get_store(self, args: Args) -> Store:
        if self.store is not None:
            return self.store
        assert self.get_instance_store is not None
        return self.get_instance_store(*args[:1])

    def make_key(self, store: Store, args: Args, kwargs: Kwargs) -> tuple[Any, int]:
        if (key_function := self.options.key) is not None:
            key = key_function(*args, **kwargs)
            return key, hash_key(key)
        try:
            key_args = args[1:] if self.store is None else args
            return store.make_call_key(key_args, kwargs, self.options.typed)
        except TypeError as error:
            self.annotate_hash_error(error, args, kwargs)
            raise

    def annotate_hash_error(self, error: TypeError, args: Args, kwargs: Kwargs) -> None:
        """Add the name of the unhashable argument to the message of `error`."""
        if not self.options.as_functools:
            annotate_unhashable_argument(error, self.func, args, kwargs)

    def get_candidate_keys(self, store: Store, args: Args, kwargs: Kwargs) -> list[tuple[Any, int]]:
        """Return the keys that the arguments of a `cache_` method may mean, most likely first.

        Those methods allow the caller to omit ignored arguments.
        """
        if list_keys := getattr(self.options.key, "list_candidate_keys", None):
            return [(key, hash_key(key)) for key in list_keys(args, kwargs)]
        return [self.make_key(store, args, kwargs)]

    def record_keywords(self, store: Store, keywords: Iterable[str]) -> None:
        """Record the keyword names of a call whose key has just been claimed or stored."""
        if (sets := self.keyword_sets) is not None and (names := tuple(keywords)) not in sets:
            sets.record_names(store, names)

    def is_bypassed(self) -> bool:
        return self.options.is_bypassed or is_in_bypass_block()

    def propagate_declared_tags(self, args: Args, kwargs: Kwargs) -> None:
        """Give an enclosing load the tags of a call that does not use the cache."""
        if (get_tags := self.options.tags) is not None and current_collector.get() is not None:
            collect_tags(validate_tags(get_tags(*args, **kwargs), TAGS_FUNCTION_RESULT))

    def remove_alias_key(self, store: Store, key: Any, key_hash: int) -> bool:
        """Given the key of f(1), remove f(1.0), or the reverse. Return whether it existed."""
        if self.options.key is not None or issubclass(type(key), tuple):
            return False
        return store.pop(key, get_alias_hash(key_hash), _ABSENT) is not _ABSENT

    def make_tag_handle(
        self, store: Store, key: Any, key_hash: int, args: Args, kwargs: Kwargs
    ) -> TagHandle | None:
        get_tags = self.options.tags
        tags = (
            ()
            if get_tags is None
            else validate_tags(get_tags(*args, **kwargs), TAGS_FUNCTION_RESULT)
        )
        return self.tier_adapter.make_tag_handle(
            key, key_hash, tags, store, lambda: get_named_arguments(self.func, args, kwargs)
        )

    def start_cost_timer(self) -> float:
        """Return the `start_time` for `compute_load_cost`."""
        return 0.0 if self.cost_estimator is None else validate_time(self.cost_estimator.clock())

    def compute_load_cost(self, value: object, key_hash: int, start_time: float) -> float:
        if self.cost_estimator is None:
            return self.compute_value_cost(value)
        return self.cost_estimator.estimate_cost(
            key_hash, validate_time(self.cost_estimator.clock()) - start_time
        )

    def compute_value_cost(self, value: object) -> float:
        """Return the cost of a value whose load was not timed. The default cost is 1."""
        cost = self.options.cost
        return validate_cost(cost(value)) if callable(cost) else 1.0
