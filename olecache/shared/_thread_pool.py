"""A pool of threads for blocking calls. Unlike an executor's threads, they never delay exit."""

from __future__ import annotations

import queue
import threading
import time
from collections.abc import Callable
from typing import Any

from olecache._loading.steps import Receiver
from olecache._support.locks import ForkSafeRLock
from olecache._support.threads import start_daemon

_MAX_THREADS = 16

_Task = tuple[Receiver, Callable[..., Any], tuple[Any, ...]]


class _ThreadGroup:
    def __init__(self) -> None:
        #: A thread exits when it gets None.
        self.tasks: queue.SimpleQueue[_Task | None] = queue.SimpleQueue()
        self.threads: list[threading.Thread] = []
        #: One item for each unfinished task, because a list changes atomically.
        self.unfinished: list[None] = []

    def run_tasks(self) -> None:
        while task := self.tasks.get():
            self.run_task(*task)
            del task

    def run_task(self, receiver: Receiver, func: Callable[..., Any], args: tuple[Any, ...]) -> None:
        try:
            try:
                result = None if receiver.is_cancelled() else func(*args)
            finally:
                self.unfinished.pop()
        except BaseException as error:
            receiver.set_exception(error)
        else:
            receiver.set_result(result)


class ThreadPool:
    def __init__(self, name: str) -> None:
        self._name, self._lock, self._group = name, ForkSafeRLock(), _ThreadGroup()
        #: Nobody will call `stop_threads` again, so a late task gets a thread that exits with it.
        self.is_closed = False

    def put(self, receiver: Receiver, func: Callable[..., Any], args: tuple[Any, ...]) -> None:
        with self._lock:
            group = self._group
            group.unfinished.append(None)
            if len(group.threads) < min(len(group.unfinished), _MAX_THREADS) and (
                thread := start_daemon(self._name, group.run_tasks)
            ):
                group.threads.append(thread)
            if has_threads := bool(group.threads):
                group.tasks.put((receiver, func, args))
        if not has_threads:  # No thread can be started, as during interpreter shutdown.
            group.run_task(receiver, func, args)
        elif self.is_closed:
            self.stop_threads(timeout=0)

    def stop_threads(self, timeout: float) -> None:
        """Make the threads exit after their tasks. A later task starts new ones."""
        with self._lock:
            group, self._group = self._group, _ThreadGroup()
        for _ in group.threads:
            group.tasks.put(None)
        deadline = time.monotonic() + timeout
        for thread in group.threads:
            join_thread(thread, deadline - time.monotonic())


def join_thread(thread: threading.Thread, timeout: float) -> None:
    if timeout > 0 and thread.is_alive() and thread is not threading.current_thread():
        thread.join(timeout)
