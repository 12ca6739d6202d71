"""A finalizer uses a cache at interpreter shutdown, when daemon threads no longer run."""

import subprocess
import sys

import pytest

from tests.helpers import ROOT, run_python

SCRIPT = """
    import os, sys, threading, time, olecache

    # Use a separate namespace, so that the daemon's frames do not keep this module alive.
    exec(sys.argv[1], namespace := {"olecache": olecache, "time": time, "ready": threading.Event()})

    class Client:
        def __del__(self, use_cache=namespace["use_cache"], write=os.write):
            write(1, b"%r" % use_cache())

    client = Client()
    threading.Thread(target=namespace["run_daemon"], daemon=True).start()
    namespace["ready"].wait()
"""

DURING_LOAD = """
@olecache.olecar_cache
def use_cache():
    if not ready.is_set():
        ready.set()
        time.sleep(1000)
    return "done"
run_daemon = use_cache
"""

HOLDING_LOCK = """
cache = olecache.OLeCaRCache(100, policy="lfu")
cache["me"] = "old"
def run_daemon():
    with {lock}:
        ready.set()
        time.sleep(1000)
def use_cache():
    cache.set("me", "done", tags=["mine"])
    return cache.pop("me")
"""

WITH_RELOAD = """
use_cache = olecache.olecar_cache(refresh=0)(lambda: "done")
use_cache()
run_daemon = ready.set
"""


@pytest.mark.parametrize(
    "program",
    [
        DURING_LOAD,
        HOLDING_LOCK.format(lock="cache._store._lock"),
        HOLDING_LOCK.format(lock="olecache._engine.tag_index.index_lock"),
        WITH_RELOAD,
    ],
    ids=["during load", "store lock", "tag index lock", "with reload"],
)
def test_finalizer_uses_cache_without_blocking_exit(program):
    assert run_python(SCRIPT, program) == "'done'"


def test_finalizer_can_be_first_caller_of_stats_and_getstate():
    script = """
        import os, olecache

        class Client:
            cache = olecache.OLeCaRCache(2)

            def __del__(self, write=os.write):
                self.cache.get("a")
                state = self.cache.__getstate__()
                write(1, b"%d %d" % (self.cache.stats().misses, state["settings"]["maxsize"]))

        client = Client()
    """
    assert run_python(script) == "1 2"


def test_exit_status_after_keyboard_interrupt_is_unchanged():
    def get_exit_status(script):
        command = [sys.executable, "-c", f"{script}; raise KeyboardInterrupt"]
        return subprocess.run(command, capture_output=True, cwd=ROOT, check=False).returncode

    assert get_exit_status("import olecache; olecache.OLeCaRCache(2)") == get_exit_status("pass")
