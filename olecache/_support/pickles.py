"""Pickles that fail to load once a class in them has other fields.

Pickle would give a new version of a class the old one's attributes. So a *trailer* with each
class's fields follows the pickle's end, where other readers ignore it: JSON, its length in four
bytes, and a marker. A pickle itself always ends with a dot.

A script's module is `__main__` when it is run, and has another name when it is imported. So a
writer may name its *script module*, which the trailer lists with an empty class name. A reader then
looks up that module's classes in its own script module. In a worker, the script's classes are in no
module at all, so the pickle refers to one by a call of `class_at_home`.
"""

from __future__ import annotations

import dataclasses
import io
import json
import operator
import pickle
import sys
from collections.abc import Callable, Sequence
from types import FunctionType
from typing import Any, NamedTuple, Protocol

from olecache._support.buffers import discard_prefix, join_buffers

#: The newest that every supported Python reads.
PROTOCOL = 5
#: Processing more bytes than this takes too long for an event loop, or to hold the GIL throughout.
LARGE = 2**18
_MAX_FLAT_LENGTH, _MAX_FLAT_ITEM_LENGTH = 16, 2**15
_TRAILER_MARKER = b"F"
_LENGTH_SIZE = 4
_MAIN_MODULE_NAMES = ("__main__", "__mp_main__")
#: These packages rebuild an object from any buffer. Others may keep it, and expect a `bytearray`.
_OUT_OF_BAND_PACKAGES = ("numpy", "pyarrow")
_MIN_OUT_OF_BAND_SIZE = 2**12


class ScriptModule(Protocol):
    module: str

    def find_definition(self, name: str) -> Any:
        """Return the class or function with this qualified name, or None."""


class SplitPickle(NamedTuple):
    """A pickle of over `LARGE` bytes. It refers to the value's own memory, so write it at once."""

    #: The pieces of the pickle stream.
    stream: Sequence[bytes | memoryview]
    #: The out-of-band buffers of protocol 5.
    buffers: Sequence[memoryview] = ()
    #: Whether `stream` is the value itself, a `bytes` object, which unpickling would copy.
    is_raw_bytes: bool = False

    @property
    def size(self) -> int:
        return sum(map(len, self.stream)) + sum(map(len, self.buffers))


def class_at_home(name: str) -> Any:
    """Stored pickles name this function, so it must not move. `_Unpickler` substitutes another."""
    raise pickle.UnpicklingError(f"class {name} belongs to a script that is not loaded")


class _PieceWriter(list[Any]):
    """The file that pickle writes to. It is Python code, so other threads run every 64 KiB."""

    def write(self, data: Any) -> None:
        self.append(data if type(data) is bytes else pickle.PickleBuffer(data).raw())


class _BufferReader:
    """The file that pickle reads from. With `discards_data`, it frees what has been read."""

    def __init__(self, data: Any, *, discards_data: bool) -> None:
        self._view, self._position = memoryview(data), 0
        self._discardable = data if discards_data else None

    def _read_view(self, size: int) -> memoryview:
        discard_prefix(self._discardable, start := self._position)
        self._position = min(start + size, len(self._view))
        return self._view[start : self._position]

    def read(self, size: int) -> bytes:
        return bytes(self._read_view(size))

    def readinto(self, buffer: Any) -> int:
        size = min(len(buffer), len(self._view) - self._position)
        for start in range(0, size, LARGE):
            end = min(start + LARGE, size)
            buffer[start:end] = self._read_view(end - start)
        return size

    def readline(self) -> bytes:
        """`PROTOCOL` has no lines."""
        return b""


class _BufferCollector(list[memoryview]):
    """Takes buffers out of band once they total `LARGE`, so a small pickle is self-contained."""

    total_size = 0

    def is_in_band(self, buffer: pickle.PickleBuffer) -> bool:
        view = buffer.raw()
        self.total_size += len(view)
        package = type(memoryview(buffer).obj).__module__.partition(".")[0]
        is_large = self.total_size > LARGE and len(view) >= _MIN_OUT_OF_BAND_SIZE
        if is_large and package in _OUT_OF_BAND_PACKAGES:
            self.append(view)
            return False
        return True


class _Pickler(pickle.Pickler):
    def __init__(
        self, file: _PieceWriter, script: ScriptModule | None, callback: Callable[..., bool] | None
    ) -> None:
        super().__init__(file, PROTOCOL, buffer_callback=callback)
        self._script = script
        self.classes: dict[int, type] = {}
        self.modules: set[str] = set()

    def reducer_override(self, obj: Any) -> Any:
        """Pickle calls this for everything but the built-in values and containers."""
        cls = obj if isinstance(obj, type) else type(obj)
        self.classes[id(cls)] = cls
        self.modules.add(str((obj if cls is FunctionType else cls).__module__))
        if obj is not cls:
            return NotImplemented
        # A parametrized pydantic model is in no module. Pydantic has no public way to detect one.
        if (generic := vars(cls).get("__pydantic_generic_metadata__")) and generic["origin"]:
            return operator.getitem, (generic["origin"], generic["args"])
        if self._script and cls.__module__ in _MAIN_MODULE_NAMES:
            is_importable = _find_loaded(cls.__module__, cls.__qualname__) is cls
            if not is_importable and self._script.find_definition(cls.__qualname__) is cls:
                return class_at_home, (cls.__qualname__,)
        return NotImplemented


class _Unpickler(pickle.Unpickler):
    def __init__(
        self, file: Any, buffers: Sequence[Any], script: ScriptModule | None, writer_module: str
    ) -> None:
        super().__init__(file, buffers=buffers)
        self._script, self._writer_module = script, writer_module

    def find_class(self, module: str, name: str) -> Any:
        if self._script and (module, name) == (__name__, class_at_home.__name__):
            return self._load_script_class
        return self.find_in_script(module, name) or super().find_class(module, name)

    def _load_script_class(self, name: str) -> Any:
        return self.find_in_script(_MAIN_MODULE_NAMES[0], name) or class_at_home(name)

    def find_in_script(self, module: str, name: str) -> Any:
        if not self._script or module not in (self._writer_module, *_MAIN_MODULE_NAMES):
            return None
        is_script = self._script.module in _MAIN_MODULE_NAMES or module == self._writer_module
        found = self._script.find_definition(name) if is_script else _find_loaded(module, name)
        return found or self._script.find_definition(name)


def _find_loaded(module: str, qualified_name: str) -> Any:
    found: Any = sys.modules.get(module)
    for name in qualified_name.split("."):
        found = getattr(found, name, None)
    return found


def get_field_names(cls: Any) -> list[str]:
    if dataclasses.is_dataclass(cls):
        return [field.name for field in dataclasses.fields(cls)]
    if hasattr(cls, "__attrs_attrs__"):
        return [field.name for field in cls.__attrs_attrs__]
    # Named tuples, pydantic 2 and 1, and msgspec.
    for attribute in "_fields", "model_fields", "__fields__", "__struct_fields__":
        if isinstance(fields := getattr(cls, attribute, None), (tuple, dict)):
            return list(map(str, fields))
    all_slots = [vars(base).get("__slots__", ()) for base in cls.__mro__]
    names = {name for slots in all_slots for name in ([slots] if isinstance(slots, str) else slots)}
    return sorted(names - {"__dict__", "__weakref__"})


def _dump_pieces(
    value: Any, script: ScriptModule | None, buffer_callback: Callable[..., bool] | None = None
) -> list[Any]:
    pickler = _Pickler(pieces := _PieceWriter(), script, buffer_callback)
    pickler.dump(value)
    if not pickler.classes:
        return pieces
    trailer = [
        (cls.__module__, cls.__qualname__, get_field_names(cls))
        for cls in pickler.classes.values()
        # The standard library reads its own old pickles, whatever its slots are by then.
        if str(cls.__module__).partition(".")[0] not in sys.stdlib_module_names
    ]
    if script and script.module in pickler.modules:
        trailer.append((script.module, "", []))
    if trailer:
        encoded = json.dumps(trailer).encode()
        pieces.write(encoded + len(encoded).to_bytes(_LENGTH_SIZE, "big") + _TRAILER_MARKER)
    return pieces


def _dump_if_flat(value: Any) -> bytes | None:
    """Pickle a scalar or a short container of scalars, which names no class, more quickly."""
    if (cls := type(value)) is dict or cls is list or cls is tuple:
        if len(value) > _MAX_FLAT_LENGTH:
            return None
        items = (*value, *value.values()) if cls is dict else value
    else:
        items = (value,)
    for item in items:
        if (cls := type(item)) is str or cls is bytes:
            if len(item) > _MAX_FLAT_ITEM_LENGTH:
                return None
        elif not (cls is int or cls is float or cls is bool or item is None):
            return None
    return pickle.dumps(value, PROTOCOL)


def dumps(value: Any, script: ScriptModule | None = None) -> bytes:
    return _dump_if_flat(value) or join_buffers(_dump_pieces(value, script))


def dump_or_split(value: Any, script: ScriptModule | None = None) -> bytes | SplitPickle:
    """Do `dumps`, but neither copy nor join the buffers of a large value."""
    if type(value) is bytes and len(value) > LARGE:
        return SplitPickle([value], is_raw_bytes=True)
    if (data := _dump_if_flat(value)) and len(data) <= LARGE:
        return data
    buffers = _BufferCollector()
    stream = _dump_pieces(value, script, buffers.is_in_band)
    if buffers or sum(map(len, stream)) > LARGE:
        return SplitPickle(stream, buffers)
    return b"".join(stream)


def loads(
    data: Any,
    script: ScriptModule | None = None,
    buffers: Sequence[Any] = (),
    *,
    discards_data: bool = False,
) -> Any:
    """With `discards_data`, free `data` while reading it, so that it is not held twice."""
    trailer = []
    if data[-1:] == _TRAILER_MARKER:
        end = len(data) - _LENGTH_SIZE - len(_TRAILER_MARKER)
        length = int.from_bytes(data[end : end + _LENGTH_SIZE], "big")
        trailer = json.loads(bytes(data[end - length : end]))
    elif len(data) <= LARGE:
        return pickle.loads(data, buffers=buffers)
    writer_module = next((module for module, name, _fields in trailer if not name), "")
    is_small = len(data) <= LARGE
    file = io.BytesIO(data) if is_small else _BufferReader(data, discards_data=discards_data)
    unpickler = _Unpickler(file, buffers, script, writer_module)
    value = unpickler.load()  # First, since it imports the classes' modules.
    for module, name, fields in trailer:
        cls = name and (unpickler.find_in_script(module, name) or _find_loaded(module, name))
        if isinstance(cls, type) and get_field_names(cls) != fields:
            raise ValueError(f"the fields of {module}.{name} have changed since it was stored")
    return value


class PickledValue:
    """A value that is kept as a pickle, so that each reader gets its own copy."""

    __slots__ = ("_unclaimed_values", "data", "script")

    def __init__(self, data: bytes, script: ScriptModule | None = None) -> None:
        self.data, self.script = data, script
        self._unclaimed_values: list[Any] = []

    def verify_loadable(self) -> PickledValue:
        """Raise if it does not load. Otherwise the next reader gets the copy that this made."""
        self._unclaimed_values.append(loads(self.data, self.script))
        return self

    def load(self) -> Any:
        if self._unclaimed_values:
            try:
                return self._unclaimed_values.pop()
            except IndexError:  # Another thread claimed it first.
                pass
        return loads(self.data, self.script)
