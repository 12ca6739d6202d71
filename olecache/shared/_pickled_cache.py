"""Regions whose local entries are pickles, and whose tier stores the same bytes."""

from __future__ import annotations

import pickle
from typing import Any

from olecache._support import pickles
from olecache._support.pickles import PickledValue, SplitPickle
from olecache.shared._backend import Backend, StoredEntry
from olecache.shared._blobs import BlobPayload
from olecache.shared._codec import PICKLE, Metadata
from olecache.shared._single_flight import TierRegion


class PickledRegion(TierRegion):
    """A tier's serializer is given the unpickled value: a pickle must never pass for plain data."""

    has_plain_values = False
    #: See `pickles`.
    script_module: pickles.ScriptModule | None = None
    value_class = PickledValue

    def serialize_value(
        self, backend: Backend, value: PickledValue
    ) -> tuple[int, bytes | SplitPickle]:
        if self.codec.has_serializer:
            return super().serialize_value(backend, value.load())
        return PICKLE, value.data

    def deserialize_value(
        self,
        key: Any,
        entry: StoredEntry,
        format_tag: int,
        payload: bytes | BlobPayload,
        metadata: Metadata,
    ) -> Any:
        if self.codec.has_serializer:
            value = self.codec.deserialize_value(format_tag, payload)
            payload = pickles.dumps(value, self.script_module)
        elif format_tag != PICKLE:
            raise ValueError(f"expected a pickle, got the format {chr(format_tag)!r}")
        elif isinstance(payload, BlobPayload):
            payload = payload.read_bytes()
        return self.value_class(payload, self.script_module).verify_loadable()

    def wrap_counter(self, number: int) -> PickledValue:
        return PickledValue(pickle.dumps(number, pickles.PROTOCOL))

    def unwrap_counter(self, value: PickledValue) -> Any:
        return getattr(value, "number", None)
