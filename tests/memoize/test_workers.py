"""A script's function in workers, and files that several programs use."""

import os
import sqlite3
import subprocess
import sys
import threading
import time

import pytest

from olecache import olecar_memoize
from olecache.shared import Tier
from tests.helpers import ROOT, TEST_TIMEOUT, skip_on_wine, start_thread
from tests.memoize.test_libraries import heavy

SCRIPT = """
import dataclasses, multiprocessing, os, tempfile
from olecache import olecar_memoize

@dataclasses.dataclass
class Area:
    size: int

@olecar_memoize(0, shared="cache.db")
def square(side: int) -> "Area":
    os.close(tempfile.mkstemp(dir="calls")[0])
    return Area(side * side)

def with_multiprocessing(sides):
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        return pool.map(square, sides)

def with_joblib(sides):
    import joblib
    return joblib.Parallel(2)(map(joblib.delayed(square), sides))

def with_dask(sides):
    from distributed import Client
    with Client(n_workers=1, host="127.0.0.1", dashboard_address=None) as client:
        return client.gather(client.map(square, sides, pure=False))

if __name__ == "__main__":
    os.mkdir("calls")
    count = lambda: print(len(os.listdir("calls")))
    square(1), count()
    assert IN_WORKERS([1, 2]) == [Area(1), Area(4)]
    assert square(2) == Area(4)
    count()
    square.cache_clear()
    IN_WORKERS([1, 2]), count()
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind",
    [
        "multiprocessing",
        pytest.param("joblib", marks=skip_on_wine("pipes on which joblib's pool does not hang")),
        pytest.param("dask", marks=heavy),
    ],
)
def test_workers_share_results_of_script(kind, tmp_path):
    (tmp_path / "job.py").write_text(SCRIPT.replace("IN_WORKERS", f"with_{kind}"))
    process = subprocess.run(
        [sys.executable, "job.py"],
        cwd=tmp_path,
        env={**os.environ, "PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
        timeout=4 * TEST_TIMEOUT,
        check=False,
    )
    assert process.stdout.split() == ["1", "2", "4"], process.stderr


def test_file_remembers_max_bytes(tmp_path):
    def fill_tier(tier):
        blob = olecar_memoize(0, shared=tier, name="blob")(lambda number: os.urandom(50_000))
        for number in range(60):
            blob(number)
        return sum(map(blob.cache_contains, range(60)))

    with Tier(tmp_path / "db", max_bytes="1 MB", timeout=20) as tier:
        assert 0 < fill_tier(tier) < 20
    with Tier(tmp_path / "db", timeout=20) as tier:
        assert 0 < fill_tier(tier) < 20


def test_expensive_result_waits_for_locked_file(tmp_path):
    is_locked = threading.Event()

    def hold_write_lock():
        database = sqlite3.connect(tmp_path / "db", isolation_level=None, timeout=TEST_TIMEOUT)
        database.execute("BEGIN IMMEDIATE")
        is_locked.set()
        time.sleep(0.6)
        database.close()

    with Tier(tmp_path / "db") as tier:

        @olecar_memoize(0, shared=tier, version=1, ignore=["start"])
        def compute_slowly(start):
            time.sleep(2)
            start()
            return 1

        lock_threads = []
        compute_slowly(
            lambda: (
                lock_threads.append(start_thread(hold_write_lock)),
                is_locked.wait(TEST_TIMEOUT),
            )
        )
        lock_threads[0].result(TEST_TIMEOUT)
        assert compute_slowly.cache_contains()
