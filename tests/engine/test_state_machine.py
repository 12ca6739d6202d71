"""Compares every public operation and option with a reference model, on both engines."""

import copy
import math
import pickle
from unittest import mock

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import initialize, invariant, precondition, rule

from olecache import OLeCaRCache, olecar_cache
from tests.engine.engines import build_on_all_engines, check_invariants, select_same_engine
from tests.engine.model import (
    ABSENT,
    KEYS,
    MAXSIZES,
    OPTIONS,
    TAGS,
    TTLS,
    VALUES,
    CacheMachine,
    EvictionLog,
    get_tags,
    get_ttl_by_value,
)
from tests.helpers import TEST_TIMEOUT, make_skewed_keys, slow_in_python, start_thread


class MappingMachine(CacheMachine):
    @initialize(options=OPTIONS)
    def build_caches(self, options):
        self.init_model(options)
        self.caches = build_on_all_engines(
            lambda: OLeCaRCache(timer=self.clock, on_evict=EvictionLog(), **options)
        )

    @property
    def logs(self):
        return [cache._settings.on_evict for cache in self.caches]

    def get_all_stats(self):
        return [cache.stats() for cache in self.caches]

    def check_operation(self, operation, expected):
        """Apply `operation` to each cache. `expected` is the result, or the exception type."""
        for cache in self.caches:
            with select_same_engine(cache):
                if isinstance(expected, type):
                    with pytest.raises(expected):
                        operation(cache)
                else:
                    assert operation(cache) == expected
        self.apply_evictions()

    @rule(key=KEYS, value=VALUES)
    def assign_item(self, key, value):
        fits = self.store_entry(key, value)
        self.check_operation(lambda cache: cache.update({key: value}), None if fits else ValueError)

    @rule(key=KEYS, value=VALUES, ttl=TTLS, cost=st.sampled_from([None, None, 0, 7.5]), tags=TAGS)
    def set(self, key, value, ttl, cost, tags):
        outcome = None if self.store_entry(key, value, ttl, tags) else ValueError
        self.check_operation(lambda c: c.set(key, value, ttl=ttl, cost=cost, tags=tags), outcome)

    @rule(ttl=st.sampled_from([None, 5, get_ttl_by_value]))
    def assign_ttl(self, ttl):
        self.options["ttl"] = ttl
        self.check_operation(lambda cache: setattr(cache, "ttl", ttl), None)

    @rule(key=KEYS)
    def time_left(self, key):
        time_left = self.model[key].deadline - self.clock.now if key in self.model else KeyError
        self.check_operation(
            lambda cache: cache.time_left(key), None if time_left == math.inf else time_left
        )

    @precondition(lambda self: not self.options["refresh"] and not self.options["getsizeof"])
    @rule(keys=st.lists(st.integers(0, 40), unique=True, max_size=3), value=st.integers(1, 4))
    def get_or_load_many(self, keys, value):
        """The loader omits keys that are multiples of five."""
        expected = {
            key: self.get_expected(key, value) for key in keys if key in self.model or key % 5
        }
        missing = [key for key in keys if key not in self.model]
        for key in keys:
            self.record_request(key, is_load=True)

        def load_keys(requested_keys):
            assert requested_keys == missing
            return {key: value for key in requested_keys if key % 5}

        for cache in self.caches:
            assert cache.get_or_load_many(keys, load_keys) == expected
        for key in load_keys(missing):
            self.store_entry(key, value, is_load=True)
        self.apply_evictions()

    @rule(key=KEYS)
    def get_item(self, key):
        self.record_request(key)
        self.check_operation(lambda cache: cache[key], self.get_expected(key, KeyError))

    @rule(key=KEYS)
    def check_contains(self, key):
        if key not in self.model:
            self.guarantees.record_miss(key, is_contains=True)
        self.check_operation(
            lambda c: (key in c, c.peek(key)), (key in self.model, self.get_expected(key, None))
        )

    @rule(seed=st.integers(0, 1000))
    def request_skewed_keys(self, seed):
        for key in make_skewed_keys(150, 60, seed):
            self.record_request(key)
            self.check_operation(
                lambda cache, key=key: cache.get(key, ABSENT), self.get_expected(key)
            )
            if key not in self.model:
                self.assign_item(key, 1 + key % 3)

    @rule(start=st.integers(0, 300), count=st.integers(1, 120), checks_membership=st.booleans())
    def write_many(self, start, count, checks_membership):
        for key in range(start, start + count):
            if checks_membership:
                self.check_contains(key)
            self.assign_item(key, 1 + key % 2)

    @rule(keys=st.lists(KEYS, max_size=4))
    def request_from_threads(self, keys):
        """Every thread misses before any of them stores."""
        for step in [self.get_item] * len(keys) + [lambda key: self.assign_item(key, 1)] * len(
            keys
        ):
            start_thread(step, keys[0]).result(TEST_TIMEOUT)
            keys.append(keys.pop(0))

    @rule(key=KEYS, value=VALUES)
    def setdefault(self, key, value):
        if key in self.model:
            self.record_request(key)
        is_stored = key in self.model or self.store_entry(key, value)
        expected = self.get_expected(key, value) if is_stored else ValueError
        self.check_operation(lambda cache: cache.setdefault(key, value), expected)

    @rule(key=KEYS, value=VALUES | st.just(0), tags=TAGS)
    def get_or_load(self, key, value, tags):
        self.next_value = value
        with self.capture_reloads(key):
            self.record_request(key, is_load=True)
            expected = self.get_expected(key, value or ZeroDivisionError)
            if key in self.model:
                tags = []
            elif value:
                self.store_entry(key, value, tags=tags, is_load=True)
            self.check_operation(
                lambda c: c.get_or_load(key, lambda _: self.compute_value(), tags=tags), expected
            )

    @precondition(lambda self: self.model)
    @rule(data=st.data())
    def get_cached_key(self, data):
        self.get_or_load(data.draw(st.sampled_from(list(self.model))), 1, [])

    @rule(key=KEYS)
    def pop(self, key):
        self.check_operation(
            lambda cache: cache.pop(key), getattr(self.remove_entry(key), "value", KeyError)
        )

    @rule(key=KEYS)
    def delete_item(self, key):
        self.check_operation(
            lambda c: c.__delitem__(key), None if self.remove_entry(key) else KeyError
        )

    @rule()
    def popitem(self):
        if self.model:
            [(key, value)] = {cache.popitem() for cache in self.caches}
            assert self.model.pop(key).value == value
            self.guarantees.remove_key(key)
        else:
            self.check_operation(OLeCaRCache.popitem, KeyError)

    @rule(seconds=st.integers(0, 8))
    def expire(self, seconds):
        self.clock.now += seconds
        expired = {(k, e.value) for k, e in self.model.items() if e.deadline <= self.clock.now}
        self.check_operation(lambda cache: {*cache.expire()}, expired)

    @rule(maxsize=MAXSIZES)
    def resize(self, maxsize):
        self.options["maxsize"] = maxsize
        self.guarantees.resize(maxsize)
        self.check_operation(lambda cache: cache.resize(maxsize), None)

    @rule(operation=st.sampled_from(["clear", "copy", "pickle"]), seconds=st.integers(0, 8))
    def clear_or_copy(self, operation, seconds):
        if operation == "clear":
            # Advance the clock in this rule: the invariants between rules remove expired entries.
            self.clock.now += seconds
            self.check_operation(OLeCaRCache.clear, None)
            assert all(entry.deadline > self.clock.now for entry in self.model.values())
            self.clear_model()
        elif operation == "pickle":
            self.check_operation(lambda c: pickle.loads(pickle.dumps(c)).items() == c.items(), True)
        else:
            self.hits = self.misses = 0
            self.guarantees.pending_misses.clear()
            self.reloads.clear()
            for index, cache in enumerate(self.caches):
                with select_same_engine(cache):
                    self.caches[index] = copy.copy(cache)

    @invariant()
    def check_items_match_model(self):
        self.check_consistency()
        for cache in self.caches:
            assert list(cache.items()) == [(key, e.value) for key, e in self.model.items()]
            assert list(reversed(cache)) == list(reversed(self.model))
            check_invariants(cache._store, cache.maxsize)


def to_argument(key):
    """Convert keys that are equal in the model's dict (1.0 and 1) but distinct as arguments."""
    return str(key) if isinstance(key, (tuple, float)) else key


class DecoratorMachine(CacheMachine):
    @initialize(
        options=OPTIONS, cost=st.sampled_from([None, abs, "time"]), has_key_function=st.booleans()
    )
    def build_caches(self, options, cost, has_key_function):
        self.init_model(options)
        self.logs, self.has_tags = [], cost is None

        def decorate_function():
            self.logs.append(EvictionLog())
            key = (lambda key: key) if has_key_function else None
            extra_options = {
                "cost": cost,
                "key": key,
                "single_flight": has_key_function,
                "on_evict": self.logs[-1],
            }
            extra_options["tags"] = get_tags if self.has_tags else None
            return olecar_cache(timer=self.clock, **options, **extra_options)(
                lambda _: self.compute_value()
            )

        self.functions = build_on_all_engines(decorate_function)

    def store_result(self, argument, value, *, is_load):
        tags = get_tags(argument) if self.has_tags else []
        return self.store_entry(argument, value, tags=tags, is_load=is_load)

    def get_all_stats(self):
        return [function.cache_stats() for function in self.functions]

    @rule(argument=KEYS, value=VALUES | st.just(0))
    def call_function(self, argument, value):
        argument = to_argument(argument)
        with self.capture_reloads(argument):
            self.call_on_all_engines(argument, value)

    @rule(argument=st.integers(0, 40), value=st.integers(1, 3))
    def set_result(self, argument, value):
        assert self.store_result(argument, value, is_load=False)
        for function in self.functions:
            function.cache_set(value, argument)
        self.apply_evictions()

    @precondition(lambda self: not self.options["getsizeof"])
    @rule(argument=st.integers(0, 40), value=st.integers(1, 3))
    def refresh_result(self, argument, value):
        self.next_value = value
        assert [f.cache_refresh(argument) for f in self.functions] == [value] * len(self.functions)
        if argument in self.model:
            with mock.patch.object(self.guarantees, "record_store"):  # a refresh is not an access
                self.store_result(argument, value, is_load=True)
        else:
            self.store_result(argument, value, is_load=True)
        self.apply_evictions()

    def call_on_all_engines(self, argument, value):
        self.next_value = value
        self.record_request(argument, is_load=True)
        expected = self.get_expected(argument, value)
        if argument not in self.model and value:
            self.store_result(argument, value, is_load=True)
        for function in self.functions:
            if expected:
                assert function(argument) == expected
            else:
                with pytest.raises(ZeroDivisionError):
                    function(argument)
        self.apply_evictions()

    @rule(seed=st.integers(0, 1000))
    def call_many(self, seed):
        for argument in make_skewed_keys(150, 60, seed):
            self.call_function(argument, 1 + argument % 3)

    @rule(argument=KEYS)
    def invalidate_result(self, argument):
        argument = to_argument(argument)
        was_cached = self.remove_entry(argument) is not None
        for function in self.functions:
            assert function.cache_contains(argument) == was_cached
            assert function.cache_invalidate(argument) == was_cached

    @rule()
    def clear_caches(self):
        self.clear_model()
        self.hits = self.misses = 0
        for function in self.functions:
            function.cache_clear()


TestMappings = slow_in_python(MappingMachine.TestCase)
TestMappings.settings = settings(max_examples=80, stateful_step_count=40)
TestDecorators = DecoratorMachine.TestCase
TestDecorators.settings = settings(max_examples=30, stateful_step_count=25)
