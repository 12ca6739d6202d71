"""A large result is stored as a file, and has no in-memory entry."""

import asyncio
import functools
import os
import threading
import weakref

import numpy
import pandas
import pytest

from olecache import olecar_memoize
from olecache.shared import Tier
from tests.helpers import TEST_TIMEOUT, run_python, start_thread, wait_for_blocked_threads
from tests.shared.sqlite_files import get_directory_size, list_blobs

COUNT = 200_000


@pytest.fixture
def path(tmp_path):
    return tmp_path / "cache.db"


@pytest.fixture
def memoize(path):
    with Tier(path, max_bytes="16 MiB", timeout=20) as tier:
        yield functools.partial(olecar_memoize, shared=tier, name="f", version=1)


def make_array(number):
    return numpy.full(COUNT, number)


def test_miss_returns_original_and_keeps_nothing_in_memory(memoize, path):
    original = make_array(1)
    function = memoize(ignore=["original"])(lambda: original)
    assert function() is original
    original[:] = 2
    first, second = function(), function()
    first[:] = 3
    assert set(second) == set(function()) == {1}
    assert (function.cache_info().currsize, function.cache_info().hits) == (0, 3)
    assert function.cache_contains() and len(list_blobs(path)) == 1
    function.cache_clear()
    assert list_blobs(path) == []


def test_unbounded_cache_retains_no_large_result(memoize):
    function = memoize(None)(make_array)
    references = [weakref.ref(function(1)) for _ in range(2)]
    assert [reference() for reference in references] == [None, None]
    assert (set(function(1)), function.cache_info().misses) == ({1}, 1)


def test_waiters_get_separate_copies(memoize):
    may_finish, calls = threading.Event(), []

    @memoize(ignore=["may_finish", "calls"])
    def compute_result():
        calls.append(may_finish.wait(TEST_TIMEOUT))
        return make_array(0)

    def call_and_modify():
        array = compute_result()
        array += 1
        return array

    threads = [start_thread(call_and_modify) for _ in range(4)]
    wait_for_blocked_threads(3)
    may_finish.set()
    arrays = [thread.result(TEST_TIMEOUT) for thread in threads]
    assert ([set(array) for array in arrays], len(calls)) == ([{1}] * 4, 1)


async def test_coroutine_waiters_get_separate_copies(memoize):
    calls = []

    @memoize(ignore=["calls"])
    async def compute_result():
        calls.append(await asyncio.sleep(0.01))
        return make_array(0)

    arrays = await asyncio.gather(*[compute_result() for _ in range(3)]) + [await compute_result()]
    assert len({array.ctypes.data for array in arrays}) == 4
    assert len(calls) == 1


def test_set_and_refresh_store_large_results(memoize):
    function = memoize()(make_array)
    function.cache_set(assigned := make_array(7), 1)
    assigned[:] = 8
    assert set(function(1)) == {7}
    assert set(function.cache_refresh(1)) == set(function(1)) == {1}


def test_batch_with_duplicates_returns_separate_copies(memoize):
    function = memoize(0, batch="numbers")(lambda numbers: list(map(make_array, numbers)))
    for _ in range(2):
        arrays = function([1, 2, 1])
        assert [set(array) for array in arrays] == [{1}, {2}, {1}]
        assert not numpy.shares_memory(arrays[0], arrays[2])


def test_caller_of_large_result_hits(memoize):
    inner = memoize()(make_array)
    outer = memoize(0, name="outer")(lambda: int(inner(1).sum()))
    inner(1), outer(), inner(2), outer()
    assert outer.cache_info().hits == 1


def test_results_that_fit_are_all_kept_and_larger_one_warns(memoize, path):
    function = memoize(0)(os.urandom)
    sizes = [3_300_000 + index for index in range(4)]
    assert list(map(function, sizes)) == list(map(function, sizes))
    assert get_directory_size(path.parent) <= 2**24
    with pytest.warns(Warning, match="over the tier's limit"):
        assert len(function(2**24)) == 2**24
    assert all(map(function.cache_contains, sizes))


def test_large_result_stays_in_memory_while_tier_is_down(path):
    path.write_text("not a database\n" * 100)
    function = olecar_memoize(shared=path, name="f")(make_array)
    assert [set(function(1)) for _ in range(2)] == [{1}, {1}]
    assert function.cache_info().misses == 1


@pytest.mark.parametrize("wrap", [numpy.asarray, pandas.Series])
def test_mmap_returns_private_copy_that_outlives_blob(memoize, wrap):
    function = memoize(mmap=True)(lambda: wrap(make_array(1)))
    _, first, second = function(), function(), function()
    first[:] = 2
    assert set(function()) == {1}
    function.cache_clear()
    assert (set(first), set(second)) == ({2}, {1})


def test_mmap_does_not_read_buffers_but_detects_truncation(memoize, path):
    function = memoize(mmap=True)(make_array)
    function(1)
    [blob] = list_blobs(path)
    blob.write_bytes(blob.read_bytes()[:-8] + bytes(8))
    assert function(1)[-1] == 0
    blob.write_bytes(blob.read_bytes()[:-8])
    assert function(1)[-1] == 1


@pytest.mark.parametrize(
    "create_tier",
    [lambda path: Tier(path, secret="s"), lambda _: Tier("redis://127.0.0.1:1"), lambda _: None],
    ids=["secret", "Redis", "no tier"],
)
def test_mmap_requires_unsigned_sqlite_tier(path, create_tier):
    with pytest.raises(ValueError, match="mmap=True requires"):
        olecar_memoize(mmap=True, shared=create_tier(path))(make_array)


def test_parametrized_pydantic_result_hits_in_another_process(tmp_path):
    (tmp_path / "job.py").write_text("""
import sys, typing, olecache, pydantic
T = typing.TypeVar("T")
class Label(pydantic.BaseModel):
    text: str
class Response(pydantic.BaseModel, typing.Generic[T]):
    parsed: T
@olecache.olecar_memoize(shared=sys.argv[1] + "/cache.db")
def classify():
    return Response[Label](parsed={"text": "a"})
print(classify().parsed.text, classify.cache_info().hits)
""")
    source = "import sys; sys.path.insert(0, sys.argv[1]); import job"
    assert [run_python(source, tmp_path) for _ in range(2)] == ["a 0", "a 1"]
