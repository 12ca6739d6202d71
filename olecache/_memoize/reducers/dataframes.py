"""The reducers for pandas and Polars."""

from __future__ import annotations

import importlib.util
import sys
from collections.abc import Iterator
from hashlib import sha256
from typing import Any

from olecache._memoize.introspection import get_package_name
from olecache._memoize.reducers import arrow
from olecache._memoize.reducers.extra_attributes import get_extra_attributes
from olecache._support.digest_rules import Rule

State = tuple[Any, ...]

#: Extracting a column from pandas is slow. A wider frame is copied in groups of columns of one
#: dtype, with this many cells per group.
_MAX_SEPARATE_COLUMNS, _CELLS_PER_GROUP = 64, 2**21
#: The attributes in which pandas and Polars keep values, labels and caches. Unpickling adds
#: `_typ` and `_metadata`.
_INTERNALS = frozenset(
    {"_mgr", "_flags", "_attrs", "_name", "_item_cache", "_is_copy", "_cacher", "_df", "_s"}
    | {"_cache", "_data", "_range", "_references", "_id", "_no_setting_name", "_typ", "_metadata"}
)


def _reduce_pandas_table(table: Any) -> State:
    if table.ndim == 1:
        labels, values = table.name, [_get_values(table)]
    elif len(table.columns) <= _MAX_SEPARATE_COLUMNS:
        labels, values = table.columns, [_get_values(column) for _label, column in table.items()]
    else:
        labels, values = table.columns, list(_iter_column_groups(table))
    # A subclass lists its attributes in `_metadata`. pandas caches an accessor such as `str`.
    state = {name: getattr(table, name, None) for name in table._metadata if name != "_name"}
    for name, item in get_extra_attributes(table, _INTERNALS).items():
        if type(getattr(type(table), name, None)) is not type or name in table._metadata:
            state[name] = item
    return labels, table.index, values, table.attrs, table.flags.allows_duplicate_labels, state


def _iter_column_groups(frame: Any) -> Iterator[Any]:
    numpy = sys.modules["numpy"]
    indexes_by_dtype: dict[Any, list[int]] = {}
    for index, dtype in enumerate(frame.dtypes.tolist()):
        indexes_by_dtype.setdefault(dtype if isinstance(dtype, numpy.dtype) else None, []).append(
            index
        )
    step = max(_CELLS_PER_GROUP // max(len(frame), 1), 1)
    for dtype, indexes in indexes_by_dtype.items():
        yield dtype, numpy.array(indexes)
        for start in range(0, len(indexes), step):
            group = frame.iloc[:, indexes[start : start + step]]
            if dtype is None:
                yield [_get_values(column) for _label, column in group.items()]
            elif dtype.kind in "biufmM" and dtype.char != "g":
                cells = numpy.ascontiguousarray(group.to_numpy().T)
                yield sha256(cells.reshape(-1).view(numpy.uint8)).digest()
            else:
                yield group.to_numpy().T


def _get_values(column: Any) -> Any:
    is_numpy_dtype = isinstance(column.dtype, sys.modules["numpy"].dtype)
    return column.to_numpy() if is_numpy_dtype else column.array


def _reduce_pandas_index(index: Any) -> State:
    pandas = sys.modules["pandas"]
    if isinstance(index, pandas.RangeIndex):
        values: State = index.start, index.stop, index.step
    elif isinstance(index, pandas.MultiIndex):
        values = list(index.levels), list(index.codes)
    else:
        values = _get_values(index), getattr(index, "freq", None)
    is_subclass = get_package_name(type(index)) != "pandas"
    return (
        list(index.names),
        values,
        get_extra_attributes(index, _INTERNALS) if is_subclass else None,
    )


def _reduce_pandas_array(array: Any) -> Any:
    pandas, dtype = sys.modules["pandas"], array.dtype
    if get_package_name(type(array)) != "pandas":
        return NotImplemented
    if isinstance(array, pandas.Categorical):
        values: Any = array.categories, array.codes, array.ordered
    elif isinstance(array, pandas.arrays.IntervalArray):
        values = array.left, array.right
    elif hasattr(array, "asi8"):  # Times, durations and periods.
        values = array.asi8
    elif hasattr(dtype, "pyarrow_dtype") or "pyarrow" in str(getattr(dtype, "storage", "")):
        values = arrow.reduce_values(sys.modules["pyarrow"].array(array))
    elif isinstance(dtype, pandas.StringDtype):
        values = array.to_numpy(object).tolist()
    elif type(array).__name__ in ("IntegerArray", "FloatingArray", "BooleanArray"):
        values = array.isna(), array.to_numpy(dtype.numpy_dtype, na_value=0)
    else:
        return NotImplemented
    return repr(dtype), getattr(dtype, "storage", None), values


def _get_polars_attributes(value: Any) -> dict[str, Any]:
    """Polars caches a registered namespace on the object once it is used."""
    return get_extra_attributes(value, _INTERNALS.union(getattr(value, "_accessors", ())))


def _reduce_polars_frame(frame: Any) -> State:
    return frame.shape, frame.get_columns(), _get_polars_attributes(frame)


def _reduce_polars_series(series: Any) -> State:
    return (
        series.name,
        repr(series.dtype),
        _reduce_polars_values(series),
        _get_polars_attributes(series),
    )


def _reduce_polars_values(series: Any) -> State:
    polars, dtype = sys.modules["polars"], series.dtype
    if dtype == polars.Struct:
        return series.is_null().to_list(), series.struct.unnest()
    if dtype in (polars.List, polars.Array):
        lists = series.arr.to_list() if dtype == polars.Array else series
        lengths = lists.list.len()
        return lengths, lists.filter(lengths > 0).explode()
    if type(dtype).__name__ == "Map":
        return (series.map.entries(),)
    if isinstance(dtype, getattr(polars, "BaseExtension", ())):
        return (series.ext.storage(),)
    if dtype.is_temporal():  # `datetime` has no nanoseconds.
        return (series.to_physical(),)
    is_native_number = (dtype.is_integer() or dtype.is_float()) and "128" not in str(dtype)
    if is_native_number and importlib.util.find_spec("numpy"):
        if series.null_count():
            return series.is_null().to_numpy(), series.fill_null(0).to_numpy()
        return (series.to_numpy(),)
    return (series.to_list(),)


REDUCERS: dict[type | str, Rule] = {
    "pandas.DataFrame": _reduce_pandas_table,
    "pandas.Series": _reduce_pandas_table,
    "pandas.Index": _reduce_pandas_index,
    "pandas.ExtensionArray": _reduce_pandas_array,
    "polars.DataFrame": _reduce_polars_frame,
    "polars.Series": _reduce_polars_series,
}
