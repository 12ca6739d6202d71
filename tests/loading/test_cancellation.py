"""A cached coroutine that uses real libraries is cancelled as it would be without the cache."""

import asyncio
import contextlib
import socket

import aiohttp
import anyio
import httpx
import pytest

from olecache import olecar_cache
from tests.helpers import TEST_TIMEOUT, run_ready_tasks, start_thread


@pytest.fixture
def silent_server():
    """A server that accepts connections and never responds."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(TEST_TIMEOUT)
        yield server


async def fetch_with_httpx(address):
    async with httpx.AsyncClient(timeout=None, trust_env=False, verify=False) as client:
        await client.get("http://{}:{}/".format(*address))


async def fetch_with_aiohttp(address):
    async with aiohttp.ClientSession() as session:
        await session.get("http://{}:{}/".format(*address))


async def fetch_with_anyio(address):
    with anyio.move_on_after(0):
        await anyio.sleep_forever()
    async with await anyio.connect_tcp(*address) as stream:
        await stream.send(b"hello")
        await stream.receive()


@pytest.mark.parametrize("client", [fetch_with_httpx, fetch_with_aiohttp, fetch_with_anyio])
@pytest.mark.parametrize("action", ["cancel", "scope", "cache_close", "end of the loop"])
def test_network_request_is_cancelled(silent_server, client, action):
    log, callers = [], []

    @olecar_cache
    async def fetch_value():
        try:
            await client(silent_server.getsockname())
        except asyncio.CancelledError:
            log.append("cancelled")
            raise

    async def call_in_scope(scope):
        with scope:
            await fetch_value()

    async def main():
        callers.append(asyncio.create_task(call_in_scope(scope := anyio.CancelScope())))
        connection, _ = await asyncio.to_thread(silent_server.accept)
        connections.enter_context(connection)
        await asyncio.to_thread(connection.recv, 1)
        if action == "end of the loop":
            return
        if action == "cache_close":
            await fetch_value.cache_close()
        else:
            (scope if action == "scope" else callers[0]).cancel()
        await asyncio.wait(callers)
        await fetch_value.cache_close()
        assert callers[0].cancelled() == (action != "scope")

    with contextlib.ExitStack() as connections:
        start_thread(asyncio.run, main()).result(TEST_TIMEOUT)
    assert log == ["cancelled"]


@pytest.mark.parametrize("decorator", [olecar_cache, lambda function: function])
async def test_second_cancellation_reaches_function_that_ignored_first(decorator):
    log = []

    @decorator
    async def ignore_cancellation():
        for attempt in range(2):
            with contextlib.suppress(asyncio.CancelledError):
                await asyncio.Event().wait()
            log.append(attempt)
        return "done"

    caller = asyncio.create_task(ignore_cancellation())
    for _ in range(2):
        await run_ready_tasks()
        caller.cancel()
    assert (await caller, log) == ("done", [0, 1])


async def test_anyio_shielded_cleanup_finishes():
    log = []

    @olecar_cache
    async def load_value():
        try:
            await anyio.sleep_forever()
        finally:
            with anyio.CancelScope(shield=True):
                await run_ready_tasks()
            log.append("cleaned")

    with anyio.move_on_after(0.01) as scope:
        await load_value()
    await load_value.cache_close()
    assert (scope.cancelled_caught, log) == (True, ["cleaned"])


async def test_deep_recursion_can_be_cancelled():
    base_case_reached = asyncio.Event()

    @olecar_cache(None)
    async def compute_depth(n):
        if n:
            return await compute_depth(n - 1)
        base_case_reached.set()
        return await asyncio.Event().wait()

    caller = asyncio.create_task(compute_depth(2000))
    await base_case_reached.wait()
    caller.cancel()
    await asyncio.wait([caller])
    assert caller.cancelled()


@pytest.mark.parametrize("inline", [None, False, True])
async def test_anyio_shield_delays_cancellation_of_caller(inline):
    """Also detects a change in the message by which the runner recognizes anyio's cancellation."""
    log = []

    @olecar_cache(inline=inline)
    async def charge_card():
        with anyio.CancelScope(shield=True):
            scope.cancel()
            await anyio.sleep(0.02)
            log.append("committed")
        await anyio.sleep_forever()

    with anyio.CancelScope() as scope:
        await charge_card()
    assert (log, scope.cancelled_caught) == (["committed"], True)
