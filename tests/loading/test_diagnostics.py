"""What a load exposes for debugging: tracebacks, call graphs, warnings and log records."""

import asyncio
import logging
import sys
import traceback

import pytest

from olecache import OLeCaRCache, olecar_cache
from olecache._loading import diagnostics
from tests.helpers import (
    TEST_TIMEOUT,
    Clock,
    run_ready_tasks,
    start_thread,
    wait_for_blocked_threads,
)
from tests.loading.sources import finish_reloads


@pytest.mark.skipif(sys.version_info < (3, 14), reason="asyncio has no call graph")
async def test_asyncio_call_graph_shows_waiters():
    @olecar_cache
    async def run_query():
        await run_ready_tasks()
        return asyncio.format_call_graph()

    async def handle_first_request():
        return await run_query()

    async def handle_second_request():
        return await run_query()

    graph, _ = await asyncio.gather(handle_first_request(), handle_second_request())
    assert "handle_first_request" in graph and "handle_second_request" in graph


def test_waiter_traceback_excludes_other_waiters_frames():
    @olecar_cache
    def read_source():
        wait_for_blocked_threads(29)
        raise ConnectionError

    def send_request():
        with pytest.raises(ConnectionError) as caught:
            read_source()
        return [frame.name for frame in traceback.extract_tb(caught.value.__traceback__)]

    for future in [start_thread(send_request) for _ in range(30)]:
        assert (
            "read_source" in (names := future.result(TEST_TIMEOUT))
            and names.count("send_request") < 5
        )


def test_sync_mapping_warns_about_async_loader():
    with pytest.warns(RuntimeWarning, match="Use AsyncOLeCaRCache"):
        OLeCaRCache(1).get_or_load(0, asyncio.sleep).close()


def test_failed_reload_logging_is_throttled(caplog, monkeypatch):
    caplog.set_level(logging.INFO, "olecache")
    monkeypatch.setattr(diagnostics, "read_system_clock", real_clock := Clock())
    errors, clock = [], Clock()

    @olecar_cache(None, refresh=1, timer=clock)
    def read(key):
        if errors:
            raise errors[key % 2]

    def request_all_keys():
        clock.now += 100
        list(map(read, range(100)))
        finish_reloads()

    request_all_keys()
    errors += KeyError, OSError
    request_all_keys(), request_all_keys()
    assert {item.exc_info[0] for item in caplog.records} == {KeyError, OSError}
    real_clock.now += 31
    request_all_keys()
    assert "more reloads" in caplog.messages[-1]
    errors.clear()
    request_all_keys()
    assert "work again" in caplog.messages[-1] and len(caplog.messages) < 10
