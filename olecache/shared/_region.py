"""A *region* is one named cache in a tier: its entry ids, values and local entries.

Its methods block, unless they are coroutines or yield steps. A task runs the blocking ones in a
thread, through `call_blocking`.
"""

from __future__ import annotations

import contextvars
import math
import pickle
from collections.abc import Callable
from typing import Any

from olecache._engine.clock import read_system_clock
from olecache._engine.lifetimes import NOT_STORED
from olecache._engine.process_flags import COLLECTS_TAGS, flags
from olecache._engine.protocols import EntryTimes, StatIndex, Store
from olecache._engine.tag_collector import collect_tags, current_collector
from olecache._engine.tag_index import IndexKey
from olecache._keys.call_keys import get_alias_hash
from olecache._loading import run_steps_async
from olecache._loading.outcomes import NoValueReason, Success
from olecache._loading.steps import BlockingCallStep, Steps, T
from olecache._loading.tier_adapter import NO_VALUE, NamedArguments
from olecache._support.log import get_logger, is_first_occurrence
from olecache._support.pickles import SplitPickle
from olecache.shared._backend import (
    DELETE_VALUE,
    MAX_COUNTER,
    NAME_CHANGE,
    NO_EXPIRY,
    Backend,
    EncodedValue,
    EntryHeader,
    Scope,
    StoredEntry,
    busy_timeout,
)
from olecache.shared._blobs import BlobPayload, MissingBlobError
from olecache.shared._call_groups import CallGroups
from olecache.shared._codec import NO_METADATA, Metadata, UnshareableValueError
from olecache.shared._entry_ref import EntryLabels, EntryRef, decode_labels
from olecache.shared._key_encoding import UnshareableKeyError, create_id_hasher, encode_key
from olecache.shared._session import TierSession, TierUnavailableError
from olecache.shared._tier import Tier

#: Past this many, the ids with unshareable results are forgotten, which costs each one wait.
_MAX_UNSHAREABLE_IDS = 1024
_DEFAULT_HEADER = EntryHeader()
_MAX_RECENT_IDS, _MAX_RECENT_KEY_LENGTH = 512, 250
_LOSSY_SERIALIZER = (
    "the tier's serializer changes a value of %s, so other processes get a different result: %s"
)
# Python 3.11 is slow to look up an enum's members.
HITS, SHARED_HITS, MISSES = StatIndex.HITS, StatIndex.SHARED_HITS, StatIndex.MISSES


class BaseRegion:
    counts_requests = stores_values = True
    #: The seconds that it waits for a locked file, if that exceeds the tier's timeout.
    busy_timeout = 0.0
    #: If it is not empty, an entry with another fingerprint is a miss.
    code_fingerprint = b""
    #: For a function with the default key, under which `f(1)` and `f(1.0)` are separate entries.
    call_groups: CallGroups | None = None
    #: A subclass that overrides `deserialize_value` sets it to False.
    has_plain_values = True
    #: Whether its declared tags belong to it alone, so that no load inherits them.
    has_private_tags = False
    #: Whether even a small value must be decoded off the event loop.
    decodes_slowly = False

    def __init__(self, tier: Tier, name: str, store: Store, *, is_function: bool = True) -> None:
        lifetimes = self.lifetimes = store.context.settings.lifetimes
        if lifetimes.idle != math.inf:
            raise TypeError(
                "idle cannot be used with a shared tier: a local hit notifies no other process, "
                "so the tier cannot know when an entry was last used. Use ttl"
            )
        self.tier, self.name, self.store, self.is_function = tier, name, store, is_function
        self.tracker, self.codec, self.get_session = tier._tracker, tier._codec, tier._get_session
        self.scope = Scope(self.tracker.namespace_id, self.tracker.make_id(NAME_CHANGE, name), name)
        self._id_hasher = create_id_hasher(self.scope.name_id)
        #: The entry ids of recent int and str keys. Hashing takes a tenth of a hit on SQLite.
        self._recent_ids: dict[int | str, bytes] = {}
        self.has_local_entries = store.maxsize > 0
        #: An older entry is a miss, whatever TTL an earlier version of the program gave it. A
        #: mapping has no such limit, since each of its entries may have its own TTL.
        self.max_age_ms = NO_EXPIRY
        if is_function and not callable(lifetimes.ttl):
            self.max_age_ms = to_ttl_ms(lifetimes.ttl + lifetimes.jitter)
        #: An older entry is a miss, or is stale and starts a reload.
        self.max_fresh_age_ms = min(self.max_age_ms, to_ttl_ms(lifetimes.refresh))
        #: The ids whose latest results could not be shared, so that waiting for one is futile.
        self.unshareable_ids: set[bytes] = set()
        self.has_shared_result = False
        self._logged_warnings: set[str] = set()
        self.tracker.register_store(store, self.scope.name_id)
        tier._has_caches = True

    def run_operation(
        self, session: TierSession, operation: Callable[..., T], *arguments: Any, timeout: float = 0
    ) -> T:
        """Do `session.run_operation`, waiting at least `timeout` seconds for a locked file."""
        seconds = timeout if timeout > self.busy_timeout else self.busy_timeout
        token = busy_timeout.set(seconds) if seconds else None
        try:
            return session.run_operation(operation, *arguments)
        except TierUnavailableError:
            self.store.increment_stat(StatIndex.SHARED_ERRORS)
            raise
        finally:
            if token is not None:
                busy_timeout.reset(token)

    def call_blocking(self, func: Callable[..., T], *arguments: Any) -> Steps[T]:
        thread_pool, run = self.get_session().thread_pool, contextvars.copy_context().run
        result: T = yield BlockingCallStep(thread_pool, run, (func, *arguments))
        return result

    async def call_in_thread(self, func: Callable[..., T], *arguments: Any) -> T:
        return await run_steps_async(self.call_blocking(func, *arguments))

    def poll_tier_if_due(self) -> Steps[None] | None:
        if self.tracker.validity.is_valid():
            return None
        # Without local entries, only a load to join or a cached error can be out of date.
        is_stateless = not (self.tracker.needs_signal or self.has_local_entries)
        store = self.store
        if is_stateless and store.context.error_cache is None and not store.get_loading_keys():
            return None
        return self.call_blocking(self.get_session().validate_local_entries)

    def log_once(self, message: str, cause: object) -> None:
        if is_first_occurrence(self._logged_warnings, message):
            get_logger().warning(message, self.name, cause)

    # Keys

    def make_entry_id(
        self, key: Any, key_hash: int, arguments: NamedArguments | None = None
    ) -> bytes:
        is_alias = key_hash != hash(key) if self.call_groups else False
        is_memoized = not is_alias and (type(key) is int or type(key) is str)
        if is_memoized and (entry_id := self._recent_ids.get(key)):
            return entry_id
        try:
            encoded = encode_key(key)
        except UnshareableKeyError as error:
            raise TypeError(_describe_key_error(error, self.name, arguments)) from None
        hasher = self._id_hasher.copy()
        hasher.update(b"~" + encoded if is_alias and _equals_int_or_str(encoded) else encoded)
        entry_id = hasher.hexdigest().encode()
        if is_memoized and len(encoded) <= _MAX_RECENT_KEY_LENGTH:
            if len(self._recent_ids) >= _MAX_RECENT_IDS:
                self._recent_ids.clear()
            self._recent_ids[key] = entry_id
        return entry_id

    def get_alias_ids(self, ref: EntryRef) -> list[bytes]:
        """Return the id of `f(1.0)` for `f(1)`, and the reverse. A change to one removes both."""
        if self.call_groups and _equals_int_or_str(encode_key(ref.key)):
            return [self.make_entry_id(ref.key, get_alias_hash(ref.hash))]
        return []

    def make_ref(
        self,
        key: Any,
        key_hash: int,
        tags: tuple[IndexKey, ...] = (),
        arguments: NamedArguments | None = None,
    ) -> EntryRef:
        ref = EntryRef(key, key_hash, self.make_entry_id(key, key_hash, arguments))
        if tags:
            ref.tag_ids = b"".join(map(self.tracker.get_tag_id, tags))
            ref.declared_tags = () if self.has_private_tags else tags
        if self.call_groups and (call := self.call_groups.split_key(key)):
            ref.group_id, ref.keyword_names = self.call_groups.make_group_id(*call), tuple(call[1])
        return ref

    def make_tag_handle(
        self,
        key: Any,
        key_hash: int,
        tags: tuple[IndexKey, ...],
        store: Store | None = None,
        arguments: NamedArguments | None = None,
    ) -> EntryRef:
        ref = self.make_ref(key, key_hash, tags, arguments)
        ref.register_tags(self.tracker, self.store)
        return ref

    # Values. A subclass overrides these to change their representation.

    def serialize_value(self, backend: Backend, value: Any) -> tuple[int, bytes | SplitPickle]:
        """Return the format tag and the payload."""
        format_tag, payload = self.codec.serialize_value(value, backend)
        should_check = self.codec.has_serializer and _LOSSY_SERIALIZER not in self._logged_warnings
        if should_check and self.codec.is_lossy(value, format_tag, payload):
            self.log_once(_LOSSY_SERIALIZER, "return what it preserves, or use another serializer")
        return format_tag, payload

    def deserialize_value(
        self,
        key: Any,
        entry: StoredEntry,
        format_tag: int,
        payload: bytes | BlobPayload,
        metadata: Metadata,
    ) -> Any:
        """Return the value, or `NO_VALUE` to treat the entry as a miss."""
        return self.codec.deserialize_value(format_tag, payload)

    def get_manifest(self, value: Any) -> bytes:
        return b""

    def make_header(self, ref: EntryRef, load_seconds: float, cost: float) -> EntryHeader:
        return EntryHeader("", load_seconds, cost) if load_seconds or cost else _DEFAULT_HEADER

    def wrap_counter(self, number: int) -> Any:
        return number

    def unwrap_counter(self, value: Any) -> Any:
        return value

    # Encoding and decoding entries

    def encode_value(
        self,
        backend: Backend,
        ref: EntryRef,
        value: Any,
        ttl_ms: int,
        load_seconds: float = 0.0,
        cost: float = 0.0,
    ) -> EncodedValue:
        """Raises `UnshareableValueError`."""
        if ttl_ms == DELETE_VALUE:
            return EncodedValue()
        labels = ref.encode_labels(self.tracker, load_seconds)
        fields = self.code_fingerprint, labels, self.get_manifest(value)
        metadata = NO_METADATA if fields == NO_METADATA else Metadata(*fields)
        format_tag, payload = self.serialize_value(backend, value)
        data, blob = self.codec.pack_payload(backend, ref.entry_id, format_tag, payload, metadata)
        # A function's result is never a counter, since a counter's number is not signed.
        number = None if self.is_function else self.unwrap_counter(value)
        counter = number if type(number) is int and abs(number) < MAX_COUNTER else None
        return EncodedValue(data, ttl_ms, self.make_header(ref, load_seconds, cost), counter, blob)

    def encode_result(
        self, backend: Backend, ref: EntryRef, *arguments: Any
    ) -> EncodedValue | None:
        """Do `encode_value`, but return None, with one warning, if the value cannot be shared."""
        try:
            self.unshareable_ids.discard(ref.entry_id)
            encoded, self.has_shared_result = self.encode_value(backend, ref, *arguments), True
            return encoded
        except UnshareableValueError as error:
            message = "a result of %s cannot be shared, so only this process keeps it: %s"
            self.log_once(message, error)
        if len(self.unshareable_ids) >= _MAX_UNSHAREABLE_IDS:
            self.unshareable_ids.clear()
        self.unshareable_ids.add(ref.entry_id)
        return None

    def decode_entry(
        self, backend: Backend, key: Any, entry_id: bytes, entry: StoredEntry | None, max_age: int
    ) -> Any:
        """Return the value, or `NO_VALUE` unless it is acceptable and under `max_age` ms old."""
        if entry is None or entry.age_ms >= max_age:
            return NO_VALUE
        try:
            if self.has_plain_values and entry.counter is None:
                data = self.codec.get_plain_pickle(backend, entry_id, entry.data)
                if data is not None:
                    return pickle.loads(data)
            format_tag, payload, metadata = self.codec.unpack_payload(backend, entry_id, entry)
            fingerprint = metadata.code_fingerprint
            if fingerprint and self.code_fingerprint and fingerprint != self.code_fingerprint:
                return NO_VALUE
            if entry.counter is not None and not self.is_function:
                return self.wrap_counter(entry.counter)
            return self.deserialize_value(key, entry, format_tag, payload, metadata)
        except MissingBlobError:
            return NO_VALUE
        except Exception as error:
            self.log_once("a stored value of %s cannot be read, and counts as a miss: %r", error)
            return NO_VALUE

    def read_labels(self, backend: Backend, entry_id: bytes, entry: StoredEntry) -> EntryLabels:
        try:
            data = (
                self.codec.unpack_payload(backend, entry_id, entry)[2].tags if entry.data else b""
            )
            return decode_labels(
                self.tracker, data, b"" if self.has_private_tags else entry.tag_ids
            )
        except Exception:  # `decode_entry` reports an unreadable entry.
            return EntryLabels()

    def inherit_stored_tags(self, backend: Backend, entry_id: bytes, entry: StoredEntry) -> None:
        """Give the enclosing load, if any, the tags of an entry that has no local entry."""
        if entry.tag_ids and (current_collector.get() or not flags[COLLECTS_TAGS]):
            labels = self.read_labels(backend, entry_id, entry)
            if tags := labels.declared_tags + labels.collected_tags:
                collect_tags(tags)

    # Local entries

    def compute_local_times(self, entry: StoredEntry, read_time: float) -> EntryTimes:
        """Return the times of a local entry, which must not outlive `entry`."""
        ttl = math.inf
        if entry.ttl_ms < NO_EXPIRY or self.max_age_ms < NO_EXPIRY:
            ttl_ms = min(entry.ttl_ms, self.max_age_ms - entry.age_ms) - 1  # The backend rounds.
            ttl = ttl_ms / 1000 - (read_system_clock() - read_time)
        refresh_after = max(self.lifetimes.refresh - entry.age_ms / 1000, 0)
        return EntryTimes(ttl if ttl > 0 else NOT_STORED.ttl, math.inf, math.inf, refresh_after)

    def store_local_entry(self, ref: EntryRef, result: Success, invalidation_count: int) -> bool:
        """Store `result`, unless changes were applied since `invalidation_count` was read.

        Return True if another caller had stored the key first, which the store counts as a hit.
        """
        store, load = self.store, self.store.create_load(ref.key, ref.hash)
        load.tag_handle = ref
        if not ref.is_registered:
            ref.register_tags(self.tracker, store)
        try:
            claimed = store.claim_load(load, True, False)
            if claimed is load and self.tracker.invalidation_count == invalidation_count:
                store.complete_load(load, result.value, result.cost, result.times)
            return type(claimed) is not store.load_type
        finally:
            if not load.done:
                store.abort_load(load, NoValueReason.INTERRUPTED)

    def fetch_entry(self, ref: EntryRef) -> tuple[StoredEntry | None, Any]:
        """Return the entry and its value or `NO_VALUE`, without counting or a local entry."""
        backend, expected_ids = (session := self.get_session()).backend, ref.tag_ids + ref.group_id
        entry = self.run_operation(session, backend.get, self.scope, ref.entry_id, expected_ids)
        return entry, self.decode_entry(backend, ref.key, ref.entry_id, entry, self.max_age_ms)


def to_ttl_ms(seconds: float) -> int:
    return math.ceil(min(seconds * 1000, NO_EXPIRY)) if seconds > 0 else DELETE_VALUE


def subtract_elapsed_time(result: Success, start_time: float) -> Success:
    """Shorten the TTL by the time since the tier's entry may have been stored."""
    assert result.times is not None
    ttl = result.times.ttl - (read_system_clock() - start_time)
    times = EntryTimes(ttl, *result.times[1:]) if ttl > 0 else NOT_STORED
    return Success(result.value, result.cost, times)


def _equals_int_or_str(encoded_key: bytes) -> bool:
    return encoded_key[:1] == b"s" or (encoded_key[:1] == b"n" and b"/" not in encoded_key)


def _describe_key_error(error: Exception, name: str, arguments: NamedArguments | None) -> str:
    subject, hint = "the key", "use a string, a number or a tuple of such values"
    if arguments is not None:
        subject = "the result of key="
        hint = "key= takes a function from the arguments to a string, a number or a tuple of such"
        for description, value in reversed(arguments()):
            try:
                encode_key(value)
            except UnshareableKeyError:
                subject = description
    return (
        f"{subject} of {name} is or holds {error}, which other processes cannot recognise: {hint}"
    )
