"""Tags across the layers of shared and unshared caches, and across processes."""

import asyncio
import os
import shutil

import pytest

import olecache
from olecache import OLeCaRCache, add_tags, bypass, olecar_cache
from olecache.shared import SharedCache, Tier
from tests.helpers import FIXTURES, skip_on_windows
from tests.shared.servers import wait_until

pytestmark = pytest.mark.both_engines


@pytest.fixture
def remote(backend_config, worker_factory):
    """Another process, in which `get(key)` stores an entry with the tag "tag KEY"."""
    return worker_factory.subprocess(backend_config, "cache")


@pytest.mark.parametrize("outer_is_shared", [False, True])
@pytest.mark.parametrize("maxsize", [0, 10])
@pytest.mark.parametrize("method_name", ["get", "get_many", "get_or_load", "get_or_load_many"])
def test_outer_entry_inherits_tags_of_tier_entry(
    create_tier, remote, outer_is_shared, maxsize, method_name
):
    add_tags()  # A load that is in flight at the first use of a tag is not stored.
    inner, calls = SharedCache(tier := create_tier(), "values", maxsize), []

    @olecar_cache(**{"shared": tier, "name": "outer"} if outer_is_shared else {})
    def load_outer(_user):
        calls.append(None)
        if "many" in method_name:
            loader = [dict.fromkeys] if "load" in method_name else []
            return getattr(inner, method_name)(["a"], *loader).get("a")
        return getattr(inner, method_name)("a", *[lambda _: None] * ("load" in method_name))

    remote.set("a", 1)
    assert [load_outer(0), load_outer(1), load_outer(0), load_outer(1), len(calls)] == [
        1,
        1,
        1,
        1,
        2,
    ]
    assert load_outer.cache_inspect(1).tags == {"tag a"}
    remote.invalidate_tag("a")
    assert (load_outer(0), load_outer(1)) == (None, None)


@pytest.mark.parametrize("is_async", [False, True])
def test_tier_entry_keeps_collected_tags(create_tier, remote, is_async):
    versions = [0]

    def load_value():
        add_tags("tag a")
        return versions[-1]

    async def load_async():
        return load_value()

    def call_function(function):
        return asyncio.run(function()) if is_async else function()

    add_tags()
    decorator = olecar_cache(shared=create_tier(), name="page")
    writer, reader = (decorator(load_async if is_async else load_value) for _ in range(2))
    assert (call_function(writer), call_function(reader), reader.cache_stats().shared_hits) == (
        0,
        0,
        1,
    )
    assert reader.cache_inspect().tags == {"tag a"}
    versions.append(1)
    remote.invalidate_tag("a")
    assert (call_function(reader), call_function(writer)) == (1, 1)


@pytest.mark.parametrize("polls", [False, True])
def test_result_is_not_stored_if_collected_tag_is_invalidated_during_load(
    create_tier, remote, polls
):
    add_tags()
    tier, calls = create_tier(), []

    @olecar_cache(shared=tier, name="page")
    def render_page():
        calls.append(None)
        if len(calls) == 1:
            session = tier._get_session()
            session.stop_threads()
            remote.invalidate_tag("a")
            if polls:  # Otherwise only the backend can refuse the commit.
                session.validate_local_entries()
        add_tags("tag a")
        return len(calls)

    assert [render_page() for _ in range(3)] == [1, 2, 2]


@pytest.mark.parametrize("tier_is_first", [False, True])
def test_remote_tag_invalidation_reaches_unshared_caches(create_tier, remote, tier_is_first):
    tiers = [create_tier()] if tier_is_first else []
    mapping, versions = OLeCaRCache(10), [0]
    function = olecar_cache(tags=lambda: ["tag a"])(lambda: versions[-1])
    mapping.set("a", 0, tags=["tag a"])
    mapping.set("b", 0, tags=["tag b"])
    assert function() == 0
    tiers = tiers or [create_tier()]
    versions.append(1)
    remote.invalidate_tag("a")
    assert (mapping.get("a"), function()) == (None, 1)
    assert mapping.get("b") == 0


def test_constructing_tier_keeps_unshared_tagged_entries(create_tier):
    mapping = OLeCaRCache(10)
    mapping.set("a", 1, tags=["tag a"])
    with create_tier():
        assert dict(mapping) == {"a": 1}


def test_invalidate_tag_reaches_tier_without_caches(create_tier, remote):
    tier = create_tier()
    for key in "abc":
        remote.set(key, 1)
    olecache.invalidate_tag("tag a", "tag b")
    assert remote.get_all("abc") == [0, 0, 1]
    tier.close()
    olecache.invalidate_tag("tag c")
    assert remote.get("c") == 1


def test_tier_invalidate_tag_reaches_unshared_caches(create_tier):
    tier, mapping = create_tier(), OLeCaRCache(10)
    mapping.set("a", 1, tags=["x"])
    tier.invalidate_tag("y", "x")
    assert "a" not in mapping


@skip_on_windows("private files")
@pytest.mark.parametrize("outer_location", [None, "cache.db", "other.db"])
def test_tags_of_format_1_entry_are_inherited_by_id(tmp_path, outer_location):
    os.chmod(shutil.copy(FIXTURES / "shared-format-1.sqlite", tmp_path / "cache.db"), 0o600)
    add_tags()
    inner = SharedCache(tmp_path / "cache.db", "values", 0)
    options = {"shared": tmp_path / outer_location, "name": "middle"} if outer_location else {}
    middle = olecar_cache(0 if options else 10, **options)(lambda: inner.get("tagged"))
    outer = olecar_cache(lambda: middle() or None)
    assert (middle(), outer()) == (1, 1)
    olecache.invalidate_tag("red")
    assert outer() is None


def test_reload_keeps_declared_tags_and_replaces_collected_ones(tmp_path):
    add_tags()
    cache = SharedCache(Tier(tmp_path / "cache.db"), "values", refresh=0)

    def load_with_tag(tag):
        return lambda _key: add_tags(tag) or tag

    cache.get_or_load("a", load_with_tag("old"), tags=["declared"])
    wait_until(lambda: cache.get_or_load("a", load_with_tag("new")) == "new")
    reader = SharedCache(cache._region.tier, "values", 0)
    outer = olecar_cache(lambda: reader.get("a"))
    assert (outer(), outer.cache_inspect().tags) == ("new", {"declared", "new"})


@pytest.mark.slow
def test_entry_with_many_collected_tags(create_tier):
    add_tags()
    tags = [f"tag {index}" for index in range(20_000)]
    function = olecar_cache(0, shared=(tier := create_tier()), name="f")(lambda: add_tags(*tags))
    assert (function(), function(), function.cache_stats().shared_hits) == (None, None, 1)
    tier.invalidate_tag(tags[-1])
    assert (function(), function.cache_stats().misses) == (None, 2)


def test_bypass_neither_reads_nor_stores(create_tier):
    cache = SharedCache(create_tier(), "values")
    cache.set("a", "stored")
    with bypass():
        assert (cache.get_or_load("a", str.upper), cache.get_or_load("b", str.upper)) == ("A", "B")
        assert cache.get_or_load_many(["a"], dict.fromkeys) == {"a": None}
    assert cache.get_many(["a", "b"]) == {"a": "stored"}


@pytest.mark.parametrize("method_name", ["cache_invalidate", "cache_set", "cache_refresh"])
@pytest.mark.parametrize("typed", [False, True])
def test_change_reaches_variants_that_another_worker_stored(create_tier, method_name, typed):
    versions = ["old"]

    def get_page(user, page=1, *, theme="light", **extra):
        return versions[-1]

    reader, writer = (
        olecar_cache(typed=typed, shared=create_tier(), name="page")(get_page) for _ in range(2)
    )
    variants = [
        {"y": 2, "page": 1, "user": 7, "x": 1},
        {"x": 1, "theme": "light", "y": 2, "user": 7},
    ]
    assert [reader(**kwargs) for kwargs in variants] == ["old", "old"]
    assert reader(y=2, x=1, user=8) == "old"
    versions.append("new")
    getattr(writer, method_name)(*["new"] * (method_name == "cache_set"), 7, x=1, y=2)
    if method_name != "cache_invalidate":
        versions.append("loaded again")
    assert [reader(**kwargs) for kwargs in variants] == ["new", "new"]
    assert reader(y=2, x=1, user=8) == "old"
