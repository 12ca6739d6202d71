"""Runs the policies of the `libcachesim` package.

That package aborts on some cache sizes, so it runs in a subprocess and reads the trace from a
temporary file.
"""

from __future__ import annotations

import hashlib
import importlib.util
import json
import math
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Hashable, Iterator
from pathlib import Path

from olecache._support.optional_dependencies import MissingExtraError
from olecache.replay._batch import RequestBatch, get_request_sizes
from olecache.replay._readers.fixed_formats import ORACLE_RECORD

#: From our name for each policy to its class in libcachesim.
PEERS = {
    "arc": "ARC",
    "lirs": "LIRS",
    "cacheus": "Cacheus",
    "s3fifo": "S3FIFO",
    "sieve": "Sieve",
    "wtinylfu": "WTinyLFU",
}

#: These reject objects over this fraction of the cache, which would bias the comparison.
_MAX_OBJECT_FRACTIONS = {"lirs": 0.01, "wtinylfu": 0.01, "s3fifo": 0.1}

#: A simulation times out after the base time plus an allowance per request.
_BASE_TIMEOUT_SECONDS = 30
_TIMEOUT_PER_REQUEST = 1e-4
_MAX_SIZE = 2**32 - 1


def is_libcachesim_installed() -> bool:
    return importlib.util.find_spec("libcachesim") is not None


class LibcachesimRunner:
    """Every peer and size shares one copy of the trace."""

    def __init__(self, policy: str) -> None:
        if not is_libcachesim_installed():
            raise MissingExtraError("libcachesim", "peers", f"the policy {policy}")
        self._directory = tempfile.TemporaryDirectory(prefix="olecache-")
        self._trace = Path(self._directory.name, "trace.bin")
        self._numbers: dict[Hashable, int] = {}
        self._requests = 0
        self._may_resize = False
        #: The trace's largest object size in each power of two.
        self._max_size_by_exponent: dict[int, float] = {}

    def close(self) -> None:
        self._directory.cleanup()

    def _hash_key(self, key: Hashable) -> int:
        """Return a 64-bit id. For int and str keys it is deterministic and needs no memory."""
        if isinstance(key, int) and -(2**63) <= key < 2**64:
            return key % 2**64
        if isinstance(key, str):
            digest = hashlib.blake2b(key.encode("utf-8", "surrogatepass"), digest_size=8).digest()
            return int.from_bytes(digest, "big")
        return self._numbers.setdefault(key, 0x9E3779B97F4A7C15 + len(self._numbers))

    def simulate_batch(self, batch: RequestBatch) -> None:
        # The library skips requests of size 0.
        sizes = (min(math.ceil(size), _MAX_SIZE) for size in get_request_sizes(batch))
        self._may_resize |= batch.sizes is not None and batch.events is None
        for size in set(batch.sizes or ()):
            _fraction, power = math.frexp(size)
            self._max_size_by_exponent[power] = max(size, self._max_size_by_exponent.get(power, 0))
        requests = zip(map(self._hash_key, batch.keys), sizes, strict=True)
        records = [ORACLE_RECORD.pack(size, key, size or 1, -1) for key, size in requests]
        with self._trace.open("ab") as file:
            file.write(b"".join(records))
        self._requests += len(batch.keys)

    def count_hits(self, jobs: list[tuple[str, int]]) -> Iterator[int | None]:
        """Yield the hits for each (policy, size), or None where the library gives no result."""
        if not self._requests:
            yield from [0] * len(jobs)
            return
        while jobs:
            ratios = self._run_worker(jobs)
            if len(ratios) < len(jobs):
                ratios.append(None)  # the worker died on this one
            for (policy, size), ratio in zip(jobs, ratios, strict=False):
                max_fraction = _MAX_OBJECT_FRACTIONS.get(policy, 1)
                if any(
                    max_fraction * size < object_size <= size
                    for object_size in self._max_size_by_exponent.values()
                ):
                    warnings.warn(
                        f"no result for {policy} at size {size}: libcachesim rejects objects "
                        f"over {max_fraction:.0%} of the size, and the trace has some",
                        stacklevel=2,
                    )
                    yield None
                elif ratio is None or not 0 <= ratio <= 1:
                    warnings.warn(
                        f"libcachesim gave no result for {policy} at size {size}", stacklevel=2
                    )
                    yield None
                else:
                    yield round((1 - ratio) * self._requests)
            jobs = jobs[len(ratios) :]

    def _run_worker(self, jobs: list[tuple[str, int]]) -> list[float | None]:
        results = Path(self._directory.name, "results")
        results.write_text("")
        task = {
            "trace": str(self._trace),
            "results": str(results),
            "jobs": [(PEERS[policy], size) for policy, size in jobs],
            "requests": self._requests,
            "resizes": self._may_resize,
            "timeout": _BASE_TIMEOUT_SECONDS + _TIMEOUT_PER_REQUEST * self._requests,
        }
        subprocess.run(
            [sys.executable, str(Path(__file__).with_name("libcachesim_worker.py"))],
            input=json.dumps(task).encode(),
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            check=False,
        )
        return [json.loads(line) for line in results.read_text().splitlines()]
