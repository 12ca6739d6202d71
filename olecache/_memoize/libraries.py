"""Installed distributions and their versions.

They are read from the names of the metadata directories. `importlib.metadata` parses every
distribution's `RECORD` to map a package to its distribution, which takes longer than many calls.
"""

from __future__ import annotations

import contextlib
import functools
import os
import re
import sys
import time
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from olecache._memoize.project import get_module_globals

_METADATA_DIRECTORY = re.compile(r"([^-]+)-([^-]+).*\.(dist|egg)-info")
IMPORT_TIME = time.time()


class Distribution(NamedTuple):
    name: str
    version: str
    metadata_path: Path


def normalize_name(name: str) -> str:
    return re.sub(r"[-_.]+", "-", name).lower()


@functools.lru_cache(64)
def _list_directory(directory: str, _mtime_ns: int) -> dict[str, Distribution]:
    matches = filter(None, map(_METADATA_DIRECTORY.fullmatch, sorted(os.listdir(directory))))
    found = [Distribution(normalize_name(m[1]), m[2], Path(directory, m[0])) for m in matches]
    return {distribution.name: distribution for distribution in found}


def list_distributions() -> dict[str, Distribution]:
    """Return the installed distributions by name. An earlier entry of `sys.path` wins."""
    distributions: dict[str, Distribution] = {}
    for entry in reversed(sys.path):
        with contextlib.suppress(OSError):
            directory = os.path.abspath(entry)
            distributions |= _list_directory(directory, os.stat(directory).st_mtime_ns)
    return distributions


@functools.cache
def _find_providers(package: str) -> list[Distribution]:
    """Return the distributions that install `package`. A namespace package has several."""
    distributions = list_distributions()
    is_regular = get_module_globals(sys.modules.get(package)).get("__file__")
    if is_regular and (distribution := distributions.get(normalize_name(package))):
        return [distribution]
    prefixes = [f"\n{package}{separator}".encode() for separator in "/.\n"]
    providers = []
    for distribution in distributions.values():
        name = "RECORD" if distribution.metadata_path.suffix == ".dist-info" else "top_level.txt"
        with contextlib.suppress(OSError):
            listing = b"\n" + (distribution.metadata_path / name).read_bytes()
            if distribution.name == normalize_name(package) or any(p in listing for p in prefixes):
                providers.append(distribution)
    return providers


def find_libraries(modules: Iterable[str]) -> dict[tuple[str, str], Distribution]:
    """Return the distributions of the third-party `modules`, by their name and the package's."""
    packages = {module.partition(".")[0] for module in modules} - sys.stdlib_module_names
    return {
        (distribution.name, package): distribution
        for package in packages - {"olecache"}
        for distribution in _find_providers(package)
    }


@functools.cache
def get_version(name: str, package: str) -> str | None:
    """Return the version that this process runs, even if another was installed since the import."""
    if (distribution := list_distributions().get(name)) is None:
        return None
    loaded_version = get_module_globals(sys.modules.get(package)).get("__version__")
    is_reinstalled = distribution.metadata_path.stat().st_mtime > IMPORT_TIME
    return str(loaded_version) if is_reinstalled and loaded_version else distribution.version
