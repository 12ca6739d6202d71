"""TTL functions, `idle`, `jitter`, `time_left` and the `ttl` property."""

import math
import time
from datetime import datetime, timedelta

import freezegun
import pytest
import time_machine

from olecache import OLeCaRCache, olecar_cache, olecar_method
from olecache._engine.protocols import MAX_EXPIRED_PER_OPERATION, export_entry_columns
from tests.helpers import Clock, wait_until


def test_ttl_function_sets_ttl_per_value(clock, policy):
    cache = OLeCaRCache(9, ttl=lambda value: value, timer=clock, policy=policy)
    cache.update(a=5, b=timedelta(minutes=1), c=None, d=0, e=-1)
    assert {key: cache.time_left(key) for key in cache} == {"a": 5, "b": 60, "c": None}
    cache["a"] = 0  # not stored, but the old value is outdated
    assert "a" not in cache


@pytest.mark.parametrize("decorator", [olecar_cache, olecar_method])
def test_zero_ttl_skips_result_without_evicting(decorator):
    class Shop:
        @decorator(1, ttl=lambda value: 0 if value is None else 60)
        def find_value(self, value):
            return value

    shop = Shop()
    assert [shop.find_value(value) for value in (1, None, None, 1)] == [1, None, None, 1]
    assert shop.find_value.cache_info() == (1, 3, 1, 1)


def test_idle_restarts_on_hit_up_to_ttl(clock, policy):
    cache = OLeCaRCache(9, ttl=25, idle=10, timer=clock, policy=policy)
    cache.update(used=1, peeked=1)
    for clock.now in (9, 18):
        assert cache["used"] == 1
        cache.peek("peeked")
    assert (list(cache), cache.time_left("used")) == (["used"], 7)
    clock.now = 25
    assert cache.get("used") is None


def test_hit_extends_idle_with_default_timer():
    function = olecar_cache(idle=1000)(abs)
    function(1)
    store = function._controls.cached_function.store
    first = export_entry_columns(store).deadlines[0]
    wait_until(lambda: function(1) and export_entry_columns(store).deadlines[0] > first)
    assert function.cache_info().misses == 1


@pytest.mark.parametrize("option", ["ttl", "idle"])
def test_jitter_only_lengthens_expiry(clock, option):
    cache = OLeCaRCache(None, jitter=timedelta(seconds=10), timer=clock, **{option: 60})
    cache.update(dict.fromkeys(range(1000)))
    assert {int(cache.time_left(key)) for key in cache} == set(range(60, 70))


@pytest.mark.parametrize("constructor", [OLeCaRCache, olecar_cache, olecar_method])
@pytest.mark.parametrize("name", ["ttl", "idle", "jitter", "refresh"])
@pytest.mark.parametrize("invalid", [-1, math.nan, timedelta(-1), "1"])
def test_invalid_duration_error_names_option(constructor, name, invalid):
    with pytest.raises(TypeError if invalid == "1" else ValueError, match=f"^{name} must"):
        constructor(2, **{name: invalid})


def test_refresh_must_be_shorter_than_fixed_ttl():
    with pytest.raises(ValueError, match=r"refresh .* shorter than ttl"):
        olecar_cache(ttl=60, refresh=timedelta(minutes=1))
    cache = OLeCaRCache(2, ttl=60, refresh=30)
    with pytest.raises(ValueError, match="refresh"):
        cache.ttl = 30
    assert cache.ttl == 60


@pytest.mark.parametrize(
    ("invalid", "error"), [("soon", TypeError), (math.nan, ValueError), (KeyError(), KeyError)]
)
def test_failing_ttl_function_keeps_old_value(invalid, error):
    def ttl(value):
        if isinstance(value, Exception):
            raise value
        return value

    cache = OLeCaRCache(2, ttl=ttl)
    cache["a"] = 1000
    for store in (
        lambda: cache.set("a", invalid),
        lambda: cache.get_or_load("b", lambda _: invalid),
    ):
        with pytest.raises(error, match="ttl function"):
            store()
    assert cache == {"a": 1000}


def test_assigned_ttl_applies_to_later_writes(clock):
    cache = OLeCaRCache(9, len, timer=clock)
    cache["a"] = "1"
    cache.ttl = 5
    cache["b"] = "1"
    assert (cache.time_left("a"), cache.time_left("b")) == (None, 5)
    assert (cache.ttl, cache.timer, cache.getsizeof, cache.copy().ttl) == (5, clock, len, 5)
    with pytest.raises(KeyError):
        cache.time_left("c")


def test_subclass_may_reuse_setting_names():
    class Early(OLeCaRCache):
        def __init__(self):
            self.ttl, self.timer, self.getsizeof = 7, "mine", "mine"
            super().__init__(2)

    class Late(OLeCaRCache):
        def __init__(self):
            super().__init__(2)
            self.ttl, self.timer, self.getsizeof = {"a": 1}, "mine", "mine"

    for cache, ttl in (Early(), 7), (Late().copy(), {"a": 1}):
        cache["a"] = 1
        assert (cache.ttl, cache.timer, cache.getsizeof) == (ttl, "mine", "mine")
        assert cache.time_left("a") is None


@pytest.mark.parametrize("view", [iter, reversed, OLeCaRCache.items, OLeCaRCache.values])
def test_iteration_skips_newly_expired_entries(clock, view):
    cache = OLeCaRCache(9, ttl=5, timer=clock)
    cache.update(a=1, b=2, c=3)
    yielded_count = 0
    for _ in view(cache):
        yielded_count, clock.now = yielded_count + 1, 5
    assert yielded_count == 1


def test_expiry_per_operation_is_bounded(clock):
    reasons = []
    count = 5 * MAX_EXPIRED_PER_OPERATION
    cache = OLeCaRCache(
        count + 1, timer=clock, on_evict=lambda *eviction: reasons.append(eviction[2])
    )
    cache["live"] = 1
    cache.ttl = 1
    cache.update(dict.fromkeys(range(count)))
    clock.now = 1
    assert cache.get(count - 1, "gone") == "gone"
    assert 1000 < len(reasons) <= MAX_EXPIRED_PER_OPERATION + 1
    cache["new"] = 1
    assert (len(cache), set(reasons), len(reasons)) == (2, {"expired"}, count)


def test_cachetools_argument_types_are_accepted():
    clock = Clock(datetime(2030, 1, 1))
    cache = OLeCaRCache(1e9, ttl=timedelta(hours=1), timer=clock)
    cache["a"] = 1
    clock.now += timedelta(minutes=59)
    assert (cache.time_left("a"), cache.maxsize) == (60, 10**9)
    assert OLeCaRCache(math.inf).maxsize is olecar_cache(math.inf)(abs).cache_info().maxsize is None


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # freezegun inspects every module
@pytest.mark.parametrize(
    "freeze", [freezegun.freeze_time, lambda when: time_machine.travel(when, tick=False)]
)
def test_timer_lambda_follows_frozen_clock(freeze):
    cache = OLeCaRCache(2, ttl=60, timer=lambda: time.time())  # noqa: PLW0108
    with freeze(datetime(2030, 1, 1)):
        cache["a"] = 1
    for second, is_cached in (59, True), (61, False):
        with freeze(datetime(2030, 1, 1) + timedelta(seconds=second)):
            assert ("a" in cache) == is_cached


def test_dict_union_and_reversed():
    cache = same = OLeCaRCache(9)
    cache |= [("a", 1)]
    cache |= {"b": 2}
    merged = cache | {"a": 0, "c": 3}
    assert cache is same
    assert (type(merged), merged, cache) == (
        OLeCaRCache,
        {"a": 0, "b": 2, "c": 3},
        {"a": 1, "b": 2},
    )
    assert {"a": 0, "z": 0} | cache == {"a": 1, "z": 0, "b": 2}
    views = cache, cache.keys(), cache.values(), cache.items()
    assert [next(reversed(view)) for view in views] == ["b", "b", 2, ("b", 2)]
    assert cache.stats().hits == 0
    with pytest.raises(TypeError):
        cache | [("a", 1)]


def test_timedelta_works_while_datetime_is_patched(monkeypatch):
    noon, minute = datetime(2030, 1, 1, 12), timedelta(minutes=1)
    for name in "datetime", "timedelta":
        monkeypatch.setattr(f"datetime.{name}", lambda: None)
    cache = OLeCaRCache(1, ttl=minute, timer=lambda: noon)
    cache["a"] = 1
    assert cache.time_left("a") == 60
