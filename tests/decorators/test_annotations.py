"""From Python 3.14 on, annotations are evaluated lazily."""

import inspect
import sys
import typing

import pytest

from olecache import keys, olecar_cache, olecar_method

if typing.TYPE_CHECKING:
    from decimal import Decimal

needs_lazy_annotations = pytest.mark.skipif(sys.version_info < (3, 14), reason="needs Python 3.14")


@needs_lazy_annotations
@pytest.mark.parametrize("decorator", [olecar_cache, olecar_method])
def test_type_checking_only_annotation_is_not_evaluated(decorator):
    def get_price(self, amount: Decimal, rate: Decimal = 2) -> Decimal:
        return amount * rate

    async def fetch_price(self, amount: Decimal): ...

    class Shop:
        by_name = decorator(key=keys.by_signature(get_price))(get_price)
        default_key = decorator(get_price)
        coroutine_method = decorator(fetch_price)

    shop = Shop()
    assert shop.by_name(3) == 6 and shop.by_name.cache_contains(rate=2, amount=3)
    assert inspect.iscoroutinefunction(shop.coroutine_method)
    with pytest.raises(TypeError, match="amount"):
        shop.default_key([])


@pytest.mark.parametrize("decorator", [olecar_cache, olecar_method, olecar_cache(0)])
def test_cached_method_keeps_type_hints(decorator):
    class Shop:
        @decorator
        def get_price(self, product: str) -> int: ...

        @decorator
        async def fetch_price(self, product: str) -> int: ...

    for method in Shop.get_price, Shop().get_price, Shop.fetch_price, Shop().fetch_price:
        assert typing.get_type_hints(method) == {"product": str, "return": int}
        assert inspect.signature(method).parameters["product"].annotation is str


def test_cached_function_keeps_type_hints():
    @olecar_cache
    def get_price(product: str) -> int: ...

    assert typing.get_type_hints(get_price) == {"product": str, "return": int}
