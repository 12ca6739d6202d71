"""Opening a file of format 1 migrates it. The real releases write the files."""

import contextlib
import os
import shutil
import sqlite3
import subprocess
import sys

import pytest

from olecache.shared import SharedCache, Tier
from tests.helpers import ROOT, TEST_TIMEOUT, run_python, skip_on_windows
from tests.shared.sqlite_files import (
    count_rows,
    list_blobs,
    query_file,
    run_on_small_disk,
)

MAX_BYTES = 2**23
SETUP = """
import sys
from olecache.shared import SharedCache, Tier
tier = Tier(sys.argv[1], secret="secret", timeout=20)
cache = SharedCache(tier, "values", 0)
"""
WRITE_ENTRIES = f"""
{SETUP.replace("timeout=20", f"timeout=20, max_bytes={MAX_BYTES}")}
for key in range(120):
    cache.set(key, bytes([key]) * 1000, ttl=3600, tags=[f"tag {{key % 3}}"])
cache.set("large", b"x" * int(sys.argv[2]))
cache.set("counter", 5)
if hasattr(cache, "incr"):
    cache.incr("counter", 2)
else:
    cache.set("counter", 7)
tier.invalidate_tag("tag 0")
SharedCache(tier, "cleared").set("key", 1), SharedCache(tier, "cleared").clear()
"""
#: 0.1 refuses a value that the later releases store in chunks.
LARGE_SIZES = {"release_0_1": 400_000, "release_0_2": 1_000_000, "release_0_3": 1_000_000}


def start_python(source, *arguments, root=ROOT):
    return subprocess.Popen(
        [sys.executable, "-c", source, *map(str, arguments)],
        cwd=root,
        env=os.environ | ({} if root == ROOT else {"OLECACHE_PURE_PYTHON": "1"}),
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def run_release(release, source, *arguments):
    with start_python(source, *arguments, root=release) as process:
        output, _ = process.communicate(timeout=TEST_TIMEOUT)
    assert process.returncode == 0
    return output.strip()


@pytest.fixture(scope="module")
def original_file(release_0_3, tmp_path_factory):
    path = tmp_path_factory.mktemp("format-1") / "cache.db"
    run_release(release_0_3, WRITE_ENTRIES, path, 1_000_000)
    return path


@pytest.fixture
def path(original_file, tmp_path):
    return shutil.copy(original_file, tmp_path / "cache.db")


def get_format_version(path):
    return query_file(path, "PRAGMA user_version")[0][0]


def dump_file(path):
    with contextlib.closing(sqlite3.connect(path)) as connection:
        return list(connection.iterdump())


def assert_entries_are_intact(path, large_size=1_000_000):
    with Tier(path, secret="secret", timeout=20) as tier:
        cache = SharedCache(tier, "values", 0)
        expected = {key: bytes([key]) * 1000 for key in range(120) if key % 3}
        assert cache.get_many(range(120)) == expected
        assert (cache.get("large"), cache.incr("counter")) == (b"x" * large_size, 8)
        assert SharedCache(tier, "cleared").get("key") is None
        assert count_rows(path, "entries WHERE expires_at - stored_at = 3600000") == len(expected)
        tier.invalidate_tag("tag 1")
        assert list(cache.get_many(range(120))) == list(range(2, 120, 3))
    assert (get_format_version(path), query_file(path, "PRAGMA integrity_check")) == (2, [("ok",)])
    assert len(list_blobs(path)) == (large_size == 1_000_000)


@pytest.mark.releases
@pytest.mark.slow
@pytest.mark.parametrize("release", LARGE_SIZES)
def test_migration_keeps_values_ttls_tags_counters_and_max_bytes(request, tmp_path, release):
    path = tmp_path / "cache.db"
    run_release(request.getfixturevalue(release), WRITE_ENTRIES, path, LARGE_SIZES[release])
    assert get_format_version(path) == 1
    assert_entries_are_intact(path, LARGE_SIZES[release])
    if list_blobs(path):  # The pages that held the chunks are returned.
        assert path.stat().st_size < 400_000
    if release == "release_0_3":  # The earlier releases did not store their limit.
        assert query_file(path, "SELECT max_bytes FROM state") == [(MAX_BYTES,)]


def test_migration_keeps_version_history(release_0_3, tmp_path):
    source = """
import sys, olecache
function = olecache.olecar_memoize(shared=sys.argv[1], name="f", version=sys.argv[2])(abs)
explanation = function.cache_explain(-1)
print(explanation.previous, explanation.version)
function(-1)
"""
    _, old_version = run_release(release_0_3, source, tmp_path / "cache.db", "first").split()
    assert run_python(source, tmp_path / "cache.db", "second").split()[0] == old_version


KILL_DURING_MIGRATION = f"""{SETUP}
import os
from olecache.shared._sqlite import migration

def exit_at_statement(sql):
    if sql.strip().startswith(sys.argv[2]):
        os._exit(0)

def migrate_and_exit(connection, path, migrate=migration.migrate_from_format_1):
    connection.execute("PRAGMA cache_size = 1")  # Uncommitted pages then reach the WAL.
    connection.set_trace_callback(exit_at_statement)
    migrate(connection, path)

migration.migrate_from_format_1 = migrate_and_exit
cache.get(1)
sys.exit("the migration was not killed")
"""


@pytest.mark.parametrize(
    "statement",
    [
        "CREATE TABLE entries",
        "DELETE FROM old_entries",
        "INSERT INTO blobs",
        "DROP TABLE IF EXISTS stamps",
        "COMMIT",
        "PRAGMA wal_checkpoint",
    ],
)
def test_killed_migration_loses_nothing(path, statement):
    original_dump = dump_file(path)
    run_python(KILL_DURING_MIGRATION, path, statement)
    assert (dump_file(path) == original_dump) == (statement != "PRAGMA wal_checkpoint")
    assert_entries_are_intact(path)


@skip_on_windows("a limit on the size of files")
@pytest.mark.parametrize("limit", [50_000, 500_000], ids=["in the WAL", "in a blob"])
def test_write_failure_during_migration_loses_nothing(path, limit):
    original_dump = dump_file(path)
    source = f"""{SETUP}
import resource
resource.setrlimit(resource.RLIMIT_FSIZE, ({limit}, {limit}))
print(cache.get(1), cache.stats().shared_errors)"""
    assert run_python(source, path) == "None 1"
    assert (dump_file(path), list_blobs(path)) == (original_dump, [])
    assert_entries_are_intact(path)


MIGRATE_ON_FULL_DISK = """
import os, shutil, sys, time
from olecache.shared import SharedCache, Tier
directory, original_file, free_bytes = sys.argv[1:]
path = shutil.copy(original_file, directory)
with open(f"{directory}/filler", "wb") as filler:
    filler.write(bytes(shutil.disk_usage(directory).free - int(free_bytes)))
cache = SharedCache(Tier(path, secret="secret", timeout=20), "values", 0)
assert (cache.get(1), cache.stats().shared_errors) == (None, 1)
os.unlink(filler.name)
deadline = time.monotonic() + 60
while cache.get(1) is None and time.monotonic() < deadline:
    time.sleep(0.01)
print(len(cache.get_many(range(120))), len(cache.get("large")))
"""


@pytest.mark.parametrize("free_bytes", ["0", "500000"])
def test_migration_on_full_disk_succeeds_once_there_is_space(original_file, tmp_path, free_bytes):
    output = run_on_small_disk(MIGRATE_ON_FULL_DISK, tmp_path, original_file, free_bytes)
    assert output == "80 1000000"


def test_processes_that_open_file_at_once_all_find_its_entries(path):
    source = f"""{SETUP}
print(flush=True), input()
print(len(cache.get_many(range(120))), len(cache.get("large")), cache.stats().shared_errors)"""
    with contextlib.ExitStack() as stack:
        workers = [stack.enter_context(start_python(source, path)) for _ in range(4)]
        for worker in workers:
            worker.stdout.readline()
        for worker in workers:
            print(file=worker.stdin, flush=True)
        assert [worker.stdout.read() for worker in workers] == ["80 1000000 0\n"] * 4
    assert_entries_are_intact(path)


OLD_WORKER = f"""{SETUP}
import time
if sys.argv[2] == "running":
    assert cache.get(1)
print(flush=True), input()
for operation in lambda: cache.set(1, 0), lambda: cache.delete(2), lambda: cache.incr("counter"):
    try:
        operation()
        sys.exit("the tier was not down")
    except ConnectionError:
        time.sleep(0.25)  # Its thread probes the file meanwhile.
cache.clear()
print(cache.get(1), cache.get_or_load(2, str))
"""


@pytest.mark.parametrize("state", ["running", "starting"])
def test_release_0_3_treats_migrated_file_as_down(path, release_0_3, state):
    with start_python(OLD_WORKER, path, state, root=release_0_3) as old_worker:
        old_worker.stdout.readline()
        run_python(SETUP + "assert cache.get(1)", path)
        migrated_dump = dump_file(path)
        assert old_worker.communicate("\n", TEST_TIMEOUT)[0] == "None 2\n"
    assert dump_file(path) == migrated_dump
    assert_entries_are_intact(path)
