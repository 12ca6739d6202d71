"""A backend removes garbage, and a SQLite file stays within `max_bytes`."""

import itertools
import os
import threading

import pytest

from olecache import add_tags, olecar_cache
from olecache.shared import SharedCache, Tier
from olecache.shared._sqlite import eviction
from tests.helpers import TEST_TIMEOUT, start_thread, wait_until
from tests.shared.sqlite_files import count_rows, get_directory_size, query_file, run_on_small_disk


@pytest.fixture
def path(tmp_path):
    return tmp_path / "cache.db"


def open_cache(path, max_bytes, name="values"):
    return SharedCache(Tier(path, max_bytes=max_bytes, timeout=20), name, 0)


def store_expiring_entries(tier):
    cache = SharedCache(tier, "values", 10, ttl=0.05)
    for key in range(300):
        cache.get_or_load(key, str, tags=[f"tag {key}"])
        cache.set(-key, 1, tags=[f"other {key}"])


def test_expired_entries_and_generations_leave_redis(start_server):
    server = start_server()
    store_expiring_entries(Tier(server.url, timeout=20, lease=0.1))
    wait_until(lambda: server.execute_command("KEYS", "*") == [b"{olecache}:log"])


def test_expired_entries_and_leases_leave_sqlite(path):
    with Tier(path, timeout=20, lease=0.1) as tier:
        store_expiring_entries(tier)
        wait_until(lambda: count_rows(path, "entries") + count_rows(path, "leases") == 0)


def test_sweep_deletes_invalid_entries_before_their_invalidation(path):
    """There are more entries than one step of the sweep examines."""
    with Tier(path, timeout=20) as tier:
        cache = SharedCache(tier, "values", 0)
        cache.set_many(dict.fromkeys(range(4500), "old"), tags=lambda key: [f"tag {key % 3}"])
        tier.invalidate_tag("tag 0")
        cache.set(0, "new", tags=["tag 0"])
        wait_until(lambda: count_rows(path, "invalidations") == 0)
        expected = {key: "old" for key in range(4500) if key % 3} | {0: "new"}
        assert cache.get_many(range(4500)) == expected
        assert count_rows(path, "entries") == len(expected)


def test_entries_from_before_clock_was_set_back_are_deleted(path):
    cache = open_cache(path, None)
    cache.set("permanent", 1), cache.set("expiring", 1, ttl=60)
    query_file(
        path, "UPDATE entries SET stored_at = stored_at + 1e6, expires_at = expires_at + 1e6"
    )
    assert cache.get_many(["permanent", "expiring"]) == {"permanent": 1}
    wait_until(lambda: count_rows(path, "entries") == 1)


@pytest.mark.parametrize(
    ("size", "count"), [pytest.param(200, 600, marks=pytest.mark.slow), (20_000, 60)]
)
def test_file_stays_under_max_bytes_and_keeps_newest_entries(path, monkeypatch, size, count):
    """All entries have the same cost here. Otherwise a load that was delayed would stay longer."""
    monkeypatch.setattr(eviction, "MIN_COST", TEST_TIMEOUT)
    cache = open_cache(path, 2**19)
    for key in range(count):
        if key % 2:
            cache.set(key, "x" * size, tags=[f"tag {key}"])
        else:
            cache.get_or_load_many([key, -key], lambda keys: dict.fromkeys(keys, "x" * size))
        assert get_directory_size(path.parent) <= 2**19
    assert [bool(cache.get(key)) for key in (1, count - 3, count - 1)] == [False, True, True]
    assert cache.stats().shared_errors == 0


@pytest.mark.slow
@pytest.mark.parametrize(("size", "tag_count"), [(1000, 30), (600, 1), (20_000, 0), (500, 300)])
@pytest.mark.parametrize("method", ["set", "get_or_load"])
def test_entry_count_is_stable_over_ten_turnovers(path, size, tag_count, method):
    """Meanwhile a hung load and an expensive entry keep the oldest rows in the file."""
    max_bytes, entry_counts, release = 2**20, [], threading.Event()
    add_tags("first use")  # A load in flight at the process's first use of a tag is not stored.
    with Tier(path, max_bytes=max_bytes, timeout=20) as tier:
        cache, keys = SharedCache(tier, "values", 0), itertools.count()
        hung_load = start_thread(cache.get_or_load, "hung", lambda _: release.wait())
        wait_until(lambda: cache.stats().misses)
        expensive = olecar_cache(0, cost=lambda _: 1e6, shared=tier, name="expensive")(os.urandom)
        first_result = expensive(8)

        def store_next_entry():
            key, value = next(keys), "x" * size
            tags = [f"{key} {number}" for number in range(tag_count)]
            getattr(cache, method)(key, value if method == "set" else lambda _: value, tags=tags)
            assert get_directory_size(path.parent) <= max_bytes
            return key

        while (capacity := store_next_entry()) + 1 < count_rows(path, "entries"):
            pass
        for _ in range(10):
            for _ in range(capacity):
                store_next_entry()
            entry_counts.append(count_rows(path, "entries"))
        assert expensive(8) == first_result
        release.set()
        assert hung_load.result() is cache.get("hung") is True
    assert min(entry_counts) >= 0.9 * entry_counts[0] - 1
    assert cache.stats().shared_errors == 0


@pytest.mark.slow
def test_large_values_after_small_ones_stay_within_max_bytes(path):
    max_bytes = 2**22
    cache = open_cache(path, max_bytes)
    for start in range(0, 8000, 1000):
        cache.get_or_load_many(range(start, start + 1000), dict.fromkeys)
    for key in range(20):
        cache.get_or_load(-1 - key, lambda _: os.urandom(max_bytes // 17))
        assert get_directory_size(path.parent) <= max_bytes
    assert cache.get(-20) is not None


def test_invalidations_alone_stay_within_max_bytes(path):
    with Tier(path, max_bytes=2**19, timeout=20) as tier:
        cache = SharedCache(tier, "values", 0)
        cache.set("kept", "value", tags=["kept"])
        for number in range(3000):
            tier.invalidate_tag(f"tag {number}")
        assert get_directory_size(path.parent) <= 2**19
        assert (cache.get("kept"), cache.stats().shared_errors) == ("value", 0)


def test_entry_that_is_read_is_not_evicted(path):
    cache = open_cache(path, "512 KiB")
    cache.set("hot", "x" * 4000)
    for key in range(200):
        cache.set(key, "x" * 4000)
        assert cache.get("hot")
    assert cache.get(0) is None


def test_added_entries_and_counters_are_evicted_last(path):
    cache = open_cache(path, "512 KiB")
    cache.add("lock", "x" * 4000, ttl=600), cache.set("counter", 1), cache.set("plain", "x")
    for key in range(600):
        cache.set(key, "x" * 1000)
    assert list(cache.get_many(["lock", "counter", "plain"])) == ["lock", "counter"]
    for key in range(1000, 2000):
        assert cache.add(key, "x" * 1000)
    assert get_directory_size(path.parent) <= 2**19


def test_expensive_entries_outlast_cheap_ones_until_cleared(path):
    tier = Tier(path, max_bytes=2**19 + 2**16, timeout=20)  # About 50 values.
    expensive = olecar_cache(0, cost=lambda _: 60, shared=tier, name="slow")(lambda _: "x" * 4000)
    cheap = SharedCache(tier, "cheap", 0)
    for key in range(90):
        expensive(key)
    capacity = count_rows(path, "entries WHERE name = 'slow'")
    for key in range(150):
        cheap.set(key, "x" * 4000)
    assert 90 > capacity >= count_rows(path, "entries WHERE name = 'slow'") >= capacity / 2
    expensive.cache_clear()
    for key in range(150, 300):
        cheap.set(key, "x" * 4000)
    assert count_rows(path, "entries WHERE name = 'cheap'") >= 0.7 * capacity


def test_read_counts_while_another_thread_is_recording_it(path, monkeypatch):
    is_blocked, may_continue = threading.Event(), threading.Event()
    cache, test_thread = open_cache(path, 2**19), threading.current_thread()
    for key in range(25):
        cache.set(key, bytes(4000))
    database = cache._region.get_session().backend._database

    def write_slowly(*arguments, write=database.write):
        if "record_access" in arguments and threading.current_thread() is not test_thread:
            is_blocked.set()
            may_continue.wait(TEST_TIMEOUT)
        return write(*arguments)

    monkeypatch.setattr(database, "write", write_slowly)
    assert cache.get(0)
    assert is_blocked.wait(TEST_TIMEOUT)
    for key in range(30, 55):
        cache.set(key, bytes(4000))
    may_continue.set()
    assert [key for key in (0, 1, 30, 54) if cache.get(key)] == [0, 30, 54]


@pytest.mark.parametrize("size", [50_000, 500_000], ids=["rows", "blobs"])
def test_clear_returns_disk_space(path, size):
    with Tier(path, timeout=20) as tier:
        cache, other = SharedCache(tier, "values", 0), SharedCache(tier, "other", 0)
        other.set("kept", "value")
        for key in range(5_000_000 // size):
            cache.set(key, bytes(size))
        cache.clear()
        assert other.get("kept") == "value"
    assert get_directory_size(path.parent) < 300_000


def test_lowering_max_bytes_shrinks_file(path):
    with Tier(path, timeout=20) as tier:
        SharedCache(tier, "values", 0).set_many(dict.fromkeys(range(200), bytes(20_000)))
    open_cache(path, 2**20).set("new", "value")
    assert get_directory_size(path.parent) <= 2**20


FILL_DISK = """
import os, sys
from olecache.shared import SharedCache, Tier
with Tier(sys.argv[1] + "/cache.db", timeout=20) as tier:
    cache = SharedCache(tier, "pages", 0)
    for number in range(200):
        cache.set(number, page := os.urandom(int(sys.argv[2])))
        assert cache.get(number) == page
    cache.delete(199), cache.clear(), cache.set("after", 1)
    print(cache.get("after"))
"""


@pytest.mark.slow
@pytest.mark.parametrize("size", ["100000", "3000000"])
def test_tier_keeps_working_on_full_disk(tmp_path, size):
    assert run_on_small_disk(FILL_DISK, tmp_path, size) == "1"
