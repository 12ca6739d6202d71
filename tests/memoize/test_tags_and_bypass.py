"""Tag propagation, `bypass` and `cache_inspect` on memoized functions, with and without `batch`."""

import asyncio
from pathlib import Path

import pytest

from olecache import bypass, invalidate_tag, olecar_cache, olecar_memoize
from tests.helpers import run_python

SOURCE = """
@memoize(tags=lambda items, unit: [f"{unit}:{item}" for item in items], **options)
def load(items, unit="item"):
    record_call()
    olecache.add_tags("added")
    return list(items)

@memoize(**options)
async def load_async(items):
    record_call()
    return list(items)
"""


@pytest.fixture(params=[{}, {"batch": "items"}], ids=["whole", "batch"])
def load_job(request, load_module):
    return lambda: load_module(SOURCE, options=request.param)


@pytest.mark.parametrize("tag", ["item:a", "added"])
@pytest.mark.parametrize("source", ["miss", "memory", "tier"])
def test_caller_inherits_tags(source, tag, load_job):
    job = load_job()
    if source != "miss":
        job.load(["a"])
    load = (load_job() if source == "tier" else job).load
    (outer := olecar_cache(lambda: load(["a"])))()
    assert outer.cache_contains()
    invalidate_tag(tag)
    assert not outer.cache_contains()
    assert not load.cache_contains(["a"])


def test_stored_result_inherits_tags_of_cached_function(load_module):
    source = """
        inner = olecache.olecar_cache(tags=lambda: ["inner"])(lambda: 1)
        @memoize
        def outer(): return inner()
    """
    load_module(source).outer()
    assert load_module(source).outer.cache_contains()
    invalidate_tag("inner")
    assert not load_module(source).outer.cache_contains()


def test_bypass_neither_reads_nor_stores(load_job, load_module):
    job = load_job()
    job.load(["a"])
    with bypass():
        assert job.load(["a"]) + job.load(["b"]) == ["a", "b"]
        assert asyncio.run(job.load_async(["c"])) == ["c"]
    assert len(load_module.calls) == 4
    assert job.load.cache_contains(["a"])
    assert not job.load.cache_contains(["b"])
    assert not job.load_async.cache_contains(["c"])


def test_cache_set_and_cache_refresh_invalidate_under_bypass(load_job):
    job = load_job()
    job.load(["a"]), job.load(["b"]), asyncio.run(job.load_async(["c"]))
    with bypass():
        job.load.cache_set(["assigned"], ["a"])
        assert job.load.cache_refresh(["b"]) == ["b"]
        assert asyncio.run(job.load_async.cache_refresh(["c"])) == ["c"]
    assert not any(job.load.cache_contains([item]) for item in "ab")
    assert not job.load_async.cache_contains(["c"])


def test_disabled_functions_still_invalidate_tier(tmp_path):
    source = """
        import olecache, sys
        @olecache.olecar_memoize(shared=sys.argv[1], name="f")
        def compute(): print("computed")
        compute(), compute()
        if "invalidate" in sys.argv: compute.cache_invalidate()
    """
    arguments = source, tmp_path / "db"
    assert run_python(*arguments) == "computed"
    assert run_python(*arguments, "invalidate", OLECACHE_DISABLE="functions").count("computed") == 2
    assert run_python(*arguments) == "computed"


def test_cache_inspect_returns_copy_of_value(load_job):
    job = load_job()
    assert job.load.cache_inspect(["a", "b"]) is None
    job.load(["a", "b"])
    entry = job.load.cache_inspect(["a", "b"])
    assert (entry.value, entry.time_left, entry.is_stale) == (["a", "b"], None, False)
    assert entry.tags == {"item:a", "item:b", "added"}


def test_cache_inspect_validates_manifest(in_tmp_path):
    (path := Path("a.txt")).write_text("a")
    (read := olecar_memoize(lambda path: path.read_text()))(path)
    assert read.cache_inspect(path).value == "a"
    path.write_text("edited")
    assert read.cache_inspect(path) is None
