"""The default clock counts suspended time, and ignores steps of the wall clock."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.helpers import ROOT

pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or not shutil.which("cc") or "LD_PRELOAD" in os.environ,
    reason="needs to preload its own C library",
)

CLOCK_SHIM = """
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

long wall_offset, boot_offset;

int clock_gettime(clockid_t id, struct timespec *time) {
    long status = syscall(SYS_clock_gettime, id, time);
    if (id == CLOCK_BOOTTIME) time->tv_sec += boot_offset;
    if (id == CLOCK_REALTIME || id == CLOCK_REALTIME_COARSE) time->tv_sec += wall_offset;
    return status;
}
"""
SCRIPT = """
import ctypes, pickle, sys
from olecache import OLeCaRCache, olecar_cache

def shift_clocks(wall, boot):
    for name, seconds in ("wall_offset", wall), ("boot_offset", boot):
        ctypes.c_long.in_dll(ctypes.CDLL(None), name).value += seconds

shift_clocks(500, 500)  # An earlier suspend separates the clock from `time.monotonic`.
cache, function = OLeCaRCache(4, ttl=100), olecar_cache(idle=100)(lambda: object())
cache["key"], first = 1, function()
assert cache["key"] == 1 and function() is first
assert 50 < pickle.loads(pickle.dumps(cache)).time_left("key") <= 100
keys = iter(cache)
shift_clocks(*map(int, sys.argv[1:]))
print("key" in cache, function() is first, list(keys) == ["key"])
"""


@pytest.fixture(scope="module")
def shim_path(tmp_path_factory):
    path = tmp_path_factory.mktemp("clock") / "shim.so"
    command = [os.environ.get("CC", "cc"), "-shared", "-fPIC", "-o", path, "-x", "c", "-"]
    subprocess.run(command, input=CLOCK_SHIM, text=True, check=True)
    return path


@pytest.mark.parametrize(
    ("wall_shift", "boot_shift", "is_live"),
    [(200, 200, False), (-1000, 200, False), (1000, 0, True), (-1000, 0, True)],
    ids=["suspend", "suspend and backward step", "forward step", "backward step"],
)
def test_expiry_follows_boot_time(shim_path, wall_shift, boot_shift, is_live):
    output = subprocess.check_output(
        [sys.executable, "-c", SCRIPT, str(wall_shift), str(boot_shift)],
        env=os.environ | {"LD_PRELOAD": str(shim_path)},
        cwd=ROOT,
        text=True,
    )
    assert output.split() == [str(is_live)] * 3
