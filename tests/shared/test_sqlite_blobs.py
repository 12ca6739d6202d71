"""Large values are files beside the database."""

import os
import stat

import pytest

from olecache.shared import SharedCache, Tier
from olecache.shared._sqlite import blobs, eviction
from tests.helpers import TEST_TIMEOUT, run_python, skip_on_windows, start_thread, wait_until
from tests.shared.sqlite_files import (
    count_rows,
    get_directory_size,
    list_blobs,
    query_file,
    run_on_small_disk,
)

MAX_BYTES = 2**23
OLD_VALUE, NEW_VALUE = b"o" * 2_000_000, b"n" * 2_000_000


@pytest.fixture
def path(tmp_path):
    return tmp_path / "cache.db"


@pytest.fixture
def cache(path):
    with Tier(path, max_bytes=MAX_BYTES, timeout=20) as tier:
        yield SharedCache(tier, "values", 0)


def test_value_may_take_90_percent_of_max_bytes(cache, path):
    cache.set_many(dict.fromkeys(range(100, 2000), bytes(2000)))
    for key in range(3):
        cache.set(key, value := os.urandom(MAX_BYTES * 9 // 10 - 200))
        assert cache.get(key) == value
        assert get_directory_size(path.parent) <= MAX_BYTES
    with pytest.raises(ValueError, match=r"too large.*max_bytes"):
        cache.set("larger", bytes(MAX_BYTES * 9 // 10 + 1000))
    cache.clear()
    assert list_blobs(path) == []


def test_reservation_is_renewed_during_slow_eviction(cache, path, monkeypatch):
    cache.set_many(dict.fromkeys(range(100, 2000), bytes(2000)))
    evict_entries, elapsed_seconds = eviction.Evictor._evict_entries, 0

    def evict_slowly(evictor, excess):
        """Each batch takes 6 of the reservation's 10 seconds."""
        nonlocal elapsed_seconds
        elapsed_seconds += 6
        evictor._database.execute("UPDATE blobs SET retained_until = retained_until - 6000")
        return evict_entries(evictor, excess)

    monkeypatch.setattr(eviction.Evictor, "_evict_entries", evict_slowly)
    monkeypatch.setattr(blobs, "read_system_clock", lambda: elapsed_seconds)
    cache.set("large", bytes(MAX_BYTES * 8 // 10))
    assert elapsed_seconds > 10
    assert count_rows(path, "blobs") == 1
    assert get_directory_size(path.parent) <= MAX_BYTES


def test_values_that_fit_together_are_all_kept(cache):
    values = {key: bytes([key]) * (MAX_BYTES // 5) for key in range(4)}
    cache.set_many(values)
    assert cache.get_many(values) == values


def test_batch_larger_than_max_bytes_leaves_no_old_value(cache, path):
    cache.set_many(dict.fromkeys(range(6), "old"))
    cache.set_many(dict.fromkeys(range(6), NEW_VALUE))
    assert set(cache.get_many(range(6)).values()) == {NEW_VALUE}
    assert get_directory_size(path.parent) <= MAX_BYTES


def test_concurrent_writers_stay_within_max_bytes(cache, path):
    def write_values(byte):
        for key in range(10):
            cache.set(key, bytes([byte]) * (MAX_BYTES // 3))
            assert len(set(cache.get(key, b"missing")[::100_000])) == 1

    writers = [start_thread(write_values, byte) for byte in range(4)]
    while not all(writer.done() for writer in writers):
        assert len(list_blobs(path)) <= 2 or len(list_blobs(path)) <= 2  # Listing is not atomic.
    assert [writer.result(TEST_TIMEOUT) for writer in writers] == [None] * 4


@pytest.mark.parametrize("operation", ["replace", "delete", "expire", "refused add"])
def test_unreferenced_blob_is_deleted(cache, path, operation):
    cache.set("key", "small" if operation == "refused add" else OLD_VALUE)
    {
        "replace": lambda: cache.set("key", "small"),
        "delete": lambda: cache.delete("key"),
        "expire": lambda: cache.touch("key", ttl=0.001),
        "refused add": lambda: cache.add("key", NEW_VALUE),
    }[operation]()
    wait_until(lambda: query_file(path, "SELECT blob_bytes FROM state") == [(0,)])
    assert list_blobs(path) == []


@pytest.mark.parametrize("damage", ["deleted", "truncated", "emptied", "altered"])
def test_damaged_blob_is_a_miss(cache, path, damage):
    cache.set("key", OLD_VALUE)
    [blob] = list_blobs(path)
    data = blob.read_bytes()
    if damage == "deleted":
        blob.unlink()
    else:
        altered = data[:1_000_000] + b"x" + data[1_000_001:]
        blob.write_bytes({"truncated": data[:-1], "emptied": b"", "altered": altered}[damage])
    assert cache.get("key") is None
    assert cache.get_or_load("key", lambda _: NEW_VALUE) == cache.get("key") == NEW_VALUE
    assert cache.stats().shared_errors == 0


@pytest.mark.parametrize("is_open", [False, True])
def test_reader_survives_concurrent_delete(cache, path, monkeypatch, is_open):
    def open_during_clear(store, name, open_blob=blobs.BlobStore.open):
        file = open_blob(store, name) if is_open else None
        cache.clear()
        return file or open_blob(store, name)

    cache.set("key", OLD_VALUE)
    monkeypatch.setattr(blobs.BlobStore, "open", open_during_clear)
    assert cache.get("key") == (OLD_VALUE if is_open else None)


def test_blob_that_cannot_be_deleted_stays_counted_and_is_retried(cache, path, monkeypatch):
    """On Windows, that is a blob which a reader has open."""
    cache.set("key", OLD_VALUE)
    with monkeypatch.context() as patch:
        patch.setattr(blobs, "delete_blob_file", lambda *_: False)
        cache.clear()
        assert query_file(path, "SELECT blob_bytes > 2e6 - 1 FROM state") == [(1,)]
    query_file(path, "UPDATE blobs SET retained_until = 1")
    wait_until(lambda: not list_blobs(path))


KILLED_WRITER = """
import os, sys
from olecache.shared import SharedCache
from olecache.shared._sqlite import blobs

def write_and_exit(*arguments, write=blobs.BlobStore.write):
    write(*arguments)
    os._exit(0)

def create_and_exit(*arguments, create=blobs.create_blob_file):
    create(*arguments)
    os._exit(0)

if sys.argv[2] == "before writing":
    blobs.create_blob_file = create_and_exit
blobs.BlobStore.write = write_and_exit
SharedCache(sys.argv[1], "values").set("key", b"n" * 2_000_000)
sys.exit("the writer was not killed")
"""


@pytest.mark.parametrize("moment", ["before writing", "before committing"])
def test_killed_writer_leaves_old_value_and_no_permanent_garbage(cache, path, moment):
    cache.set("key", OLD_VALUE)
    run_python(KILLED_WRITER, path, moment)
    assert cache.get("key") == OLD_VALUE
    assert len(list_blobs(path)) == 2
    assert count_rows(path, "pragma_integrity_check WHERE integrity_check = 'ok'") == 1
    query_file(path, "UPDATE blobs SET retained_until = 1 WHERE retained_until < 1e13")
    wait_until(lambda: len(list_blobs(path)) == 1)
    assert cache.get("key") == OLD_VALUE


def test_blobs_of_deleted_database_are_deleted_and_other_files_stay(path):
    for _ in range(2):
        path.unlink(missing_ok=True)
        with Tier(path, timeout=20) as tier:
            SharedCache(tier, "values", 0).set("key", OLD_VALUE)
        list_blobs(path)[0].with_name("notes.txt").touch()
    assert [blob.suffix for blob in list_blobs(path)] == [".blob", ".txt"]


@skip_on_windows("POSIX permissions")
@pytest.mark.parametrize(("mode", "directory_mode"), [(0o600, 0o700), (0o660, 0o770)])
def test_blobs_and_counter_have_database_permissions(path, mode, directory_mode):
    path.touch()
    path.chmod(mode)
    with Tier(path, timeout=20) as tier:
        SharedCache(tier, "values", 0).set("key", "x" * 1_000_000)
        [blob] = list_blobs(path)
        paths = blob, path.with_name("cache.db-counter"), blob.parent
        assert [stat.S_IMODE(x.stat().st_mode) for x in paths] == [mode, mode, directory_mode]


@skip_on_windows("POSIX permissions")
def test_unsigned_blob_that_others_can_write_is_a_miss(cache, path):
    cache.set("key", OLD_VALUE)
    list_blobs(path)[0].chmod(0o666)
    assert cache.get("key") is None


def test_reader_evicts_nothing_when_disk_is_full(cache, path, monkeypatch):
    cache.set("key", OLD_VALUE)
    monkeypatch.setattr(blobs.os_support, "get_capacity", lambda _, used_bytes: used_bytes // 2)
    with Tier(path, timeout=20) as tier:
        reader = SharedCache(tier, "values", 0)
        assert reader.get("key") == OLD_VALUE
        tier._get_session().backend.collect_garbage()
        assert reader.get("key") == OLD_VALUE


FILL_DISK_DURING_WRITE = """
import os, sys
from olecache.shared import SharedCache, Tier
from olecache.shared._sqlite import os_support

os_support.get_capacity = lambda *_: 2**30  # As if another program filled the disk after the check.
cache = SharedCache(Tier(sys.argv[1] + "/cache.db", timeout=20), "values", 0)
cache.set("key", "old"), cache.set("other", "kept")
cache.set("key", bytes(9_000_000))
print(cache.get("key"), cache.get("other"), os.listdir(sys.argv[1] + "/cache.db-blobs"))
"""


@pytest.mark.slow
def test_disk_that_fills_during_write_gives_miss_and_leaves_no_file(tmp_path):
    assert run_on_small_disk(FILL_DISK_DURING_WRITE, tmp_path) == "None kept []"


def test_store_command_reports_and_prunes_blobs(cache, path, command):
    cache.set("large", OLD_VALUE), cache.set("small", b"x" * 1000)
    size, blob_size = (
        command("store", "list", path)[1].splitlines()[1].replace(",", "").split()[3:5]
    )
    assert 2_000_000 <= int(blob_size) <= int(size) - 1000
    command("store", "prune", path, "--name", "values")
    assert list_blobs(path) == []
