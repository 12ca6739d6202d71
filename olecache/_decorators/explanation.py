"""The result of `cache_explain`."""

from __future__ import annotations

from dataclasses import dataclass

#: The report lists at most this many names in a section. The fields have them all.
_MAX_LISTED_NAMES = 30


@dataclass(frozen=True, repr=False)
class Explanation:
    """Why a call of a memoized function would hit or miss. It prints as a short report.

    Attributes:
        hit: Whether the call would be a hit. None if no arguments were given.
        version: The digest of the code and the variables. `version=` accepts it.
        counted: The functions and variables in the cache key, and the files, globs, libraries and
            memoized functions in the stored result's manifest.
        skipped: The reason for each name that is wholly or partly excluded.
        changed: What has changed in the stored result's manifest, or else since `previous`.
        previous: The last other version that stored a result. None if the manifest is invalid.
    """

    __module__ = "olecache"

    hit: bool | None
    version: str
    counted: list[str]
    skipped: dict[str, str]
    changed: list[str]
    previous: str | None

    def __repr__(self) -> str:
        lines = [] if self.hit is None else [f"This call would {'hit' if self.hit else 'miss'}."]
        lines.append(f"Version: {self.version}")
        if self.previous is not None or self.changed:
            lines.append(f"Changed since {self.previous}:" if self.previous else "Changed:")
            lines += _format_names(self.changed, "changed")
        lines.append("Dependencies, besides the arguments:" + " none" * (not self.counted))
        lines += _format_names(self.counted, "counted")
        if self.skipped:
            lines.append("Wholly or partly left out:")
            lines += [f"  {name}: {reason}" for name, reason in self.skipped.items()]
        return "\n".join(lines)


def _format_names(names: list[str], field_name: str) -> list[str]:
    lines = [f"  {name}" for name in names[:_MAX_LISTED_NAMES]]
    if (omitted_count := len(names) - len(lines)) > 0:
        lines.append(f"  and {omitted_count:,} more, which .{field_name} lists")
    return lines
