"""The values in a memoized function's cache: pickled results, with their manifests."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from olecache._support.pickles import PickledValue, SplitPickle

if TYPE_CHECKING:
    from olecache._memoize.manifest.entries import Manifest

#: The approximate memory of an entry without its pickle, and of one entry of its manifest.
_ENTRY_BYTES, _MANIFEST_ENTRY_BYTES = 500, 400


class MemoizedResult(PickledValue):
    __slots__ = ("manifest", "requested_ttl")
    manifest: Manifest
    #: What the user's `ttl` function returned for the value.
    requested_ttl: Any

    def get_pickle_size(self) -> int:
        return len(self.data)

    def get_entry_size(self) -> int:
        """Return the size that counts against `max_bytes`."""
        return len(self.data) + _ENTRY_BYTES + _MANIFEST_ENTRY_BYTES * len(self.manifest.entries)

    def load_for_producer(self) -> Any:
        """Do `load` for the caller whose call computed the result."""
        return self.load()


class LargeResult(MemoizedResult):
    """A result in a tier's blob, of which this process keeps no pickle.

    It holds one object: the function's own, for the producer, or the one that was read, for the
    first caller. Any other caller gets a copy from `read_copy`, which raises if the blob is gone.
    """

    __slots__ = ("_entry_size", "_original", "_pickle_size", "_read_copy", "split_pickle")

    def __init__(self, pickle_size: int, entry_size: int, read_copy: Callable[[], Any]) -> None:
        super().__init__(b"")
        self._pickle_size, self._entry_size, self._read_copy = pickle_size, entry_size, read_copy
        self._original: list[Any] = []
        #: Refers to the original's memory, until it has been written.
        self.split_pickle: SplitPickle | None = None

    def add_original(self, value: Any) -> None:
        self._original.append(value)

    def add_copy(self, value: Any) -> None:
        self._unclaimed_values.append(value)

    def get_pickle_size(self) -> int:
        return self._pickle_size

    def get_entry_size(self) -> int:
        return self._entry_size

    def load_for_producer(self) -> Any:
        self.split_pickle = None
        return self._original.pop() if self._original else self.load()

    def load(self) -> Any:
        with contextlib.suppress(IndexError):
            return self._unclaimed_values.pop()
        return self._read_copy()
