"""User code that raises, collects garbage or uses the cache, at every point where it can run."""

import contextlib
import gc
import random
import sys
import weakref

import pytest

from olecache import OLeCaRCache, add_tags, olecar_cache
from olecache.replay import record
from tests.engine.engines import check_invariants
from tests.helpers import (
    TEST_TIMEOUT,
    Colliding,
    make_skewed_keys,
    python_only,
    request_all,
    start_thread,
)


class InjectedError(Exception):
    pass


def discard_results(*_):
    return None


class FaultInjector:
    """Injects faults from every callback of a mapping and a cached function."""

    def __init__(self, seed, policy):
        self.draw = rng = random.Random(seed)
        self.depth = self.now = self.fault_count = 0
        #: Faults trigger further faults, so their number per top-level operation is limited.
        self.fault_budget = 0
        self.is_active = False
        self.alive = weakref.WeakSet()
        self.wrong_values = []
        options = {"policy": policy, "timer": self.read_timer, "ttl": rng.choice([None, 300])}
        options |= {"on_evict": self.on_evict, "getsizeof": rng.choice([None, self.get_size])}
        self.cache = OLeCaRCache(12, **options)
        options |= {"cost": rng.choice([None, "time", self.get_size]), "typed": rng.random() < 0.3}
        options |= {"key": rng.choice([None, None, self.make_key])}
        options["typed"] &= options["key"] is None
        self.cached = olecar_cache(12, **options)(self.load_value)

    def inject_fault(self, may_raise=True):
        if (
            not self.is_active
            or not self.fault_budget
            or self.depth > 2
            or self.draw.random() > 0.1
        ):
            return
        self.fault_count += 1
        self.fault_budget -= 1
        choice = self.draw.random()
        if choice < 0.1 and may_raise:
            raise InjectedError
        if choice < 0.2:
            gc.collect(0)
        else:
            self.run_random_operation()

    def read_timer(self):
        self.inject_fault()
        return self.now

    def on_evict(self, key, value, _reason):
        self.inject_fault()

    def get_size(self, value):
        self.inject_fault()
        return 1 + value.number % 2

    def make_key(self, key, *extra, **named):
        self.inject_fault()
        return key, extra, len(named)

    def load_value(self, key, *_, **__):
        self.inject_fault()
        return FaultyObject(self, key.number)

    def run_random_operation(self):
        cache, cached, rng = self.cache, self.cached, self.draw
        key = Key(self, rng.randrange(30))
        common = [
            lambda: cache.get(key),
            lambda: cache.set(key, self.load_value(key), cost=rng.choice([1, 3])),
            lambda: cache.__setitem__(key, self.load_value(key)),
            lambda: cache.setdefault(key, self.load_value(key)),
            lambda: cache.get_or_load(key, self.load_value),
            lambda: cached(key),
            lambda: cached(key, 1),
            lambda: cached(key, named=key),
        ]
        rare = [
            lambda: cache.pop(key, None),
            lambda: cache.peek(key),
            lambda: cache.resize(rng.randrange(2, 20)),
            lambda: discard_results(cached.cache_invalidate(key)),
            lambda: discard_results(list(cache.items()), cache.stats(), len(cache), cache.expire()),
            lambda: discard_results(rng.choice([cache.clear, cached.cache_clear, cache.popitem])()),
        ]
        self.now += 1
        self.depth += 1
        try:
            with contextlib.suppress(InjectedError, KeyError):
                value = rng.choice(common * 4 + rare)()
                if value is not None and value.number != key.number:
                    self.wrong_values.append(value)  # an `assert` would be lost inside a finalizer
        finally:
            self.depth -= 1


class FaultyObject:
    def __init__(self, injector, number):
        self.injector, self.number = injector, number
        self.token = token = Token()
        injector.alive.add(token)

    def __del__(self):
        self.injector.inject_fault(may_raise=False)


class Token:
    pass


class Key(FaultyObject):
    def __hash__(self):
        self.injector.inject_fault()
        return self.number % 5

    def __eq__(self, other):
        self.injector.inject_fault()
        return isinstance(other, Key) and self.number == other.number


@contextlib.contextmanager
def collect_eagerly():
    """Collect at nearly every allocation, so that finalizers run inside the cache's own code."""
    before = gc.get_threshold()
    gc.set_threshold(3, 10**6, 10**6)
    try:
        yield
    finally:
        gc.set_threshold(*before)


class CyclicGarbage:
    """Cyclic garbage that creates another instance whenever it is collected."""

    def __init__(self, injector):
        self.injector, self.cycle = injector, self

    def __del__(self):
        if self.injector.is_active:
            self.injector.inject_fault(may_raise=False)
            CyclicGarbage(self.injector)


@pytest.mark.filterwarnings("ignore:recording to")
@pytest.mark.parametrize("seed", range(6))
def test_reentrant_user_code_leaves_cache_consistent(seed, policy, tmp_path):
    if seed % 2 == 0:
        add_tags("from now on, every miss sets a context variable")
    injector = FaultInjector(seed, policy)
    cache, cached = injector.cache, injector.cached
    with record(cache, tmp_path / "trace") if seed == 0 else contextlib.nullcontext():
        for _ in range(12):
            injector.is_active = True
            with collect_eagerly():
                try:
                    CyclicGarbage(injector)
                    for _ in range(25):
                        injector.fault_budget = 5
                        injector.run_random_operation()
                finally:
                    injector.is_active = False
            check_invariants(cache._store, cache.maxsize)
            check_invariants(cached._controls.cached_function.store, 12)
            assert len({key.number for key in cache}) == len(cache)
            assert all(cache.peek(Key(injector, k.number)) is v for k, v in cache.items())
    assert injector.fault_count > 100
    assert not injector.wrong_values
    for number in range(30):  # no load is left in flight
        call = start_thread(cached, Key(injector, number))
        assert call.result(TEST_TIMEOUT).number == number
        call.thread.join(TEST_TIMEOUT)  # it holds the key and the value until it ends
    del call
    cache.clear()
    cached.cache_clear()
    gc.collect()
    assert not injector.alive


def test_lookup_terminates_when_eq_mutates_cache():
    class MutatingKey(Colliding):
        __hash__ = Colliding.__hash__

        def __eq__(self, other):
            if is_armed and not active_comparisons:
                active_comparisons.append(self)
                cache[self] = cache.pop(self)
                active_comparisons.clear()
            return self.number == other.number

    cache, active_comparisons, is_armed = OLeCaRCache(10), [], False
    cache.update((MutatingKey(number), number) for number in range(5))
    is_armed = True
    assert [cache.get(MutatingKey(number)) for number in range(6)] == [0, 1, 2, 3, 4, None]


def test_eq_may_reinitialize_mapping():
    class ReinitializingKey(Colliding):
        __hash__ = Colliding.__hash__

        def __eq__(self, other):
            cache.__init__(4)
            return True

    cache = OLeCaRCache(4)
    cache[ReinitializingKey(1)] = "old"
    assert cache[ReinitializingKey(1)] == "old"
    assert not cache


def test_hash_may_change_class_of_argument():
    class OtherClass:
        pass

    def make_argument():
        class ClassChangingKey:
            def __hash__(self):
                self.__class__ = OtherClass
                gc.collect()
                return 1

        return ClassChangingKey()

    assert olecar_cache(typed=True)(lambda _: "called")(make_argument()) == "called"


def test_finalizer_error_does_not_affect_cache(monkeypatch):
    class RaisingFinalizer:
        def __del__(self):
            raise InjectedError

    error_types = []
    monkeypatch.setattr(
        sys, "unraisablehook", lambda unraisable: error_types.append(unraisable.exc_type)
    )
    cache = OLeCaRCache(1)
    cache["a"] = RaisingFinalizer()
    cache["b"] = 2
    assert (cache, error_types) == ({"b": 2}, [InjectedError])


@pytest.mark.slow
def test_nested_caches_are_freed_without_stack_overflow():
    head = innermost = OLeCaRCache(1)
    reference = weakref.ref(innermost)
    for _ in range(30_000):
        head, inner = OLeCaRCache(1), head
        head["next"] = inner
    del head, inner, innermost
    assert reference() is None


def test_recursion_error_leaves_no_load_in_flight():
    @olecar_cache(50)
    def call_recursively(depth):
        return depth if depth >= max_depth else call_recursively(depth + 1)

    max_depth = 10**9
    with pytest.raises(RecursionError):
        call_recursively(0)
    max_depth = 0
    misses = call_recursively.cache_info().misses
    assert start_thread(lambda: list(map(call_recursively, range(misses + 5)))).result(TEST_TIMEOUT)
    check_invariants(call_recursively._controls.cached_function.store, 50)


@python_only
def test_keyboard_interrupt_leaves_cache_usable(policy, clock):
    """Only Python code can be interrupted in mid-operation."""
    cached = olecar_cache(10, ttl=100, timer=clock, policy=policy)(str)
    cache, keys = (
        OLeCaRCache(10, ttl=100, timer=clock, policy=policy),
        make_skewed_keys(400, 40),
    )

    def raise_interrupt(*_):
        nonlocal countdown
        countdown -= 1
        if not countdown:
            raise KeyboardInterrupt

    gc.collect()  # an interrupt would be lost in the finalizer of an earlier test's garbage
    for step in range(1, 200):
        countdown, tracer = step, sys.gettrace()
        clock.now += 7
        with pytest.raises(KeyboardInterrupt):
            sys.settrace(raise_interrupt)
            try:
                for key in keys[step:]:
                    cached(key)
                    request_all(cache, [key])
            finally:
                sys.settrace(tracer)
        check_invariants(cache._store, 10)
        check_invariants(cached._controls.cached_function.store, 10)
    assert start_thread(lambda: list(map(cached, keys))).result(TEST_TIMEOUT) == list(
        map(str, keys)
    )
