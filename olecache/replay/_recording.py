"""Records the requests of a live cache, in the format of `_readers.recording_format`."""

from __future__ import annotations

import contextlib
import logging
import os
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

from olecache._decorators.cache_methods import get_function_store
from olecache._engine.protocols import TraceEvent
from olecache._mapping.base import BaseCache, get_mapping_store
from olecache._support.locks import ForkSafeRLock
from olecache.replay._compression import SUFFIXES, import_codec
from olecache.replay._readers.recording_format import FORMAT, MAGIC

if TYPE_CHECKING:
    from olecache._engine.protocols import Store

_KEYLESS = (TraceEvent.CLEAR, TraceEvent.NEST, TraceEvent.BRANCH)
_start_lock = ForkSafeRLock()


@contextlib.contextmanager
def record(target: object, path: str | os.PathLike[str]) -> Iterator[None]:
    """Record the requests of a cache to a trace file, for the duration of a `with` block.

    The file contains numbers instead of keys, and no values. To number the keys, the recorder keeps
    a reference to each until the block ends. If a write fails, recording stops with a warning, and
    the cache keeps working.

    Args:
        target: An `OLeCaRCache`, an `AsyncOLeCaRCache` or a cached function.
        path: The file to write. The suffixes .gz, .xz, .bz2 and .zst select compression.

    Returns:
        A context manager.

    Raises:
        TypeError: `target` is not a cache or a cached function.
        RuntimeError: `target` is already being recorded.
        OSError: `path` cannot be opened.
    """
    store = _get_target_store(target)
    name = os.fsdecode(path)
    compress = _get_compressor(name)
    with _start_lock:
        if store.trace_recorder is not None:
            raise RuntimeError("this cache is already being recorded")
        recorder = _TraceRecorder(store, name, compress)
        store.trace_recorder = recorder
    try:
        recorder.flush()
        yield
    finally:
        recorder.close()


def _get_target_store(target: Any) -> Store:
    store = (
        get_mapping_store(target) if isinstance(target, BaseCache) else get_function_store(target)
    )
    if store is None:
        raise TypeError(
            "record() takes an OLeCaRCache or a function under @olecar_cache, "
            f"not {type(target).__name__}"
        )
    return store


def _get_compressor(name: str) -> Callable[[bytes], bytes]:
    suffix = os.path.splitext(name)[1].lower()
    return import_codec(suffix).compress if suffix in SUFFIXES else bytes


class _TraceRecorder:
    """Compresses each flush separately, so that the file is valid after every flush."""

    def __init__(self, store: Store, name: str, compress: Callable[[bytes], bytes]) -> None:
        self.events: list[tuple[str, Any, int, float, float]] = []
        self._store = store
        self._name = name
        self._compress = compress
        self._header = f"{MAGIC}{FORMAT}\n"
        #: By hash, so that a key's `__hash__` is not called again.
        self._numbers: dict[int, list[tuple[Any, int]]] = {}
        self._key_count = 0
        self._bytes_written = 0
        self._pid = os.getpid()
        self._lock = threading.Lock()
        self._file = open(name, "wb", buffering=0)  # noqa: SIM115

    def flush(self) -> None:
        if os.getpid() != self._pid:  # after a fork, the file is the parent's
            self._stop_recording()
        elif self._lock.acquire(blocking=False):  # otherwise another flush is in progress
            try:
                self._write_events()
            finally:
                self._lock.release()

    def close(self) -> None:
        self._detach_from_store()
        if os.getpid() != self._pid:
            self._stop_recording()
            return
        with self._lock:
            try:
                self._write_events()
            finally:
                self._stop_recording()

    def _detach_from_store(self) -> None:
        if self._store.trace_recorder is self:
            self._store.trace_recorder = None

    def _stop_recording(self) -> None:
        self._detach_from_store()
        self._store.drain_trace_events(self.events)
        self._numbers.clear()
        with contextlib.suppress(OSError):
            self._file.close()

    def _write_events(self) -> None:
        if self._file.closed:
            return
        events = self._store.drain_trace_events(self.events)
        try:
            text, self._header = self._header + "".join(self._format_events(events)), ""
            data = memoryview(self._compress(text.encode()) if text else b"")
            size = len(data)
            while data:
                data = data[self._file.write(data) :]
            self._bytes_written += size
        except Exception as error:  # a full disk or a key's `__eq__` must not fail the request
            with contextlib.suppress(OSError):
                self._file.truncate(self._bytes_written)
            self._stop_recording()
            _warn_safely(f"recording to {self._name} has stopped: {error}")

    def _format_events(self, events: list[tuple[str, Any, int, float, float]]) -> list[str]:
        lines: list[str] = []
        for letter, key, key_hash, size, cost in events:
            number = 0 if letter in _KEYLESS else self._get_key_number(key, key_hash)
            if letter == TraceEvent.LOAD and lines and lines[-1] == f"M {number}\n":
                lines.pop()
                letter = TraceEvent.HIT.value  # noqa: PLW2901
            weights = "" if size == cost == 1 else f" {size!r} {cost!r}"
            lines.append(f"{letter} {number}{weights}\n")
        return lines

    def _get_key_number(self, key: Any, key_hash: int) -> int:
        known = self._numbers.setdefault(key_hash, [])
        for other, number in known:
            if other is key or other == key:
                return number
        self._key_count += 1
        known.append((key, self._key_count))
        return self._key_count


def _warn_safely(message: str) -> None:
    try:
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    except RuntimeWarning:  # warnings are set to raise, but the request must not fail
        logging.getLogger("olecache").warning(message)
