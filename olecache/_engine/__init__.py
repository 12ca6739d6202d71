"""Selects the native or the Python engine. No other module depends on both."""

from __future__ import annotations

import functools
import os
import sys
from collections.abc import Callable
from types import ModuleType
from typing import TYPE_CHECKING, Any, Literal, TypeVar

from olecache._engine.clock import read_system_clock
from olecache._engine.protocols import Store
from olecache._engine.settings import Settings
from olecache._engine.sizeof import NATIVE_OVERHEAD, PYTHON_OVERHEAD, SizeEstimator
from olecache._support.fork_hooks import register_after_fork
from olecache._support.lazy_imports import get_import_lock
from olecache._support.validation import to_capacity
from olecache.policies._registry import NATIVE_POLICIES, build_policy

C = TypeVar("C", bound="type[Any]")


def _load_native() -> ModuleType | None:
    if os.environ.get("OLECACHE_PURE_PYTHON", "") not in ("", "0"):
        return None
    try:
        from olecache._engine.native import _core
    except ImportError:
        return None
    register_after_fork(_core.record_fork)
    return _core


native_module: Any = _load_native()

ENGINE: Literal["native", "python"] = "python" if native_module is None else "native"

if TYPE_CHECKING or native_module is None:
    from olecache._engine.python.mapping_core import MappingCore as MappingCore
else:
    MappingCore = native_module.MappingCore


def add_native_get(mapping_class: C) -> C:
    """Add `get` to a subclass of the native `MappingCore`, which creates one per class."""
    if native_module is not None:
        mapping_class.get = mapping_class._make_get()
    return mapping_class


def add_native_get_or_load(mapping_class: C) -> C:
    """Install the native `get_or_load`, which falls back to the class's own off the fast path."""
    if native_module is not None:
        mapping_class._get_or_load_in_python = mapping_class.get_or_load
        mapping_class.get_or_load = mapping_class._make_get_or_load()
    return mapping_class


def is_native(settings: Settings) -> bool:
    """Return whether the C engine runs a cache with these settings."""
    return native_module is not None and settings.policy in NATIVE_POLICIES


def make_size_function(settings: Settings) -> Callable[..., float] | None:
    """Return the store's size function: `getsizeof`, or an estimator for a budget in bytes."""
    if not settings.is_in_bytes:
        return settings.getsizeof
    core = native_module
    native_types = () if core is None else (core.Store, core.MappingCore, core.Wrapper)
    overhead = NATIVE_OVERHEAD if is_native(settings) else PYTHON_OVERHEAD
    return SizeEstimator(overhead, settings, native_types)


def make_store_factory(settings: Settings, getsizeof: Any) -> Callable[[], Store]:
    """Return a function that creates an empty store on the engine that supports `settings`."""
    times = settings.lifetimes.get_store_times()
    arguments = to_capacity(settings.maxsize), getsizeof, settings.on_evict, times
    if is_native(settings):
        clock = settings.clock  # None makes C read the system clock directly.
        timer = None if clock is read_system_clock and sys.platform == "linux" else clock
        is_adaptive = settings.policy == "adaptive"
        return functools.partial(native_module.Store, *arguments, timer, is_adaptive, settings.seed)
    with get_import_lock():
        from olecache._engine.python.store import Store as PythonStore

    def create_python_store() -> Store:
        return PythonStore(*arguments, settings.clock, build_policy(settings.policy, settings.seed))

    return create_python_store
