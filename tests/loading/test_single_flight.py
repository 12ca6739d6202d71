import os
import signal
import threading
import warnings

import pytest

from olecache import OLeCaRCache, olecar_cache
from tests.helpers import (
    TEST_TIMEOUT,
    LoaderFixture,
    SlowFunction,
    needs_fork,
    run_python,
    start_thread,
    wait_for_blocked_threads,
    wait_until,
)


class Loader(LoaderFixture):
    """A slow function behind either a decorator or `get_or_load`."""

    def __init__(self, kind, policy):
        self.function = SlowFunction()
        super().__init__(self.function, kind, policy, OLeCaRCache)

    def start_calls(self, threads):
        futures = [start_thread(self.call, "slow")]
        assert self.function.entered.wait(TEST_TIMEOUT)
        futures += [start_thread(self.call, "slow") for _ in range(threads - 1)]
        wait_for_blocked_threads(threads - 1)
        return futures


@pytest.fixture(params=[(k, p) for k in ("decorator", "mapping") for p in ("adaptive", "lecar")])
def loader(request):
    loader = Loader(*request.param)
    yield loader
    loader.function.release.set()


def test_concurrent_threads_share_one_call(loader):
    futures = loader.start_calls(32)
    assert loader.call("quick") == "quick"
    loader.function.release.set()
    assert {future.result(TEST_TIMEOUT) for future in futures} == {loader.call("slow")}
    assert loader.function.calls == 1
    assert (loader.stats().hits, loader.stats().misses) == (32, 2)


def test_error_reaches_every_waiter_and_is_not_cached(loader):
    loader.function.outcome = lambda: 1 / 0
    futures = loader.start_calls(8)
    loader.function.release.set()
    assert all(isinstance(future.exception(TEST_TIMEOUT), ZeroDivisionError) for future in futures)
    assert (loader.function.calls, loader.stats().currsize) == (1, 0)
    loader.function.outcome = lambda: "recovered"
    assert loader.call("slow") == "recovered"


@pytest.mark.parametrize("action", ["clear", "invalidate"])
def test_invalidated_load_returns_value_without_storing_it(loader, action):
    futures = loader.start_calls(3)
    loader.clear() if action == "clear" else loader.invalidate("slow")
    loader.function.release.set()
    assert len({future.result(TEST_TIMEOUT) for future in futures}) == 1
    assert loader.stats().currsize == 0


def test_caller_after_invalidation_starts_new_load(loader):
    [stale] = loader.start_calls(1)
    loader.invalidate("slow")
    fresh = start_thread(loader.call, "slow")
    wait_until(lambda: loader.function.calls == 2)
    loader.function.release.set()
    assert stale.result(TEST_TIMEOUT) is not fresh.result(TEST_TIMEOUT) is loader.call("slow")


def test_set_during_load_wins():
    cache = OLeCaRCache(2)
    assert cache.get_or_load("a", lambda key: cache.set(key, "newer") or "older") == "older"
    assert cache["a"] == "newer"


def test_loads_beyond_maxsize_all_finish():
    barrier = threading.Barrier(16, timeout=TEST_TIMEOUT)
    cached = olecar_cache(2)(lambda key: (barrier.wait(), key)[1])
    futures = [start_thread(cached, key) for key in range(16)]
    assert [future.result(TEST_TIMEOUT) for future in futures] == list(range(16))
    assert cached.cache_info() == (0, 16, 2, 2)


def test_single_flight_false_calls_per_caller():
    barrier = threading.Barrier(4, timeout=TEST_TIMEOUT)
    cached = olecar_cache(single_flight=False)(lambda: barrier.wait())  # noqa: PLW0108
    futures = [start_thread(cached) for _ in range(4)]
    assert {future.result(TEST_TIMEOUT) for future in futures} == {0, 1, 2, 3}
    assert cached.cache_info() == (0, 4, 128, 1)


def test_recursive_call_with_same_key():
    addends = [3, 2, 1]

    @olecar_cache
    def call_recursively(key):
        return addends.pop() + call_recursively(key) if addends else 0

    assert start_thread(call_recursively, "a").result(TEST_TIMEOUT) == 6
    assert call_recursively.cache_info() == (0, 4, 128, 1)


def test_cyclic_loads_do_not_deadlock():
    both_loading = threading.Barrier(2, timeout=TEST_TIMEOUT)
    others = {"a": "b", "b": "a"}

    @olecar_cache
    def load_value(key):
        if other := others.pop(key, None):
            both_loading.wait()
            load_value(other)
        return key

    futures = [start_thread(load_value, key) for key in "ab"]
    assert [future.result(TEST_TIMEOUT) for future in futures] == ["a", "b"]


def test_waiter_takes_over_interrupted_load(loader):
    def interrupt_once():
        loader.function.outcome = lambda: "loaded"
        raise KeyboardInterrupt

    loader.function.outcome = interrupt_once
    first, *waiters = loader.start_calls(4)
    loader.function.release.set()
    assert isinstance(first.exception(TEST_TIMEOUT), KeyboardInterrupt)
    assert [future.result(TEST_TIMEOUT) for future in waiters] == ["loaded"] * 3
    assert (loader.function.calls, loader.stats().hits, loader.stats().misses) == (2, 2, 2)


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="needs POSIX signals")
def test_interrupted_waiter_does_not_affect_load(loader):
    def interrupt_thread(thread):
        wait_for_blocked_threads(2)
        signal.pthread_kill(thread, signal.SIGINT)

    futures = loader.start_calls(2)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        start_thread(interrupt_thread, threading.get_ident())
        with pytest.raises(KeyboardInterrupt):
            loader.call("slow")
    finally:
        signal.signal(signal.SIGINT, handler)
    loader.function.release.set()
    assert {future.result(TEST_TIMEOUT) for future in futures} == {loader.call("slow")}


@needs_fork
def test_forked_child_does_not_wait_for_parent_thread(loader):
    futures = loader.start_calls(2)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # The fork with threads is deliberate.
        child = os.fork()
    if not child:
        try:
            signal.signal(signal.SIGALRM, signal.SIG_DFL)
            signal.alarm(TEST_TIMEOUT)
            loader.function.entered = threading.Event()
            loader.function.release = threading.Event()
            loader.function.release.set()
            os._exit(0 if loader.call("slow") is loader.call("slow") else 1)
        finally:
            os._exit(2)
    assert os.waitpid(child, 0)[1] == 0
    loader.function.release.set()
    assert futures[0].result(TEST_TIMEOUT) is futures[1].result(TEST_TIMEOUT)


@needs_fork
def test_fork_during_concurrent_write_leaves_usable_cache():
    script = """
        import os, signal, sys, threading
        from olecache import OLeCaRCache
        from tests.helpers import request_all, make_skewed_keys

        sys.setswitchinterval(1e-6)
        cache, keys = OLeCaRCache(20), make_skewed_keys(300, 100)

        def work():
            while True:
                request_all(cache, keys)

        threading.Thread(target=work, daemon=True).start()
        statuses = set()
        for _ in range(30):
            if not (child := os.fork()):
                signal.alarm(60)
                request_all(cache, keys)
                os._exit(0 if len(cache) == len(list(cache)) == cache.currsize == 20 else 1)
            statuses.add(os.waitpid(child, 0)[1])
        print(statuses)
    """
    assert run_python(script) == "{0}"


def test_get_or_load_hashes_once_and_propagates_stop_iteration():
    hashes = []

    class HashCounter:
        def __hash__(self):
            hashes.append(self)
            return 1

    with pytest.raises(StopIteration):
        OLeCaRCache(2).get_or_load(HashCounter(), lambda _: next(iter(())))
    assert len(hashes) == 1


def test_thread_id_may_exceed_32_bits(monkeypatch):
    """gevent's thread IDs are addresses, and a recursive load is recognized by its thread ID."""
    get_ident = threading.get_ident
    monkeypatch.setattr(threading, "get_ident", lambda: get_ident() % 2**32 + 2**40)
    calls = []

    @olecar_cache
    def load_value(key):
        calls.append(key)
        return load_value(key) + 1 if len(calls) == 1 else 0

    assert start_thread(load_value, "a").result(TEST_TIMEOUT) == 1
