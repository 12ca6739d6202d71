import asyncio
import ctypes
import os
import random
import subprocess
import sys
import sysconfig
import textwrap
import threading
import time
from concurrent.futures import Future
from pathlib import Path

import pytest

import olecache
from olecache._loading.sync import waiters

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests" / "fixtures"
POLICIES = ("adaptive", "lru", "lfu", "olecar", "lecar")

#: Seconds after which a wait that should return immediately counts as a hang.
TEST_TIMEOUT = 60

native_only = pytest.mark.skipif(olecache.ENGINE != "native", reason="requires the C engine")
python_only = pytest.mark.skipif(olecache.ENGINE != "python", reason="requires the Python engine")
#: For a test that takes seconds on the Python engine alone. `make test-slow` runs it there.
slow_in_python = pytest.mark.slow if olecache.ENGINE == "python" else lambda test: test
IS_WINDOWS = sys.platform == "win32"


def skip_on_windows(feature):
    return pytest.mark.skipif(IS_WINDOWS, reason=f"Windows lacks {feature}")


def skip_on_wine(feature):
    is_wine = IS_WINDOWS and hasattr(ctypes.CDLL("ntdll"), "wine_get_version")
    return pytest.mark.skipif(is_wine, reason=f"Wine lacks {feature}")


needs_fork = skip_on_windows("fork")
needs_signals = skip_on_windows("POSIX signals")
needs_open_file_removal = skip_on_windows("a way to remove or replace a file that is open")
needs_gevent = pytest.mark.skipif(
    bool(sysconfig.get_config_var("Py_GIL_DISABLED")), reason="gevent needs the GIL"
)


class Clock:
    def __init__(self, now=0.0):
        self.now = now

    def __call__(self):
        return self.now


class Value:
    """A value that supports weak references."""


class Colliding:
    """A key whose hash collides with that of every other instance."""

    def __init__(self, number):
        self.number = number

    def __hash__(self):
        return 7

    def __eq__(self, other):
        return isinstance(other, Colliding) and self.number == other.number


def make_skewed_keys(count, distinct, seed=0):
    """Return `count` skewed keys mixed with a cyclic scan, so that each expert wins sometimes."""
    rng = random.Random(seed)
    return [
        distinct + index % (distinct // 4)
        if index // 500 % 3 == 1
        else int(distinct * rng.random() ** 3)
        for index in range(count)
    ]


def request_all(cache, keys):
    for key in keys:
        if cache.get(key) is None:
            cache[key] = 1


def start_thread(function, *args):
    """Run `function(*args)` on a daemon thread, and return its future."""
    future = Future()

    def run():
        try:
            future.set_result(function(*args))
        except BaseException as error:
            future.set_exception(error)

    future.thread = threading.Thread(target=run, daemon=True)
    future.thread.start()
    return future


def wait_until(condition):
    """Poll until `condition()` is true. Fail after `TEST_TIMEOUT` seconds."""
    deadline = time.monotonic() + TEST_TIMEOUT
    while not condition():
        assert time.monotonic() < deadline, "timed out waiting for the condition"
        time.sleep(0)


def wait_for_blocked_threads(count):
    wait_until(lambda: len(waiters._awaited_loads) == count)


class SlowFunction:
    """A function that blocks on the key "slow" until the event `release` is set."""

    def __init__(self, outcome=Value):
        self.outcome = outcome
        self.calls = 0
        self.entered = threading.Event()
        self.release = threading.Event()

    def __call__(self, key):
        if key != "slow":
            return key
        self.calls += 1
        self.entered.set()
        assert self.release.wait(TEST_TIMEOUT)
        return self.outcome()


class LoaderFixture:
    """A common interface to a function cached by a decorator or by `get_or_load`."""

    def __init__(self, function, interface, policy, mapping_class):
        if interface == "decorator":
            self.call = cached = olecache.olecar_cache(2, policy=policy)(function)
            self.stats, self.clear = cached.cache_stats, cached.cache_clear
            self.invalidate = cached.cache_invalidate
        else:
            cache = mapping_class(2, policy=policy)
            self.call = lambda key: cache.get_or_load(key, function)
            self.stats, self.clear = cache.stats, cache.clear
            self.invalidate = lambda key: cache.pop(key, None)


async def run_ready_tasks():
    """Yield to the event loop until the ready tasks have run."""
    for _ in range(10):
        await asyncio.sleep(0)


def run_python(source, *arguments, **environment):
    """Run `source` in a subprocess, and return its stripped stdout."""
    process = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(source), *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=4 * TEST_TIMEOUT,
        check=False,
        cwd=ROOT,
        env={**os.environ, **environment},
    )
    assert process.returncode == 0, process.stderr
    return process.stdout.strip()


_FORK_DURING_IMPORTS = """
import os, signal, sys, threading, time, warnings
import olecache
import logging  # after olecache, since before-fork hooks run in reverse order of registration
{setup}

class SlowFinder:
    def find_spec(self, name, *_):
        if threading.current_thread() is not threading.main_thread():
            is_importing.set()
            time.sleep(0.02)
            logging.getLogger(name)  # as many modules do

def use_feature():
    {statement}

warnings.simplefilter("ignore", DeprecationWarning)
is_importing, thread, statuses = threading.Event(), threading.Thread(target=use_feature), []
sys.meta_path.insert(0, SlowFinder())
thread.start()
while thread.is_alive() and not any(statuses):
    if is_importing.wait(0.01):
        if os.fork() == 0:
            signal.alarm(20)
            use_feature()
            os._exit(0)
        is_importing.clear()
        statuses.append(os.wait()[1])
print(len(statuses), sum(map(bool, statuses)))
"""


def fork_during_imports(setup, statement, *arguments):
    """Run `statement` in a thread, fork during each import, and run it again in each child.

    Returns:
        The number of children, and the number that failed.
    """
    if IS_WINDOWS:
        pytest.skip("Windows lacks fork")
    script = _FORK_DURING_IMPORTS.format(setup=setup, statement=statement)
    return tuple(map(int, run_python(script, *arguments).split()))
