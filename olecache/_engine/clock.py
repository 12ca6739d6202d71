"""The system clock, and the check that a shared tier's local entries may still be served."""

from __future__ import annotations

import functools
import select
import sys
import time
from collections.abc import Callable
from typing import Any

#: Returns seconds on a monotonic clock that includes suspended time, which `time.monotonic` omits
#: on Linux and macOS. It is wrapped so that tests which patch `time` cannot replace it.
read_system_clock: Callable[[], float]
if sys.platform == "linux":
    read_system_clock = functools.partial(time.clock_gettime, time.CLOCK_BOOTTIME)
elif sys.platform == "darwin":
    read_system_clock = functools.partial(time.clock_gettime, time.CLOCK_MONOTONIC)
else:  # Before Python 3.13, `monotonic` advances in steps of 16 ms on Windows.
    read_system_clock = functools.partial(
        time.perf_counter if sys.platform == "win32" else time.monotonic
    )

#: The indexes of a `ValidityDeadline`'s items, which native/store/validity.h also reads.
_DEADLINE, _SIGNAL = 0, 1


class ValidityDeadline(list[Any]):
    """Says whether the local entries of a tier are valid. Many stores share one.

    They are valid until a deadline on `read_system_clock`, unless the tier's *change signal* shows
    unapplied changes. It is a list so that C can read it without a call.
    """

    __slots__ = ()

    def __init__(self) -> None:
        super().__init__([0.0, None])

    def extend_to(self, deadline: float) -> None:
        self[_DEADLINE] = float(max(self[_DEADLINE], deadline))

    def expire_now(self) -> None:
        self[_DEADLINE] = 0.0

    def set_change_signal(self, signal: memoryview | int | None, applied: int = 0) -> None:
        """Set a socket's descriptor, which is readable while changes are pending, or a view of one
        unsigned 64-bit counter, which then differs from `applied`."""
        self[_SIGNAL] = (signal, applied) if isinstance(signal, memoryview) else signal

    def is_valid(self) -> bool:
        # The signal comes first, because a poll withdraws the deadline before it drains a socket.
        if type(signal := self[_SIGNAL]) is tuple:
            if signal[0][0] != signal[1]:
                return False
        elif signal is not None and _is_readable(signal):
            return False
        deadline: float = self[_DEADLINE]
        return read_system_clock() <= deadline


def _is_readable(descriptor: int) -> bool:
    """An error counts as readable."""
    try:
        if sys.platform == "win32":
            return bool(select.select([descriptor], [], [], 0)[0])
        # `select` has a limit on descriptors, and threads cannot share a poller.
        poller = select.poll()
        poller.register(descriptor, select.POLLIN)
        return bool(poller.poll(0))
    except OSError:
        return True
