"""A large value is pickled to a blob without copying its buffers, and verified when it is read."""

import json
import pickle
import sys
from typing import Generic, TypeVar

import numpy
import pandas
import pydantic
import pytest

from olecache._support import pickles
from olecache.shared import SharedCache, Tier
from tests.helpers import run_python
from tests.shared.sqlite_files import list_blobs

T = TypeVar("T")
COUNT = 600_000


class Label(pydantic.BaseModel):
    text: str


class Response(pydantic.BaseModel, Generic[T]):
    parsed: T


class BufferOwner:
    def __init__(self, data):
        self.data = data

    def __reduce_ex__(self, protocol):
        return BufferOwner, (pickle.PickleBuffer(self.data),)


def make_read_only_array():
    array = numpy.arange(COUNT)
    array.flags.writeable = False
    return array


VALUE_FACTORIES = {
    "array": lambda: numpy.arange(COUNT),
    "Fortran order": lambda: numpy.asfortranarray(numpy.arange(COUNT).reshape(1000, -1)),
    "strided": lambda: numpy.arange(COUNT)[::2],
    "read-only": make_read_only_array,
    "odd sizes": lambda: [numpy.ones(n, t) for n, t in [(COUNT + 1, "u1"), (0, "f8"), (999, "f8")]],
    "frame": lambda: pandas.DataFrame(
        {"a": range(COUNT), "b": 0.5, "c": ["x", "y"] * (COUNT // 2)}
    ),
    "bytes": lambda: b"F" * COUNT,
    "nested": lambda: {"a": b"a" * 9 * COUNT, "b": bytearray(9 * COUNT), "c": "é" * COUNT},
    "objects": lambda: [Label(text=str(number) * 2000) for number in range(1000)],
}


def describe_value(value):
    if isinstance(value, numpy.ndarray):
        flags = value.flags.writeable, value.flags.aligned, value.flags.c_contiguous
        return value.dtype, value.shape, flags, value.tobytes()
    if isinstance(value, pandas.DataFrame):
        return list(value.dtypes), value.to_dict("list")
    return list(map(describe_value, value)) if isinstance(value, list) else (type(value), value)


@pytest.fixture(params=[None, "secret"])
def cache(request, tmp_path):
    with Tier(tmp_path / "cache.db", secret=request.param, timeout=20) as tier:
        yield SharedCache(tier, "values", 0)


@pytest.mark.parametrize("name", VALUE_FACTORIES)
def test_large_value_loads_as_plain_pickle_would(cache, tmp_path, name):
    cache.set("key", value := VALUE_FACTORIES[name]())
    assert len(list_blobs(tmp_path / "cache.db")) == 1
    assert describe_value(cache.get("key")) == describe_value(pickle.loads(pickle.dumps(value, 5)))


def test_user_class_gets_its_buffer_back_as_bytearray(cache):
    cache.set("key", BufferOwner(bytearray(9 * COUNT)))
    assert type(cache.get("key").data) is bytearray


@pytest.mark.parametrize("offset", [10, -10], ids=["stream", "buffer"])
def test_altered_array_is_a_miss(cache, tmp_path, offset):
    cache.set("key", numpy.arange(COUNT))
    [blob] = list_blobs(tmp_path / "cache.db")
    data = bytearray(blob.read_bytes())
    data[offset] ^= 1
    blob.write_bytes(data)
    assert cache.get("key") is None


def test_large_value_of_serializer_is_stored_as_blob(tmp_path):
    cache = SharedCache(Tier(tmp_path / "cache.db", serializer=json, timeout=20), "values", 0)
    cache.set("key", ["x" * COUNT])
    assert (cache.get("key"), len(list_blobs(tmp_path / "cache.db"))) == (["x" * COUNT], 1)


def test_parametrized_pydantic_model_pickles():
    value = Response[list[Response[Label]]](parsed=[{"parsed": {"text": "a"}}])
    loaded = pickles.loads(pickles.dumps(value))
    assert (loaded, type(loaded)) == (value, type(value))


MEASURE_PEAK_MEMORY = """
import re, sys, numpy
from pathlib import Path
from olecache.shared import SharedCache

def get_peak_bytes():
    return 1024 * int(re.search(r"VmHWM:\\s*(\\d+)", Path("/proc/self/status").read_text())[1])

size, cache = 64_000_000, SharedCache(sys.argv[1], "values", 0)
cache.get("open the file first")
baseline = get_peak_bytes()
cache.get_or_load("key", lambda _: eval(sys.argv[2]))
print((get_peak_bytes() - baseline) / size, cache.stats().shared_hits)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak RSS from /proc")
@pytest.mark.parametrize("value", ["numpy.ones(size // 8)", "b'x' * size", "[b'x' * size]"])
def test_large_value_is_in_memory_only_once(tmp_path, value):
    for expected_hits in "0", "1":
        ratio, hits = run_python(MEASURE_PEAK_MEMORY, tmp_path / "cache.db", value).split()
        assert hits == expected_hits and 0.9 < float(ratio) < 1.3
