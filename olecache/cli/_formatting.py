"""Formats text for a terminal."""

from __future__ import annotations

from collections.abc import Sequence


def escape_unprintable(text: str) -> str:
    """Escape control and unprintable characters, such as a newline in a file name."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def format_percent(ratio: float | None) -> str:
    return "missing" if ratio is None else f"{ratio:.1%}"


def format_table(rows: Sequence[Sequence[str]], text_columns: int = 1) -> str:
    """Align the first `text_columns` columns to the left, and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(
            cell.ljust(width) if column < text_columns else cell.rjust(width)
            for column, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    )
