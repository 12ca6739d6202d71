"""`ignore=`, `clear_all` and `OLECACHE_DISABLE`."""

import pytest

from olecache import OLeCaRCache, clear_all, olecar_cache, olecar_memoize, olecar_method

DECORATORS = [olecar_cache, olecar_memoize]


@pytest.mark.parametrize("decorator", [*DECORATORS, olecar_method])
def test_ignore_excludes_argument_from_key_and_cache_methods(decorator):
    class Shop:
        @decorator(ignore=["db"])
        def get_price(self, db, product, count=1):
            return db[product] * count

    shop = Shop()
    assert shop.get_price({"tea": 2}, "tea", 3) == shop.get_price({}, product="tea", count=3) == 6
    assert shop.get_price.cache_contains(product="tea", count=3)
    assert shop.get_price.cache_invalidate("tea", 3)
    assert shop.get_price({"tea": 3}, "tea") == 3
    assert shop.get_price.cache_contains("tea")
    assert not shop.get_price.cache_contains({}, "tea", 3)


def test_ignore_respects_typed():
    function = olecar_cache(typed=True, ignore=["db"])(lambda db, *more: repr(more))
    assert [function([], 1), function([], 1.0)] == ["(1,)", "(1.0,)"]


@pytest.mark.parametrize("decorator", DECORATORS)
def test_invalid_ignore_is_rejected(decorator):
    with pytest.raises(TypeError, match="not both"):
        decorator(ignore=["db"], key=id)(lambda db: None)
    with pytest.raises(ValueError, match="'dv'"):
        decorator(ignore=["dv"])(lambda db: None)


def test_clear_all_clears_functions_and_methods_only():
    class Shop:
        total = olecar_method(lambda self: 1)

    functions = [decorator(name="one name")(lambda: 1) for decorator in DECORATORS] + [Shop().total]
    mapping = OLeCaRCache(9, name="one name")
    mapping["a"] = sum(function() for function in functions)
    clear_all()
    assert [function.cache_info().currsize for function in functions] == [0, 0, 0]
    assert mapping["a"] == 3


@pytest.mark.parametrize("decorator", DECORATORS)
@pytest.mark.parametrize(("setting", "count"), [("shared", 1), ("all", 2)])
def test_olecache_disable(monkeypatch, tmp_path, decorator, setting, count):
    monkeypatch.setenv("OLECACHE_DISABLE", setting)
    calls = []
    function = decorator(shared=tmp_path / "db", name="f")(lambda _: calls.append(1))
    function(1), function(1)
    assert (len(calls), function.cache_invalidate(1)) == (count, count == 1)
    assert list(tmp_path.iterdir()) == []


def test_invalid_olecache_disable_is_rejected(monkeypatch):
    monkeypatch.setenv("OLECACHE_DISABLE", "1")
    with pytest.raises(ValueError, match="OLECACHE_DISABLE"):
        olecar_cache(abs)
