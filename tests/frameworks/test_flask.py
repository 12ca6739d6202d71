import itertools

import pytest
from flask import Flask, render_template_string
from flask_caching import Cache

from tests.helpers import TEST_TIMEOUT, start_thread
from tests.shared.servers import wait_until


def create_app(location, **settings):
    app = Flask("shop")
    app.config.update(SECRET_KEY="first", CACHE_LOCATION=location)
    app.config["CACHE_TYPE"] = (
        f"olecache.contrib.flask.{'TierCache' if location else 'MemoryCache'}"
    )
    app.config.update(settings)
    return app, Cache(app)


@pytest.fixture
def site(location, tmp_path):
    app, cache = create_app(location, CACHE_KEY_PREFIX=str(tmp_path))
    with app.app_context():
        yield app, cache


def test_low_level_api(site):
    _app, cache = site
    assert (cache.set("a", [1], timeout=0), cache.add("a", 2), cache.add("b", None)) == (1, 0, 1)
    assert (cache.get_many("a", "b", "c"), cache.has("b"), cache.has("c")) == (
        [[1], None, None],
        1,
        0,
    )
    assert (cache.set_many({"c": 3}), cache.delete_many("b", "c"), cache.delete("b")) == (
        ["c"],
        ["b", "c"],
        0,
    )
    assert (cache.cache.inc("n", 5), cache.cache.dec("n"), cache.cache.dec("m")) == (5, 4, -1)
    cache.set("n", 1, timeout=-1)
    assert (cache.get("n"), cache.clear(), cache.get("a")) == (None, True, None)


def test_no_increment_is_lost(site):
    backend = site[1].cache
    runs = [start_thread(lambda: [backend.inc("n") for _ in range(10)]) for _ in range(4)]
    assert sorted(n for run in runs for n in run.result(TEST_TIMEOUT)) == list(range(1, 41))


def test_pages_fragments_and_memoize(site):
    (app, cache), numbers = site, itertools.count()
    app.get("/")(cache.cached(60)(lambda: str(next(numbers))))
    assert [app.test_client().get("/").text for _ in range(2)] == ["0", "0"]
    template = "{% cache 60, 'part' %}{{ n }}{% endcache %}"
    assert [render_template_string(template, n=n) for n in (1, 2)] == ["1", "1"]

    @cache.memoize(60)
    def get_price(product):
        return next(numbers)

    assert [get_price("tea"), get_price("tea"), get_price("milk")] == [1, 1, 2]
    cache.delete_memoized(get_price, "tea")
    assert [get_price("tea"), get_price("milk")] == [3, 2]
    cache.delete_memoized(get_price)
    assert get_price("milk") == 4


def test_local_entries_with_rotated_key(tmp_path):
    _app, old = create_app(tmp_path / "db")
    settings = {"SECRET_KEY": "second", "SECRET_KEY_FALLBACKS": ["first"]}
    _app, new = create_app(tmp_path / "db", CACHE_OPTIONS={"local_entries": 9}, **settings)
    for value in 1, 2:
        old.set("a", [value])
        wait_until(lambda value=value: new.get("a") == [value])
        new.get("a").clear()
        assert new.get("a") == [value]


@pytest.mark.parametrize(
    ("name", "value"),
    [("CACHE_LOCATION", None), ("SECRET_KEY", None), ("CACHE_OPTIONS", {"max_bytes": 1})],
)
def test_invalid_setting_is_named(tmp_path, name, value):
    with pytest.raises(ValueError, match=name):
        create_app(str(tmp_path / "db"), **{name: value})
