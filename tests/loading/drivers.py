"""A uniform interface to every loading API, so that one test can cover them all."""

import asyncio
import contextlib
import functools
import inspect

import pytest

import olecache
from olecache import AsyncOLeCaRCache, OLeCaRCache, olecar_cache, olecar_memoize, olecar_method
from olecache.shared import AsyncSharedCache, SharedCache, Tier
from tests.helpers import TEST_TIMEOUT, start_thread

LOCAL_APIS = ("function", "method", "mapping", "batch")
ALL_APIS = (
    *LOCAL_APIS,
    "memoized",
    "shared function",
    "shared cache",
    "shared batch",
)


class CacheDriver:
    """`get_value(key, context)` loads with `source(key, context)`. `context` is not in the key.

    If the source is a coroutine function, `get_value` is awaited. All the other methods block.
    """

    def __init__(self, name, source, directory, *, tags=False, **options):
        tag = self._tag = f"every key in {directory}"  # Independent of the entries of other tests.
        self.name, self._source, self._tags = name, source, [tag] if tags else None
        self.is_async = inspect.iscoroutinefunction(source)
        self.tier = Tier(directory / "cache.db", timeout=20) if "shared" in name else None
        self.function = self.cache = None
        if name in ("mapping", "batch"):
            self.cache = (AsyncOLeCaRCache if self.is_async else OLeCaRCache)(5000, **options)
        elif name in ("shared cache", "shared batch"):
            cache_class = AsyncSharedCache if self.is_async else SharedCache
            self.cache = cache_class(self.tier, "values", 5000, **options)
        else:
            self._create_function(options | ({"tags": lambda *_: [tag]} if tags else {}))

    def _create_function(self, options):
        source = self._source

        def load_in_method(self, key, context=None):
            return source(key, context)

        async def load_in_async_method(self, key, context=None):
            return await source(key, context)

        def load_sync(key, context=None):
            return source(key, context)

        async def load_async(key, context=None):
            return await source(key, context)

        options["ignore"] = ["context"]
        if self.name == "method":
            cached = olecar_method(5000, **options)(
                load_in_async_method if self.is_async else load_in_method
            )
            self.function = type("Owner", (), {"method": cached})().method
            return
        if self.name == "memoized":
            options["ignore"].append("source")  # The source mutates its call counter.
            decorator = olecar_memoize(version=1, **options)
        else:
            decorator = olecar_cache(5000, shared=self.tier, name="values", **options)
        self.function = decorator(load_async if self.is_async else load_sync)

    def get_value(self, key, context=None):
        if self.function is not None:
            return self.function(key, context)
        if "batch" not in self.name:
            loader = lambda key: self._source(key, context)  # noqa: E731
            return self.cache.get_or_load(key, loader, tags=self._tags)
        return self._get_value_in_batch(key, context)

    def _get_value_in_batch(self, key, context):
        load_many = functools.partial(self.cache.get_or_load_many, [key], tags=lambda _: self._tags)
        if not self.is_async:
            return load_many(lambda keys: {item: self._source(item, context) for item in keys})[key]

        async def load_keys(keys):
            return {item: await self._source(item, context) for item in keys}

        async def get_value():
            return (await load_many(load_keys))[key]

        return get_value()

    def _call_blocking(self, function_method, method, *arguments):
        owner = self.cache if self.function is None else self.function
        result = getattr(owner, method if self.function is None else function_method)(*arguments)
        if inspect.isawaitable(result):
            start_thread(asyncio.run, result).result(TEST_TIMEOUT)

    def invalidate(self, key):
        if self.function is None and self.tier is None:
            self.cache.pop(key, None)
        else:
            self._call_blocking("cache_invalidate", "delete", key)

    def set(self, key, value):
        self._call_blocking(
            "cache_set", "set", *((key, value) if self.function is None else (value, key))
        )

    def clear(self, _key=None):
        self._call_blocking("cache_clear", "clear")

    def invalidate_tag(self, _key=None):
        olecache.invalidate_tag(self._tag)

    def stats(self):
        return self.cache.stats() if self.function is None else self.function.cache_stats()

    def close(self):
        if self.tier is not None:
            self.tier.close()
            self.tier._has_caches = False  # Otherwise a later `invalidate_tag` reopens it.


@contextlib.contextmanager
def open_driver_factory(name, directory):
    with contextlib.ExitStack() as stack:

        def create_and_register(source, **options):
            driver = CacheDriver(name, source, directory, **options)
            return stack.enter_context(contextlib.closing(driver))

        yield create_and_register


@pytest.fixture(params=ALL_APIS)
def create_driver(request, tmp_path):
    with open_driver_factory(request.param, tmp_path) as create:
        yield create
