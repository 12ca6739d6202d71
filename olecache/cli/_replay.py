"""`olecache replay`"""

from __future__ import annotations

import argparse
import contextlib
import os
import sys
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from fractions import Fraction
from functools import partial
from typing import Any, NamedTuple, TypeVar

from olecache._support.optional_dependencies import MissingExtraError
from olecache.cli import _plots, _replay_report
from olecache.cli._replay_arguments import DEFAULT_SIZES, MIN_DEFAULT_ENTRIES, Bytes, parse_sizes
from olecache.cli._replay_arguments import add_arguments as add_arguments
from olecache.cli._replay_section import Section
from olecache.replay import Result, Trace, TraceError, _runner, _size_search, read_trace
from olecache.replay._baselines.libcachesim_runner import PEERS, is_libcachesim_installed
from olecache.replay._batch import BATCH_SIZE, RequestBatch, get_request_sizes, shorten_keys
from olecache.replay._readers.row_processor import ColumnOptions
from olecache.replay._runner import BELADY, Choice, SimulationConfig
from olecache.replay._trace import get_size_column, get_trace_paths, iter_trace_batches

T = TypeVar("T")

#: Warn if size changes cause more than this fraction of the misses.
_MAX_RESIZE_MISS_FRACTION = 0.05
_SETTINGS = (
    "format",
    "pattern",
    "limit",
    "strict",
    "time_unit",
    *(f"{name}_column" for name in ColumnOptions._fields),
)
_FORMATTERS: dict[str, Callable[[Sequence[Section]], str]] = {
    "json": _replay_report.format_json,
    "csv": _replay_report.format_csv,
}


def run(options: argparse.Namespace) -> None:
    if options.ttl and options.ttl_column is not None:
        raise TraceError("--ttl cannot be combined with --ttl-column")
    if options.plot:
        _plots.check_available()
    settings = {name: getattr(options, name) for name in _SETTINGS}
    report: list[Section] = []
    for paths in [options.traces] if options.join else [[path] for path in options.traces]:
        title, sections = " + ".join(paths), None
        try:
            with contextlib.suppress(MemoryError):  # its traceback retains the memory
                sections = _Replay(title, read_trace(paths, **settings), options).build_sections()
        except MissingExtraError as error:
            error.msg = f"{title}: {error}"
            raise
        if sections is None:
            raise TraceError(
                f"{title}: out of memory. Replay a part of it with --limit, or leave out belady, "
                "which keeps the whole trace, and give --size without percentages"
            )
        report += sections
    print(_FORMATTERS.get(options.output, _replay_report.format_tables)(report))
    if options.plot:
        _plots.plot_replay(report, options.plot)


def _get_default_policies(options: argparse.Namespace) -> list[Choice]:
    if options.ttl:  # The others cannot model TTLs.
        return ["adaptive", "lru"]
    # The peers give no result at some sizes, which would mislead a search.
    return [
        "adaptive",
        "lru",
        BELADY,
        *(PEERS if is_libcachesim_installed() and not options.target else ()),
    ]


class _Replay:
    """Runs the passes over one trace, and emits each warning once."""

    def __init__(self, title: str, trace: Trace, options: argparse.Namespace) -> None:
        self._title, self._trace, self._options = title, trace, options
        self._choices: list[Choice] = options.policy or _get_default_policies(options)
        self._sizes = options.size or ([] if options.target else parse_sizes(DEFAULT_SIZES))
        self._warnings: list[str] = []
        self._repeats = _RepeatDetector()
        self._is_format_uncertain = self._has_sizes = self._has_simulated = False
        self._buffered_batches: list[RequestBatch] | None = None

    def build_sections(self) -> list[Section]:
        options, trace = self._options, self._trace
        ttls = options.ttl.values if options.ttl else [None]
        has_percentages = any(isinstance(size, Fraction) for size in self._sizes)
        is_pipe = any(path == "-" or not os.path.isfile(path) for path in get_trace_paths(trace))
        if is_pipe and (has_percentages or options.target or len(ttls) > 1):
            self._buffered_batches = list(self._iter_batches("reading"))  # A pipe is read once.
        if options.target:
            max_size = self._scan_trace(_size_search.compute_no_eviction_size)
            outcomes = [self._search_sizes(max_size, ttl) for ttl in ttls]
        else:
            working_set = (
                self._scan_trace(_measure_working_set) if has_percentages else _WorkingSet(0, 0.0)
            )
            configs = [
                SimulationConfig(policy, size)
                for size in self._resolve_sizes(working_set)
                for policy in self._choices
            ]
            outcomes = [self._run_simulations(configs, ttl) for ttl in ttls]
        self._emit_warnings([result for results in outcomes for result in results])
        in_bytes = get_size_column(trace) is not None or self._is_in_bytes
        unit = "bytes" if in_bytes else "units" if self._has_sizes else "entries"
        return [
            Section(
                self._title,
                self._filter_results(results),
                unit,
                ttl,
                options.target,
                self._is_format_uncertain,
            )
            for ttl, results in zip(ttls, outcomes, strict=True)
        ]

    @property
    def _is_in_bytes(self) -> bool:
        return any(isinstance(size, Bytes) for size in self._sizes)

    def _resolve_sizes(self, working_set: _WorkingSet) -> list[int]:
        keys, total = working_set
        min_size = (
            1 if self._options.size else max(round(MIN_DEFAULT_ENTRIES * total / max(keys, 1)), 1)
        )
        counts = (
            int(size) if isinstance(size, int) else max(round(size * Fraction(total)), min_size)
            for size in self._sizes
        )
        return list(dict.fromkeys(counts))

    def _search_sizes(self, max_size: int, ttl: float | None) -> list[Result]:
        simulate = partial(self._run_simulations, ttl=ttl)
        return _size_search.find_min_sizes(simulate, self._choices, self._options.target, max_size)

    def _scan_trace(self, measure: Callable[[Iterable[RequestBatch]], T]) -> T:
        with _suppress_warnings():  # The first simulation pass emits them.
            return measure(self._iter_batches("counting keys"))

    def _run_simulations(
        self, configs: Sequence[SimulationConfig], ttl: float | None
    ) -> list[Result]:
        with _suppress_warnings() if self._has_simulated else contextlib.nullcontext():
            self._has_simulated = True
            return _runner.run_simulations(
                self._iter_batches("replaying"),
                configs,
                self._options.seed,
                ttl=ttl,
                with_timelines=bool(self._options.plot),
                progress=_track_runs,
            )

    def _iter_batches(self, task: str) -> Iterator[RequestBatch]:
        if self._buffered_batches is not None:
            yield from self._buffered_batches
            return
        trace, self._repeats = self._trace, _RepeatDetector()
        is_measured = all(map(os.path.isfile, get_trace_paths(trace))) and trace.limit is None
        total = sum(map(os.path.getsize, get_trace_paths(trace))) if is_measured else None
        with _open_progress_bar(desc=task, total=total, unit="B", unit_scale=True) as advance:
            ttls = self._options.ttl
            for batch in iter_trace_batches(
                trace,
                advance,
                self._warnings.append,
                self._mark_format_uncertain,
                bool(ttls),
                bool(ttls and ttls.has_unit),
            ):
                self._has_sizes |= batch.sizes is not None
                if batch.keys and not self._has_sizes and self._is_in_bytes:
                    raise TraceError(
                        f"{self._title}: a size in bytes needs the size of each request: "
                        "give --size-column, which for a web server's log is bytes, "
                        "or a group (?P<size>...) in --pattern"
                    )
                yield self._repeats.observe_batch(shorten_keys(batch))

    def _mark_format_uncertain(self) -> None:
        self._is_format_uncertain = True

    def _filter_results(self, results: list[Result]) -> list[Result]:
        """Drop the default policies that cannot model operations. A warning has named them."""
        if not self._options.policy and any(r.policy == BELADY and r.hits is None for r in results):
            return [result for result in results if result.hits is not None]
        return results

    def _emit_warnings(self, results: Sequence[Result]) -> None:
        if not self._repeats.has_repeat and not any(result.hits for result in results):
            self._warnings.append(
                f"{self._trace.path}: no key seems to repeat, so the wrong column may have been "
                "read: check --key-column and --format, or give --pattern"
            )
        worst = max(results, key=_compute_resize_miss_fraction)
        if _compute_resize_miss_fraction(worst) > _MAX_RESIZE_MISS_FRACTION:
            self._warnings.append(
                f"{self._title}: {_runner.get_resize_miss_count(worst):,} misses, "
                f"{_compute_resize_miss_fraction(worst):.0%} of those of {worst.policy} at one "
                "size, came from a "
                "key whose size had changed. If the sizes count headers, use those of the bodies"
            )
        for message in dict.fromkeys(self._warnings):
            warnings.warn(message, stacklevel=1)


def _compute_resize_miss_fraction(result: Result) -> float:
    return _runner.get_resize_miss_count(result) / max(result.requests - (result.hits or 0), 1)


@contextlib.contextmanager
def _suppress_warnings() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


class _RepeatDetector:
    """Detects whether any of a trace's first keys repeats."""

    def __init__(self) -> None:
        self.has_repeat = False
        self._first_keys: set[Hashable] = set()

    def observe_batch(self, batch: RequestBatch) -> RequestBatch:
        if not self.has_repeat:
            keys = set(batch.keys)
            is_repeated = len(keys) < len(batch.keys) or not keys.isdisjoint(self._first_keys)
            self.has_repeat = is_repeated or bool(batch.events or batch.operations)
            if len(self._first_keys) < BATCH_SIZE:
                self._first_keys |= keys
        return batch


class _WorkingSet(NamedTuple):
    distinct_keys: int
    #: The sum of each key's first nonzero size, which is 1 in a trace without sizes.
    size: float


def _measure_working_set(batches: Iterable[RequestBatch]) -> _WorkingSet:
    sizes: dict[Hashable, float] = {}
    for batch in batches:
        for key, size in zip(batch.keys, get_request_sizes(batch), strict=True):
            sizes[key] = sizes.get(key) or size
    return _WorkingSet(len(sizes), sum(sizes.values()))


@contextlib.contextmanager
def _open_progress_bar(**options: Any) -> Iterator[Callable[[int], object]]:
    """Show a bar on a terminal, if the extra `replay` is installed."""
    bar = None
    if sys.stderr.isatty():
        with contextlib.suppress(ImportError):
            from tqdm import tqdm

            bar = tqdm(leave=False, **options)
    with bar if bar is not None else contextlib.nullcontext():
        yield bar.update if bar is not None else lambda _: None


def _track_runs(runs: Iterable[Any], total: int) -> Iterator[Any]:
    if total:
        with _open_progress_bar(desc="belady and peers", total=total, unit="run") as advance:
            for outcome in runs:
                advance(1)
                yield outcome
