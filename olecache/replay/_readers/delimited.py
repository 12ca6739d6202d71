"""Reads CSV and other delimited files, in which every row must have the same columns."""

from __future__ import annotations

import csv
from collections.abc import Callable, Iterable, Iterator

from olecache.replay._batch import RequestBatch, TraceError
from olecache.replay._readers.column_mapping import ColumnMapping, resolve_columns
from olecache.replay._readers.csv_dialect import CsvDialect, split_rows
from olecache.replay._readers.decoding import LineBlock, iter_lines
from olecache.replay._readers.row_processor import TOTALS_OR_UNITS, ColumnOptions, RowProcessor

_LOG_HINT = "If the file is a log and not a table, give --pattern"
_TOTALS = frozenset(
    change_case(word) + colon
    for word in ("total", "totals", "grand total", "sum", "summe", "gesamt", "totale", "totaal")
    for change_case in (str.lower, str.upper, str.title, str.capitalize)
    for colon in ("", ":")
)


def read_csv(
    line_blocks: Iterable[LineBlock], dialect: CsvDialect, rows: RowProcessor
) -> Iterator[RequestBatch]:
    if not dialect.rows:
        raise TraceError(f"line 1: there is no row that can be read as CSV. {_LOG_HINT}")
    key_indexes = dialect.find_key_columns(rows.columns.key)
    chosen = zip(rows.columns[1:], rows.columns._fields[1:], strict=True)
    other_indexes = [c and dialect.find_column(c, f"--{name}-column") for c, name in chosen]
    _warn_about_header(dialect, key_indexes[0], rows.warn)
    mapping = _resolve_columns(dialect, ColumnOptions(key_indexes[0], *other_indexes), rows)
    key_index, method_index, *rest_indexes = mapping
    process_row, has_one_key = rows.process_row, len(key_indexes) == 1
    has_more = any(index is not None for index in rest_indexes)

    def parse_row(values: list[str]) -> None:
        key: str | tuple[str, ...] = values[key_index].strip()
        if not has_one_key:
            parts = tuple(values[index].strip() for index in key_indexes)
            key = parts if any(parts) else ""
        method = (
            "GET"
            if method_index is None
            else "".join(values[method_index : method_index + 1]).strip()
        )
        if has_more:
            count = len(values)
            process_row(
                key,
                method,
                *[
                    None if index is None or index >= count else values[index]
                    for index in rest_indexes
                ],
            )
        else:
            process_row(key, method)

    required_width = max(index or 0 for index in (*key_indexes, *other_indexes)) + 1
    return rows.read_rows(
        _iter_data_rows(line_blocks, dialect, required_width, key_index, rows),
        parse_row,
        is_log=False,
    )


def _resolve_columns(
    dialect: CsvDialect, chosen: ColumnOptions, rows: RowProcessor
) -> ColumnMapping:
    """Return the index of each column. `resolve_columns` works on header names."""
    body = [values for _, values in dialect.rows[dialect.start :] if len(values) >= dialect.width]
    header = dialect.header or []
    names = {
        index: header[index]
        if index < len(header) and header.count(header[index]) == 1
        else index + 1
        for index in range(
            max(dialect.width, *(index + 1 for index in chosen if index is not None))
        )
    }
    sample = {names[index]: [values[index] for values in body] for index in range(dialect.width)}
    found = resolve_columns(rows, ColumnOptions(*map(names.get, chosen)), sample)
    indexes = {name: index for index, name in names.items()}
    return ColumnMapping(*map(indexes.get, found))


def _warn_about_header(dialect: CsvDialect, key_index: int, warn: Callable[[str], None]) -> None:
    if dialect.header is not None:
        return
    number, values = dialect.rows[dialect.start]
    if dialect.start:
        above, title = dialect.rows[dialect.start - 1]
        if sum(map(bool, title)) > 1 or title[0].isdigit():
            raise TraceError(f"line {above}: neither a header nor a data row. {_LOG_HINT}")
        location = f"line {above}" if dialect.start == 1 else f"lines {dialect.rows[0][0]}-{above}"
        warn(f"{location}: skipped as a title")
    key = values[key_index : key_index + 1]
    recurs = any(
        row[key_index : key_index + 1] == key for _, row in dialect.rows[dialect.start + 1 :]
    )
    if not dialect.has_patterns and not recurs:
        warn(f"line {number}: read as data; if it is a header, give --key-column by its name")


def _iter_data_rows(
    line_blocks: Iterable[LineBlock],
    dialect: CsvDialect,
    required_width: int,
    key_index: int,
    rows: RowProcessor,
) -> Iterator[tuple[int, list[str]]]:
    lines = iter_lines(line_blocks)
    above = dialect.rows[dialect.start - 1][0] if dialect.start else 0
    for _ in range(above):  # skip raw lines, because a title need not be valid CSV
        next(lines)
    reader = split_rows(lines, dialect.delimiter)
    header = dialect.header
    width = dialect.width if header is None else len(header)
    # Trailing empty fields are optional.
    min_width = (
        required_width if dialect.is_ragged else max(required_width, min(width, dialect.width))
    )
    number, units_line = above, dialect.find_units_line()
    #: A totals row counts as such only if it is the last row and its label is unique.
    totals: tuple[int, list[str]] | None = None
    may_have_totals = dialect.width > 1

    def validate_width(number: int, values: list[str]) -> tuple[int, list[str]]:
        if len(values) < min_width or (not dialect.is_ragged and "".join(values[width:]).strip()):
            expected = max(width, required_width)
            raise TraceError(
                f"line {number}: the row has {len(values)} columns, not {expected}. {_LOG_HINT}"
            )
        return number, values

    try:
        for values in reader:
            number = above + reader.line_num
            if not "".join(values).strip() or values == header:  # joined files repeat the header
                continue
            if totals:
                yield validate_width(*totals)
                totals, may_have_totals = None, False
            if number == units_line:
                rows.skipped[TOTALS_OR_UNITS] += 1
            elif may_have_totals and (
                values[0] in _TOTALS or (len(values) > key_index and values[key_index] in _TOTALS)
            ):
                totals = number, values
            else:
                yield (
                    (number, values)
                    if min_width <= len(values) <= width
                    else validate_width(number, values)
                )
        rows.skipped[TOTALS_OR_UNITS] += bool(totals)
    except csv.Error as error:
        raise TraceError(f"line {number + 1}: not valid CSV ({error}). {_LOG_HINT}") from None
