import asyncio
import contextvars
import threading

import pytest

from olecache import AsyncOLeCaRCache, OLeCaRCache, invalidate_tag, olecar_cache, olecar_method
from olecache._loading.aio import scheduler as task_scheduler
from olecache._loading.sync import scheduler
from tests.helpers import (
    TEST_TIMEOUT,
    needs_fork,
    run_python,
    run_ready_tasks,
    start_thread,
    wait_until,
)
from tests.loading.sources import finish_reloads, list_reload_threads


class Source:
    """Each call waits for `release`, and then returns its number, or raises if `is_down`."""

    def __init__(self):
        self.calls, self.is_down, self.release = [], False, threading.Event()
        self.release.set()

    def __call__(self, key):
        self.calls.append(key)
        number = len(self.calls)
        assert self.release.wait(TEST_TIMEOUT)
        if self.is_down:
            raise ConnectionError("down")
        return number

    async def read_async(self, key):
        self.calls.append(key)
        number = len(self.calls)
        while not self.release.is_set():
            await asyncio.sleep(0)
        if self.is_down:
            raise ConnectionError("down")
        return number


@pytest.fixture
def source():
    source = Source()
    yield source
    source.release.set()
    finish_reloads()


@pytest.fixture(params=["function", "method", "mapping", "batch"])
def stale_cache(request, source, clock, policy):
    """A cache in which "a" is 1, and due for a reload. Returns its getter and stats function."""
    options = {"refresh": 10, "ttl": 1000, "timer": clock, "policy": policy}

    class Shop:
        @olecar_method(**options)
        def get_value(self, key):
            return source(key)

    cache = OLeCaRCache(9, **options)
    get_value = {
        "function": olecar_cache(**options)(source),
        "method": Shop().get_value,
        "mapping": lambda key: cache.get_or_load(key, source),
        "batch": lambda key: cache.get_or_load_many([key], lambda _: {key: source(key)})[key],
    }[request.param]
    assert get_value("a") == 1
    clock.now = 10
    return get_value, getattr(get_value, "cache_stats", cache.stats)


def test_stale_hits_return_immediately_and_start_one_reload(stale_cache, source):
    get_value, stats = stale_cache
    source.release.clear()
    callers = [start_thread(lambda: {get_value("a") for _ in range(250)}) for _ in range(4)]
    assert [caller.result(TEST_TIMEOUT) for caller in callers] == [{1}] * 4
    source.release.set()
    finish_reloads()
    assert (stats().hits, stats().misses, stats().refreshes) == (1000, 1, 1)
    assert (get_value("a"), source.calls) == (2, ["a", "a"])


def test_failed_reloads_back_off(stale_cache, source, clock, caplog):
    get_value, stats = stale_cache
    source.is_down, attempt_times = True, []
    for clock.now in range(10, 110):
        assert get_value("a") == 1
        finish_reloads()
        attempt_times += [clock.now] * (len(source.calls) - 1 - len(attempt_times))
    assert attempt_times == [10, 11, 13, 17, 25, 41, 71, 101]
    assert (stats().load_errors, len(caplog.records)) == (8, 1)
    assert (caplog.records[0].name, caplog.records[0].exc_info[0]) == ("olecache", ConnectionError)
    clock.now = 1000
    with pytest.raises(ConnectionError):
        get_value("a")


@pytest.mark.parametrize("change", ["set", "invalidate", "clear", "tag", "refresh"])
def test_reload_does_not_overwrite_concurrent_change(source, clock, change):
    function = olecar_cache(refresh=10, timer=clock, tags=lambda key: [key])(source)
    function("a")
    clock.now = 10
    source.release.clear()
    function("a")
    wait_until(lambda: len(source.calls) == 2)
    first_release, source.release = source.release, threading.Event()
    source.release.set()
    {
        "set": lambda: function.cache_set(3, "a"),
        "invalidate": lambda: function.cache_invalidate("a"),
        "clear": function.cache_clear,
        "tag": lambda: invalidate_tag("a"),
        "refresh": lambda: function.cache_refresh("a"),
    }[change]()
    first_release.set()
    finish_reloads()
    assert function("a") == 3


def test_reload_does_not_count_as_access(source, clock):
    cache = OLeCaRCache(2, refresh=10, timer=clock, policy="lru")
    cache.update(a=0, b=0)
    clock.now = 10
    source.release.clear()
    cache.get_or_load("a", source)
    assert (cache["b"], cache.setdefault("b", 5)) == (0, 0)  # these two start no reload
    source.release.set()
    finish_reloads()
    assert (cache.popitem(), source.calls) == (("a", 1), ["a"])


def test_reload_threads_are_bounded_per_cache(source, clock):
    hung, other = [
        olecar_cache(None, refresh=1, timer=clock)(f) for f in (source, lambda _: clock())
    ]
    for function in hung, other:
        list(map(function, range(100)))
    clock.now = 1
    source.release.clear()
    list(map(hung, range(100)))
    assert len(list_reload_threads()) == scheduler.MAX_RELOADS_PER_CACHE
    wait_until(lambda: other(0) == 1)
    source.release.set()
    finish_reloads()
    assert hung.cache_stats().refreshes == 100


def test_reload_gets_copy_of_caller_context(clock):
    user = contextvars.ContextVar("user", default="nobody")
    function = olecar_cache(refresh=1, timer=clock)(lambda: (user.get(), user.set("changed"))[0])
    contextvars.copy_context().run(function)
    user.set("ada")
    clock.now = 1
    assert function() == "nobody"
    finish_reloads()
    assert (function(), user.get()) == ("ada", "ada")


@needs_fork
def test_reloads_survive_fork_and_do_not_block_exit():
    script = """
        import os, threading, time, olecache
        parent, calls = os.getpid(), set()

        @olecache.olecar_cache(refresh=0)
        def function(key):
            if key in calls and os.getpid() == parent:
                threading.Event().wait()
            calls.add(key)
            return os.getpid()

        olecache.olecar_cache(ttl=1, idle=1, jitter=1, tags=lambda _: ["a"])(abs)(1)
        print(threading.active_count(), flush=True)
        for key in 2 * list(range(30)):
            function(key)
        if os.fork() == 0:
            while function(0) == parent or function(29) == parent:
                time.sleep(0.001)
            os._exit(0)
        print(os.wait()[1])
    """
    assert run_python(script).split() == ["1", "0"]


def test_cache_refresh_blocks_while_others_get_old_value(source):
    function = olecar_cache(source)
    assert function.cache_refresh("a") == function("a") == 1
    source.release.clear()
    forced = start_thread(function.cache_refresh, "a")
    wait_until(lambda: len(source.calls) == 2)
    assert function("a") == 1
    source.release.set()
    assert forced.result(TEST_TIMEOUT) == function("a") == 2
    source.is_down = True
    with pytest.raises(ConnectionError):
        function.cache_refresh("a")
    assert (function("a"), function.cache_info().misses) == (2, 0)


@pytest.mark.parametrize("decorator", [olecar_cache, olecar_method])
@pytest.mark.parametrize("maxsize", [0, 9])
async def test_cache_set_and_cache_refresh_bind_instance(decorator, maxsize):
    class Shop:
        @decorator(maxsize)
        def read(self, value=1):
            return value

        @decorator(maxsize)
        async def read_async(self, value=1):
            return value

    shop = Shop()
    for method in shop.read, shop.read_async:
        method.cache_set("set", value=2)
    expected = "set" if maxsize else 2
    assert shop.read(value=2) == await shop.read_async(value=2) == expected
    assert Shop().read(value=2) == 2
    assert shop.read.cache_refresh(value=2) == await shop.read_async.cache_refresh(value=2) == 2
    assert shop.read(value=2) == await shop.read_async(value=2) == 2


@pytest.mark.parametrize("kind", ["function", "mapping"])
async def test_tasks_get_stale_value_and_start_one_reload(source, clock, kind, caplog):
    cache = AsyncOLeCaRCache(9, refresh=10, timer=clock)
    function = olecar_cache(refresh=10, timer=clock)(source.read_async)
    get_value = (
        function if kind == "function" else lambda key: cache.get_or_load(key, source.read_async)
    )
    await get_value("a")
    clock.now, source.is_down = 10, True
    for _ in range(2):
        assert set(await asyncio.gather(*(get_value("a") for _ in range(1000)))) == {1}
        await run_ready_tasks()
    assert (len(source.calls), len(caplog.records)) == (2, 1)
    clock.now, source.is_down = 11, False
    assert await get_value("a") == 1
    await run_ready_tasks()
    assert await get_value("a") == 3


@pytest.mark.parametrize("wait", [False, True])
async def test_reload_tasks_are_bounded_and_closed_by_cache_close(source, clock, wait):
    function = olecar_cache(None, refresh=1, timer=clock)(source.read_async)
    await asyncio.gather(*map(function, range(100)))
    clock.now = 1
    source.release.clear()
    await asyncio.gather(*map(function, range(100)))
    assert len(asyncio.all_tasks()) == 1 + task_scheduler.MAX_RELOADS_PER_CACHE
    asyncio.get_running_loop().call_later(0.01, source.release.set)
    await function.cache_close(wait=wait)
    assert len(asyncio.all_tasks()) == 1
    assert function.cache_stats().refreshes == 100 * wait
    source.release.set()
    await function(99)
    await function.cache_close(wait=True)
    assert await function(99) > 100


@pytest.mark.parametrize("iteration_count", range(4))
def test_event_loop_shutdown_leaves_no_reload(source, clock, iteration_count):
    function = olecar_cache(None, refresh=1, timer=clock)(source.read_async)

    async def request_all_keys():
        for key in range(300):
            await function(key)
        for _ in range(iteration_count):
            await asyncio.sleep(0)
        return asyncio.get_running_loop()

    for clock.now in range(3):
        assert not asyncio.all_tasks(asyncio.run(request_all_keys()))
    assert not task_scheduler._schedulers
