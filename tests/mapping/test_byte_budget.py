"""A `maxsize` such as "50 MB", and the other bounds on a cache's memory."""

import copy
import dataclasses
import gc
import io
import json
import pickle
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pydantic
import pytest

from olecache import OLeCaRCache, olecar_cache
from olecache._engine.protocols import MAX_ZERO_SIZE_ENTRIES
from tests.helpers import Value, native_only


@dataclasses.dataclass
class Row:
    name: str
    scores: list


class Model(pydantic.BaseModel):
    name: str
    scores: list[float]


def make_fields(number):
    return {"name": f"user {number}", "scores": [number / divisor for divisor in range(1, 20)]}


VALUES = {
    "None": lambda number: None,
    "str": lambda number: f"{number} " * 200,
    "StringIO": lambda number: io.StringIO(f"{number} " * 2000),
    "JSON": lambda number: json.loads(json.dumps([make_fields(number)] * 5)),
    "dataclass": lambda number: Row(**make_fields(number)),
    "pydantic": lambda number: Model(**make_fields(number)),
    "array": lambda number: np.full(2000, number),
    "array of objects": lambda number: np.array([f"{number} {n}" for n in range(200)], object),
    "view": lambda number: np.full(2000, number)[:10],
    "frame": lambda number: pd.DataFrame({"a": np.full(5000, number), "b": 0.5}),
}


@pytest.mark.slow
@pytest.mark.memory
@pytest.mark.parametrize("make_value", VALUES.values(), ids=VALUES)
def test_retained_memory_is_close_to_byte_budget(make_value):
    """The budget is small so that the test is quick. The ratio does not depend on it."""
    make_value(0), gc.collect()
    tracemalloc.start()
    try:
        cache, number = OLeCaRCache("4 MB"), 1000
        while cache.stats().evictions < 4 * len(cache) + 1:
            for _ in range(50):
                cache.get_or_load(number := number + 1, make_value)
        gc.collect()
        retained_bytes = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert 0.6 < retained_bytes / cache.maxsize < 1.25


def measure_size(value, **options):
    cache = OLeCaRCache("100 MB", **options)
    cache[0] = value
    return cache.currsize


def test_maxsize_string_requires_byte_unit():
    assert olecar_cache("2 KiB")(abs).cache_info().maxsize == 2048
    with pytest.raises((TypeError, ValueError), match="100"):
        OLeCaRCache("100")


def test_resize_accepts_string_only_with_byte_budget():
    (cache := OLeCaRCache("1 MB")).update(dict.fromkeys(range(100), "x" * 5000))
    cache.resize("100 kB")
    assert 90_000 < cache.currsize <= cache.maxsize == 100_000
    with pytest.raises(TypeError, match="byte budget"):
        OLeCaRCache(10).resize("1 MB")


@pytest.mark.parametrize("duplicate", [copy.copy, lambda cache: pickle.loads(pickle.dumps(cache))])
def test_copy_keeps_byte_budget(duplicate):
    cache = duplicate(OLeCaRCache("1 MB"))
    cache[1] = bytes(5000)
    assert cache.currsize > 5000


def test_size_counts_shared_objects_once_and_skips_globals():
    text, overhead = "x" * 100_000, measure_size(None)
    (other := OLeCaRCache(1))[0] = text
    assert measure_size([text] * 5) < overhead + 101_000 > measure_size({text: 0}) > 100_000
    assert measure_size([json, Row, make_fields, other, olecar_cache(abs)]) < overhead + 200
    assert measure_size(text, getsizeof=lambda _: 7) == overhead + 7


def test_string_io_is_measured_without_running_subclass_code():
    class Stream(io.StringIO):
        closed = True

    stream = Stream("x" * 100_000)
    assert measure_size(stream) > 400_000
    stream.close()
    assert measure_size(stream) < measure_size(None) + 1000


def test_size_estimate_handles_cycles_depth_and_properties():
    class Lazy:
        def __getattribute__(self, name):
            raise AssertionError(name)

    deep = first = [Lazy()]
    for _ in range(5 * sys.getrecursionlimit()):
        deep = [deep]
    first.append(deep)
    assert measure_size(deep) > 50 * 5 * sys.getrecursionlimit()


def test_first_oversized_entry_warns():
    row = Value()
    row.session = bytes(100_000)
    cached = olecar_cache("10 kB")(lambda _: row)
    with pytest.warns(RuntimeWarning, match="getsizeof") as caught:
        assert cached(1) is cached(2) is row
    assert (len(caught), cached.cache_info().currsize) == (1, 0)


@pytest.mark.slow
def test_zero_size_entries_are_bounded():
    cache = OLeCaRCache(10, getsizeof=len, policy="lru")
    for key in range(MAX_ZERO_SIZE_ENTRIES + 1000):
        cache[key] = ()
    assert len(cache) == MAX_ZERO_SIZE_ENTRIES and MAX_ZERO_SIZE_ENTRIES + 999 in cache


def test_unstored_value_is_not_measured():
    cached = olecar_cache(getsizeof=len, ttl=lambda value: 0 if value is None else 9)(lambda: None)
    assert cached() is None


@native_only
@pytest.mark.memory
def test_expire_releases_memory(clock):
    tracemalloc.start()
    try:
        cache = OLeCaRCache(None, ttl=60, timer=clock)
        cache.update(dict.fromkeys(range(50_000)))
        full, clock.now = tracemalloc.get_traced_memory()[0], 100
        cache.expire()
        assert tracemalloc.get_traced_memory()[0] < full / 4
    finally:
        tracemalloc.stop()
