"""Cached layers with one interface for every loading API, sync or async.

A test writes each source as a coroutine function. In sync mode that coroutine never suspends, so
it can be run without an event loop.
"""

import asyncio
import contextvars
import functools
import threading

from olecache import AsyncOLeCaRCache, OLeCaRCache, olecar_cache, olecar_memoize, olecar_method
from olecache.shared import AsyncSharedCache, SharedCache
from tests.helpers import TEST_TIMEOUT, start_thread

SECRET = "a secret that is long enough for signing"
UNSHARED_APIS = ("function", "method", "mapping", "batch")
SHARED_APIS = ("function", "memoized", "mapping", "batch")


def run_without_loop(coroutine):
    try:
        coroutine.send(None)
    except StopIteration as stop:
        return stop.value
    raise AssertionError("a sync source suspended")


class Gate:
    """A source awaits `block`, and the test resumes it with `release`."""

    def __init__(self, is_async):
        self._is_async = is_async
        self._entered, self._released = threading.Event(), threading.Event()

    async def block(self):
        self._entered.set()
        if self._is_async:
            assert await asyncio.to_thread(self._released.wait, TEST_TIMEOUT)
        else:
            assert self._released.wait(TEST_TIMEOUT)

    async def wait_until_entered(self):
        assert await asyncio.to_thread(self._entered.wait, TEST_TIMEOUT)

    def release(self):
        self._released.set()


class Layer:
    """`await get(key)` loads through `await source(key)`. `call_count` counts those calls."""

    def __init__(self, name, source, *, api, is_async, tier=None, tags=None, **options):
        self.is_async, self.call_count = is_async, 0
        self._api, self._source, self._get_tags = api, source, tags
        self.function = self.cache = None
        if api not in ("mapping", "batch"):
            self.function = self._create_function(name, tier, options)
        elif tier is None:
            self.cache = (AsyncOLeCaRCache if is_async else OLeCaRCache)(1000, **options)
        else:
            self.cache = (AsyncSharedCache if is_async else SharedCache)(
                tier, name, 1000, **options
            )

    async def _load_async(self, key):
        self.call_count += 1
        return await self._source(key)

    def _load_sync(self, key):
        return run_without_loop(self._load_async(key))

    def _create_function(self, name, tier, options):
        layer, get_tags = self, self._get_tags

        def load_sync(key):
            return layer._load_sync(key)

        async def load_async(key):
            return await layer._load_async(key)

        def load_in_method(self, key):
            return load_sync(key)

        async def load_in_async_method(self, key):
            return await load_async(key)

        if self._api == "method":
            decorator = olecar_method(tags=get_tags and (lambda _, key: get_tags(key)), **options)
            cached_method = decorator(load_in_async_method if self.is_async else load_in_method)
            return type("Owner", (), {"method": cached_method})().method
        if self._api == "memoized":
            options |= {"version": 1, "ignore": ["layer"]}
        factory = olecar_memoize if self._api == "memoized" else olecar_cache
        decorator = factory(shared=tier, name=name, tags=get_tags, **options)
        return decorator(load_async if self.is_async else load_sync)

    async def get(self, key):
        if self.function is not None:
            result = self.function(key)
        elif self._api == "mapping":
            loader = self._load_async if self.is_async else self._load_sync
            result = self.cache.get_or_load(
                key, loader, tags=self._get_tags and self._get_tags(key)
            )
        else:
            loader = self._load_batch_async if self.is_async else self._load_batch_sync
            result = self.cache.get_or_load_many([key], loader, tags=self._get_tags)
        value = await result if self.is_async else result
        return value[key] if self._api == "batch" else value

    async def _load_batch_async(self, keys):
        return {key: await self._load_async(key) for key in keys}

    def _load_batch_sync(self, keys):
        return run_without_loop(self._load_batch_async(keys))

    def get_blocking(self, key):
        return run_without_loop(self.get(key))

    def start_request(self, key):
        """Call `get` in a new task or thread with an empty context, and return an awaitable."""
        if self.is_async:
            return contextvars.Context().run(asyncio.ensure_future, self.get(key))
        return asyncio.wrap_future(start_thread(self.get_blocking, key))

    def inspect_entry(self, key):
        return (
            self.cache.inspect(key) if self.function is None else self.function.cache_inspect(key)
        )


class LayerFactory:
    """Creates layers of one API and mode. A keyword argument overrides one of those."""

    def __init__(self, api, is_async, tier):
        self.is_async, self.tier = is_async, tier
        self.create_layer = functools.partial(Layer, api=api, is_async=is_async, tier=tier)

    def create_product_layer(self, prices, **options):
        """Return a layer that reads `prices`, and tags each entry with its key."""

        async def read_price(name):
            return prices[name]

        return self.create_layer("product", read_price, tags=lambda name: [name], **options)

    def create_gate(self):
        return Gate(self.is_async)
