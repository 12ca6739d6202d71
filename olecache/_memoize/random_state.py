"""Reads and restores the state of `random.Random` and of numpy's generators."""

from __future__ import annotations

import functools
import gc
import json
import random
import sys
from collections.abc import Iterable, Sequence
from typing import Any

from olecache._memoize.project import get_module_globals

_LRU_CACHE_TYPE = type(functools.cache(abs))


def is_generator(value: object) -> bool:
    """Return whether `value` is a generator with a state, other than numpy's global one."""
    cls, numpy_random = type(value), get_module_globals(sys.modules.get("numpy.random"))
    if issubclass(cls, random.Random):
        return not issubclass(cls, random.SystemRandom)
    if "default_rng" not in numpy_random:
        return False
    classes = numpy_random["Generator"], numpy_random["RandomState"], numpy_random["BitGenerator"]
    return issubclass(cls, classes) and not is_numpy_global(value)


def is_generator_cache(function: Any) -> bool:
    """Return whether `function` is a `functools` cache whose only result is a generator."""
    if type(function) is not _LRU_CACHE_TYPE or function.cache_info().currsize != 1:
        return False
    # No public accessor exists. An unbounded cache refers to its result through a dict.
    referents = gc.get_referents(function)
    tables = [referent for referent in referents if type(referent) is dict]
    return any(map(is_generator, referents + gc.get_referents(*tables)))


def is_numpy_global(generator: object) -> bool:
    """numpy seeds this generator differently per process, and lends it to unseeded estimators."""
    return generator is getattr(sys.modules["numpy.random"].random, "__self__", None)


def get_state(generator: Any) -> Any:
    if isinstance(generator, random.Random):
        return generator.getstate()
    if hasattr(generator, "get_state"):
        return generator.get_state(legacy=False)
    bits = getattr(generator, "bit_generator", generator)
    return bits.state, getattr(getattr(bits, "seed_seq", None), "n_children_spawned", 0)


def export_state(generator: Any) -> Any:
    """Return the state of `generator` as JSON types."""
    return json.loads(json.dumps(get_state(generator), default=lambda array: array.tolist()))


def restore_states(generators: Sequence[Any], states: Iterable[tuple[int, Any]]) -> None:
    """Advance the generators as the stored call did. `states` has indexes into `generators`."""
    for index, state in states:
        if isinstance(generator := generators[index], random.Random):
            version, words, next_gaussian = state
            generator.setstate((version, tuple(words), next_gaussian))
        elif hasattr(generator, "set_state"):
            generator.set_state(state)
        else:
            bits = getattr(generator, "bit_generator", generator)
            bits.state, child_count = state
            if (unspawned_count := child_count - get_state(bits)[1]) > 0:
                bits.seed_seq.spawn(unspawned_count)
