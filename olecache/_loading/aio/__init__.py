"""The step driver, wrapper, runners, waiters and reload scheduler for asyncio."""

from olecache._loading.aio.driver import run_steps_async, validate_event_loop
from olecache._loading.aio.scheduler import close_loads
from olecache._loading.aio.wrapper import (
    create_async_wrapper,
    handle_async_miss,
    mark_coroutine_function,
)

__all__ = [
    "close_loads",
    "create_async_wrapper",
    "handle_async_miss",
    "mark_coroutine_function",
    "run_steps_async",
    "validate_event_loop",
]
