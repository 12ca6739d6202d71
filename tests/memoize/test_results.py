import asyncio
import functools
import inspect
import json
import os
import pickle
import threading

import cloudpickle
import pytest

from olecache import invalidate_tag, olecar_cache, olecar_memoize
from olecache.shared import SharedCache, Tier
from tests.helpers import TEST_TIMEOUT, SlowFunction, skip_on_windows, start_thread


@olecar_memoize(ttl=len, tags=lambda *_, **__: ["lists"])
def make_list(first, second=[2], **more):  # noqa: B006
    return [first, *second, *more]


def test_callers_get_separate_copies_of_result():
    make_list.cache_clear()
    make_list(1).clear()
    make_list(first=1).clear()
    assert make_list(1, [2]) == [1, 2]
    assert make_list.cache_info()[:2] == (2, 1)
    assert (make_list(1, a=0, b=0), make_list(1, b=0, a=0)) == ([1, 2, "a", "b"], [1, 2, "b", "a"])
    assert pickle.loads(pickle.dumps(make_list)) is make_list


def test_cache_methods_take_call_arguments():
    make_list.cache_set(["set"], [3])
    assert (make_list.cache_contains([3]), make_list([3])) == (True, ["set"])
    assert make_list.cache_refresh([3]) == make_list([3]) == [[3], 2]
    assert (make_list.cache_invalidate([3]), make_list.cache_contains([3])) == (True, False)
    make_list(4)
    invalidate_tag("lists")
    assert not make_list.cache_contains(4)


def test_max_bytes_bounds_memory():
    function = olecar_memoize("10 kB")(lambda size: bytes(size))  # noqa: PLW0108
    with pytest.warns(RuntimeWarning, match="20,018 bytes, and is not stored.*max_bytes.*10,000"):
        assert [len(function(size)) for size in (*range(100), 20_000)][-1] == 20_000
    assert function.cache_info().currsize <= function.cache_info().maxsize == 10_000
    with pytest.raises(ValueError, match=r"max_bytes.*'a lot'"):
        olecar_memoize("a lot")


def test_call_that_changes_argument_is_not_stored():
    pop_item, items = olecar_memoize(lambda source: source.pop()), [1, 2]
    with pytest.warns(RuntimeWarning, match="changed argument 'source'.*copy.*key=") as warnings:
        assert pop_item(items) != pop_item(items)
    assert (len(warnings), pop_item.cache_info().currsize) == (1, 0)


class Report:
    def __init__(self, rows):
        self.rows = rows

    @functools.cached_property
    def total(self):
        return sum(self.rows)

    @olecar_memoize
    def get_doubled_total(self):
        return 2 * self.total


def test_self_is_in_key_and_filling_cached_property_is_no_mutation():
    report = Report([1, 2])
    assert (
        report.get_doubled_total()
        == report.get_doubled_total()
        == Report([1, 2]).get_doubled_total()
        == 6
    )
    assert report.get_doubled_total.cache_info()[:2] == (2, 1)
    report.total = 5
    assert (report.get_doubled_total(), Report([4]).get_doubled_total()) == (10, 8)


def test_unpicklable_result_is_returned_only_to_its_caller():
    slow = SlowFunction(threading.Lock)
    function = olecar_memoize(version=1, ignore="slow")(lambda: slow("slow"))
    with pytest.warns(RuntimeWarning, match="result of .*lock.*not stored") as warnings:
        calls = [start_thread(function) for _ in range(2)]
        slow.release.set()
        one, other = (call.result(TEST_TIMEOUT) for call in calls)
    assert (one is other, len(warnings)) == (False, 1)


class ThreadRecorder:
    """Records the threads on which it is pickled and loaded."""

    def __reduce__(self):
        _threads.append(threading.current_thread())
        return _load_recorder, ()


_threads = []


def _load_recorder():
    _threads.append(threading.current_thread())
    return ThreadRecorder()


async def test_large_arguments_and_results_are_pickled_off_event_loop():
    @olecar_memoize
    async def echo_arguments(large, recorder):
        await asyncio.sleep(0)
        return [large, recorder]

    _threads.clear()
    one, other = await asyncio.gather(
        *(echo_arguments(bytes(2**20), ThreadRecorder()) for _ in range(2))
    )
    assert (one is other, one[0] == other[0], echo_arguments.cache_info().misses) == (
        False,
        True,
        1,
    )
    assert _threads
    assert threading.current_thread() not in _threads
    assert (await echo_arguments(1, 2), await echo_arguments.cache_refresh(1, 2)) == (
        [1, 2],
        [1, 2],
    )


def memoize_random_hex(tier):
    return olecar_memoize(shared=tier, name="f")(lambda size: [os.urandom(size).hex()])


def test_shared_results_outlive_function(tmp_path):
    first = memoize_random_hex(tmp_path / "db")(8)
    function = cloudpickle.loads(cloudpickle.dumps(memoize_random_hex(tmp_path / "db")))
    assert (function.cache_contains(8), function.cache_contains(9)) == (True, False)
    assert function(8) == first


def test_redis_requires_secret_or_serializer(start_server):
    server = start_server()
    with pytest.raises(TypeError, match="secret="):
        memoize_random_hex(server.url)
    for options in {"secret": "s"}, {"serializer": json, "namespace": "json"}:
        tier = Tier(server.url, timeout=20, **options)
        assert memoize_random_hex(tier)(8) == memoize_random_hex(tier)(8)
    [key] = server.execute_command("KEYS", "{json}:e:*")
    assert server.execute_command("HGET", key, "value").endswith(b'"]')


@skip_on_windows("file modes, and there pickles are always signed")
def test_world_writable_file_stores_no_pickle(tmp_path, caplog):
    with Tier(tmp_path / "db") as tier:
        SharedCache(tier, "any").set("a", 1)
    (tmp_path / "db").chmod(0o666)
    function = memoize_random_hex(tmp_path / "db")
    assert function(8) == function(8) != memoize_random_hex(tmp_path / "db")(8)
    assert "secret=" in caplog.text


class Shop:
    def __init__(self, rate):
        self.rate = rate

    @olecar_cache
    def get_price(self):
        return self.rate

    @olecar_memoize
    async def get_total(self, count):
        return self.rate * count


async def test_bound_method_key_includes_instance():
    apply = olecar_memoize(lambda method: method.__self__.rate)
    assert [apply(Shop(rate).get_price) for rate in (1, 2)] == [1, 2]
    assert inspect.iscoroutinefunction(Shop.get_total)
    assert await Shop(2).get_total(3) == 6
    assert [Shop(rate).get_total.cache_contains(3) for rate in (1, 2)] == [False, True]


class Scaled:
    def __init__(self, function, factor):
        functools.update_wrapper(self, function)
        self.factor = factor

    def __call__(self, x):
        return self.factor * self.__wrapped__(x)


def test_wrapper_object_state_is_in_key(tmp_path):
    partials = [functools.update_wrapper(functools.partial(pow, n), pow) for n in (2, 3)]
    functions = [Scaled(abs, 2), Scaled(abs, 3), *partials]
    memoize = olecar_memoize(shared=tmp_path / "db", name="f")
    assert [memoize(function)(3) for function in functions] == [6, 9, 8, 27]
