"""Helpers for tests of loads: waiting for a state, and a data source that the test controls."""

import asyncio
import threading
import time
from concurrent.futures import Future

from olecache._loading import shared_load
from tests.helpers import TEST_TIMEOUT, start_thread, wait_until


async def wait_until_async(condition):
    deadline = time.monotonic() + TEST_TIMEOUT
    while not condition():
        assert time.monotonic() < deadline, "the condition never became true"
        await asyncio.sleep(0.001)


def list_reload_threads():
    return [thread for thread in threading.enumerate() if thread.name == "olecache-reload"]


def finish_reloads():
    wait_until(lambda: not list_reload_threads())


class OnRelease:
    """A value that calls `action` when the cache releases it."""

    def __init__(self, action):
        self.action = action

    def __del__(self):
        self.action()


def count_waiters():
    with shared_load.lock:
        return sum(
            len(group.waiters)
            for shared in list(shared_load._shared_loads.values())
            for group in shared._waiter_groups.values()
        )


class ManualSource:
    """Each call blocks until `finish_call`. It is identified by its caller's name."""

    def __init__(self, is_async):
        self.read = self._read_async if is_async else self._read_sync
        self.is_async = is_async
        self.calls = {}

    def _start_call(self, caller):
        assert caller not in self.calls
        self.calls[caller] = Future()
        return self.calls[caller]

    def _read_sync(self, _key, caller=None):
        return self._start_call(caller).result(TEST_TIMEOUT)

    async def _read_async(self, _key, caller=None):
        return await asyncio.wrap_future(self._start_call(caller))

    def finish_call(self, caller, outcome):
        call = self.calls[caller]
        (call.set_exception if isinstance(outcome, Exception) else call.set_result)(outcome)

    def start_request(self, function, caller, key="key"):
        """Call `function` in a new task or thread, and return an awaitable future."""
        if self.is_async:
            return asyncio.ensure_future(function(key, caller))
        return asyncio.wrap_future(start_thread(function, key, caller))

    async def start_leader(self, function, caller, key="key"):
        """Start a request, and return when it has called the source."""
        request = self.start_request(function, caller, key)
        await wait_until_async(lambda: caller in self.calls)
        return request

    async def start_waiter(self, function, caller, key="key"):
        """Start a request, and return when it is waiting for another caller's load."""
        waiter_count, request = count_waiters(), self.start_request(function, caller, key)
        await wait_until_async(lambda: count_waiters() > waiter_count or caller in self.calls)
        return request
