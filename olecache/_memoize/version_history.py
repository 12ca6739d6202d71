"""A function's last few versions, from which `cache_explain` tells what has changed.

A tier stores the history too, as a list of `_Version`s in JSON, compressed with zlib. It contains
no values.
"""

from __future__ import annotations

import json
import zlib
from typing import Any, NamedTuple

from olecache._loading.steps import Steps
from olecache._memoize.diagnostics import WARNING_THRESHOLD
from olecache._memoize.digests import combine_digests
from olecache._memoize.key_builder import Invocation, KeyBuilder
from olecache._support.log import get_logger

_MAX_VERSIONS = 4
#: These digests only identify what changed, so they can be short.
_DIGEST_BYTES = 6
_MAX_DECOMPRESSED_BYTES = 2**24


class _Version(NamedTuple):
    version: str
    code_digest: str
    digests: dict[str, str]
    #: For some variables, the number of consecutive runs in which each caused a new version.
    change_counts: dict[str, int]


class VersionHistory:
    def __init__(self, key_builder: KeyBuilder, region: Any) -> None:
        """`region` is a `MemoizeRegion`, or None."""
        self._name, self._diagnostics = key_builder.display_name, key_builder.diagnostics
        self._region = region
        #: The oldest first.
        self._versions: list[_Version] = []
        #: By the number of classes and functions in a call's arguments, the last recorded version.
        self._recorded: dict[int, tuple[str, bytes]] = {}
        #: The version of this run's first call.
        self.first_version: str | None = None

    def _call_backend(self, method_name: str, *arguments: Any) -> Steps[Any]:
        if (region := self._region) is None:
            return None
        return (yield from region.call_blocking(region.run_backend_method, method_name, *arguments))

    def _read_versions(self) -> Steps[list[_Version]]:
        data = (yield from self._call_backend("read_version_history")) or b""
        try:
            rows = json.loads(zlib.decompressobj().decompress(data, _MAX_DECOMPRESSED_BYTES))
            stored = [_Version(str(row[0]), str(row[1]), *map(dict, row[2:])) for row in rows]
        except (zlib.error, TypeError, ValueError, LookupError):  # There is no history.
            stored = []
        return [local for local in self._versions if not _contains_version(stored, local)] + stored

    def compare_version(self, invocation: Invocation) -> Steps[tuple[str | None, list[str]]]:
        """Return the last other version that stored a result, and the names that differ."""
        current, versions = _make_version(invocation), (yield from self._read_versions())
        others = [version for version in versions if not _contains_version([current], version)]
        return (others[-1].version, _compare_digests(others[-1], current)) if others else (None, [])

    def record_version(self, invocation: Invocation) -> Steps[None]:
        """Record that the version of `invocation` has stored a result."""
        identity = invocation.key.version, invocation.snapshot.extra_digest
        if self._recorded.get(definition_count := len(invocation.argument_definitions)) == identity:
            return
        is_first = not self._recorded and invocation.key.version == self.first_version
        self._recorded[definition_count] = identity
        current, versions = _make_version(invocation), (yield from self._read_versions())
        if _contains_version(versions[-1:], current):
            return
        others = [version for version in versions if not _contains_version([current], version)]
        if len(others) == len(versions):
            changed = _compare_digests(versions[-1], current) if versions else []
            detail = f", in which these have changed: {', '.join(changed)}" if changed else ""
            get_logger().info("%s has the new version %s%s", self._name, current.version, detail)
            if versions and versions[-1].code_digest == current.code_digest:
                earlier = versions[-1].change_counts
                counts = {n: earlier.get(n, 0) + 1 for n in changed if n in current.digests}
                current = current._replace(change_counts=counts if is_first else earlier)
        self._versions = [*others, current][-_MAX_VERSIONS:]
        data = zlib.compress(json.dumps(self._versions).encode())
        yield from self._call_backend("write_version_history", data)
        for name, run_count in current.change_counts.items() if is_first else ():
            if run_count >= WARNING_THRESHOLD:
                self._diagnostics.warn_volatile_variable(name)


def _make_version(invocation: Invocation) -> _Version:
    """A name that ends in a space has a digest that is in the key, but not in the version."""
    snapshot = invocation.snapshot
    digests = {name: digest[:_DIGEST_BYTES].hex() for name, digest in snapshot.digests.items()}
    if snapshot.extra_digest:
        digests |= {f"{n} ": d[:_DIGEST_BYTES].hex() for n, d in snapshot.indirect_digests.items()}
    code_digest = combine_digests(sorted(snapshot.code_digests.values()))[:_DIGEST_BYTES].hex()
    return _Version(invocation.key.version, code_digest, digests, {})


def _contains_version(versions: list[_Version], version: _Version) -> bool:
    return any(
        other.version == version.version
        and all(other.digests.get(n) == d for n, d in version.digests.items() if n.endswith(" "))
        for other in versions
    )


def _compare_digests(left: _Version, right: _Version) -> list[str]:
    differing_items = left.digests.items() ^ right.digests.items()
    return sorted({name.rstrip() for name, _digest in differing_items})
