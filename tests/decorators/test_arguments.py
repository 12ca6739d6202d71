"""Equal arguments of different types, misuse of `typed`, and other decoratable callables."""

import asyncio
import functools
from datetime import timedelta
from decimal import Decimal

import pytest

from olecache import keys, olecar_cache, olecar_method


class StrSubclass(str):
    pass


EQUAL_PAIRS = [(1, 1.0), (1, True), (2**70, Decimal(2**70)), ("a", StrSubclass("a"))]


@pytest.mark.parametrize("pair", [*EQUAL_PAIRS, (1.0, True), ((1,), (1.0,))])
@pytest.mark.parametrize("call", ["f(x)", "f(x, 0)", "f(x=x)"])
async def test_equal_arguments_are_distinguished_like_lru_cache(pair, call):
    def describe_argument(x, y=0):
        return repr(x), type(x)

    async def describe_async(x, y=0):
        return describe_argument(x)

    def collect_results(f):
        return [eval(call, {"f": f, "x": x}) for x in (*pair, *pair)]

    expected = collect_results(functools.lru_cache(describe_argument))
    assert collect_results(olecar_cache(describe_argument)) == expected
    assert [
        await coroutine for coroutine in collect_results(olecar_cache(describe_async))
    ] == expected


@pytest.mark.parametrize("pair", [*EQUAL_PAIRS, *(pair[::-1] for pair in EQUAL_PAIRS)])
@pytest.mark.parametrize("method_name", ["cache_invalidate", "cache_set", "cache_refresh"])
@pytest.mark.parametrize("is_method", [False, True])
def test_cache_methods_update_alias_keys(pair, method_name, is_method):
    source = ["old"]

    class Shop:
        read = olecar_method(lambda self, key: source[0])

    read = Shop().read if is_method else olecar_cache(lambda key: source[0])
    assert list(map(read, pair)) == ["old"] * 2
    source[0] = "new"
    getattr(read, method_name)(*["new"] * (method_name == "cache_set"), pair[0])
    assert list(map(read, pair)) == ["new"] * 2


@pytest.mark.parametrize("typed", [60, 0.1, timedelta(seconds=60)])
def test_duration_passed_as_typed_warns(typed):
    with pytest.warns(RuntimeWarning, match="write ttl=") as caught:
        olecar_cache(128, typed)(abs)
    assert caught[0].filename == __file__


def test_typed_with_key_warns():
    with pytest.warns(RuntimeWarning, match="no effect beside key="):
        olecar_cache(typed=True, key=keys.frozen)(abs)
    assert olecar_cache(128, 0, key=keys.frozen)(abs)(-1) == olecar_cache(128, 1)(abs)(-1)


@pytest.mark.parametrize("decorator", [olecar_cache, olecar_cache(9), olecar_method])
def test_partialmethod_is_cached(decorator):
    class Client:
        def get_sync(self, path, page=1):
            return [self, path, page]

        async def get_async(self, path):
            return [self, path]

        home = decorator(functools.partialmethod(get_sync, "/", page=2))
        start = decorator(functools.partialmethod(get_async, "/"))

    client = Client()
    assert client.home() is client.home() == [client, "/", 2]
    assert Client().home(page=3)[1:] == ["/", 3]
    assert asyncio.run(client.start()) is asyncio.run(client.start()) == [client, "/"]
    assert client.home.cache_invalidate()


def inject_session(by_position):
    def decorator(function):
        @functools.wraps(function)
        def wrapper(*args, **kwargs):
            if by_position:
                return function(object(), *args, **kwargs)
            return function(*args, **{"session": object(), **kwargs})

        return olecar_cache(key=keys.by_signature(wrapper, ignore=["session"]))(wrapper)

    return decorator


@pytest.mark.parametrize(
    "find_items",
    [
        inject_session(False)(lambda item, limit=10, *, session: [item, limit]),
        inject_session(True)(lambda session, item, limit=10: [item, limit]),
    ],
)
def test_inner_decorator_may_inject_ignored_argument(find_items):
    assert find_items(4) is find_items(item=4) is find_items(4, 10) == [4, 10]
    assert [find_items(5), find_items(4, 5), find_items(6, 5)] == [[5, 10], [4, 5], [6, 5]]
    with pytest.raises(TypeError, match="item"):
        find_items()
