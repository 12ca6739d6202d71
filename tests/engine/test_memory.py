import contextlib
import copy
import gc
import statistics
import sys
import threading
import tracemalloc

import pytest

import olecache
from olecache import OLeCaRCache, olecar_cache, olecar_method
from tests.helpers import Clock, make_skewed_keys, native_only, run_python


@contextlib.contextmanager
def trace_memory():
    gc.collect()
    tracemalloc.start()
    try:
        yield lambda: tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()


@pytest.mark.memory
def test_memory_depends_on_entries_not_maxsize(policy):
    def measure_cache_bytes():
        with trace_memory() as get_used_bytes:
            cache = OLeCaRCache(10**9, policy=policy)
            cache.update(a=1, b=2, c=3)
            return get_used_bytes()

    OLeCaRCache(1, policy=policy).update(a=1)  # warm up lazy imports and shared caches
    # Take the median: the process-wide set of locks may be resized during any one measurement.
    assert statistics.median(measure_cache_bytes() for _ in range(3)) < 10_000


@pytest.mark.memory
def test_learning_state_is_allocated_at_quarter_capacity():
    def measure_growth_per_entry(maxsize):
        cache, growth = OLeCaRCache(maxsize), []
        for key in range(40):
            with trace_memory() as get_used_bytes:
                cache[key] = key
                growth.append(get_used_bytes())
        return growth

    for maxsize, first_learning_entry in (64, 17), (128, 33), (10**6, 33):
        growth = measure_growth_per_entry(maxsize)
        assert growth.index(max(growth[1:])) + 1 == first_learning_entry


@pytest.mark.memory
@pytest.mark.slow
def test_short_lived_caches_leak_nothing():
    def create_caches(count):
        for _ in range(count):
            OLeCaRCache(8, ttl=1)["a"] = 1
        gc.collect()
        return sys.getallocatedblocks()

    threads = threading.active_count()
    before = create_caches(1000)
    assert create_caches(100_000) - before < 100
    assert threading.active_count() <= threads


@pytest.mark.memory
@native_only
def test_hit_allocates_nothing():
    cached = olecar_cache(lambda *args, **kwargs: None)

    def measure_peak(call):
        call()
        with trace_memory():
            tracemalloc.reset_peak()
            call()
            used, peak_bytes = tracemalloc.get_traced_memory()
        return peak_bytes - used

    for call in (lambda: cached(1), lambda: cached(*()), lambda: cached("a", 2, named=3)):
        assert measure_peak(call) == measure_peak(lambda: None)


@pytest.mark.memory
@pytest.mark.slow
def test_repeated_operations_leak_nothing():
    """Runs over ten million operations on the native engine, which counts references manually."""
    watched = key, value, argument = ("key",), [1], 10**30
    clock, numbers = Clock(), make_skewed_keys(1000, 400)
    simple = OLeCaRCache(50)
    configured = OLeCaRCache(50, len, ttl=100, timer=clock, on_evict=lambda *_: None)
    cached = olecar_cache(50, typed=True, cost=len)(lambda *args, **kwargs: value)
    failing = olecar_cache(50)(lambda _: 1 / 0)
    failing_on_evict = OLeCaRCache(1, on_evict=lambda *_: 1 / 0)
    tagged = olecar_cache(50, tags=lambda number, _: [f"{number % 7}"])(lambda *_: value)
    badly_tagged = olecar_cache(50, tags=lambda _: value)(abs)
    stale = OLeCaRCache(9, refresh=10**9, timer=clock)

    class Row:
        @olecar_method(9)
        def get_field(self, *_):
            return value

    row = Row()
    errors = [
        lambda: badly_tagged(argument),
        lambda: row.get_field(argument, value),
        Row.get_field,
        lambda: simple.get_or_load(value, len),
        lambda: simple.get_or_load(-argument, value),
        lambda: simple[argument],
        lambda: simple[value],
        lambda: cached(argument, value),
        lambda: failing(argument),
        lambda: configured.set(key, argument),
        lambda: configured.set(key, value * 99),
        lambda: failing_on_evict.update({key: value, argument: value}),
        lambda: simple.get_or_load(argument, len),
    ]

    def run_operations():
        for number in numbers:
            clock.now += 1
            simple.get(number)
            simple[number] = simple[key] = configured[number] = value
            configured.get(number - 1)
            configured.pop(number + 1, None)
            cached(number)
            cached(number, argument, named=key)
            simple.setdefault(number + 2, value)
            configured.get_or_load(number % 9, lambda _: value)
            simple.get_or_load((number, 0.5), lambda _: value)
            stale.get_or_load(key, loader=lambda _: value)
            tagged(number, key)
            row.get_field(number, argument)
        assert [
            Row().get_field(key),
            copy.copy(row).get_field(key),
            configured.copy(),
            olecache.metrics.collect(),
        ]
        olecache.invalidate_tag("3")
        for error in errors * 3:
            with pytest.raises((ArithmeticError, KeyError, TypeError, ValueError)):
                error()
        assert [
            configured.popitem(),
            configured.expire(),
            configured.stats(),
            configured.__getstate__(),
            list(simple),
        ]
        configured.resize(5)
        configured.resize(50)

    def measure_usage(rounds):
        for _ in range(rounds):
            run_operations()
        for clear in (simple.clear, configured.clear, failing_on_evict.clear, cached.cache_clear):
            clear()
        for clear in (tagged.cache_clear, row.get_field.cache_clear):
            clear()
        gc.collect()
        return sys.getallocatedblocks(), [sys.getrefcount(item) for item in watched]

    blocks, references = measure_usage(3)
    later_blocks, later_references = measure_usage(1000 if olecache.ENGINE == "native" else 10)
    assert later_references == references
    # Take the minimum: a leak only grows, but the Python engine's hit density tables fluctuate.
    assert min(later_blocks, *(measure_usage(1)[0] for _ in range(5))) - blocks < 200


@native_only
def test_memory_error_leaves_cache_usable():
    pytest.importorskip("_testcapi")
    script = """
        import _testcapi
        from functools import partial
        from olecache import OLeCaRCache, olecar_cache
        from tests.helpers import Clock
        from tests.engine.engines import check_invariants

        def iter_steps(cache, cached, clock):
            for key in range(40):
                yield cache.__setitem__, (key, key)
                yield cached, (key, key)
                yield cached, tuple(range(key, key + 30))
            for key in range(40, 60):
                write = partial(cache._store.set, times=(5.0, 4.0, 4.0, 3.0), cost=2.0)
                yield write, (key, key, key)
            yield cache._store.items, ()
            yield cache._store.export_entries, ()
            yield cache._store.get_raw_stats, ()
            yield cache._store.popitem, ()
            yield cache._store.resize, (9.0,)
            clock.now = 5
            yield cache._store.expire, ()

        failures = 0
        for allowed in range(8):
            clock = Clock()
            cache, cached = OLeCaRCache(20, timer=clock), olecar_cache(20)(max)
            for function, args in iter_steps(cache, cached, clock):
                _testcapi.set_nomemory(allowed, allowed + 1)
                try:
                    function(*args)
                except MemoryError:
                    failures += 1
                finally:
                    _testcapi.remove_mem_hooks()
                check_invariants(cache._store, 20)
                check_invariants(cached._controls.cached_function.store, 20)
                assert all(key == value for key, value in cache.items())
                if function is cached:
                    assert cached(*args) == max(args) and cached.cache_contains(*args)
                elif args[1:]:
                    function(*args)
                    assert cache[args[0]] == args[0]
        print(failures)
    """
    assert int(run_python(script)) > 50
