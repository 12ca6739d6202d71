"""Forks, spawns, gevent and exit."""

import os
import subprocess
import sys
import textwrap
import threading

import pytest

from olecache.shared import AsyncSharedCache, SharedCache, Tier
from tests.helpers import (
    ROOT,
    TEST_TIMEOUT,
    fork_during_imports,
    needs_fork,
    needs_gevent,
)
from tests.shared.servers import wait_until

START = """
import asyncio, multiprocessing, os, sys, threading, time
import olecache
from tests.shared.workers import open_tier

tier = open_tier(sys.argv[1], namespace=sys.argv[2], timeout=20)

@olecache.olecar_cache(shared=tier)
def plain(key):
    time.sleep(0.01)
    return os.getpid()

@olecache.olecar_cache(shared=tier)
async def awaited(key):
    return os.getpid()

def both(key):
    return plain(key), asyncio.run(awaited(key))
"""


def run(backend_config, body, before=""):
    script = backend_config.directory / "script.py"
    script.write_text(before + START + textwrap.dedent(body))
    # The warning concerns a joined thread that the OS has not yet reaped.
    options = ["-W", "error", "-W", "ignore:This process:DeprecationWarning"]
    done = subprocess.run(
        [sys.executable, *options, script, backend_config.location, backend_config.directory],
        capture_output=True, text=True, timeout=TEST_TIMEOUT, check=False,
        env={**os.environ, "PYTHONPATH": str(ROOT)},
    )  # fmt: skip
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.strip()


@pytest.mark.parametrize("method", [pytest.param("fork", marks=needs_fork), "spawn"])
@pytest.mark.slow
def test_child_processes_share_open_tier(backend_config, method):
    body = f"""
        def child(ready):
            assert both("a") == (multiprocessing.parent_process().pid,) * 2
            ready.set()
            while both("a") != (1, 2):
                time.sleep(0.005)
            plain.cache_set(3, "b")

        if __name__ == "__main__":
            both("a"), both("b")
            context = multiprocessing.get_context({method!r})
            process = context.Process(target=child, args=[ready := context.Event()])
            process.start()
            ready.wait()
            plain.cache_set(1, "a")
            awaited.cache_set(2, "a")
            process.join()
            while plain("b") != 3:
                time.sleep(0.005)
            print(process.exitcode)
    """
    assert run(backend_config, body) == "0"


@needs_fork
def test_forks_while_other_threads_use_tier(backend_config):
    body = """
        def work():
            while not done:
                plain.cache_set(1, "busy")

        done, statuses = False, set()
        worker = threading.Thread(target=work)
        worker.start()
        for number in range(10):
            if os.fork() == 0:
                plain(number)
                os._exit(plain.cache_stats().shared_errors)
            statuses.add(os.wait()[1])
        done = True
        worker.join()
        print(statuses, os.getpid() in map(plain, range(10)))
    """
    if backend_config.location.startswith("cluster"):
        pytest.skip("the locks inside a user's client are not ours to recover")
    assert run(backend_config, body) == "{0} False"


@pytest.mark.parametrize("use", ["plain(1)", "asyncio.run(awaited(1)), asyncio.run(awaited(2))"])
def test_forks_while_first_call_imports(backend_config, use):
    if not backend_config.location.startswith("redis"):
        pytest.skip("is about the connections that the tier makes")
    forks, failures = fork_during_imports(
        START, use, backend_config.location, backend_config.directory
    )
    assert forks > 0
    assert failures == 0


@needs_gevent
@pytest.mark.parametrize("when", ["first", pytest.param("after a fork", marks=needs_fork)])
@pytest.mark.slow
def test_under_gevent(backend_config, when):
    patch = "from gevent import monkey; monkey.patch_all(ssl=False)\n"
    body = f"""
        if {when != "first"}:
            plain("warm")
            if os.fork():
                sys.exit(os.wait()[1])
            {patch}
        import gevent
        jobs = [gevent.spawn(plain, number % 20) for number in range(200)]
        gevent.joinall(jobs, raise_error=True)
        print(plain.cache_stats().misses - {when != "first"}, plain.cache_stats().shared_errors)
    """
    if backend_config.location.startswith("cluster") and when != "first":
        pytest.skip("the user's client was made before the patch")
    assert run(backend_config, body, patch if when == "first" else "") == "20 0"


def test_cloudpickle_sends_a_shared_function(backend_config):
    body = """
        import cloudpickle, pickle
        copy = pickle.loads(cloudpickle.dumps(plain))
        plain.cache_set("shared", "a")
        print(copy("a"))
    """
    if backend_config.location.startswith("cluster"):
        pytest.skip("a client does not pickle")
    assert run(backend_config, body) == "shared"


async def test_close_stops_threads_and_use_reopens(create_tier):
    before = threading.active_count()
    tier = create_tier()
    cache = AsyncSharedCache(tier, "values")
    assert threading.active_count() == before
    await cache.set("a", 1)
    tier.close()
    assert (threading.active_count(), cache.stats().currsize) == (before, 0)
    assert await cache.get("a") == 1


def test_freed_tier_stops_thread(tmp_path):
    before = threading.active_count()
    SharedCache(Tier(tmp_path / "cache.db"), "values").set("a", 1)
    wait_until(lambda: threading.active_count() == before)
