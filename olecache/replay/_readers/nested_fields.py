"""Reads nested records, as in JSON lines and Parquet."""

from __future__ import annotations

import json
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

from olecache.replay._batch import TraceError, format_excerpt
from olecache.replay._readers.column_mapping import ColumnMapping, resolve_columns
from olecache.replay._readers.field_parsers import RowParseError
from olecache.replay._readers.row_processor import ColumnOptions, RowProcessor

_MAX_LISTED_FIELDS = 30
_MAX_SAMPLE_SIZE = 100


def get_field(record: Any, path: str) -> Any:
    """Return the value at a dotted path, or None. A list is indexed, or else mapped over."""
    if isinstance(record, list):
        head, _, rest = path.partition(".")
        if not (head.isascii() and head.isdigit() and len(head) < 10):
            return [get_field(item, path) for item in record]
        item = record[int(head)] if int(head) < len(record) else None
        return get_field(item, rest) if rest else item
    if not isinstance(record, dict):
        return None
    if path in record:
        return record[path]
    end = path.find(".")
    while end >= 0 and path[:end] not in record:  # a name may have dots in it
        end = path.find(".", end + 1)
    return None if end < 0 else get_field(record[path[:end]], path[end + 1 :])


def iter_field_paths(record: Any, enter_lists: bool = True, prefix: str = "") -> Iterator[str]:
    """Yield the path of each leaf. Without `enter_lists`, a list of objects is a leaf."""
    for name, value in record.items() if isinstance(record, dict) else ():
        inner = value[0] if enter_lists and isinstance(value, list) and value else value
        if isinstance(inner, dict) and inner:
            yield from iter_field_paths(inner, enter_lists, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}"


def _format_paths(paths: Sequence[str]) -> str:
    shown = ", ".join(map(format_excerpt, paths[:_MAX_LISTED_FIELDS]))
    return f"{shown}, ..." if len(paths) > _MAX_LISTED_FIELDS else shown


def select_fields(
    columns: ColumnOptions,
    paths: Sequence[str],
    key_paths: Sequence[str],
    has_field: Callable[[str], bool],
) -> ColumnOptions:
    """Resolve each column option to a path, or a compound key to a tuple of paths.

    `paths` are all leaves. `key_paths` are the suggestions for the key: they stop at a list of
    objects, because a path into it would count each item, such as a chat message, as a request.
    """
    all_paths = list(dict.fromkeys([*key_paths, *paths]))

    def find_field(choice: Any, flag: str) -> str | None:
        if choice is None or has_field(str(choice)):
            return None if choice is None else str(choice)
        matches = [path for path in all_paths if path.casefold() == str(choice).casefold()]
        if len(matches) != 1:
            shown = _format_paths(key_paths if flag == "key" else paths)
            raise TraceError(f"--{flag}-column {choice!r} is not a field. The fields are {shown}")
        return matches[0]

    key = columns.key
    if key is None and paths:
        key = next((p for p in key_paths if p.casefold() == "key" or len(key_paths) == 1), None)
        if key is None:
            raise TraceError(
                f"cannot tell which field is the key. "
                f"Give --key-column with one of {_format_paths(key_paths)}"
            )
    others = map(find_field, columns[1:], columns._fields[1:])
    if "," in str(key) and not has_field(key) and key.casefold() not in map(str.casefold, paths):
        return ColumnOptions(
            tuple(find_field(part.strip(), "key") for part in key.split(",")), *others
        )
    return ColumnOptions(find_field(key, "key"), *others)


def resolve_fields(
    rows: RowProcessor, chosen: ColumnOptions, sample: Sequence[Any]
) -> ColumnMapping:
    key = " and ".join(chosen.key) if isinstance(chosen.key, tuple) else chosen.key
    rows.key_description = "each value" if key is None else f"the field {key}"
    paths = dict.fromkeys(
        path for record in sample[:_MAX_SAMPLE_SIZE] for path in iter_field_paths(record)
    )
    requested = [*list(paths)[:_MAX_SAMPLE_SIZE], *filter(None, [chosen.time])]
    table = {path: [get_field(record, path) for record in sample] for path in requested}
    return resolve_columns(rows, chosen, table)


def make_record_parser(rows: RowProcessor, mapping: ColumnMapping) -> Callable[[Any], None]:
    """Return a function that adds a record to `rows`. Without a key path, the record is the key."""
    key_path, method_path, *rest_paths = mapping
    has_more = any(rest_paths)

    def parse_record(record: Any) -> None:
        if isinstance(key_path, tuple):
            parts = tuple(_to_key(get_field(record, path), path) or "" for path in key_path)
            found: Any = parts if any(parts) else None
        else:
            found = record if key_path is None else get_field(record, key_path)
        method = "GET" if method_path is None else get_field(record, method_path)
        rest = [path and get_field(record, path) for path in rest_paths] if has_more else ()
        if not isinstance(found, list) or dict in map(type, found):  # A list of objects is one key.
            rows.process_row(_to_key(found, key_path), method, *rest)
            return
        status, size, *others = rest or (None, None)
        sizes = size if isinstance(size, list) else [size] * len(found)
        if len(sizes) != len(found):
            raise RowParseError(f"the record has {len(found)} keys and {len(sizes)} sizes")
        for key, size in zip(found, sizes, strict=True):
            rows.process_row(_to_key(key, key_path), method, status, size, *others)

    return parse_record


def _to_key(value: Any, path: Any) -> Hashable:
    if isinstance(value, str):
        return value.strip()
    if value is None or isinstance(value, (bytes, tuple)):
        return value
    if isinstance(value, dict):
        names = list(iter_field_paths(value, False, f"{path}." if path else ""))
        raise TraceError(
            "the key is an object. Give --key-column with one of its fields, or several with "
            f"commas between them: {_format_paths(names)}"
        )
    if isinstance(value, (list, bool)):
        return json.dumps(value, sort_keys=True, default=str)
    return str(value)
