"""Simulates several policies and sizes in one pass over a trace."""

import contextlib
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from olecache._support.validation import validate_count, validate_integer
from olecache.policies._config import PolicyChoice
from olecache.policies._registry import POLICIES_BY_NAME, get_policy_name, resolve_policy
from olecache.replay._baselines.belady import BeladySimulator
from olecache.replay._baselines.dlirs import DLIRS
from olecache.replay._baselines.libcachesim_runner import PEERS, LibcachesimRunner
from olecache.replay._batch import RequestBatch, iter_request_batches
from olecache.replay._custom_policy import CustomPolicy
from olecache.replay._simulators import (
    CANNOT_MODEL,
    AdapterSimulator,
    MappingSimulator,
    PolicySimulator,
    create_simulator,
)
from olecache.replay._trace import Trace

BELADY = "belady"
POLICIES = (*POLICIES_BY_NAME, "dlirs", BELADY, *PEERS)

#: A timeline that reaches this length drops every other point, and samples half as often.
_MAX_TIMELINE_POINTS = 200

Choice = str | PolicyChoice | CustomPolicy
Simulator = MappingSimulator | AdapterSimulator


class TimelinePoint(NamedTuple):
    requests: int
    hits: int
    weights: Mapping[str, float]


@dataclass(frozen=True)
class Result:
    """The outcome of one replay.

    Attributes:
        policy: The name of the policy, or the class name of the cache.
        size: The `maxsize`, or None if it is unknown.
        requests: The number of requests.
        hits: The number of hits, or None if the policy gave no result.
    """

    policy: str
    size: int | None
    requests: int
    hits: int | None
    _timeline: Sequence[TimelinePoint] = field(default=(), repr=False, compare=False)
    _resized: int = field(default=0, repr=False, compare=False)

    @property
    def hit_ratio(self) -> float | None:
        """`hits / requests`, from 0 to 1, or None if the policy gave no result."""
        return None if self.hits is None else self.hits / max(self.requests, 1)


def get_timeline(result: Result) -> Sequence[TimelinePoint]:
    return result._timeline


def get_resize_miss_count(result: Result) -> int:
    return result._resized


class SimulationConfig(NamedTuple):
    choice: Choice
    size: int


def normalize_policy_name(name: str) -> str:
    """Return the canonical form of a name such as S3-FIFO. Raise `ValueError` if it is unknown."""
    normalized = name.strip().lower().replace("-", "").replace("_", "")
    if normalized not in POLICIES:
        raise ValueError(f"unknown policy {name!r}: it must be one of {', '.join(POLICIES)}")
    return normalized


class _Timelines:
    """Samples each simulator's hits and weights at equal intervals, for any trace length."""

    def __init__(self, simulators: Iterable[Simulator]) -> None:
        self.points: dict[Simulator, list[TimelinePoint]] = {
            simulator: [] for simulator in simulators
        }
        self._step = 64
        self._requests = 0

    def split_batches(self, batches: Iterable[RequestBatch]) -> Iterator[RequestBatch]:
        """Split the batches at sampling points, and take a sample after each is simulated."""
        for rest in batches:
            while len(rest.keys) >= (remaining := self._step - self._requests % self._step):
                piece, rest = rest.split_at(remaining)  # noqa: PLW2901
                yield piece
                self._requests += remaining
                self._take_sample()
            yield rest
            self._requests += len(rest.keys)
        if self._requests % self._step:
            self._take_sample()

    def _take_sample(self) -> None:
        for simulator, points in self.points.items():
            points.append(TimelinePoint(self._requests, simulator.hits, simulator.get_weights()))
        if self._requests == self._step * _MAX_TIMELINE_POINTS:
            self._step *= 2
            self.points = {simulator: points[1::2] for simulator, points in self.points.items()}


def _create_simulator(config: SimulationConfig, seed: int, ttl: float | None) -> Simulator:
    if isinstance(config.choice, CustomPolicy):
        return config.choice.create_simulator(config.size, seed, ttl)
    if config.choice == "dlirs":
        return MappingSimulator(DLIRS(config.size), ttl)
    return PolicySimulator(config.size, config.choice, seed, ttl)


def _get_choice_name(choice: Choice) -> str:
    if isinstance(choice, CustomPolicy):
        return choice.name
    return choice if isinstance(choice, str) else get_policy_name(choice)


def compare_policies(
    batches: Iterable[RequestBatch],
    sizes: Sequence[int],
    choices: Sequence[Choice],
    seed: int = 0,
    **options: Any,
) -> list[Result]:
    """Return a result for each size, and within that for each policy."""
    return run_simulations(
        batches,
        [SimulationConfig(choice, size) for size in sizes for choice in choices],
        seed,
        **options,
    )


def run_simulations(
    batches: Iterable[RequestBatch],
    configs: Sequence[SimulationConfig],
    seed: int,
    *,
    ttl: float | None = None,
    with_timelines: bool = False,
    progress: Callable[[Iterable[Any], int], Iterable[Any]] = lambda steps, _: steps,
) -> list[Result]:
    """Return a result for each of `configs`. With a `ttl`, the batches must have operations.

    `progress` may wrap the iterator of the simulations that start after the trace is read.
    """
    belady_configs = [config for config in configs if config.choice == BELADY]
    peer_configs = [config for config in configs if config.choice in PEERS]
    simulators = {
        config: _create_simulator(config, seed, ttl)
        for config in configs
        if config not in belady_configs and config not in peer_configs
    }
    timelines = _Timelines(simulators.values())
    belady, requests = BeladySimulator(), 0
    with contextlib.ExitStack() as stack:
        consumers: list[Any] = [*simulators.values(), *([belady] if belady_configs else [])]
        if peer_configs:
            peers = stack.enter_context(
                contextlib.closing(LibcachesimRunner(str(peer_configs[0].choice)))
            )
            consumers.append(peers)
        for batch in timelines.split_batches(batches) if with_timelines else batches:
            requests += len(batch.keys)
            if batch.operations is not None and (belady_configs or peer_configs):
                names = ", ".join(
                    dict.fromkeys(str(config.choice) for config in belady_configs + peer_configs)
                )
                warnings.warn(f"no result for {names}, which {CANNOT_MODEL}", stacklevel=3)
                consumers, belady_configs, peer_configs = list(simulators.values()), [], []
            for consumer in consumers:
                consumer.simulate_batch(batch)

        def iter_deferred_hits() -> Iterator[int | None]:
            yield from (belady.count_hits(size) for _, size in belady_configs)
            yield from (
                peers.count_hits([(str(name), size) for name, size in peer_configs])
                if peer_configs
                else ()
            )

        deferred_configs = [*belady_configs, *peer_configs]
        hits = dict(
            zip(
                deferred_configs, progress(iter_deferred_hits(), len(deferred_configs)), strict=True
            )
        )

    def make_result(choice: Choice, size: int) -> Result:
        name = _get_choice_name(choice)
        if simulator := simulators.get(SimulationConfig(choice, size)):
            return Result(
                name,
                size,
                requests,
                simulator.hits,
                timelines.points[simulator],
                simulator.resize_misses,
            )
        return Result(name, size, requests, hits.get(SimulationConfig(choice, size)))

    return [make_result(*config) for config in configs]


def replay(
    keys: Iterable[Hashable],
    maxsize: int | None = None,
    policy: str | PolicyChoice = "adaptive",
    *,
    seed: int = 0,
    cache: Any = None,
) -> Result:
    """Simulate a cache on a sequence of requests, and count the hits.

    The cache starts empty, and stores each key that misses.

    Args:
        keys: An iterable of keys, or a `Trace`, whose sizes and operations are then used.
        maxsize: The capacity, as for `OLeCaRCache`.
        policy: A policy as for `OLeCaRCache`, or "dlirs", "belady" or a libcachesim policy's name.
        seed: The seed of the policy's random choices.
        cache: Replaces `maxsize`, `policy` and `seed`. Any mapping, which gets each key's size as
            its value, or an adapter whose `request(key)`, or with sizes `request(key, size)`,
            returns whether the key hit.

    Returns:
        The request and hit counts.

    Raises:
        TypeError: `keys` is a path, or not exactly one of `maxsize` and `cache` is given.
        ValueError: `maxsize` or `policy` is invalid.
        TraceError: The trace cannot be read.
    """
    if isinstance(keys, (str, bytes)) or hasattr(keys, "__fspath__"):
        raise TypeError("keys must be an iterable of keys; for a file, pass read_trace(path)")
    if (cache is None) == (maxsize is None):
        raise TypeError("replay() takes either maxsize or cache")
    batches = keys._iter_batches() if isinstance(keys, Trace) else iter_request_batches(keys)
    if cache is None:
        choice = (
            normalize_policy_name(policy) if isinstance(policy, str) else resolve_policy(policy)
        )
        size = validate_count(maxsize, "maxsize")
        [result] = compare_policies(batches, [size], [choice], validate_integer(seed, "seed"))
        return result
    simulator, requests = create_simulator(cache), 0
    for batch in batches:
        requests += len(batch.keys)
        simulator.simulate_batch(batch)
    return Result(type(cache).__name__, getattr(cache, "maxsize", None), requests, simulator.hits)
