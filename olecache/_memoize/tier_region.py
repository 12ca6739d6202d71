"""The region that stores a memoized function's results and their manifests in a tier."""

from __future__ import annotations

import contextlib
import functools
import math
import os
from binascii import hexlify
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from olecache._loading.tier_adapter import NO_VALUE
from olecache._memoize import files
from olecache._memoize.manifest.entries import Manifest, next_tick
from olecache._memoize.results import LargeResult, MemoizedResult
from olecache._support import pickles
from olecache._support.lazy_imports import get_import_lock
from olecache._support.pickles import LARGE, SplitPickle
from olecache.shared._backend import (
    ID_LENGTH,
    NO_EXPIRY,
    Backend,
    EncodedValue,
    EntryHeader,
    Release,
    StoredEntry,
)
from olecache.shared._blobs import BlobPayload
from olecache.shared._codec import PICKLE
from olecache.shared._locations import DefaultTimeout
from olecache.shared._pickled_cache import PickledRegion
from olecache.shared._region import HITS, SHARED_HITS
from olecache.shared._session import TierUnavailableError
from olecache.shared._tier import resolve_tier

if TYPE_CHECKING:
    from olecache._engine.protocols import Store
    from olecache._memoize.dependencies import DependencySnapshot
    from olecache._memoize.key_builder import Invocation, Key
    from olecache._memoize.manifest.functions import MemoizedFunction
    from olecache._memoize.options import Options
    from olecache.shared._codec import Metadata
    from olecache.shared._entry_ref import EntryRef

#: A parameter sweep can create any number of versions.
_MAX_CODE_LABELS = 1000
#: Results are expensive, so a locked file is waited for this many seconds.
_BUSY_TIMEOUT = 5.0

#: By tier, name and closure, the connections of the first such function. They are never released,
#: since its results outlive it and a new connection could get the same `id`.
_connections: dict[tuple[Any, ...], list[object]] = {}


class MemoizeRegion(PickledRegion):
    value_class, decodes_slowly = MemoizedResult, True

    def __init__(
        self, func: Any, function: MemoizedFunction, options: Options, store: Store
    ) -> None:
        super().__init__(resolve_tier(options.shared), function.name, store)
        location = self.tier._location
        if options.mmap and (
            location.is_server or self.codec.is_signed or self.codec.has_serializer
        ):
            raise ValueError(
                "mmap=True requires a SQLite tier without secret= or serializer=, since it maps a "
                "result's buffers from a file and does not verify them"
            )
        if location.is_server and not (self.codec.is_signed or self.codec.has_serializer):
            raise TypeError(
                "olecar_memoize stores pickles, so whoever can write to the server could run code "
                "in this process. Have them signed: shared=Tier(location, secret=...)"
            )
        if not location.is_server:
            paths = location.display_name, os.path.realpath(location.display_name)
            files.tier_paths.update(map(os.path.abspath, paths))
        if isinstance(location.timeout, DefaultTimeout):
            self.busy_timeout = _BUSY_TIMEOUT
        self._func, self._function, self._options = func, function, options
        self.script_module = self._project = function.key_builder.project
        #: For each version, what `olecache store` calls its code.
        self._code_labels: dict[str, str] = {}
        self._old_results: Any = None
        function.region, function.has_old_results = self, True
        function.key_builder.on_new_snapshot = self._register_snapshot

    def _register_snapshot(self, snapshot: DependencySnapshot) -> None:
        key_builder, version = self._function.key_builder, self._options.version
        if len(self._code_labels) >= _MAX_CODE_LABELS:
            self._code_labels.clear()
        label = snapshot.code_label if version is None else str(version)
        self._code_labels[key_builder.make_key(b"", snapshot).version] = label
        if snapshot.connections and self._options.name is None:
            connections = [item for group in snapshot.connections.values() for item in group]
            identity = self.tier._location.storage_id, self.name, snapshot.closure_digest
            first_connections = _connections.setdefault(identity, connections)
            if list(map(id, first_connections)) != list(map(id, connections)):
                key_builder.salt = key_builder.salt or os.urandom(16)
            key_builder.diagnostics.warn_closure_connection(next(iter(snapshot.connections)))

    def run_backend_method(self, name: str, *arguments: Any) -> Any:
        """Call it with this region's scope. Return None if the tier is unavailable."""
        session = self.get_session()
        with contextlib.suppress(TierUnavailableError):
            method: Callable[..., Any] = getattr(session.backend, name)
            return self.run_operation(session, method, self.scope, *arguments)
        return None

    # Encoding and decoding

    def make_header(self, ref: EntryRef, load_seconds: float, cost: float) -> EntryHeader:
        version = ref.key.version
        return EntryHeader(self._code_labels.get(version, version), load_seconds, cost)

    def get_manifest(self, value: MemoizedResult) -> bytes:
        return value.manifest.encode(self._project)

    def encode_result(
        self, backend: Backend, ref: EntryRef, *arguments: Any
    ) -> EncodedValue | None:
        """A salted key stays in this process. The wrapper warns of a result that fits nowhere."""
        result = arguments[0]
        is_lost = (
            len(result.data) > backend.max_value_size
            and result.get_entry_size() > self.store.maxsize
        )
        if is_lost or self._function.key_builder.salt:
            return None
        return super().encode_result(backend, ref, *arguments)

    def deserialize_value(
        self, key: Any, entry: StoredEntry, format_tag: int, payload: Any, metadata: Metadata
    ) -> Any:
        manifest = self._old_results.manifests.get(key) if self._old_results else None
        if metadata.manifest:
            manifest = Manifest.decode(metadata.manifest, self._project)
        if manifest is None or not manifest.validate(self._function, next_tick()):
            return NO_VALUE
        result: MemoizedResult
        is_pickle = format_tag == PICKLE and not self.codec.has_serializer
        if is_pickle and isinstance(payload, BlobPayload) and payload.size > LARGE:
            result = self._create_large_result(key, payload.size)
            result.add_copy(payload.load_pickle(self._project, is_mapped=self._options.mmap))
        else:
            result = super().deserialize_value(key, entry, format_tag, payload, metadata)
        result.manifest = manifest
        return result

    def make_entry_id(self, key: Any, key_hash: int, arguments: Any = None) -> bytes:
        if self._options.batch is None:
            return super().make_entry_id(key, key_hash, arguments)
        return hexlify(key.digests[: ID_LENGTH // 2])

    def read_batch(self, keys: list[Key]) -> dict[Key, MemoizedResult]:
        """Return the tier's results and count them as hits. It creates no local entries."""
        entry_ids = [self.make_entry_id(key, 0) for key in keys]
        entries = self.run_backend_method("get_many", entry_ids) or ()
        backend, results = self.get_session().backend, {}
        plain_format = None if self.codec.has_serializer else PICKLE
        #: By encoding, the manifests that are valid. Most items share one, and skip `decode_entry`.
        manifests: dict[bytes, Manifest] = {}
        for key, entry_id, entry in zip(keys, entry_ids, entries, strict=False):
            if entry is None or entry.age_ms >= self.max_fresh_age_ms:
                continue
            try:
                format_tag, payload, metadata = self.codec.unpack_payload(backend, entry_id, entry)
            except Exception:  # The load reads it again, and logs the error.
                continue
            manifest = manifests.get(metadata.manifest)
            if manifest and format_tag == plain_format and type(payload) is bytes:
                result = MemoizedResult(payload, self._project)
                result.manifest = manifest
            elif (
                result := self.decode_entry(backend, key, entry_id, entry, NO_EXPIRY)
            ) is NO_VALUE:
                continue
            else:
                manifests[metadata.manifest] = result.manifest
            results[key] = result
            if entry.tag_ids:
                self.inherit_stored_tags(backend, entry_id, entry)
            self.store.increment_stat(HITS)
            self.store.increment_stat(SHARED_HITS)
        return results

    # Large results

    def dump_result(self, value: Any, invocation: Invocation) -> bytes | LargeResult:
        """Return a `LargeResult` if `value` will be stored as a blob, or else its pickle."""
        session = self.get_session()
        is_shared = session.outage_reason is None and not self._function.key_builder.salt
        if is_shared and session.backend.has_blobs and not self.codec.has_serializer:
            if not isinstance(dumped := pickles.dump_or_split(value, self._project), SplitPickle):
                return dumped
            if dumped.size <= session.backend.max_value_size:
                result = self._create_large_result(invocation.key, dumped.size)
                result.split_pickle = dumped
                if not invocation.is_detached:
                    result.add_original(value)
                return result
        return pickles.dumps(value, self._project)

    def _create_large_result(self, key: Key, size: int) -> LargeResult:
        """It is too large for a bounded store. An unbounded one keeps it, without a value."""
        entry_size = 0 if self.store.maxsize == math.inf else int(self.store.maxsize) + 1
        return LargeResult(size, entry_size, functools.partial(self._read_copy, key))

    def _read_copy(self, key: Key) -> Any:
        result = self.fetch_entry(self.make_tag_handle(key, hash(key), ()))[1]
        if result is NO_VALUE:
            raise LookupError(f"a result of {self.name} is no longer in the tier")
        return result.load()

    def serialize_value(self, backend: Backend, value: Any) -> tuple[int, bytes | SplitPickle]:
        if isinstance(value, LargeResult):
            split_pickle, value.split_pickle = value.split_pickle, None
            assert split_pickle is not None
            return PICKLE, split_pickle
        return super().serialize_value(backend, value)

    # Reading without counting a request

    def has_result(self, key: Key) -> bool:
        with contextlib.suppress(TierUnavailableError):
            return self.fetch_entry(self.make_tag_handle(key, hash(key), ()))[1] is not NO_VALUE
        return False

    def read_header(self, key: Key) -> tuple[bytes, float] | None:
        """Return the encoded manifest of the entry under `key`, and its age in seconds."""
        entry_id = self.make_entry_id(key, hash(key))
        if (entry := self.run_backend_method("get", entry_id)) is not None:
            with contextlib.suppress(Exception):  # A lookup logs why it cannot be read.
                backend = self.get_session().backend
                metadata = self.codec.unpack_payload(backend, entry_id, entry)[2]
                return metadata.manifest, entry.age_ms / 1000
        return None

    def read_manifest(self, invocation: Invocation) -> Manifest | None:
        header = self.read_header(invocation.key)
        return Manifest.decode(header[0], self._project) if header and header[0] else None

    # Results of earlier releases

    def _find_old_results(self) -> Any:
        """Return None if there are none, or the tier is unavailable."""
        if self._old_results is None and (release := self.run_backend_method("get_oldest_release")):
            self._function.has_old_results = release is not Release.CURRENT
            if self._function.has_old_results:
                with get_import_lock():
                    from olecache._memoize.formats import OldResults

                self._old_results = OldResults(self._func, self._function, self._options, release)
        return self._old_results

    def select_key(self, invocation: Invocation) -> Invocation:
        """Return `invocation` under the key of a valid old result, or else unchanged."""
        old_results = self._find_old_results()
        return (
            invocation.with_key(old_results.select_key(invocation)) if old_results else invocation
        )

    def list_old_keys(self, invocation: Invocation) -> list[Key]:
        old_results = self._find_old_results()
        return [key for key, _release in old_results.iter_keys(invocation)] if old_results else []
