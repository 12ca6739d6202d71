"""The digests of 0.2.0: SHA-256 of a value's contents and exact types.

Pickle writes scalars, lists, tuples and dicts, with its memo off. Any other object is reduced to
such values, and replaced by their digest. Pickle cannot order a set, or end a cycle without its
memo, so a container with one of those is reduced too.
"""

from __future__ import annotations

import copyreg
import os
import stat
from collections.abc import Iterator
from hashlib import sha256
from pathlib import Path
from types import FunctionType, MappingProxyType, MethodType, ModuleType, SimpleNamespace
from typing import Any

from olecache._memoize import digests
from olecache._memoize.digests import BudgetExceededError, UndigestibleError
from olecache._memoize.formats import arrays, definitions

#: The last in which pickle shows us each set, by naming its class.
_PROTOCOL = 3
_PLAIN = frozenset({type(None), bool, int, float, str, bytes, list, tuple, dict})
_CONTAINERS = list, tuple, dict
_REDUCERS: dict[type, Any] = vars(copyreg)["dispatch_table"]


class _Pickler(digests._Pickler):
    def reducer_override(self, obj: Any) -> Any:
        if obj is set or obj is frozenset:
            raise ValueError  # as pickle does for a cycle
        return super().reducer_override(obj)


class _BudgetedPickler(_Pickler, digests._BudgetedPickler):
    pass


class Digester(digests.Digester):
    """It inherits the budget, and the treatment of an object that is visited twice."""

    def compute_digest(self, value: Any) -> bytes:
        if type(value) not in _PLAIN:
            return self.digest_object(value)
        digest = sha256()
        file: Any = SimpleNamespace(write=digest.update)
        pickler = (_Pickler if self._budget is None else _BudgetedPickler)(file, _PROTOCOL)
        pickler.fast, pickler.digester = True, self
        try:
            pickler.dump(value)
        except ValueError:
            return self.digest_object(value)
        return digest.digest()

    def _digest_contents(self, value: Any) -> bytes:
        return self.compute_digest(self.reduce_value(value))

    def reduce_value(self, value: Any) -> tuple[Any, ...]:
        """The first item is a type tag, so that values of different types never collide."""
        cls = type(value)
        if cls in _CONTAINERS:
            items = (item for pair in value.items() for item in pair) if cls is dict else value
            return cls.__name__, [self.compute_digest(item) for item in items]
        if isinstance(value, (set, frozenset)):
            state = getattr(value, "__dict__", None)
            return "set", self.compute_digest(cls), sorted(map(self.compute_digest, value)), state
        if isinstance(value, type):
            self.definitions.append(value)
            return "class", self.digest_class(value)
        if isinstance(value, MethodType):  # First, since it passes its function's attributes on.
            return "method", value.__func__, value.__self__
        if definitions.is_cached_function(value):
            return "cached", value.__wrapped__
        if cls is FunctionType:
            self.definitions.append(value)
            return "function", definitions.reduce_function(value), self.get_closure(value)
        if isinstance(value, ModuleType):
            return "module", definitions.get_module_name(value.__name__)
        if isinstance(value, Path):
            return "path", cls.__qualname__, str(value), get_file_state(value)
        if cls is memoryview:
            return "memoryview", value.format, value.shape, value.tobytes()
        if cls is MappingProxyType:
            return "mappingproxy", dict(value)
        try:
            if arrays.is_lossy(value):
                raise UndigestibleError("a value whose digest would leave something out")
            return arrays.reduce_value(value) or self._reduce_by_pickle(value)
        except (BudgetExceededError, RecursionError, UndigestibleError):
            raise
        except Exception as error:
            raise UndigestibleError(f"a {cls.__qualname__} ({error})") from None

    def get_closure(self, function: FunctionType) -> list[Any]:
        return [definitions.get_cell_contents(cell) for cell in function.__closure__ or ()]

    def digest_class(self, cls: type) -> bytes:
        return definitions.get_cached_digest(cls, _digest_class)

    def _reduce_by_pickle(self, value: Any) -> tuple[Any, ...]:
        cls = type(value)
        if cls is object:
            raise UndigestibleError("a bare object()")
        if value is Ellipsis or value is NotImplemented:
            return "name", "builtins", repr(value)
        reduced: Any = _REDUCERS[cls](value) if cls in _REDUCERS else value.__reduce_ex__(4)
        if isinstance(reduced, str):
            module = definitions.get_module_name(getattr(value, "__module__", None))
            return "name", module, reduced, cls
        build, arguments, state, items, pairs = [*reduced, None, None, None][:5]
        if type(build) is FunctionType and "<" not in build.__qualname__:
            build = definitions.get_qualified_name(build)
        return "reduced", cls, build, arguments, state, _make_list(items), _make_list(pairs)


class LenientDigester(Digester):
    """It digests an undigestible value by its class."""

    def reduce_value(self, value: Any) -> tuple[Any, ...]:
        try:
            return super().reduce_value(value)
        except UndigestibleError:
            return "without contents", definitions.get_qualified_name(type(value))


class _ClassDigester(LenientDigester):
    """It caches no class digest, so that a digest does not depend on which class was met first."""

    def digest_class(self, cls: type) -> bytes:
        return self.compute_digest(definitions.reduce_class(cls))


def _digest_class(cls: type) -> bytes:
    return _ClassDigester().digest_class(cls)


def _make_list(items: Iterator[Any] | None) -> list[Any] | None:
    return None if items is None else list(items)


def get_file_state(path: Path) -> tuple[int, int] | None:
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return None
    return (status.st_size, status.st_mtime_ns) if stat.S_ISREG(status.st_mode) else None
