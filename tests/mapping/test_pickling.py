import copy
import functools
import pickle
import time
from datetime import datetime, timezone

import pytest

import olecache
from olecache import AsyncOLeCaRCache, OLeCaRCache, policies
from olecache._engine.protocols import export_entry_columns
from tests.helpers import FIXTURES, Clock, run_python, wait_until

COLUMNS = OLeCaRCache(1).__getstate__()["columns"]


class SubclassWithAttributes(OLeCaRCache):
    __slots__ = ("slot",)

    def __init__(self, label):
        super().__init__(4)
        self.label = self.slot = label


def copy_with_pickle(cache):
    return pickle.loads(pickle.dumps(cache))


parametrize_copy_functions = pytest.mark.parametrize(
    "duplicate", [copy.copy, copy.deepcopy, copy_with_pickle]
)


@parametrize_copy_functions
@pytest.mark.parametrize("cls", [OLeCaRCache, AsyncOLeCaRCache])
def test_copy_has_same_settings_and_items_and_is_independent(duplicate, cls, policy):
    original = cls[str, str](10, len, policy=policy, seed=3)
    original.update(a="1", b="22", c="333")
    original.get("a")
    clone = duplicate(original)
    assert (type(clone), clone._settings) == (cls, original._settings)
    assert list(clone.items()) == list(original.items())
    clone["d"] = "1234567890"
    assert (original, clone.currsize) == ({"a": "1", "b": "22", "c": "333"}, 10)


@parametrize_copy_functions
def test_copy_preserves_recency(duplicate):
    cache = OLeCaRCache(3, policy="lru")
    cache.update(a=1, b=2, c=3)
    cache.get("a")
    clone = duplicate(cache)
    assert [clone.popitem()[0] for _ in range(3)] == ["b", "c", "a"]


@parametrize_copy_functions
def test_copy_preserves_remaining_ttl(duplicate):
    cache = OLeCaRCache(4, ttl=10, timer=Clock())
    cache.set("gone", 1, ttl=1)
    cache.set("for ever", 1, ttl=None)
    cache["usual"] = 1
    cache._settings.timer.now = 4
    clone = duplicate(cache)
    clone._settings.timer.now = 9.9
    assert list(clone) == ["for ever", "usual"]
    clone._settings.timer.now = 10
    assert list(clone) == ["for ever"]


def test_ttl_elapses_while_pickled(monkeypatch):
    cache = OLeCaRCache(4)
    cache.set("short", 1, ttl=1000)
    cache.set("long", 1, ttl=9000)
    data, later = pickle.dumps(cache), time.time() + 2000
    monkeypatch.setattr(time, "time", lambda: later)
    assert list(pickle.loads(data)) == ["long"]


@parametrize_copy_functions
def test_copy_preserves_subclass_attributes(duplicate):
    clone = duplicate(SubclassWithAttributes("name"))
    assert (type(clone), clone.label, clone.slot, clone.maxsize) == (
        SubclassWithAttributes,
        "name",
        "name",
        4,
    )


@pytest.mark.parametrize("protocol", range(pickle.HIGHEST_PROTOCOL + 1))
def test_pickle_supports_self_reference(protocol):
    cache = OLeCaRCache(2, policy=policies.OLeCaR(horizon=9, history=5))
    cache["self"] = cache
    clone = pickle.loads(pickle.dumps(cache, protocol))
    assert clone["self"] is clone
    assert clone._settings.policy == policies.OLeCaR(9, 5)
    assert "{'self': ...}" in repr(clone)


@pytest.mark.slow
def test_pickle_loads_on_other_engine_with_other_hash_seed(tmp_path):
    cache = OLeCaRCache(100_000)
    cache.update((f"key {number}", number) for number in range(100_000))
    (tmp_path / "cache").write_bytes(pickle.dumps(cache))
    script = """
        import pathlib, pickle, sys
        cache = pickle.loads(pathlib.Path(sys.argv[1]).read_bytes())
        print(sum(cache[f"key {number}"] == number for number in range(100_000)))
    """
    other = str(int(olecache.ENGINE == "native"))
    output = run_python(
        script, tmp_path / "cache", PYTHONHASHSEED="123", OLECACHE_PURE_PYTHON=other
    )
    assert output == "100000"


def test_format_1_opens():
    """A release wrote this fixture. Never regenerate it."""
    simple, sized, timed = pickle.loads((FIXTURES / "caches-format-1.pickle").read_bytes())
    assert list(simple.items()) == [("a", 1), ((2, "b"), None), (3.5, [3])]
    assert (simple.maxsize, simple.popitem()[0]) == (3, (2, "b"))
    assert (type(sized), sized, sized.currsize) == (AsyncOLeCaRCache, {"x": "12", "y": "345"}, 5)
    assert sized._settings.policy == policies.OLeCaR(horizon=1000, history=7)
    assert (timed, timed.ttl, timed._settings.seed) == ({"kept": 1, "always": 2}, 1e11, 5)


def test_format_4_opens_with_policy_state():
    """A release wrote this fixture. Never regenerate it."""
    trained, budgeted = pickle.loads((FIXTURES / "cache-format-4.pickle").read_bytes())
    assert (len(trained), trained.maxsize, trained[59]) == (50, 50, "59")
    assert trained.stats().weights["lfu"] != OLeCaRCache(50).stats().weights["lfu"]
    state = trained.__getstate__()
    assert state["learned"]["stake"] > 10
    assert max(state["uses"]) > 10
    assert (budgeted, budgeted.maxsize) == ({"a": [1, 2]}, 10**6)
    assert budgeted._settings.error_ttl == 5


def test_format_3_starts_without_miss_credit():
    state = OLeCaRCache(50).__getstate__()
    del state["learned"], state["uses"]
    cache = OLeCaRCache(1)
    cache.__setstate__(state | {"format": 3})
    assert cache.__getstate__()["learned"]["stake"] == 0


def test_setstate_with_failing_timer_changes_nothing():
    state = OLeCaRCache(2, ttl=1000).__getstate__()
    state["settings"]["timer"] = len
    state.update(format=1, items=[("b", 2, 1000, 1, 1)], recency=[0])
    cache = OLeCaRCache(2)
    cache["a"] = 1
    with pytest.raises(ValueError, match="damaged"):
        cache.__setstate__(state)
    assert cache == {"a": 1}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": 6}, "format 6.*upgrade"),
        ({"format": None}, "no format number"),
        ({"format": 2, "items": [("a", 1)]}, "damaged"),
        ({"format": 1, "items": [("a", 1, None, -1, 1)]}, "damaged.*cost"),
        ({"format": 1, "items": [("a", 1, None, 1, 99)]}, "too large"),
        ({"format": 2, "items": [("a", 1, None, 1, 1)]}, "damaged"),
        (
            {"format": 2, "items": [("a", 1, None, 1, 1, 7, None, None, None, None)]},
            "damaged.*InsertReason",
        ),
        (
            {"format": 2, "items": [("a", 1, None, 1, 1, 0, None, None, None, "tag")]},
            "damaged.*tags",
        ),
        ({"columns": {}}, "damaged"),
        ({"columns": dict.fromkeys(COLUMNS, (None, None)) | {"keys": ["a"]}}, "damaged.*length"),
        ({"recency": [5]}, "damaged.*recency"),
        ({"settings": {}}, "damaged"),
        ({"saved_at": None}, "damaged"),
        ({"attributes": {"__class__": 1}}, "damaged"),
    ],
)
def test_setstate_rejects_invalid_state(change, message):
    cache = OLeCaRCache(2)
    cache["a"] = 1
    with pytest.raises(ValueError, match=message):
        cache.__setstate__({**cache.__getstate__(), **change})
    assert cache == {"a": 1}


@parametrize_copy_functions
def test_copy_preserves_idle_refresh_tags_and_name(duplicate):
    cache = OLeCaRCache(4, ttl=30, idle=10, refresh=8, jitter=0, timer=Clock(), name="kept")
    cache.set("a", 1, tags=["pickled"])
    cache["b"] = 2
    cache.timer.now = 6
    clone = duplicate(cache)
    assert (clone._settings.lifetimes, clone._settings.name) == (cache._settings.lifetimes, "kept")
    assert (clone.time_left("b"), clone["b"], clone.time_left("b")) == (4, 2, 10)
    olecache.invalidate_tag("pickled")
    assert clone == cache == {"b": 2}
    clone.timer.now = 8
    assert clone.get_or_load("b", str.upper) == 2
    wait_until(lambda: clone["b"] == "B")


@parametrize_copy_functions
def test_copy_preserves_insert_reasons(duplicate):
    cache = OLeCaRCache(4)
    cache["written"] = 1
    cache.get_or_load("loaded", len)
    if "asked" not in cache:
        cache["asked"] = 1
    assert export_entry_columns(duplicate(cache)._store).insert_reasons == [2, 0, 1]


def test_format_2_opens():
    """A release wrote this fixture. Never regenerate it."""
    cache = pickle.loads((FIXTURES / "cache-format-2.pickle").read_bytes())
    assert (cache, cache.ttl, cache._settings.name) == ({"a": "1", "b": "22"}, 1e12, "saved")
    assert cache._settings.lifetimes.given == {
        "ttl": 1e12,
        "idle": 1e11,
        "jitter": 5,
        "refresh": 1e10,
    }
    assert 9e10 < cache.time_left("a") <= 1e11 + 5
    olecache.invalidate_tag("format 2")
    assert (cache, cache.currsize) == ({"b": "22"}, 2)


def read_wall_clock():
    return time.time()


def read_monotonic_clock():
    return time.monotonic()


@pytest.mark.parametrize(
    ("timer", "rate"),
    [
        (datetime.now, 1),
        (functools.partial(datetime.now, timezone.utc), 1),
        (read_wall_clock, 1),
        (read_monotonic_clock, 1),
        (time.time_ns, 1e9),
    ],
)
def test_ttl_elapses_while_pickled_for_every_real_timer(timer, rate):
    cache = OLeCaRCache(9, timer=timer)
    cache.set("short", 1, ttl=50 * rate)
    cache.set("long", 2, ttl=500 * rate)
    state = cache.__getstate__()
    state["saved_at"] -= 100
    cache.__setstate__(state)
    assert list(cache) == ["long"]
    assert cache.time_left("long") == pytest.approx(400 * rate, rel=0.1)


def test_format_3_opens():
    """A release wrote this fixture. Never regenerate it."""
    simple, mixed = pickle.loads((FIXTURES / "cache-format-3.pickle").read_bytes())
    assert (list(simple.items()), simple.popitem()[0]) == ([("a", 1), ("b", 2), ("c", 3)], "b")
    assert (mixed, mixed.currsize, mixed.time_left("b")) == ({"a": "1", "b": "22"}, 3, None)
    assert 9e10 < mixed.time_left("a") <= 1e11
    olecache.invalidate_tag("format 3")
    assert mixed == {"b": "22"}


def test_expiry_while_pickled_preserves_order():
    cache = OLeCaRCache(20, timer=time.time)
    for key in range(10):
        cache.set(key, key, ttl=50 if key < 7 else 500)
    cache.get(7)
    state = cache.__getstate__()
    state["saved_at"] -= 100
    cache.__setstate__(state)
    cache["new"] = 1
    assert list(cache) == [7, 8, 9, "new"]
    state["saved_at"] -= 1000
    cache.__setstate__(state)
    assert cache == {}
