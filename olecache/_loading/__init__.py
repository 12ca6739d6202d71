"""Loading: one call of the function per missing key, however many callers request it.

The store records which load is current for each key. This package decides who calls the function
and who waits, and holds no lock while user code runs.

    cached_function, store_context   a cached function's options, and the state kept with a store
    single_flight, reloads           what a caller does for missing keys, and for stale ones
    jobs                             the loads that one caller has claimed, and the function call
    shared_load, wait_schedule       a load that has waiters, and when it admits another call
    outcomes                         how a load can finish, and the function that finishes it
    tier_adapter, null_tier          where a job gets its values: a tier, or just the function
    error_cache, error_copies        `error_ttl`
    steps                            the operations that differ between threads and asyncio
    sync/, aio/                      the drivers that perform the steps, and the reload schedulers

The logic is written once, as generators that yield steps, so threads and tasks share it. An
uncontended miss with simple options (`FunctionOptions.has_fast_misses`) skips the generators: see
`sync/wrapper.py`, `aio/wrapper.py` and the C engine's `miss_handler.c`.

A miss goes: look up, make the tag handle, claim, call the function, finish the load, wake the
waiters. Two invariants always hold:

- Every running call of a load has an owner that finishes it, whatever is raised.
- No caller waits for a load that is waiting for it. Each driver searches the wait-for graph first,
  and a caller that would close a cycle calls the function itself.
"""

from typing import TYPE_CHECKING

from olecache._loading.steps import Steps, T
from olecache._support.lazy_imports import make_lazy_getattr

if not TYPE_CHECKING:  # A type checker would accept any misspelt attribute.
    __getattr__ = make_lazy_getattr(__name__, "aio")


async def run_steps_async(steps: Steps[T]) -> T:
    """Await `aio.run_steps_async`, for modules that must not import asyncio before it is used."""
    from olecache._loading import aio

    return await aio.run_steps_async(steps)
