"""The reducers for pyarrow. A digest does not depend on slicing or chunking."""

from __future__ import annotations

import sys
from hashlib import sha256
from typing import Any

from olecache._support.digest_rules import Rule

State = tuple[Any, ...]


def _reduce_table(table: Any) -> State:
    return table.schema, table.num_rows, list(map(reduce_values, table.columns))


def _reduce_column(column: Any) -> State:
    return column.type, reduce_values(column)


def _reduce_schema(schema: Any) -> bytes:
    """The serialized form has every name, type and metadata entry, at every depth."""
    data: bytes = schema.serialize().to_pybytes()
    return data


def _reduce_type(data_type: Any) -> bytes:
    return _reduce_schema(sys.modules["pyarrow"].schema([("", data_type)]))


def reduce_values(column: Any) -> State:
    """The bytes under a null are undefined, so the nulls are removed."""
    pyarrow = sys.modules["pyarrow"]
    types, data_type = pyarrow.types, column.type
    chunks = column.chunks if isinstance(column, pyarrow.ChunkedArray) else [column]
    if not len(column):
        return ()
    if isinstance(data_type, pyarrow.BaseExtensionType):
        return reduce_values(pyarrow.chunked_array([chunk.storage for chunk in chunks]))
    if str(data_type) in ("string", "binary", "string_view", "binary_view"):  # 64-bit offsets
        chunks = [chunk.cast(pyarrow.large_binary()) for chunk in chunks]
    array = pyarrow.concat_arrays(chunks)  # The result has offset 0.
    data_type, nulls = array.type, None
    if types.is_null(data_type):
        return (len(array),)
    if types.is_dictionary(data_type):
        return reduce_values(array.dictionary), reduce_values(array.indices)
    if array.null_count:
        nulls = reduce_values(array.is_null())
        try:
            array = array.drop_null()
        except NotImplementedError:  # It has a nested view type. `flatten` skips the nulls too.
            if not data_type.num_fields:
                raise
    return len(array), nulls, _reduce_valid_values(pyarrow, array) if len(array) else None


def _reduce_valid_values(pyarrow: Any, array: Any) -> Any:
    types, data_type = pyarrow.types, array.type
    if types.is_boolean(data_type):
        return _reduce_valid_values(pyarrow, array.cast(pyarrow.uint8()))
    if types.is_struct(data_type):
        return list(map(reduce_values, array.flatten()))
    if types.is_map(data_type):
        entry = pyarrow.struct([data_type.key_field, data_type.item_field])
        return _reduce_valid_values(pyarrow, array.view(pyarrow.list_(entry)))
    if types.is_fixed_size_list(data_type):
        return reduce_values(array.flatten())
    if hasattr(array, "value_lengths"):
        return reduce_values(array.value_lengths()), reduce_values(array.flatten())
    if types.is_large_binary(data_type) or types.is_large_string(data_type):
        _nulls, offsets, data = array.buffers()
        ends = memoryview(offsets[: 8 * (len(array) + 1)]).cast("B").cast("q")
        return _digest_buffer(ends), _digest_buffer(data[: ends[-1]] if ends[-1] else b"")
    if (
        types.is_primitive(data_type)
        or types.is_decimal(data_type)
        or types.is_fixed_size_binary(data_type)
    ):
        _nulls, data = array.buffers()
        return _digest_buffer(
            data[: len(array) * data_type.bit_width // 8] if data_type.bit_width else b""
        )
    # A union or a run-end encoding is digested by its serialized form.
    return _digest_buffer(pyarrow.record_batch([array], [""]).serialize())


def _digest_buffer(data: Any) -> bytes:
    return sha256(data).digest()


REDUCERS: dict[type | str, Rule] = {
    "pyarrow.Table": _reduce_table,
    "pyarrow.RecordBatch": _reduce_table,
    "pyarrow.Array": _reduce_column,
    "pyarrow.ChunkedArray": _reduce_column,
    "pyarrow.Schema": _reduce_schema,
    "pyarrow.DataType": _reduce_type,
}
