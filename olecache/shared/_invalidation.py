"""Applies one namespace's change log to this process's local entries.

Three rules keep an invalidated local entry from being used:

1. A local hit checks the backend's change signal. If changes are pending, the caller polls first.
2. A local entry is served for at most 100 ms after the start of the last poll, in case the signal
   is delayed. A background thread polls more often. If it cannot, the caller polls.
3. A lease comes with the changes that this process has not applied. They are applied before the
   function is called, so a stored value is never built on an invalidated local entry.
"""

from __future__ import annotations

import os
import weakref
from collections import deque
from collections.abc import Callable, Container, Sequence
from typing import Any, TypeVar

from olecache._engine import tag_index, tag_invalidation
from olecache._engine.clock import ValidityDeadline, read_system_clock
from olecache._engine.protocols import Store
from olecache._loading.store_context import clear_store
from olecache._support.fork_hooks import register_after_fork
from olecache._support.locks import ForkSafeRLock
from olecache._support.log import get_logger
from olecache.shared._backend import (
    CHANGE_PAGE_SIZE,
    ID_LENGTH,
    NAME_CHANGE,
    TAG_CHANGE,
    Backend,
    ChangeBatch,
)
from olecache.shared._key_encoding import compute_id, encode_key

T = TypeVar("T")

#: In seconds. It is under the documented 100 ms, since a hit reads a clock that lags by up to 4 ms.
MAX_STALENESS = 0.095
_CALLBACK_ERROR = "on_evict raised while a shared tier's change was applied"

_trackers: weakref.WeakValueDictionary[tuple[Any, str], InvalidationTracker]
_trackers = weakref.WeakValueDictionary()
_lock = ForkSafeRLock()

#: The entry refs whose local entries and loads a change does not affect.
ExcludedRefs = Container[object]


class _AllEntryRefs:
    """Excludes the entries of every tier, each of which follows its own change log."""

    def __contains__(self, handle: object) -> bool:
        return type(handle) is not tag_index.TagHandle


def has_unshared_tagged_entries() -> bool:
    return any(
        # The handle of a framework backend has only private tags, which no tier invalidates.
        type(handle := reference()) is tag_index.TagHandle
        and (handle.declared_tags or handle.collected)
        for index_key in tag_index.list_index_keys()
        if isinstance(index_key, str)
        for reference in tag_index.find_handles([index_key])
    )


def create_token() -> bytes:
    return os.urandom(8).hex().encode()


class InvalidationTracker:
    """A local entry is in the tag index under `index_prefix` plus each id that invalidates it."""

    def __init__(self, namespace: str) -> None:
        self.index_prefix = os.urandom(4)
        self._encoded_namespace = encode_key(namespace)
        self.namespace_id = compute_id(self._encoded_namespace)
        self._name_ids: weakref.WeakKeyDictionary[Store, bytes] = weakref.WeakKeyDictionary()
        #: The latest shared function under each name.
        self.functions: weakref.WeakValueDictionary[str, Any] = weakref.WeakValueDictionary()
        #: Incremented before changes are applied. By it, a reader that was not yet in the tag
        #: index detects that it may have missed one.
        self.invalidation_count = 0
        self.validity = ValidityDeadline()
        #: Whether anything here depends on `validity`, so that polls subscribe to the signal.
        self.needs_signal = False
        #: Every change up to this offset has been applied. It is empty before the first poll.
        self.log_offset = b""
        #: Whether the first tier is still in its constructor, so that no change has been missed.
        self.is_initializing = False
        #: Marks this process's changes in the log. It applies those as it makes them.
        self.writer_id = create_token()
        #: Its changes that may have reached the backend, and have not been applied here yet.
        self._changes_in_flight: dict[object, tuple[Sequence[bytes], ExcludedRefs]] = {}
        #: Held while a batch is applied, so that nobody proceeds while a change is half applied.
        self._apply_lock = ForkSafeRLock()
        #: Held during a poll, so that callers can share one.
        self.poll_lock = ForkSafeRLock()

    def make_id(self, change_type: bytes, name: str) -> bytes:
        """Return the id of a tag or of a cache's name."""
        return compute_id(self._encoded_namespace + change_type + encode_key(name))

    def get_tag_id(self, tag: tag_index.IndexKey) -> bytes:
        """`tag` is a name, or the index key of a tag of which only the id is known."""
        return self.make_id(TAG_CHANGE, tag) if isinstance(tag, str) else tag[-ID_LENGTH:]

    def make_tag_change(self, tag: str) -> bytes:
        """The name follows the id, since other processes' unshared caches know only names."""
        return TAG_CHANGE + self.get_tag_id(tag) + tag.encode("utf-8", "surrogatepass")

    def register_store(self, store: Store, name_id: bytes) -> None:
        store.validity_deadline = self.validity
        with _lock:
            self._name_ids[store] = name_id

    def apply_changes(
        self, changes: Sequence[bytes], excluded_refs: ExcludedRefs = (), *, is_remote: bool = False
    ) -> None:
        """Remove the local entries, and discard the loads, that `changes` invalidate.

        A remote change of a tag also reaches the unshared caches. A local one is applied to those
        by its caller.
        """
        with _lock:
            self.invalidation_count += 1
        tags: list[tag_index.IndexKey] = []
        for change in changes:
            changed_id = change[1 : 1 + ID_LENGTH]
            if change.startswith(NAME_CHANGE):
                self._clear_stores(changed_id)
            elif change.startswith(TAG_CHANGE):
                tags.append(self.index_prefix + changed_id)
                if is_remote:
                    tags.append(_decode_tag_name(change))
            else:
                try:
                    tag_invalidation.invalidate_entries(
                        self.index_prefix + changed_id, excluded_refs
                    )
                except Exception:
                    get_logger().exception(_CALLBACK_ERROR)
        if tags:
            _invalidate_tags(tags, excluded_refs)

    def _clear_stores(self, cleared_id: bytes) -> None:
        with _lock:
            stores = list(self._name_ids.items())
        for store, name_id in stores:
            if cleared_id in (name_id, self.namespace_id):
                try:
                    clear_store(store, reset_counts=False)
                except Exception:
                    get_logger().exception(_CALLBACK_ERROR)

    def clear_local_entries(self) -> None:
        self.apply_changes([NAME_CHANGE + self.namespace_id])

    def send_changes(
        self,
        changes: Sequence[bytes],
        send: Callable[..., T],
        *arguments: Any,
        excluded_refs: ExcludedRefs = (),
    ) -> T:
        """Call `send`, which makes `changes` in the backend. Apply them here even if it raises."""
        self._changes_in_flight[key := object()] = changes, excluded_refs
        try:
            return send(*arguments)
        except BaseException as error:
            if not isinstance(error, Exception):  # They may arrive yet, so read them in the log.
                self.writer_id = create_token()
            raise
        finally:
            try:
                self.apply_changes(changes, excluded_refs)
            finally:
                self._changes_in_flight.pop(key, None)

    def apply_changes_in_flight(self) -> None:
        """Another thread may have changed the backend, and not yet its local entries."""
        for changes, excluded_refs in self._changes_in_flight.copy().values():
            self.apply_changes(changes, excluded_refs)

    def get_applied_offset(self) -> bytes:
        """Return an offset up to which every change, also this process's, has been applied."""
        log_offset = self.log_offset
        self.apply_changes_in_flight()
        return log_offset

    def apply_batch(self, batch: ChangeBatch, excluded_refs: ExcludedRefs = ()) -> bool:
        """Apply what no other thread has applied meanwhile. Return whether more pages follow."""
        start_offset, records, end_offset = batch
        if records == []:
            return False
        with self._apply_lock:
            if records is None:
                if start_offset:  # Changes have been missed.
                    self.clear_local_entries()
                if self.log_offset == start_offset:
                    if not self.is_initializing:
                        _invalidate_tags(None, _AllEntryRefs(), is_recorded=bool(start_offset))
                    self.log_offset = end_offset
                return False
            offsets = [start_offset, *(record.log_offset for record in records)]
            if self.log_offset in offsets:
                new_records = records[offsets.index(self.log_offset) :]
                if changes := [c for _, writer, c in new_records if c and writer != self.writer_id]:
                    self.apply_changes(changes, excluded_refs, is_remote=True)
                self.log_offset = offsets[-1]
        return len(records) >= CHANGE_PAGE_SIZE

    def poll_changes(self, backend: Backend, between_pages: Callable[[], object]) -> None:
        """Apply the rest of the change log, and then declare the local entries valid."""
        validity = self.validity
        with self.poll_lock:
            signal = None
            if self.needs_signal:
                if not validity.is_valid():
                    validity.expire_now()  # First, since a drained socket no longer stops a hit.
                    backend.drain_signal()
                signal = backend.subscribe()
            while True:
                started = read_system_clock()
                counter = signal[0] if isinstance(signal, memoryview) else 0
                if not self.apply_batch(backend.read_changes(self.log_offset)):
                    break
                between_pages()
            if signal is not None:
                validity.set_change_signal(signal, counter)
                validity.extend_to(started + MAX_STALENESS)

    def serve_unchecked(self) -> None:
        """Keep serving the local entries during an outage."""
        self.validity.set_change_signal(None)
        self.validity.extend_to(read_system_clock() + MAX_STALENESS)

    def detach_signal(self) -> None:
        """Make the next local hit poll. It precedes closing the backend that owns the signal."""
        self.validity.expire_now()
        self.validity.set_change_signal(None)

    def reset_after_fork(self) -> None:
        self.detach_signal()
        self.writer_id, self._changes_in_flight = create_token(), {}
        self.clear_local_entries()


def _decode_tag_name(change: bytes) -> str:
    try:
        return change[1 + ID_LENGTH :].decode("utf-8", "surrogatepass")
    except UnicodeDecodeError:  # The record is damaged.
        return ""


def _invalidate_tags(
    tags: list[tag_index.IndexKey] | None,
    excluded_refs: ExcludedRefs = (),
    is_recorded: bool = True,
) -> None:
    """None stands for all tags."""
    try:
        deque(
            tag_invalidation.invalidate_stepwise(tags, iter, excluded_refs, is_recorded), maxlen=0
        )
    except Exception:
        get_logger().exception(_CALLBACK_ERROR)


def _reset_trackers() -> None:
    for tracker in list(_trackers.values()):
        tracker.reset_after_fork()


register_after_fork(_reset_trackers, is_last=True)


def get_tracker(storage_id: Any, namespace: str) -> InvalidationTracker:
    """Tiers on the same storage share a tracker, so that each sees the other's changes at once."""
    with _lock:
        return _trackers.setdefault((storage_id, namespace), InvalidationTracker(namespace))
