"""Write tier entries of every kind, or print the names of those that cannot be read back.

    python tier_entries.py LOCATION write|read

Reading modifies the tier. The program uses public interfaces only, and requires 0.3.0 or later.
"""

import collections
import datetime
import decimal
import fractions
import json
import math
import pathlib
import pickle
import sys
import time
import uuid
import zoneinfo

import numpy
import stored_types

from olecache import keys, olecar_cache
from olecache.shared import SharedCache, Tier

SHORT_TTL, LONG_TTL = 0.05, 1e10
UTC_OFFSET = datetime.timezone(datetime.timedelta(hours=2))
TIME_ZONE = zoneinfo.ZoneInfo("Europe/Paris")

KEYS = {
    "None": None,
    "Ellipsis": ...,
    "bool": True,
    "int": -(2**70),
    "float": 0.1,
    "infinity": math.inf,
    "negative infinity": -math.inf,
    "complex": 1 + 2j,
    "Decimal": decimal.Decimal("1.10"),
    "Decimal with a large exponent": decimal.Decimal("1.5e20000"),
    "Fraction": fractions.Fraction(1, 3),
    "str": "t\xe9a\ud800",
    "bytes": b"\0\xff",
    "memoryview": memoryview(b"ab"),
    "tuple": (1, ("a", None)),
    "frozenset": frozenset({"a", "b", 3}),
    "range": range(1, 9, 2),
    "date": datetime.date(2020, 2, 29),
    "naive datetime": datetime.datetime(2020, 2, 29, 1, 2),
    "aware datetime": datetime.datetime(2020, 2, 29, 1, 2, tzinfo=TIME_ZONE),
    "time": datetime.time(1, 2, 3),
    "timedelta": datetime.timedelta(1, 2),
    "timezone": UTC_OFFSET,
    "ZoneInfo": TIME_ZONE,
    "UUID": uuid.UUID(int=7),
    "PurePosixPath": pathlib.PurePosixPath("a/B"),
    "PureWindowsPath": pathlib.PureWindowsPath("C:/a/B"),
    "Enum": stored_types.Color.RED,
    "Flag": stored_types.Permission.READ | stored_types.Permission.WRITE,
    "class": stored_types.Color,
    "frozen dataclass": stored_types.FrozenPoint(1),
    "numpy dtype": numpy.dtype([("a", "<i4"), ("b", "<f8")]),
    "overlapping numpy dtype": numpy.dtype({"a": ("<i4", 0), "b": ("<i2", 0)}),
    "numpy scalar": numpy.int32(77),
}

JSON_VALUES = [
    *(None, True, -1, 2**2000, 0.1, 1 + 2j, "t\xe9a", b"\0\xff", bytearray(b"ab")),
    *((1, 2), {1}, frozenset({2}), {"a": [1]}, {1: 2}, {"$": 1}, range(1, 9, 2)),
    *(KEYS[name] for name in ("date", "naive datetime", "aware datetime", "time", "timedelta")),
    *(UTC_OFFSET, TIME_ZONE, decimal.Decimal("1.10"), uuid.UUID(int=7)),
]


def make_calls():
    """Return, by cache name, the decorator's options, a function, and the arguments of a call."""
    search, select_rows = stored_types.search, stored_types.select_rows

    def accept_any(*_args, **_kwargs):
        pass

    def make_frozen_call(argument):
        return {"key": keys.frozen}, accept_any, (argument,), {"option": 1}

    search_call = search, ("tea", "connection"), {"limit": 5.0, "b": 1, "a": 2}
    return {
        "no arguments": ({}, accept_any, (), {}),
        "one int": ({}, accept_any, (1,), {}),
        "one float": ({}, accept_any, (1.5,), {}),
        "one tuple": ({}, accept_any, ((1, 2),), {}),
        "positional": ({}, accept_any, (1, "a"), {}),
        "keywords": ({}, accept_any, (1,), {"b": 2, "a": 3}),
        "typed": ({"typed": True}, accept_any, (1, 2.0), {"a": True}),
        "key function": ({"key": lambda text: text.lower()}, accept_any, ("TEA",), {}),
        "frozen list": make_frozen_call([1, [2]]),
        "frozen dict": make_frozen_call({"b": 1, "a": [2]}),
        "frozen OrderedDict": make_frozen_call(collections.OrderedDict(b=1, a=2)),
        "frozen set": make_frozen_call({1, 2}),
        "frozen bytearray": make_frozen_call(bytearray(b"ab")),
        "frozen array": make_frozen_call(numpy.arange(4, dtype="<i4").reshape(2, 2)),
        "frozen dataclass": make_frozen_call(stored_types.MutablePoint(1, [2])),
        "by_signature": ({"key": keys.by_signature(search)}, *search_call),
        "ignore": ({"ignore": ["connection"]}, *search_call),
        "ignore and typed": ({"ignore": ["connection"], "typed": True}, *search_call),
        "ignore and frozen": ({"ignore": ["connection"], "key": keys.frozen}, *search_call),
        "ignore an injected argument": (
            {"ignore": ["connection"]},
            stored_types.inject_connection(select_rows),
            ("orders",),
            {},
        ),
    }


def check_keys(tier, is_writer):
    """Yield the name and the outcome of each check, like every `check_` function here."""
    cache = SharedCache(tier, "keys")
    for name, key in KEYS.items():
        if is_writer:
            cache.set(key, name)
        yield f"key: {name}", cache.get(key) == name


def check_call_keys(tier, is_writer):
    """The functions return None, so a call that returns its cache's name was a hit."""
    for name, (options, function, args, kwargs) in make_calls().items():
        cached = olecar_cache(shared=tier, name=name, **options)(function)
        if is_writer:
            cached(*args, **kwargs)
            cached.cache_set(name, *args, **kwargs)
        yield f"call: {name}", cached(*args, **kwargs) == name
    cached = olecar_cache(shared=tier)(stored_types.select_rows)
    if is_writer:
        cached.cache_set("stored", 1, 2)
    yield "call: default name", cached(1, 2) == "stored"


def check_value(tier, is_writer, name, value):
    cache = SharedCache(tier, "values")
    if is_writer:
        cache.set(name, value)
    yield f"value: {name}", repr(cache.get(name)) == repr(value)


def check_counters(tier, is_writer):
    cache = SharedCache(tier, "counters")
    if is_writer:
        cache.add("counter", 10)
        cache.incr("counter", 30)
        cache.incr("counter")
    yield "counter", cache.get("counter") == 41
    if not is_writer:
        yield "counter: incr", cache.get("counter") is not None and cache.incr("counter") == 42


def check_ttls(tier, is_writer):
    cache = SharedCache(tier, "ttls")
    if is_writer:
        cache.set("unexpired", 1, ttl=LONG_TTL)
        cache.set("touched", 2, ttl=60)
        cache.touch("touched", ttl=LONG_TTL)
        cache.set("expired", 3, ttl=SHORT_TTL)
        time.sleep(2 * SHORT_TTL)
    found = cache.get_many(["unexpired", "touched", "expired"])
    yield "ttl", found == {"unexpired": 1, "touched": 2}


def check_invalidations(tier, is_writer):
    cache, cleared = SharedCache(tier, "tags"), SharedCache(tier, "cleared")
    tags = {"untagged": [], "red": ["red"], "both": ["blue", "red"], "blue": ["blue"]}
    all_keys = [*tags, "invalidated", "deleted"]
    if is_writer:
        cache.set_many(dict.fromkeys(all_keys, 1), tags=lambda key: tags.get(key, [key]))
        tier.invalidate_tag("invalidated")
        cache.delete("deleted")
        cleared.set("before", 1)
        cleared.clear()
        cleared.set("after", 2)
        return
    yield "tags", list(cache.get_many(all_keys)) == list(tags)
    tier.invalidate_tag("red")
    yield "tags: invalidate_tag", list(cache.get_many(all_keys)) == ["untagged", "blue"]
    yield "clear", cleared.get_many(["before", "after"]) == {"after": 2}


def run_checks(location, is_writer):
    def open_tier(**options):
        return Tier(location, timeout=20, **options)

    with open_tier(secret="a secret") as tier:
        for check in check_keys, check_call_keys, check_counters, check_ttls, check_invalidations:
            yield from check(tier, is_writer)
        yield from check_value(tier, is_writer, "signed pickle", stored_types.MutablePoint(1, [2]))
    with open_tier(namespace="serializer", serializer=json) as tier:
        yield from check_value(tier, is_writer, "str from a serializer", {"a": ["t\xe9a"]})
    with open_tier(namespace="serializer", serializer=pickle, secret=b"a secret") as tier:
        yield from check_value(tier, is_writer, "bytes from a serializer", {"a": (1,)})
    # Unsigned values are JSON on Redis and pickles in a private file, which Windows does not have.
    if sys.platform != "win32" or "://" in location:
        with open_tier(namespace="unsigned") as tier:
            yield from check_value(tier, is_writer, "unsigned", JSON_VALUES)


if __name__ == "__main__":
    for check_name, has_passed in run_checks(sys.argv[1], sys.argv[2] == "write"):
        if not has_passed:
            print(check_name)
