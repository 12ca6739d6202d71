"""A result that can be read only once is returned to its caller, and not stored."""

import csv
import io
import itertools
import re
import threading
import warnings

import pytest

from olecache import olecar_cache
from tests.helpers import TEST_TIMEOUT, start_thread, wait_until
from tests.loading.sources import count_waiters


class Countdown:
    def __iter__(self):
        return self

    def __next__(self):
        raise StopIteration


@pytest.mark.parametrize(
    "create_iterator",
    [
        lambda: (letter for letter in "ab"),
        lambda: map(str, "ab"),
        lambda: iter({"a": 1, "b": 2}),
        lambda: itertools.chain("a", "b"),
        lambda: re.finditer(".", "ab"),
        lambda: csv.reader(["a", "b"]),
        lambda: csv.DictReader(["header", "a", "b"]),
    ],
)
def test_one_shot_iterator_is_not_stored_and_warns_once(create_iterator):
    cached = olecar_cache(create_iterator)
    with pytest.warns(RuntimeWarning, match="Return a list") as caught:
        assert [len(list(cached())) for _ in range(3)] == [2, 2, 2]
    assert (len(caught), cached.cache_info().currsize) == (1, 0)


async def test_async_generator_result_is_not_stored():
    async def generate_rows():
        yield 1

    @olecar_cache
    async def get_rows():
        return generate_rows()

    with pytest.warns(RuntimeWarning, match="Return a list"):
        for _ in range(2):
            assert [row async for row in await get_rows()] == [1]


@pytest.mark.parametrize(
    "create_value", [io.StringIO, itertools.count, lambda: itertools.cycle("a"), Countdown]
)
def test_files_counters_and_user_classes_are_stored(create_value):
    cached = olecar_cache(lambda: create_value())  # noqa: PLW0108
    assert cached() is cached()


def test_waiters_for_iterators_are_not_serialized():
    thread_count, call_numbers = 8, itertools.count()
    remaining_callers = threading.Barrier(thread_count - 2, timeout=TEST_TIMEOUT)

    @olecar_cache(wait_timeout=None)
    def get_rows():
        if (number := next(call_numbers)) < 2:
            wait_until(lambda: count_waiters() == thread_count - 1 - number)
        else:
            remaining_callers.wait()
        return iter("ab")

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*Return a list")
        futures = [start_thread(get_rows) for _ in range(thread_count)]
        assert {"".join(future.result(TEST_TIMEOUT)) for future in futures} == {"ab"}
