"""On free-threaded Python, a forked child does not inherit a locked store."""

import subprocess
import sys

import pytest

import olecache
from tests.helpers import ROOT, TEST_TIMEOUT

SCRIPT = """
import ctypes, os, signal

os.register_at_fork(after_in_child=lambda: signal.alarm(10))  # Ends a child that hangs.
from olecache import OLeCaRCache

cache = OLeCaRCache(4, name="locked")
cache["key"] = 1
# `ob_mutex` follows the thread ID and two bytes of flags. The value 1 means locked.
mutex = ctypes.c_uint8.from_address(id(cache._store) + ctypes.sizeof(ctypes.c_size_t) + 2)
mutex.value = 1
if not (child := os.fork()):
    os._exit(cache["key"] != 1)
mutex.value = 0
print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
"""


@pytest.mark.skipif(
    "t" not in getattr(sys, "abiflags", "") or olecache.ENGINE != "native",
    reason="is about the C engine on free-threaded Python",
)
def test_child_uses_store_that_was_locked_at_fork():
    command = [sys.executable, "-c", SCRIPT]
    output = subprocess.check_output(command, cwd=ROOT, text=True, timeout=TEST_TIMEOUT + 10)
    assert output.strip() == "0"
