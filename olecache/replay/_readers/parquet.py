"""Reads Parquet in batches, with pyarrow."""

from __future__ import annotations

import contextlib
import os
import tempfile
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import IO, Any, NamedTuple

from olecache._support.optional_dependencies import import_optional
from olecache.replay._batch import RequestBatch, TraceError
from olecache.replay._readers import nested_fields
from olecache.replay._readers.clock import TICKS_PER_SECOND
from olecache.replay._readers.row_processor import ColumnOptions, RowProcessor

MAGIC = b"PAR1"

_BATCH_ROWS = 4096
_SAMPLE_ROWS = 500


@contextlib.contextmanager
def _open_seekable(path: str, blocks: Iterable[bytes]) -> Iterator[IO[bytes]]:
    """Open the file. A pipe or compressed file is first copied to disk, to reach the footer."""
    if path != "-" and os.path.isfile(path):
        with open(path, "rb") as file:
            if file.read(len(MAGIC)) == MAGIC:
                yield file
                return
    with tempfile.TemporaryFile() as copy:
        copy.writelines(blocks)
        yield copy


def read_parquet(path: str, blocks: Iterable[bytes], rows: RowProcessor) -> Iterator[RequestBatch]:
    arrow = import_optional("pyarrow", "parquet", "reading Parquet")
    parquet = import_optional("pyarrow.parquet", "parquet", "reading Parquet")
    try:
        with _open_seekable(path, blocks) as source:
            file = parquet.ParquetFile(source, buffer_size=2**16, pre_buffer=False)
            yield from _read_rows(arrow, file, rows)
    except TraceError:
        raise
    except (arrow.ArrowException, OSError, ValueError, OverflowError) as error:
        cause = str(error).strip().partition("\n")[0]
        raise TraceError(f"not a Parquet file that can be read ({cause})") from None


class _Leaf(NamedTuple):
    """A field without nested fields."""

    path: str
    #: The column to request from pyarrow, which can select within a struct but not a list or map.
    column: str
    data_type: Any


def _read_rows(arrow: Any, file: Any, rows: RowProcessor) -> Iterator[RequestBatch]:
    leaves = [
        leaf for item in file.schema_arrow for leaf in _iter_leaves(arrow, item.name, item.type)
    ]
    paths = [leaf.path for leaf in leaves]
    by_number = {str(number): path for number, path in enumerate(paths, 1)}
    named = ColumnOptions(
        *(by_number.get(str(c), c) if type(c) is int else c for c in rows.columns)
    )
    if "," in str(named.key):
        named = named._replace(key=",".join(by_number.get(p, p) for p in named.key.split(",")))

    def find_columns(path: str) -> list[str]:
        return [
            leaf.column
            for leaf in leaves
            if _is_within(leaf.path, path)
            or (arrow.types.is_map(leaf.data_type) and _is_within(path, leaf.path))
        ]

    key_paths = list(dict.fromkeys(leaf.column for leaf in leaves))
    chosen = nested_fields.select_fields(
        named, paths, key_paths, lambda path: bool(find_columns(path))
    )

    def iter_records(names: Iterable[str], count: int) -> Iterator[dict[str, Any]]:
        batches = file.iter_batches(count, columns=list(dict.fromkeys(names)), use_threads=False)
        return chain.from_iterable(_to_records(arrow, batch, chosen) for batch in batches)

    scalars = [
        leaf.path for leaf in leaves if leaf.path == leaf.column and _is_scalar(leaf.data_type)
    ][:30]
    sample = list(islice(iter_records(scalars, _SAMPLE_ROWS), _SAMPLE_ROWS)) if scalars else []
    mapping = nested_fields.resolve_fields(rows, chosen, sample)
    time_types = (str(leaf.data_type) for leaf in leaves if leaf.path == mapping.time)
    if next(time_types, "").startswith(("timestamp", "duration")):
        rows.clock.unit = "s"  # `_to_lists` converts them
    requested = [*_get_key_paths(chosen), *mapping[1:]]
    needed = [name for path in requested if path for name in find_columns(path)]
    parse_record = nested_fields.make_record_parser(rows, mapping)
    return rows.read_rows(enumerate(iter_records(needed, _BATCH_ROWS), 1), parse_record, unit="row")


def _get_key_paths(mapping: ColumnOptions) -> tuple[str, ...]:
    return mapping.key if isinstance(mapping.key, tuple) else (mapping.key,)


def _is_within(path: str, outer: str) -> bool:
    return f"{path}.".startswith(f"{outer}.")


def _is_scalar(data_type: Any) -> bool:
    """Return whether the type could hold a method, a status or a time."""
    is_text = str(data_type).endswith(("string", "binary", "string_view"))
    return is_text or str(data_type).startswith(("int", "uint", "double", "float", "timestamp"))


def _iter_leaves(
    arrow: Any, path: str, data_type: Any, column: str | None = None
) -> Iterator[_Leaf]:
    if hasattr(data_type, "value_type") and not arrow.types.is_map(data_type):
        is_list = not arrow.types.is_dictionary(data_type)
        data_type, column = data_type.value_type, (column or path) if is_list else column
    if arrow.types.is_struct(data_type):
        for item in data_type:
            yield from _iter_leaves(arrow, f"{path}.{item.name}", item.type, column)
    else:
        yield _Leaf(path, column or path, data_type)


def _to_records(arrow: Any, batch: Any, mapping: ColumnOptions) -> Iterator[dict[str, Any]]:
    columns: dict[str, list[Any]] = {}
    for name, column in zip(batch.schema.names, batch.columns, strict=True):
        columns |= _to_lists(arrow, name, column, mapping)
    return (
        dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True)
    )


def _to_lists(arrow: Any, path: str, column: Any, mapping: ColumnOptions) -> dict[str, list[Any]]:
    """Convert a column to lists by path. Times become numbers, as `datetime` lacks nanoseconds."""
    types, data_type = arrow.types, column.type
    if types.is_struct(data_type) and path not in mapping:
        parts: dict[str, list[Any]] = {}
        for item, part in zip(data_type, column.flatten(), strict=True):
            parts |= _to_lists(arrow, f"{path}.{item.name}", part, mapping)
        return parts
    if types.is_timestamp(data_type) or types.is_duration(data_type):
        ticks, unit = column.cast("int64").to_pylist(), TICKS_PER_SECOND[data_type.unit]
        return {path: ticks if path in _get_key_paths(mapping) else [t and t / unit for t in ticks]}
    values = column.to_pylist()
    if types.is_map(data_type):
        values = [
            {_decode_bytes(name): _decode_bytes(item) for name, item in pairs or ()}
            for pairs in values
        ]
    elif "binary" in str(data_type) and path not in _get_key_paths(mapping):
        values = list(map(_decode_bytes, values))
    return {path: values}


def _decode_bytes(value: Any) -> Any:
    return value.decode("utf-8", "surrogateescape") if isinstance(value, bytes) else value
