"""The size rules for Polars objects.

A Polars slice keeps its parent's entire buffers alive, and Polars reports only the visible size. So
a frame or series that fits the budget is *compacted*: its buffers are replaced by exact copies. Its
identity and contents do not change.
"""

from __future__ import annotations

import io
import sys
from typing import Any, NamedTuple

from olecache._engine.size_rules import SizeRule

#: `estimated_size` omits the fixed-size view that Polars keeps for each string.
_STRING_VIEW_BYTES = 16


class _PendingCompaction(NamedTuple):
    """A referent of `value`. The estimator reaches it only if `value` is within the budget."""

    value: Any


def _measure_data(value: Any, referents: list[Any]) -> int:
    polars = sys.modules["polars"]
    size = object.__sizeof__(value) + int(value.estimated_size())
    for column in [value] if isinstance(value, polars.Series) else value.get_columns():
        if column.dtype == polars.Object:
            referents += column.to_list()
        elif column.dtype in (polars.String, polars.Binary):
            size += _STRING_VIEW_BYTES * len(column)
    referents.append(_PendingCompaction(value))
    return size


def _compact_data(pending: _PendingCompaction, _referents: list[Any]) -> int:
    polars, value = sys.modules["polars"], pending.value
    if isinstance(value, polars.Series):
        polars.Series.__init__(value, value.name, _copy_column(value))
    elif value.width:
        columns = {column.name: _copy_column(column) for column in value.get_columns()}
        polars.DataFrame.__init__(value, columns)
    return 0


def _copy_column(column: Any) -> Any:
    polars = sys.modules["polars"]
    if column.is_empty() or column.dtype == polars.Object:
        return column.clear() if column.is_empty() else column
    if column.dtype == polars.String:  # Concatenating chunks would share the character data.
        copy = column + ""
    elif column.dtype == polars.Binary:
        copy = column.to_frame().select(polars.first() + b"").to_series()
    else:  # Merging two chunks allocates new buffers.
        copy = polars.concat([column, column.head(1)], rechunk=True).head(len(column))
    flags = column.flags
    is_sorted = flags["SORTED_ASC"] or flags["SORTED_DESC"]
    return copy.set_sorted(descending=flags["SORTED_DESC"]) if is_sorted else copy


class _ByteCounter(io.RawIOBase):
    byte_count = 0

    def write(self, data: Any) -> int:
        self.byte_count += len(data)
        return len(data)


def _measure_lazy_frame(value: Any, _referents: list[Any]) -> int:
    """A serialized plan includes its in-memory sources, and serializing it reads no file."""
    counter = _ByteCounter()
    try:
        value.serialize(counter)
    except Exception:  # The plan contains a Python object that cannot be serialized.
        return object.__sizeof__(value)
    return object.__sizeof__(value) + counter.byte_count


LIBRARY_RULES: dict[tuple[str, str], SizeRule] = {
    ("polars", "DataFrame"): _measure_data,
    ("polars", "Series"): _measure_data,
    ("polars", "LazyFrame"): _measure_lazy_frame,
    ("olecache", _PendingCompaction.__name__): _compact_data,
}
