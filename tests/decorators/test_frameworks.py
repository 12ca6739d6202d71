"""Cached functions used with third-party libraries."""

import asyncio
import functools
import inspect
import pickle
import warnings

import async_lru
import cloudpickle
import numpy
import pydantic
import pytest
import trio

from olecache import OLeCaRCache, keys, olecar_cache, olecar_method
from tests.helpers import needs_fork, needs_gevent, run_python, skip_on_wine


@needs_gevent
@pytest.mark.parametrize("patches_first", [False, True])
def test_single_flight_under_gevent(patches_first):
    script = f"""
        from gevent import monkey
        {"monkey.patch_all()" * patches_first}
        from olecache import olecar_cache
        {"monkey.patch_all()" * (not patches_first)}
        import gevent

        increments = [1, 2]
        recursive = olecar_cache(lambda key: increments.pop() + recursive(key) if increments else 0)
        slow = olecar_cache(lambda key: gevent.sleep(0.01))
        with gevent.Timeout(30):
            gevent.joinall([gevent.spawn(slow, 1) for _ in range(20)], raise_error=True)
            print(recursive(1), slow.cache_info().misses)
    """
    assert run_python(script) == "3 1"


@skip_on_wine("a socket call that trio needs")
def test_coroutine_under_trio():
    async def double_value(x):
        await trio.sleep(0)
        return 2 * x

    async def main():
        cached = olecar_cache(single_flight=False)(double_value)
        assert [await cached(1), await cached(1), await olecar_cache(0)(double_value)(1)] == [
            2,
            2,
            2,
        ]
        assert cached.cache_info().hits == 1
        with pytest.raises(RuntimeError, match="single_flight=False"):
            await olecar_cache(double_value)(1)

    trio.run(main)


@pytest.mark.parametrize("decorator", [olecar_cache, olecar_method])
def test_method_of_frozen_pydantic_model(decorator):
    class Square(pydantic.BaseModel, frozen=True):
        side: int

        @decorator
        def get_area(self):
            return self.side**2

        @decorator
        async def get_side(self):
            return self.side

    square = Square(side=3)
    assert (square.get_area(), square.get_area(), asyncio.run(square.get_side())) == (9, 9, 3)
    assert square.get_area.cache_info().hits == 1
    assert (square, square.model_dump()) == (Square(side=3), {"side": 3})
    assert square.model_copy(update={"side": 4}).get_area() == 16


def test_joblib_sends_cached_function_of_main_module():
    script = """
        import asyncio, pickle, joblib
        from olecache import olecar_cache, olecar_method

        @olecar_cache(50, key=lambda n: n)
        def fibonacci(n):
            return n if n < 2 else fibonacci(n - 1) + fibonacci(n - 2)

        @olecar_cache
        async def double(n):
            return 2 * n

        class Shop:
            @olecar_method
            def price(self, n):
                return n + 1

        def work(n):
            before = fibonacci.cache_info().currsize
            answers = fibonacci(n), asyncio.run(double(n)), Shop().price(n)
            return before, *answers, fibonacci.cache_info().misses

        fibonacci(20)
        assert pickle.loads(pickle.dumps(fibonacci)) is fibonacci
        assert pickle.loads(pickle.dumps(Shop.price, 2)) is Shop.price
        print(*joblib.Parallel(2)([joblib.delayed(work)(30)])[0])
    """
    assert run_python(script) == "0 832040 60 31 31"


def test_cloudpickle_sends_local_function():
    cached = olecar_cache(lambda x: [x])
    assert pickle.loads(cloudpickle.dumps(cached))(1) == cached(1)
    assert cached.cache_info().hits == 0


def test_frozen_key_accepts_numpy_arrays():
    total = olecar_cache(key=keys.frozen)(lambda array: array.sum())
    zeros = numpy.zeros(4, "int64")
    masked = numpy.ma.array(zeros, mask=[1, 0, 0, 0], fill_value=0)
    different = [zeros, zeros.reshape(2, 2), zeros.view("float64"), zeros + 1, masked]
    for array in [*different, numpy.array([10**30, 1]), numpy.arange(8)[::2]]:
        assert total(array) == total(array.copy())
    assert total.cache_info()[:2] == (7, 7)


@pytest.mark.parametrize(
    ("argument", "can_freeze"),
    [(numpy.zeros(1), True), ({1: [2]}, True), (OLeCaRCache(1), False), ([OLeCaRCache(1)], False)],
)
def test_unhashable_error_suggests_frozen_only_if_applicable(argument, can_freeze):
    with pytest.raises(TypeError, match="key=") as caught:
        olecar_cache(id)(argument)
    assert ("keys.frozen" in str(caught.value)) == can_freeze


def test_bound_method_stays_bound_in_another_class():
    class Shop:
        @olecar_cache
        def get_price(self, item):
            return self, item

    shop = Shop()

    class Handler:
        get_price = shop.get_price

    assert Handler().get_price("tea") == Handler.get_price("tea") == (shop, "tea")


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("predicate", [inspect.iscoroutinefunction, asyncio.iscoroutinefunction])
def test_iscoroutinefunction_matches_async_lru(predicate):
    def make_variants(decorator):
        class Client:
            @decorator
            async def fetch_path(self, path): ...

            home = functools.partialmethod(fetch_path, "/")

        function = decorator(asyncio.sleep)
        wrapped = [functools.wraps(f)(lambda: None) for f in (function, Client().fetch_path)]
        return (
            Client.home,
            function,
            Client.fetch_path,
            Client().fetch_path,
            Client().home,
            *wrapped,
        )

    (unbound, *our_variants), (_, *reference_variants) = (
        make_variants(olecar_cache),
        make_variants(async_lru.alru_cache),
    )
    for variant, reference in zip(our_variants, reference_variants, strict=True):
        assert predicate(variant) or not predicate(reference), reference
    # An unbound partialmethod is a functools wrapper, which `inspect` unwraps only from 3.13 on.
    # async-lru's is detected on 3.12 because it binds to None, but then it cannot be called.
    assert predicate(unbound) == predicate(make_variants(lambda function: function)[0])


@pytest.mark.parametrize("constructor", [OLeCaRCache, olecar_cache])
def test_async_on_evict_warns_at_call_site(constructor):
    async def on_evict(*_): ...

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        constructor(1, on_evict=on_evict)
    assert [(warning.filename, "not awaited" in str(warning.message)) for warning in caught] == [
        (__file__, True)
    ]


@pytest.mark.parametrize("option", ["func", "key", "cost", "getsizeof"])
def test_cycle_of_c_callables_raises_recursion_error(option):
    script = """
        import functools, sys
        from olecache import olecar_cache

        partial = functools.partial(print)
        options = {"func": abs, sys.argv[1]: partial}
        func = options.pop("func")
        cached = olecar_cache(**options)(func)
        partial.__setstate__((cached, (), {}, {}))
        try:
            cached(1)
        except RecursionError:
            print("refused")
    """
    assert run_python(script, option) == "refused"


@needs_fork
def test_fork_resets_instance_store_lock():
    script = """
        import os, signal, threading, warnings
        from olecache import olecar_method
        from olecache._decorators import instance_stores

        class Shop:
            @olecar_method
            def price(self):
                return 1

        def hold_lock():
            with instance_stores._lock:
                held.set()
                threading.Event().wait()

        held = threading.Event()
        threading.Thread(target=hold_lock, daemon=True).start()
        held.wait()
        warnings.simplefilter("ignore")
        if not os.fork():
            signal.alarm(30)
            os._exit(Shop().price() - 1)
        print(os.wait()[1])
    """
    assert run_python(script) == "0"
