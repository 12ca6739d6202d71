import random
import threading
import weakref
from datetime import timedelta

import pytest

from olecache import OLeCaRCache, olecar_cache
from tests.helpers import Value


@pytest.mark.parametrize("ttl", [10, timedelta(seconds=10)])
def test_ttl_starts_at_last_write(ttl, clock, policy):
    cache = OLeCaRCache(4, ttl=ttl, timer=clock, policy=policy)
    cache.update(read=1, rewritten=1)
    clock.now = 9.9
    cache["rewritten"] = cache["read"]
    clock.now = 10
    assert cache == {"rewritten": 1}


@pytest.mark.parametrize(
    "observe",
    [
        lambda cache: cache.get("a"),
        lambda cache: cache.peek("a"),
        lambda cache: cache.pop("a", None),
        lambda cache: cache.setdefault("a", None),
        lambda cache: cache.get_or_load("a", lambda _: None),
        lambda cache: "a" in cache,
        lambda cache: list(cache.values()),
        lambda cache: cache.currsize,
        len,
        list,
    ],
)
def test_expired_value_is_never_visible(observe, clock):
    cache = OLeCaRCache(4, timer=clock)
    cache.set("a", 1, ttl=1)
    assert observe(cache)
    cache.set("a", 1, ttl=1)
    clock.now = 1
    assert not observe(cache)
    assert cache.stats().expirations == 1


def test_set_accepts_ttl_per_entry(clock):
    cache = OLeCaRCache(1000, ttl=5, timer=clock)
    ttls = dict(enumerate(random.Random(0).choices(range(50), k=500)))
    cache.set("for ever", 0, ttl=None)
    for key, ttl in ttls.items():
        cache.set(key, ttl, ttl=ttl + 1)
    for key in range(0, 500, 7):
        del cache[key], ttls[key]
    for clock.now in range(1, 51):
        assert cache.expire() == [item for item in ttls.items() if item[1] + 1 == clock.now]
    assert cache == {"for ever": 0}


def test_expired_entries_are_removed_before_eviction(clock, policy):
    reasons = []
    cache = OLeCaRCache(
        20, timer=clock, policy=policy, on_evict=lambda _, __, reason: reasons.append(reason)
    )
    cache.update(dict.fromkeys(range(10)))
    for key in range(10, 20):
        cache.set(key, Value(), ttl=1)
    alive = weakref.WeakSet(filter(None, cache.values()))
    clock.now = 1
    cache.update(dict.fromkeys(range(20, 30)))
    assert reasons == ["expired"] * 10
    assert not alive


def test_ttl_starts_when_call_returns(clock):
    threads = threading.active_count()

    @olecar_cache(ttl=10, timer=clock)
    def load_slowly():
        clock.now += 100
        return clock.now

    assert load_slowly() == 100
    clock.now = 109
    assert load_slowly() == 100
    clock.now = 110
    assert not load_slowly.cache_contains()
    assert load_slowly() == 210
    assert threading.active_count() <= threads


def test_timer_is_not_called_without_expiry():
    cache = OLeCaRCache(1, timer=lambda: 1 / 0)
    cache.update(a=1, b=2)
    assert cache["b"] == 2


@pytest.mark.parametrize(("time", "error"), [("noon", TypeError), (float("nan"), ValueError)])
def test_invalid_timer_result_is_rejected(time, error, clock):
    cache = OLeCaRCache(2, ttl=1, timer=clock)
    cache["a"] = 1
    clock.now = time
    with pytest.raises(error, match="timer"):
        cache["a"] = 2
    clock.now = -5
    assert cache["a"] == 1
