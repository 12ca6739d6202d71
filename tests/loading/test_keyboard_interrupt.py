"""The cache stays usable after a `KeyboardInterrupt` at each point where Python can raise one.

Those points are the start of a function, the end of a call, and a backward jump.
"""

import asyncio
import contextlib
import dis
import inspect
import itertools
import sys
import warnings
from functools import cache, partial
from pathlib import Path

import pytest

import olecache
from olecache import olecar_cache, olecar_memoize
from tests.helpers import Clock, start_thread
from tests.loading.sources import finish_reloads

pytestmark = pytest.mark.slow

PACKAGE = str(Path(olecache.__file__).parent)
#: Far shorter than a lease, so that a check fails if it has to wait for one to expire.
CHECK_TIMEOUT = 8
BACKWARD_JUMPS = {dis.opmap.get("JUMP_BACKWARD"), dis.opmap.get("JUMP_ABSOLUTE")}
RESUMABLE_FLAGS = inspect.CO_GENERATOR | inspect.CO_COROUTINE


@cache
def has_backward_jump(code):
    return code.co_filename.startswith(PACKAGE) and not BACKWARD_JUMPS.isdisjoint(code.co_code[::2])


class Interrupter:
    """Raises at the nth point in this package. Libraries are skipped: they may lose interrupts."""

    def __init__(self, point):
        self.points_left, self.location = point, None

    def _visit_point(self, frame, event):
        if self.location is None and frame.f_code.co_filename.startswith(PACKAGE):
            self.points_left -= 1
            if not self.points_left:
                self.location = f"{event} at {frame.f_code.co_filename}:{frame.f_lineno}"
                raise KeyboardInterrupt

    def _handle_profile_event(self, frame, event, _):
        code = frame.f_code
        if event == "c_return":
            self._visit_point(frame, event)
        elif code.co_flags & RESUMABLE_FLAGS:
            pass  # These events also come for `close` and `throw`, which deliver nothing.
        elif event == "call" or (event == "return" and code.co_name == "__init__"):
            self._visit_point(frame, event)

    def _handle_trace_event(self, frame, event, _):
        if event == "call":
            if not has_backward_jump(frame.f_code):
                return None
            frame.f_trace_opcodes, frame.f_trace_lines = True, False
        elif event == "opcode" and frame.f_code.co_code[frame.f_lasti] in BACKWARD_JUMPS:
            self._visit_point(frame, "backward jump")
        return self._handle_trace_event

    def run(self, action, *arguments):
        """Return whether `action` propagated the interrupt."""
        try:
            sys.settrace(self._handle_trace_event)
            sys.setprofile(self._handle_profile_event)
            action(*arguments)
        except KeyboardInterrupt:
            return True
        finally:
            sys.setprofile(None)
            sys.settrace(None)
        return False


def interrupt_at_every_point(action, check, prepare=lambda key: None, step=1):
    """Each iteration has a new key. `check` runs in another thread."""
    prepare(0), action(0), check(0)  # Completes the lazy imports first.
    for key in itertools.count(1, step):
        prepare(key)
        was_raised = (interrupter := Interrupter(key)).run(action, key)
        if interrupter.location is None:
            assert key > 1
            return
        assert was_raised, f"the interrupt was lost, from {interrupter.location}"
        try:
            start_thread(check, key).result(CHECK_TIMEOUT)
        except Exception as error:
            raise AssertionError(f"after an interrupt from {interrupter.location}") from error


class Source:
    def __init__(self):
        self.version = self.calls = 0

    def read(self, key, _context=None):
        self.calls += 1
        return key, self.version

    async def read_async(self, key, context=None):
        return self.read(key, context)

    def assert_is_cached_by(self, get_value, key):
        assert get_value(key) == (key, self.version)
        calls = self.calls
        assert (get_value(key), self.calls) == ((key, self.version), calls)


@pytest.fixture
def source():
    return Source()


@pytest.mark.parametrize("options", [{"tags": True}, {"ttl": 600, "error_ttl": 9}], ids=str)
def test_interrupted_miss(create_driver, source, options):
    driver = create_driver(source.read, **options)
    interrupt_at_every_point(
        driver.get_value, lambda key: source.assert_is_cached_by(driver.get_value, key)
    )


@pytest.mark.parametrize("inline", [None, False, True])
def test_interrupted_async_miss(create_driver, source, inline):
    driver = create_driver(source.read_async, tags=True, inline=inline)

    def get_value(key):
        return asyncio.run(driver.get_value(key))

    interrupt_at_every_point(get_value, lambda key: source.assert_is_cached_by(get_value, key))


def test_interrupted_failing_miss(create_driver, source):
    def read(key, context):
        if context:
            raise ConnectionError
        return source.read(key)

    def run_failing_load(key):
        with contextlib.suppress(ConnectionError):
            driver.get_value(key, "fail")

    driver = create_driver(read, tags=True)
    interrupt_at_every_point(
        run_failing_load, lambda key: source.assert_is_cached_by(driver.get_value, key)
    )


@pytest.mark.parametrize("change", ["invalidate", "invalidate_tag", "clear"])
def test_interrupted_invalidation(create_driver, source, change):
    driver = create_driver(source.read, tags=True)

    def check_state(key):
        assert driver.get_value(key) == (key, source.version)
        source.version += 1
        getattr(driver, change)(key)
        source.assert_is_cached_by(driver.get_value, key)

    interrupt_at_every_point(getattr(driver, change), check_state, prepare=driver.get_value)


def test_interrupted_fast_miss_and_cache_refresh(source):
    for member in "__call__", "cache_refresh":
        cached = olecar_cache(5000, cost="time")(source.read)
        check = lambda key, cached=cached: source.assert_is_cached_by(cached, key)  # noqa: E731
        interrupt_at_every_point(getattr(cached, member), check)


def test_interrupted_stale_hit(source):
    cached = olecar_cache(5000, refresh=10, timer=(clock := Clock()))(source.read)

    def make_stale(key):
        cached(key)
        clock.now += 11

    def check_state(key):
        finish_reloads()
        source.version += 1
        clock.now += 100
        cached(key)
        finish_reloads()
        source.assert_is_cached_by(cached, key)

    interrupt_at_every_point(cached, check_state, prepare=make_stale)


def test_interrupted_memoized_miss(source):
    """Each call changes the source, which repeats the dependency scan and its many points."""

    @olecar_memoize(version=1)
    def read_source(key):
        return source.read(key)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        interrupt_at_every_point(
            read_source, partial(source.assert_is_cached_by, read_source), step=23
        )
