"""`add`, `incr` and `touch`."""

import threading
import time

import pytest

from olecache.shared import AsyncSharedCache, SharedCache, Tier
from tests.helpers import TEST_TIMEOUT, start_thread
from tests.shared.servers import wait_until


def test_add_incr_and_touch_use_tier_state(create_tier):
    cache = SharedCache(create_tier(), "values")
    with pytest.raises(KeyError):
        cache.incr("n")
    assert (cache.touch("n"), cache.add("n", 1, tags=["t"]), cache.add("n", 2)) == (
        False,
        True,
        False,
    )
    assert (cache.get("n"), cache.incr("n", 5), cache.get("n"), cache.touch("n")) == (1, 6, 6, True)
    create_tier().invalidate_tag("t")
    assert cache.add("n", "text")
    with pytest.raises(TypeError, match="value of 'n' must be an integer"):
        cache.incr("n")
    assert (cache.touch("n", ttl=0), cache.get("n")) == (True, None)


async def test_async_add_incr_and_touch(create_tier):
    cache = AsyncSharedCache(create_tier(), "values")
    assert [await cache.add("n", 1), await cache.incr("n"), await cache.touch("n")] == [
        True,
        2,
        True,
    ]


def test_incr_keeps_ttl_and_touch_replaces_it(create_tier):
    cache = SharedCache(create_tier(), "values", 0)
    cache.set("touched", 0, ttl=3600)
    cache.set("n", 0, ttl=0.2)
    assert cache.touch("touched", ttl=0.1)
    deadline = time.monotonic() + TEST_TIMEOUT
    with pytest.raises(KeyError):
        while time.monotonic() < deadline:
            cache.incr("n")
    assert cache.get("touched") is None


def test_add_does_not_wait_for_load(create_tier):
    cache, release = SharedCache(create_tier(), "values"), threading.Event()
    load = start_thread(cache.get_or_load, "a", lambda _: release.wait())
    wait_until(lambda: cache.stats().misses)
    assert cache.add("a", "added")
    release.set()
    assert (load.result(TEST_TIMEOUT), cache.get("a")) == (True, "added")


def test_no_increment_is_lost(create_tier):
    caches = [SharedCache(create_tier(), "values") for _ in range(4)]
    caches[0].set("n", 0)
    runs = [
        start_thread(lambda cache=cache: [cache.incr("n") for _ in range(25)]) for cache in caches
    ]
    assert sorted(n for run in runs for n in run.result(TEST_TIMEOUT)) == list(range(1, 101))


def test_olecache_disable_opens_no_file(monkeypatch, tmp_path):
    monkeypatch.setenv("OLECACHE_DISABLE", "shared")
    one, other = (SharedCache(Tier(tmp_path / "db"), "values", 0) for _ in range(2))
    assert (one.add("n", 1), other.incr("n"), one.get("n")) == (True, 2, 2)
    assert list(tmp_path.iterdir()) == []
