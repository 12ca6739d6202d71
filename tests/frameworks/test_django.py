import asyncio
import contextlib
import itertools
import json
import os
import random
import subprocess
import sys
import threading

import pytest
from django.contrib.sessions.backends.cache import SessionStore
from django.core.cache import CacheKeyWarning, caches
from django.core.cache.backends.filebased import FileBasedCache
from django.core.exceptions import ImproperlyConfigured
from django.http import HttpResponse
from django.template import Context, Template
from django.test import RequestFactory, override_settings
from django.views.decorators.cache import cache_page

from olecache import add_tags, bypass, invalidate_tag, metrics, olecar_cache
from tests.helpers import ROOT, TEST_TIMEOUT, start_thread
from tests.shared.servers import wait_until

_prefixes = itertools.count()


def make_config(location, **options):
    backend = f"olecache.contrib.django.{'TierCache' if location else 'MemoryCache'}"
    prefix = f"{os.getpid()}-{next(_prefixes)}"
    return {"BACKEND": backend, "LOCATION": location, "KEY_PREFIX": prefix, "OPTIONS": options}


@pytest.fixture
def use_caches():
    with contextlib.ExitStack() as stack:

        def use_caches(default, **others):
            stack.enter_context(override_settings(CACHES={"default": default, **others}))
            return caches["default"]

        yield use_caches


@pytest.fixture
def cache(use_caches, location):
    return use_caches(make_config(location), other=make_config(location))


def test_low_level_api(cache):
    cache.set("list", [1])
    cache.get("list").clear()
    assert (cache.get("list"), cache.get("none", 5), "list" in cache) == ([1], 5, True)
    assert (cache.add("n", 1), cache.add("n", 2), cache.incr("n", 4), cache.decr("n")) == (
        1,
        0,
        5,
        4,
    )
    with pytest.raises(ValueError, match="'none' not found"):
        cache.incr("none")
    assert (cache.incr_version("n"), cache.get("n"), cache.get("n", version=2)) == (2, None, 4)
    assert cache.set_many({"a": None, "b": 2}) == []
    assert cache.get_many(["a", "b", "c"]) == {"a": None, "b": 2}
    cache.delete_many(["a", "c"])
    assert (cache.delete("a"), cache.delete("b"), cache.touch("b")) == (False, True, False)
    assert (cache.get_or_set("g", lambda: None), cache.get_or_set("g", 3)) == (None, None)
    with pytest.warns(CacheKeyWarning):
        cache.get("a space")


def test_timeouts(cache):
    cache.set_many(dict.fromkeys("abcd", 1), None)
    cache.set("a", 2, 0)
    assert (cache.touch("b", 0), cache.touch("c", 0.05), cache.add("e", 1, -1)) == (
        True,
        True,
        True,
    )
    assert (cache.get_or_set("f", 7, 0), cache.get_or_set("g", 7, 0.05)) == (7, 7)
    wait_until(lambda: cache.get_many("abcdefg") == {"d": 1})


def test_clear_affects_only_its_cache(cache):
    for backend in cache, caches["other"]:
        backend.set("a", 1)
    cache.clear()
    assert (cache.get("a"), caches["other"].get("a")) == (None, 1)


def test_async_methods(cache):
    async def run_operations():
        assert await cache.aget_or_set("n", lambda: 0) == 0
        await asyncio.gather(*(cache.aincr("n") for _ in range(10)))
        assert await cache.aset_many({"a": 1}) == []
        return (
            await cache.aget_many(["n", "a"]),
            await cache.adelete("a"),
            await cache.ahas_key("a"),
        )

    assert start_thread(asyncio.run, run_operations()).result(TEST_TIMEOUT) == (
        {"n": 10, "a": 1},
        True,
        False,
    )


def make_counting_page():
    numbers = itertools.count()
    view = cache_page(60)(lambda _request: HttpResponse(str(next(numbers))))
    return lambda: view(RequestFactory().get("/")).content


def test_pages_fragments_and_sessions(cache):
    page = make_counting_page()
    assert page() == page() == b"0"
    template = Template("{% load cache %}{% cache 60 part %}{{ n }}{% endcache %}")
    assert [template.render(Context({"n": n})) for n in (1, 2)] == ["1", "1"]
    session = SessionStore()
    session["user"] = "ada"
    session.save()
    assert SessionStore(key := session.session_key)["user"] == "ada"
    session.flush()
    assert "user" not in SessionStore(key)


def test_threads_share_one_cache_with_alias_in_metrics(use_caches, location):
    use_caches(make_config(location), pages=make_config(location))
    caches["pages"].set("n", 0)
    before = threading.active_count()
    for _ in range(20):
        start_thread(lambda: caches["pages"].incr("n")).result(TEST_TIMEOUT)
    assert caches["pages"].get("n") == 20
    wait_until(lambda: threading.active_count() <= before)
    assert "pages" in str(metrics.collect())


def test_max_bytes_bounds_memory(use_caches):
    cache = use_caches(make_config("", MAX_BYTES="10 kB", MAX_ENTRIES=5))
    cache.set_many(dict.fromkeys(range(9), 1))
    assert len(cache.get_many(range(9))) == 5
    assert (cache.set_many({8: bytes(20_000)}), cache.get(8)) == ([8], None)


class Trap:
    def __reduce__(self):
        return pytest.fail, ("bytes with a wrong signature were unpickled",)


def test_secret_key_rotation_and_unreadable_values(use_caches, tmp_path):
    settings = make_config(str(tmp_path / "db"))
    use_caches(settings).set("session", 1)
    with override_settings(SECRET_KEY="second", SECRET_KEY_FALLBACKS=["first"]):
        assert use_caches(settings).incr("session") == 2
        caches["default"].set("trap", Trap())
    cache = use_caches(settings)
    # `add` and `touch` treat an entry signed with another key as present, so locks still work.
    assert (cache.get("trap"), cache.touch("trap"), cache.add("trap", 1)) == (None, True, False)
    assert cache.incr("session") == 3


def test_outage_raises_only_for_updates(use_caches, start_server):
    server = start_server("--appendonly", "yes", "--appendfsync", "always")
    cache, page = use_caches(make_config(server.url)), make_counting_page()
    cache.set_many({"changed": "old", "kept": 1})
    server.kill()
    assert (cache.get("kept"), page(), cache.get_or_set("x", 5)) == (None, b"0", 5)
    cache.set("changed", "new")
    for method, *arguments in ("add", "a", 1), ("incr", "a"), ("touch", "a"), ("delete", "a"):
        with pytest.raises(ConnectionError):
            getattr(cache, method)(*arguments)
    server.start()
    wait_until(lambda: cache.get("kept"))
    assert cache.get("changed") is None
    server.kill()
    with pytest.raises(ConnectionError):
        cache.clear()


@pytest.mark.parametrize(
    ("settings", "name"),
    [
        (make_config("") | {"BACKEND": "olecache.contrib.django.TierCache"}, "LOCATION"),
        (make_config("http://cache"), "LOCATION"),
        (make_config("max_bytes://cache"), "LOCATION"),
        (make_config("db", MAX_BYTES=5), "MAX_BYTES"),
        (make_config("db", LOCAL_ENTRIES="many"), "LOCAL_ENTRIES"),
        (make_config("db", SECRET=5), "SECRET"),
        (make_config("", MAX_BITES=5), "MAX_BITES"),
    ],
)
def test_invalid_setting_is_named(use_caches, monkeypatch, tmp_path, settings, name):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ImproperlyConfigured, match=f"'default'.*{name}"):
        use_caches(settings)


WORKER = """
import json, sys, time
from django.conf import settings
settings.configure(SECRET_KEY="first", CACHES={"default": json.loads(sys.argv[1])})
from django.core.cache import cache

def compute():
    time.sleep(0.2)
    return cache.incr("computed")

cache.incr("ready")
while cache.get("ready") < 4:
    time.sleep(0.001)
won = cache.add("winner", 1)
assert cache.get_or_set("once", compute) == 1
for _ in range(100):
    assert cache.incr("n") <= cache.get("n")
print(won)
"""


@pytest.mark.slow
@pytest.mark.parametrize("location", ["sqlite", "redis"], indirect=True)
def test_four_processes(use_caches, location):
    cache = use_caches(settings := make_config(location))
    cache.set_many({"n": 0, "ready": 0, "computed": 0})
    command = [sys.executable, "-c", WORKER, json.dumps(settings)]
    runs = [
        start_thread(lambda: subprocess.check_output(command, cwd=ROOT, text=True))
        for _ in range(4)
    ]
    assert sorted(run.result(4 * TEST_TIMEOUT).strip() for run in runs) == ["False"] * 3 + ["True"]
    assert cache.get_many(["n", "computed"]) == {"n": 400, "computed": 1}


def test_invalidate_tag_affects_only_its_cache(cache):
    cache.set("a", 1, tags=["tea"]), cache.add("b", 2, tags=["tea"]), cache.set("kept", 3)
    cache.set_many({"c": 4}, tags=["tea"]), cache.get_or_set("d", 5, tags=["tea"])
    caches["other"].set("a", 6, tags=["tea"])
    asyncio.run(cache.ainvalidate_tag("tea"))
    assert cache.get_many([*"abcd", "kept"]) == {"kept": 3}
    assert caches["other"].get("a") == 6


@pytest.mark.parametrize("start", [1, 0.5, 2**53 - 2, 2**70])
def test_incr_accepts_any_number(cache, start):
    cache.set("count", start)
    assert [cache.incr("count", delta) for delta in (1, 3, 0.5)] == [
        start + 1,
        start + 4,
        start + 4 + 0.5,
    ]


def test_ignore_exceptions_in_outage(use_caches, start_server):
    server = start_server("--appendonly", "yes", "--appendfsync", "always")
    cache = use_caches(make_config(server.url, IGNORE_EXCEPTIONS=True))
    cache.set_many({"gone": 1, "kept": 2})
    server.kill()
    assert (cache.add("a", 1), cache.touch("kept"), cache.delete("gone")) == (False,) * 3
    with pytest.raises(ValueError, match="not found"):
        cache.incr("kept")
    server.start()
    wait_until(lambda: cache.get("kept"))
    assert cache.get("gone") is None


def test_relative_or_served_location_warns(use_caches, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert not isinstance(use_caches(make_config(str(tmp_path / "db"))), FileBasedCache)
    with pytest.warns(RuntimeWarning, match="'default'.*relative"):
        use_caches(make_config("cache.db"))
    with override_settings(MEDIA_ROOT=tmp_path), pytest.warns(RuntimeWarning, match="served"):
        use_caches(make_config(str(tmp_path / "media.db")))


def test_incr_version_keeps_tags(cache):
    cache.set_many({"sync": 1, "async": [2]}, tags=["user:7"])
    assert (cache.incr_version("sync", 2), cache.decr_version("sync", version=3)) == (3, 2)
    assert asyncio.run(cache.aincr_version("async")) == 2
    assert cache.get_many(["sync", "async"], version=2) == {"sync": 1, "async": [2]}
    cache.invalidate_tag("user:7")
    assert cache.get_many(["sync", "async"], version=2) == {}
    with pytest.raises(ValueError, match="not found"):
        cache.incr_version("sync")


def test_memory_cache_retains_set_values_as_long_as_lru(use_caches):
    cache, generator = use_caches(make_config("", MAX_ENTRIES=100)), random.Random(0)

    def request_pages(count):
        for _ in range(count):
            number = generator.randrange(90) if generator.random() < 0.5 else generator.random()
            if cache.get(key := f"views.decorators.cache.{number}") is None:
                cache.set(key, "html")

    request_pages(10_000)
    for client in range(50):
        assert cache.get(f"throttle-{client}") is None
        cache.set(f"throttle-{client}", [1])
        request_pages(95)
        assert cache.get(f"throttle-{client}") == [1]


def test_declared_tags_do_not_propagate_and_get_or_set_inherits_others(cache):
    add_tags()
    outer = olecar_cache(
        lambda: cache.get_or_set("a", lambda: add_tags("inner") or 1, tags=["own"])
    )
    assert (outer(), outer.cache_inspect().tags) == (1, {"inner"})
    cache.invalidate_tag("own")
    assert (cache.get("a"), outer.cache_contains()) == (None, True)
    cache.get_or_set("a", lambda: add_tags("inner") or 1)
    invalidate_tag("inner")
    assert cache.get("a") is None


def test_get_or_set_under_bypass(cache):
    cache.set("a", "stored")
    with bypass():
        assert [cache.get_or_set(key, "computed") for key in "ab"] == ["computed"] * 2
    assert cache.get_many(["a", "b"]) == {"a": "stored"}
