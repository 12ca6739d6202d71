"""A SQLite tier with busy workers, backups, deleted files and full disks."""

import os
import shutil
import stat
import threading
import time

import pytest

from olecache.shared import SharedCache, Tier
from olecache.shared._sqlite import backend
from tests.helpers import (
    IS_WINDOWS,
    TEST_TIMEOUT,
    needs_open_file_removal,
    run_python,
    skip_on_windows,
    start_thread,
)

SETUP = "import sys; from olecache.shared import *; cache = SharedCache(sys.argv[1], 'values', 0)\n"


def run_worker(path, code):
    return run_python(SETUP + code, path)


def test_tilde_is_expanded_and_missing_directories_are_created(tmp_path, monkeypatch):
    monkeypatch.setenv("USERPROFILE" if IS_WINDOWS else "HOME", str(tmp_path))
    cache = SharedCache("~/.cache/app/cache.db", "values")
    assert not os.listdir(tmp_path)
    cache.set("a", 1)
    paths = [tmp_path / name for name in (".cache", ".cache/app", ".cache/app/cache.db")]
    modes = [stat.S_IMODE(path.stat().st_mode) for path in paths]
    assert IS_WINDOWS or modes == [0o700, 0o700, 0o600]


@pytest.mark.parametrize("suffixes", [["-wal", "-shm"], ["-wal"], ["-shm"]])
@needs_open_file_removal
def test_file_is_reopened_when_journal_is_deleted(tmp_path, suffixes):
    path = str(tmp_path / "cache.db")
    run_worker(path, "cache.set('invalidated', 'old')")
    cache = SharedCache(path, "values", 0, ttl=3600)
    cache.delete("invalidated")
    cache.set("a", "old")
    for suffix in suffixes:
        os.unlink(path + suffix)
    time.sleep(0.1)
    run_worker(path, "cache.set('a', 'new')")
    assert (cache.get("a"), cache.get("invalidated")) == ("new", None)


@needs_open_file_removal
def test_local_entries_stay_consistent_after_change_counter_is_deleted(tmp_path):
    path = str(tmp_path / "cache.db")
    cache = SharedCache(path, "values")
    cache.set("a", "old")
    os.unlink(path + "-counter")
    run_worker(path, "cache.set('a', 'new')")
    assert cache.get("a") == "new"
    writer = backend.SQLiteBackend(os.path.realpath(path), 20, None)
    counter = cache._region.get_session().backend.subscribe()
    previous_value = counter[0]
    writer.invalidate(None, [b"k" + b"0" * 32], b"writer")
    assert counter[0] != previous_value
    writer.close()


@skip_on_windows("POSIX file locks, which this is about")
def test_worker_may_copy_database_directory(tmp_path):
    """Closing any handle of a file drops the process's locks, so others assume that it has left."""
    path = str(tmp_path / "live" / "cache.db")
    cache = SharedCache(path, "values", 0)
    cache.set("a", "old")
    cache.set("kept", 1)
    shutil.copytree(tmp_path / "live", tmp_path / "backup")
    run_worker(path, "cache.get('a')")
    cache.set("a", "new")
    assert run_worker(path, "print(cache.get('a'), cache.get('kept'))") == "new 1"


@pytest.mark.parametrize("limit", [1000, 16384])
@skip_on_windows("a limit on the size of files")
def test_disk_that_was_full_at_first_start(tmp_path, limit):
    path = str(tmp_path / "cache.db")
    code = f"import resource as r; r.setrlimit(r.RLIMIT_FSIZE, ({limit}, {limit})); cache.get(1)\n"
    assert run_worker(path, code + "print(cache.stats().shared_errors)") == "1"
    assert run_worker(path, "cache.set('a', 1); print(cache.get('a'))") == "1"


def test_slow_writer_does_not_block_four_readers(tmp_path, monkeypatch):
    """The writer stalls inside its transaction, with its connection's lock and SQLite's."""
    cache = SharedCache(Tier(tmp_path / "cache.db", timeout=TEST_TIMEOUT), "values", 0)
    cache.set("a", "old")
    is_writing, may_commit, barrier = threading.Event(), threading.Event(), threading.Barrier(4)

    def call_slowly(connection, *arguments, call_procedure=backend.call_procedure):
        connection.execute("BEGIN IMMEDIATE")
        results = call_procedure(connection, *arguments)
        is_writing.set()
        may_commit.wait(2 * TEST_TIMEOUT)
        connection.execute("COMMIT")
        return results

    def read_repeatedly():
        barrier.wait(TEST_TIMEOUT)
        return {cache.get("a") for _ in range(200)}

    monkeypatch.setattr(backend, "call_procedure", call_slowly)
    writer = start_thread(cache.set, "a", "new")
    try:
        assert is_writing.wait(TEST_TIMEOUT)
        readers = [start_thread(read_repeatedly) for _ in range(4)]
        assert [reader.result(TEST_TIMEOUT) for reader in readers] == [{"old"}] * 4
        assert not writer.done()
    finally:
        may_commit.set()
    writer.result(TEST_TIMEOUT)
    assert cache.get("a") == "new"


BUSY_THREADS = """
import json, threading, time
document = json.dumps([{"id": n, "name": "abc"} for n in range(50_000)])
def parse_forever():
    while True:
        json.loads(document)
cache.get("open it first")
for _ in range(3):
    threading.Thread(target=parse_forever, daemon=True).start()
deadline = time.monotonic() + 4
while time.monotonic() < deadline:
    cache.get_or_load(time.monotonic(), str)
print(cache.stats().shared_errors)
"""
LARGE_BATCH = """
import time
cache.get_or_load_many(range(20_000), lambda keys: time.sleep(3) or dict.fromkeys(keys, 1))
print(cache.stats().shared_errors)
"""


@pytest.mark.slow
@pytest.mark.parametrize("code", [BUSY_THREADS, LARGE_BATCH], ids=["busy threads", "large batch"])
def test_busy_worker_causes_no_outage_at_default_timeout(tmp_path, code):
    cache = SharedCache(tmp_path / "cache.db", "sessions")
    cache.set("a", 0)
    worker = start_thread(run_worker, tmp_path / "cache.db", code)
    while not worker.done():
        cache.set("a", 1)
        time.sleep(0.02)
    assert worker.result() == "0"


def test_large_load_releases_write_lock_every_hundred_keys(tmp_path, monkeypatch):
    row_counts = []

    def count_and_call(connection, procedure, rows, call_procedure=backend.call_procedure):
        row_counts.append(len(rows))
        return call_procedure(connection, procedure, rows)

    monkeypatch.setattr(backend, "call_procedure", count_and_call)
    with Tier(tmp_path / "cache.db", timeout=20) as tier:
        SharedCache(tier, "values", 0).get_or_load_many(range(1000), dict.fromkeys)
    assert sum(row_counts) >= 2000 and max(row_counts) <= 100
