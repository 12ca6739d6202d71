"""The subprocess of `libcachesim_runner`. It appends each job's miss ratio, or null, to a file."""

from __future__ import annotations

import faulthandler
import importlib
import json
import struct
import sys
from collections.abc import Iterator
from typing import Any


def _iter_requests(path: str) -> Iterator[tuple[int, int, bool]]:
    """Yield each key, its size, and whether the size changed. The time field has the exact size."""
    sizes: dict[int, int] = {}
    with open(path, "rb") as file:
        while block := file.read(24 * 4096):
            for exact, key, size, _ in struct.iter_unpack("<IQIq", block):
                yield key, size, sizes.get(key, exact) != exact
                sizes[key] = exact


def _count_misses(library: Any, cache: Any, path: str) -> int:
    """Count a size change as a miss, which the library's `process_trace` counts as a hit."""
    request, misses = library.Request(), 0
    for time, (key, size, has_changed) in enumerate(_iter_requests(path)):
        if has_changed:
            cache.remove(key)
        request.obj_id, request.obj_size, request.clock_time = key, size, time
        misses += not cache.get(request) or has_changed
    return misses


def _compute_miss_ratio(library: Any, task: dict[str, Any], name: str, size: int) -> float | None:
    reader = library.TraceReader(task["trace"], library.TraceType.ORACLE_GENERAL_TRACE)
    # The default table has 2**24 buckets, which takes longer to clear than a short trace to run.
    power = min(max(min(size, task["requests"]).bit_length() + 2, 16), 24)
    cache = getattr(library, name)(size, hashpower=power)
    if task["resizes"]:
        ratio = _count_misses(library, cache, task["trace"]) / task["requests"]
    else:
        ratio = float(cache.process_trace(reader)[0])
    # A policy whose segments round down to size 0 admits no key, and reports that all missed.
    return ratio if cache.get_n_obj() else None


def main() -> None:
    task = json.load(sys.stdin)
    if sys.platform != "win32":
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # an abort is expected: leave no file
    library = importlib.import_module("libcachesim")
    if task["resizes"]:
        task["resizes"] = any(has_changed for *_, has_changed in _iter_requests(task["trace"]))
    for name, size in task["jobs"]:
        faulthandler.dump_traceback_later(task["timeout"], exit=True)
        ratio = _compute_miss_ratio(library, task, name, size)
        with open(task["results"], "a") as results:
            print(json.dumps(ratio), file=results)


if __name__ == "__main__":
    main()
