"""`error_ttl=`, for every loading API, in threads and in tasks."""

import asyncio
import copy
import gc
import pickle
import threading
import traceback
import weakref
from datetime import timedelta

import pytest

from olecache import OLeCaRCache, olecar_cache
from olecache._loading.error_cache import MAX_CACHED_ERRORS
from olecache.shared import Tier
from tests.helpers import TEST_TIMEOUT, Value, needs_fork, run_python, start_thread, wait_until
from tests.loading.sources import finish_reloads


class Source:
    def __init__(self):
        self.calls, self.error, self.during_call = 0, ConnectionError, lambda: None

    def read(self, key, _context=None):
        self.calls += 1
        self.during_call()
        if self.error:
            raise self.error(f"call {self.calls} failed")
        return key

    async def read_async(self, key, context=None):
        return self.read(key, context)


@pytest.fixture
def source():
    return Source()


@pytest.fixture(params=["read", "read_async"])
def cached(request, create_driver, source):
    """A factory of drivers whose `get` blocks."""

    def create_with_source(**options):
        driver = create_driver(getattr(source, request.param), **options)
        driver.get = (
            (lambda *arguments: asyncio.run(driver.get_value(*arguments)))
            if driver.is_async
            else driver.get_value
        )
        return driver

    return create_with_source


def catch_error(function, *arguments):
    with pytest.raises(ConnectionError) as caught:
        function(*arguments)
    return caught.value


def test_cached_error_is_raised_again_and_counts_as_hit(cached, source):
    driver = cached(error_ttl=timedelta(hours=1))
    first = catch_error(driver.get, "a")
    depths = {
        len(traceback.extract_tb(catch_error(driver.get, "a").__traceback__)) for _ in range(5)
    }
    cached_error = catch_error(driver.get, "a")
    assert (cached_error.args, source.calls, len(depths)) == (first.args, 1, 1)
    assert traceback.extract_tb(cached_error.__traceback__)[-1].name == "read"
    stats = driver.stats()
    assert (stats.hits, stats.misses, stats.load_errors, stats.currsize) == (6, 1, 1, 0)
    source.error = None
    assert driver.get("b") == "b"


@pytest.mark.parametrize("error_ttl", [None, 0, lambda _: None, lambda _: 0])
def test_error_ttl_none_or_zero_caches_nothing(cached, source, error_ttl):
    driver = cached(error_ttl=error_ttl)
    assert catch_error(driver.get, "a").args != catch_error(driver.get, "a").args


def test_cached_error_expires(cached, source):
    driver = cached(error_ttl=0.02)
    catch_error(driver.get, "a")
    source.error = None

    def has_recovered():
        try:
            return driver.get("a") == "a"
        except ConnectionError:
            return False

    wait_until(has_recovered)
    assert source.calls == 2


@pytest.mark.parametrize("action", ["invalidate", "clear", "invalidate_tag", "set and invalidate"])
@pytest.mark.parametrize("when", ["afterwards", "during the load"])
def test_invalidation_discards_cached_error(cached, source, action, when):
    driver = cached(error_ttl=3600, tags=True)

    def apply_action():
        if action == "set and invalidate":
            driver.set("a", 1)
        getattr(driver, action.split()[-1])("a")

    source.during_call = apply_action if when == "during the load" else int
    catch_error(driver.get, "a")
    if when == "afterwards":
        apply_action()
    source.error, source.during_call = None, int
    assert driver.get("a") == "a"


def test_error_stays_discarded_after_newer_value_expires(source, clock):
    cache = OLeCaRCache(9, ttl=1, error_ttl=60, timer=clock)
    catch_error(cache.get_or_load, "a", source.read)
    cache["a"] = 1
    clock.now, source.error = 2, None
    assert cache.get_or_load("a", source.read) == "a"


def test_error_ttl_function_uses_error_and_timer(source, clock):
    seconds = {ConnectionError: 10, ConnectionResetError: None}
    function = olecar_cache(error_ttl=lambda error: seconds[type(error)], timer=clock)(source.read)
    for clock.now, source.error, calls in [
        (0, ConnectionResetError, 1),
        (0, ConnectionError, 2),
        (9.9, ConnectionError, 2),
        (10, ConnectionError, 3),
    ]:
        catch_error(function, "a")
        assert source.calls == calls


def test_cached_error_is_neither_entry_nor_copied(source):
    cache = OLeCaRCache(9, error_ttl=60)
    first = catch_error(cache.get_or_load, "a", source.read)
    assert (len(cache), "a" in cache, cache.get("a"), list(cache)) == (0, False, None, [])
    for other in copy.copy(cache), pickle.loads(pickle.dumps(cache)):
        errors = [catch_error(other.get_or_load, "a", source.read) for _ in range(2)]
        assert errors[0].args == errors[1].args != first.args


def test_only_function_exceptions_are_cached(source):
    source.error = KeyboardInterrupt
    function = olecar_cache(error_ttl=60, getsizeof=lambda _: 1 / 0)(source.read)
    for source.error, raised in (KeyboardInterrupt,) * 2, (None, ZeroDivisionError):
        for _ in range(2):
            with pytest.raises(raised):
                function("a")
    assert source.calls == 4


def test_maxsize_zero_caches_no_error(source):
    cache = OLeCaRCache(0, error_ttl=60)
    assert len({catch_error(cache.get_or_load, "a", source.read).args for _ in range(2)}) == 2


@pytest.mark.parametrize("is_shared", [False, True])
def test_cache_refresh_ignores_cached_error_and_keeps_value(source, is_shared, tmp_path):
    with Tier(tmp_path / "cache.db", timeout=20) as tier:
        options = {"maxsize": 0, "shared": tier, "name": "f"} if is_shared else {}
        function = olecar_cache(error_ttl=60, **options)(source.read)
        catch_error(function, "a")
        assert catch_error(function.cache_refresh, "a").args == catch_error(function, "a").args
        source.error = None
        assert function.cache_refresh("a") == function("a") == "a"
        source.error = ConnectionError
        catch_error(function.cache_refresh, "a")
        assert (function("a"), source.calls) == ("a", 4)


def test_failed_reload_caches_no_error(source, clock):
    source.error = None
    function = olecar_cache(refresh=1, ttl=10, error_ttl=60, timer=clock)(source.read)
    function("a")
    clock.now, source.error = 5, ConnectionError
    assert function("a") == "a"
    finish_reloads()
    clock.now, source.error = 11, None
    assert (function("a"), source.calls) == ("a", 3)


def test_batch_with_cached_error_raises_without_loading(source):
    cache = OLeCaRCache(9, error_ttl=60)
    first = catch_error(cache.get_or_load_many, [-1, -2], source.read)
    assert catch_error(cache.get_or_load_many, [3, -2], source.read).args == first.args
    assert catch_error(cache.get_or_load, -1, source.read).args == first.args
    assert (cache.get_or_load(3, abs), source.calls) == (3, 1)


def test_cached_error_count_is_bounded(source):
    function = olecar_cache(None, error_ttl=60)(source.read)
    for key in *range(MAX_CACHED_ERRORS + 1), 1, 0:
        catch_error(function, key)
    assert source.calls == MAX_CACHED_ERRORS + 2


def test_expired_error_releases_arguments(source, clock):
    function, argument = olecar_cache(error_ttl=1, timer=clock)(source.read), Value()
    catch_error(function, argument)
    reference, argument = weakref.ref(argument), None
    clock.now, source.error = 1, None
    function("another")
    gc.collect()
    assert reference() is None


def test_concurrent_threads_share_one_failed_call(source, rapid_switching):
    function, start = olecar_cache(error_ttl=60)(source.read), threading.Barrier(8)

    def request_all_keys():
        start.wait(TEST_TIMEOUT)
        for key in range(300):
            catch_error(function, key)

    for future in [start_thread(request_all_keys) for _ in range(8)]:
        future.result(TEST_TIMEOUT)
    assert source.calls == 300


def test_other_process_ignores_and_invalidates_cached_error(source, tmp_path):
    script = """
        import sys
        from olecache import olecar_cache
        from olecache.shared import Tier
        function = olecar_cache(shared=Tier(sys.argv[1], timeout=20), name="f")(str.upper)
        function.cache_set(function("a"), "a")
    """
    with Tier(tmp_path / "cache.db", timeout=20) as tier:
        function = olecar_cache(error_ttl=3600, shared=tier, name="f")(source.read)
        catch_error(function, "a")
        run_python(script, tmp_path / "cache.db")
        tier._tracker.validity.expire_now()  # Forces an immediate poll.
        assert function("a") == "A"


@needs_fork
def test_forked_child_does_not_inherit_cached_error():
    script = """
        import os
        from olecache import olecar_cache
        parent = os.getpid()
        function = olecar_cache(error_ttl=60)(lambda: 0 // (os.getpid() - parent))
        try:
            function()
        except ZeroDivisionError:
            if not os.fork():
                os._exit(function())
        print(os.wait()[1])
    """
    assert run_python(script) == "0"


@pytest.mark.parametrize(("invalid", "error"), [("1", TypeError), (-1, ValueError)])
def test_invalid_error_ttl_is_rejected(invalid, error, source):
    with pytest.raises(error, match="error_ttl"):
        olecar_cache(error_ttl=invalid)
    with pytest.raises(error, match="error_ttl"):
        olecar_cache(error_ttl=lambda _: invalid)(source.read)(1)
