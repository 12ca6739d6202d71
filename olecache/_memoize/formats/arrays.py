"""How 0.2.0 reduced arrays and data frames to their values. It imports none of their libraries."""

from __future__ import annotations

import sys
from typing import Any

from olecache._memoize.reducers.arrays import _digest_array_bytes, _reduce_dtype
from olecache._memoize.reducers.dataframes import (
    _get_values,
    _reduce_pandas_index,
    _reduce_polars_values,
)

State = tuple[Any, ...]

#: Arrow's types, other than the nested ones, whose conversion to Python objects is lossy.
_LOSSY_TYPES = ("time64[ns", "dictionary", "extension")


def reduce_value(value: Any) -> State | None:
    """Return None for a value of any other type."""
    numpy, pandas, polars = map(sys.modules.get, ("numpy", "pandas", "polars"))
    if numpy and isinstance(value, numpy.ndarray):
        return "array", type(value), *_reduce_array(numpy, value)
    if numpy and isinstance(value, numpy.dtype):
        return "dtype", _reduce_dtype(value)
    if pandas and isinstance(value, (pandas.DataFrame, pandas.Series)):
        return "pandas", type(value), *_reduce_pandas_table(pandas, value)
    if pandas and isinstance(value, pandas.Index):
        names, values, _attributes = _reduce_pandas_index(value)
        return "pandas index", type(value), names, *values
    if pandas and isinstance(value, pandas.api.extensions.ExtensionArray):
        return "pandas array", type(value), repr(value.dtype), *_reduce_pandas_array(pandas, value)
    if polars and isinstance(value, polars.DataFrame):
        return "polars", type(value), value.shape, value.get_columns()
    if polars and isinstance(value, polars.Series):
        return "polars series", value.name, repr(value.dtype), *_reduce_polars_values(value)
    return None


def is_lossy(value: Any) -> bool:
    """Return whether `reduce_value` could return the same state for a different value."""
    numpy, pandas, polars = map(sys.modules.get, ("numpy", "pandas", "polars"))
    cls = type(value)
    is_library_class = cls.__module__.partition(".")[0] in ("numpy", "pandas", "polars")
    if numpy and isinstance(value, numpy.ndarray):
        is_masked = isinstance(value, getattr(sys.modules.get("numpy.ma"), "MaskedArray", ()))
        has_slots = any(vars(base).get("__slots__") for base in cls.__mro__)
        has_more = is_masked and (
            not is_library_class or any(name[0] != "_" for name in vars(value))
        )
        return has_slots or has_more
    if pandas and isinstance(value, (pandas.DataFrame, pandas.Series)):
        known = {*value._metadata, *value._internal_names_set, *dir(cls), "_attrs"}
        has_slots = not is_library_class and any(
            vars(base).get("__slots__") for base in cls.__mro__[:1]
        )
        return has_slots or not known.issuperset(vars(value))
    if pandas and isinstance(value, pandas.api.extensions.ExtensionArray):
        arrow = getattr(value.dtype, "pyarrow_dtype", None)
        is_lossy = arrow is not None and (arrow.num_fields or str(arrow).startswith(_LOSSY_TYPES))
        return not is_library_class or bool(is_lossy)
    if pandas and isinstance(value, pandas.Index):
        return not is_library_class
    return (
        bool(polars and isinstance(value, (polars.DataFrame, polars.Series)))
        and not is_library_class
    )


def _reduce_array(numpy: Any, array: Any) -> State:
    plain, dtype = numpy.asarray(array), array.dtype
    attributes: Any = getattr(array, "__dict__", None)
    if isinstance(array, numpy.memmap):
        attributes = None
    elif (masked := sys.modules.get("numpy.ma")) and isinstance(array, masked.MaskedArray):
        fill_value = None if array is masked.masked else array.fill_value
        attributes = masked.getmaskarray(array), fill_value, array.hardmask
    if dtype.names:  # The bytes between its fields may be anything.
        values: Any = [plain[name] for name in dtype.names]
    elif dtype.hasobject:
        values = plain.ravel().tolist()
    elif dtype.char in "gG":  # So may the last bytes of a long double.
        values = plain.astype(str)
    else:
        values = _digest_array_bytes(numpy, plain)
    return _reduce_dtype(dtype), array.shape, values, attributes


def _reduce_pandas_table(pandas: Any, table: Any) -> State:
    if isinstance(table, pandas.Series):
        labels, columns = table.name, [table]
    else:
        labels, columns = table.columns, [column for _label, column in table.items()]
    # A subclass lists its attributes there. pandas' own are the labels.
    extras = {name: getattr(table, name, None) for name in table._metadata if name != "_name"}
    values = [_get_values(column) for column in columns]
    return labels, table.index, values, table.attrs, table.flags.allows_duplicate_labels, extras


def _reduce_pandas_array(pandas: Any, array: Any) -> State:
    dtype = array.dtype
    if isinstance(array, pandas.Categorical):
        return array.categories, array.codes, array.ordered
    if hasattr(array, "asi8"):  # Times, durations and periods.
        return (array.asi8,)
    number_type = getattr(dtype, "numpy_dtype", None)
    if number_type is not None and number_type.kind in "iuf" and dtype.kind in "iuf":
        return array.isna(), array.to_numpy(number_type, na_value=0)
    return getattr(dtype, "storage", None), array.to_numpy(object).tolist()
