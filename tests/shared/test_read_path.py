"""A hit in the tier is one backend read, and does not enter the lease protocol."""

import sys
from unittest import mock

import pytest

from olecache import olecar_cache
from olecache.shared import SharedCache, Tier, _reads


def list_python_calls(function):
    """Return the file and name of each Python function that `function` calls."""
    calls = []

    def record_call(frame, event, _argument):
        if event == "call":
            calls.append(f"{frame.f_code.co_filename}:{frame.f_code.co_name}")

    previous = sys.getprofile()
    sys.setprofile(record_call)
    try:
        function()
    finally:
        sys.setprofile(previous)
    return [call for call in calls if "olecache" in call and "_engine" not in call]


@pytest.mark.parametrize("interface", ["function", "get", "get_or_load"])
def test_sqlite_hit_makes_few_calls_and_one_statement(tmp_path, monkeypatch, interface):
    # On a slow machine, every read would otherwise check the file's identity.
    monkeypatch.setattr("olecache.shared._sqlite.database._IDENTITY_CHECK_INTERVAL", 3600)
    with Tier(tmp_path / "cache.db") as tier:
        function = olecar_cache(0, shared=tier, name="function")(str)
        cache = SharedCache(tier, "values", 0)
        read = {
            "function": lambda: function(1),
            "get": lambda: cache.get(1),
            "get_or_load": lambda: cache.get_or_load(1, str),
        }[interface]
        assert function(1) == cache.get_or_load(1, str) == read() == "1"
        calls = min((list_python_calls(read) for _ in range(20)), key=len)
        assert len(calls) <= 28
        assert not [call for call in calls if "single_flight" in call or "leases" in call]
        assert sum(call.endswith("database.py:query") for call in calls) == 1


def test_cached_error_does_not_hide_shared_value(create_tier):
    def raise_error(_key):
        raise OSError("upstream is down")

    cache, other = (SharedCache(create_tier(), "values", error_ttl=3600) for _ in range(2))
    for key in "ab":
        with pytest.raises(OSError, match="upstream"):
            cache.get_or_load(key, raise_error)
        assert other.get_or_load(key, str.upper) == key.upper()
    assert cache.get_or_load("a", raise_error) == "A"
    assert cache.get_or_load_many(["b"], raise_error) == {"b": "B"}


def test_run_of_misses_on_redis_skips_reads_but_hits_request_no_lease(start_server, monkeypatch):
    # The table is process-wide, and other tests request the same entry ids.
    monkeypatch.setattr(_reads, "_requested_ids", bytearray(len(_reads._requested_ids)))
    with Tier(start_server().url, timeout=20) as tier:
        function, backend = olecar_cache(0, shared=tier, name="f")(str), tier._get_session().backend
        with mock.patch.object(backend, "get", wraps=backend.get) as get:
            expected = list(map(function, range(50)))
        assert get.call_count < 10
        with mock.patch.object(backend, "acquire_leases") as acquire_leases:
            assert list(map(function, range(50))) == expected
        assert acquire_leases.call_count == 0
