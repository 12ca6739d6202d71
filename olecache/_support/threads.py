"""Starting background threads."""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable
from typing import Any


def start_daemon(
    name: str, target: Callable[..., object], *args: Any, is_short_lived: bool = False
) -> threading.Thread | None:
    """Start a daemon thread, or return None if no thread can be started.

    A subinterpreter forbids daemon threads. There, a target that `is_short_lived` gets a regular
    thread.
    """
    if sys.is_finalizing():  # Before Python 3.12, `start` would block indefinitely.
        return None
    thread = threading.Thread(target=target, name=name, args=args, daemon=False)
    try:
        thread.daemon = True
    except RuntimeError:
        if not is_short_lived:
            return None
    try:
        thread.start()
    except RuntimeError:
        return None
    return thread
