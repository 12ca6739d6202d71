"""A FastAPI service with async SQLAlchemy under uvicorn, whose upstream hangs, fails and lags.

The cached handler has no options but `maxsize` and `ignore`.
"""

import asyncio
import contextlib
import runpy
import socket
from collections import Counter
from typing import Annotated

import httpx
import pytest
import uvicorn
from fastapi import Depends, FastAPI
from sqlalchemy import text
from sqlalchemy.ext.asyncio import (
    AsyncSession,
    async_scoped_session,
    async_sessionmaker,
    create_async_engine,
)

from olecache import olecar_cache
from olecache._loading import wait_schedule
from tests.helpers import ROOT, TEST_TIMEOUT
from tests.loading.sources import count_waiters, wait_until_async

CLIENT_COUNT = 8
#: Replaces the default of 5 seconds.
WAIT_TIMEOUT = 0.2


@contextlib.asynccontextmanager
async def serve_app(app):
    """Run `app` on a loopback port, and yield a client for it."""
    server = uvicorn.Server(uvicorn.Config(app, log_config=None, ws="none"))
    with socket.create_server(("127.0.0.1", 0)) as listener:
        url = f"http://127.0.0.1:{listener.getsockname()[1]}"
        server_task = asyncio.create_task(server.serve([listener]))
        await wait_until_async(lambda: server.started)
        # uvicorn closes a connection after an error, so none is reused.
        options = {"headers": {"Connection": "close"}, "trust_env": False, "timeout": TEST_TIMEOUT}
        try:
            async with httpx.AsyncClient(base_url=url, **options) as client:
                yield client
            await wait_until_async(lambda: not server.server_state.tasks)
        finally:
            server.should_exit = True
            await server_task


class Shop:
    """The service and its clients. Each read of the upstream takes the next of `faults`."""

    def __init__(self, database_path, is_scoped):
        self.engine = create_async_engine(f"sqlite+aiosqlite:///{database_path}", pool_size=20)
        self.faults, self.read_count, self.failures = [], 0, Counter()
        self.app = FastAPI()
        scoped_session = async_scoped_session(async_sessionmaker(self.engine), asyncio.current_task)

        async def open_session():
            session = scoped_session if is_scoped else AsyncSession(self.engine)
            try:
                yield session
            finally:
                await (scoped_session.remove() if is_scoped else session.close())

        @olecar_cache(100, ignore=["session"])
        async def get_price(name, session):
            cents = await session.scalar(text("SELECT cents FROM prices"))
            self.read_count += 1
            if self.faults:
                await self.faults.pop(0)()
            await session.execute(text("SELECT 1"))  # A closed session would reconnect here.
            return cents

        @self.app.get("/{name}")
        async def handle_request(
            name: str, timeout: float, session: Annotated[object, Depends(open_session)]
        ):
            call = get_price(name, session)
            # `wait_for` would start another task before Python 3.12, and so another scoped session.
            task, loop = asyncio.current_task(), asyncio.get_running_loop()
            timer = loop.call_later(timeout, task.cancel)
            try:
                return await call
            except asyncio.CancelledError:
                return None
            finally:
                timer.cancel()

        self.get_price = get_price

    async def begin_phase(self, phase, *faults):
        """Change the price, so that a value from an earlier phase is wrong."""
        self.phase, self.cents, self.faults = phase, len(phase), list(faults)
        async with self.engine.begin() as connection:
            await connection.execute(
                text("CREATE TABLE IF NOT EXISTS prices (id PRIMARY KEY, cents)")
            )
            await connection.execute(
                text("REPLACE INTO prices VALUES (1, :cents)"), {"cents": self.cents}
            )
        self.get_price.cache_invalidate("tea")

    async def send_request(self, timeout=TEST_TIMEOUT):
        expected_cents = self.cents
        response = await self.client.get("/tea", params={"timeout": timeout})
        if not response.is_success:
            self.failures[self.phase] += 1
        elif timeout == TEST_TIMEOUT:
            assert response.json() == expected_cents

    async def send_burst(self):
        await asyncio.gather(*(self.send_request() for _ in range(CLIENT_COUNT)))

    async def start_leader(self, timeout=TEST_TIMEOUT):
        read_count, request = self.read_count, asyncio.create_task(self.send_request(timeout))
        await wait_until_async(lambda: self.read_count > read_count or request.done())
        return request


async def raise_connection_error():
    raise ConnectionError


async def run_phases(shop):
    await shop.begin_phase("healthy")
    await shop.send_burst()

    await shop.begin_phase("one call hangs", (end_of_hang := asyncio.Event()).wait)
    hung_request = await shop.start_leader()
    await shop.send_burst()
    assert not hung_request.done()

    await shop.begin_phase("three calls fail", *[raise_connection_error] * 3)
    for _ in range(CLIENT_COUNT):
        await shop.send_request()

    await shop.begin_phase("slow", *[lambda: asyncio.sleep(2.5 * WAIT_TIMEOUT)] * CLIENT_COUNT)
    await shop.send_burst()

    await shop.begin_phase("the leader times out", asyncio.Event().wait)
    await asyncio.gather(await shop.start_leader(timeout=WAIT_TIMEOUT), shop.send_burst())

    end_of_hang.set()  # That call read an older price, which must not be stored now.
    await hung_request
    await shop.send_burst()


@pytest.mark.slow
@pytest.mark.parametrize("is_scoped", [False, True], ids=["AsyncSession", "async_scoped_session"])
async def test_default_options_return_no_wrong_value_and_leak_nothing(
    tmp_path, monkeypatch, is_scoped
):
    monkeypatch.setattr(wait_schedule, "DEFAULT_WAIT_TIMEOUT", WAIT_TIMEOUT)
    shops = {}
    for name, disable_setting in ("uncached", "all"), ("cached", ""):
        monkeypatch.setenv("OLECACHE_DISABLE", disable_setting)
        shops[name] = shop = Shop(tmp_path / f"{name}.db", is_scoped)
        async with serve_app(shop.app) as shop.client:
            await run_phases(shop)
        assert shop.engine.pool.checkedout() == count_waiters() == 0
        await shop.engine.dispose()
    assert shops["cached"].failures == shops["uncached"].failures == {"three calls fail": 3}
    assert shops["cached"].read_count < shops["uncached"].read_count / 2


async def test_example_service_caches_and_invalidates(tmp_path):
    engine = create_async_engine(f"sqlite+aiosqlite:///{tmp_path}/shop.db")
    app = runpy.run_path(str(ROOT / "examples/fastapi_service.py"))["create_app"](engine)

    async def search_products():
        return (await client.post("/search", json={"words": ["te"]})).json()

    async with serve_app(app) as client:
        assert await search_products() == await search_products() == ["tea"]
        assert (await client.get("/products/tea")).json()["cents"] == 300
        for name in "latte", "tea":
            await client.put(f"/products/{name}", params={"cents": 1})
        assert await search_products() == ["latte", "tea"]
        assert (await client.get("/products/tea")).json()["cents"] == 1
        stats = (await client.get("/stats")).json()["search"]
        assert (stats["hits"], stats["misses"], stats["maxsize"]) == (1, 2, 50_000_000)
