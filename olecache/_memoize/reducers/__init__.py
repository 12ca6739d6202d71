"""The built-in reducers, which digest arrays, data frames, tensors and streams by their values.

The pickle of such a value changes with copying, chunking or reading. A reducer returns the value's
state, or `NotImplemented` to fall back to pickle. No reducer imports a library: the value's
existence shows that it has been imported.
"""

from __future__ import annotations

import math
from typing import Any

from olecache._memoize.introspection import get_loaded_class
from olecache._memoize.reducers import arrays, arrow, dataframes
from olecache._memoize.reducers.extra_attributes import get_extra_attributes
from olecache._support.digest_rules import RULES

#: A stream's position is part of an argument's digest, but reading is not a mutation.
STREAM_CLASSES = ("_io.BytesIO", "_io.StringIO")
_ESTIMATED_CELL_BYTES = 16


def estimate_size(value: Any) -> int:
    """Estimate how many bytes the reducer of `value` reads."""
    shape = getattr(value, "shape", None) or [len(value) if hasattr(value, "nbytes") else 1]
    return int(math.prod(shape)) * _ESTIMATED_CELL_BYTES


def get_canonical_class(cls: type) -> Any:
    """joblib passes a large array to a worker as a `memmap`, which must keep the array's key."""
    is_memory_map = cls is get_loaded_class("numpy", "memmap")
    return get_loaded_class("numpy", "ndarray") if is_memory_map else cls


def _reduce_stream(stream: Any) -> tuple[Any, ...]:
    return stream.getvalue(), get_extra_attributes(stream)


RULES.update(arrays.REDUCERS | arrow.REDUCERS | dataframes.REDUCERS)
RULES.update(dict.fromkeys(STREAM_CLASSES, _reduce_stream))
