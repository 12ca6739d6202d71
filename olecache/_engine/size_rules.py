"""How to measure one object of each class, for `SizeEstimator`.

No library is imported here: an instance of one of its classes proves that it is loaded.
"""

from __future__ import annotations

import gc
import io
import sys
import traceback
import types
from collections.abc import Callable
from typing import Any

#: Returns an object's own size in bytes, and appends the objects that it keeps alive to a list.
SizeRule = Callable[[Any, list[Any]], int]

#: Until its `__dict__` is materialized, an instance keeps its attributes in a separate array.
_ATTRIBUTE_ITEM_BYTES, _ATTRIBUTE_ARRAY_BYTES = 8, 24
_ANONYMOUS_MAPPING_HAS_SIZE = sys.platform == "win32" or sys.version_info >= (3, 15)
#: The packages whose buffer owners have a rule of their own.
_BUFFER_OWNER_PACKAGES = ("array", "ctypes", "mmap", "numpy", "pyarrow")


def measure_nothing(_value: Any, _referents: list[Any]) -> int:
    return 0


def _measure_scalar(value: Any, _referents: list[Any]) -> int:
    size: int = value.__sizeof__()
    return size


def _measure_container(value: Any, referents: list[Any]) -> int:
    referents += value
    return sys.getsizeof(value)


def measure_dict(value: Any, referents: list[Any]) -> int:
    referents += dict.keys(value)  # The collector omits the keys if all are strings.
    referents += gc.get_referents(value)
    return _get_shallow_size(value)


def measure_object(
    value: Any, referents: list[Any], get_size: Callable[[Any], int] | None = None
) -> int:
    children = gc.get_referents(value)
    referents += children
    size = (get_size or _get_shallow_size)(value)
    if type(value).__dictoffset__ and not any(type(child) is dict for child in children):
        size += _ATTRIBUTE_ARRAY_BYTES + _ATTRIBUTE_ITEM_BYTES * len(children)
    return size


def _get_shallow_size(value: Any) -> int:
    try:
        return sys.getsizeof(value)
    except Exception:  # Its `__sizeof__` is broken.
        return object.__sizeof__(value)


def _is_internal(global_variables: dict[str, Any]) -> bool:
    return str(global_variables.get("__name__")).startswith("olecache.")


def _measure_function(function: Any, referents: list[Any]) -> int:
    """Count the closure, defaults and attributes of a function that its module does not hold."""
    if _is_internal(function.__globals__) or _is_held_by_module(function):
        return 0
    shared = function.__globals__, function.__builtins__
    referents += (
        child
        for child in gc.get_referents(function)
        if type(child) is not str and not any(child is namespace for namespace in shared)
    )
    return sys.getsizeof(function)


def _is_held_by_module(function: Any) -> bool:
    owner: Any = sys.modules.get(str(function.__module__))
    for name in function.__qualname__.split("."):
        if not issubclass(type(owner), (type, types.ModuleType)):
            return False
        owner = vars(owner).get(name)
    return (owner.__func__ if type(owner) in (classmethod, staticmethod) else owner) is function


def _measure_builtin_function(function: Any, referents: list[Any]) -> int:
    """A bound method such as `table.get` keeps its instance alive."""
    referents.append(function.__self__)
    return 0


def _measure_frame(frame: Any, referents: list[Any]) -> int:
    """Count the local variables of a traceback's frame, unless it is still running."""
    if any(frame is running for running, _ in traceback.walk_stack(sys._getframe())):
        return 0
    referents.append(frame.f_back)
    if not _is_internal(frame.f_globals):
        referents += (
            child
            for child in gc.get_referents(frame)
            if child is not frame.f_globals and child is not frame.f_builtins
        )
    return sys.getsizeof(frame)


def _measure_string_io(value: Any, referents: list[Any]) -> int:
    """Its `__sizeof__` omits its buffer, which has four bytes per character."""
    try:
        character_count = len(io.StringIO.getvalue(value))
    except ValueError:  # It is closed.
        character_count = 0
    return measure_object(value, referents) + 4 * character_count


def _measure_ctypes_data(value: Any, referents: list[Any]) -> int:
    """An instance owns its buffer, or references the object that does."""
    buffer_size: int = sys.modules["_ctypes"].sizeof(value) if value._b_needsfree_ else 0
    return measure_object(value, referents) + buffer_size


def _measure_mmap(value: Any, referents: list[Any]) -> int:
    """Count an anonymous mapping. The kernel can reclaim the pages of a mapped file."""
    size = measure_object(value, referents)
    try:
        value.size()
        # Where an anonymous mapping has a size too, any writable mapping may be one.
        has_file = not _ANONYMOUS_MAPPING_HAS_SIZE or memoryview(value).readonly
    except OSError:
        has_file = False
    except ValueError:  # It is closed.
        return size
    return size if has_file else size + len(value)


def _measure_pillow_image(value: Any, _referents: list[Any]) -> int:
    width, height = value.size
    pixel_bytes = 1 if value.mode in ("1", "L", "P") else 2 if ";16" in value.mode else 4
    return int(width * height * pixel_bytes)


def _measure_pandas_object(value: Any, referents: list[Any]) -> int:
    """Its `__sizeof__` would count its arrays twice, and only the visible part of a view."""
    return measure_object(value, referents, object.__sizeof__)


def _measure_pandas_index_engine(value: Any, referents: list[Any]) -> int:
    """`sizeof` returns the size of the hash table that the first label lookup builds."""
    return _measure_pandas_object(value, referents) + int(value.sizeof())


def _measure_numpy_array(value: Any, referents: list[Any]) -> int:
    """A view keeps its base alive. If that is opaque, count the view's own bytes for it."""
    ndarray = sys.modules["numpy"].ndarray
    base, size = ndarray.base.__get__(value), int(ndarray.__sizeof__(value))
    referents += gc.get_referents(value)
    if base is not None:
        referents.append(base)
        if not _is_opaque_owner(type(base)):
            return size
    array = ndarray.view(value, ndarray)
    if array.dtype.hasobject:
        referents += array.ravel().tolist()
    return size if base is None else size + int(array.nbytes)


def _is_opaque_owner(cls: type) -> bool:
    """Return whether `cls` is an extension class whose buffer no rule can measure."""
    if cls.__dictoffset__ or issubclass(cls, (bytes, bytearray, memoryview)):
        return False
    return str(cls.__module__).partition(".")[0] not in _BUFFER_OWNER_PACKAGES


def _measure_arrow_data(value: Any, _referents: list[Any]) -> int:
    """A slice keeps its entire buffers alive."""
    return object.__sizeof__(value) + int(value.get_total_buffer_size())


def _measure_arrow_buffer(value: Any, _referents: list[Any]) -> int:
    root = value
    while (parent := root.parent) is not None:
        root = parent
    return object.__sizeof__(value) + int(root.size)


def _measure_torch_tensor(value: Any, referents: list[Any]) -> int:
    is_dense = value.layout is sys.modules["torch"].strided
    return measure_object(value, referents) + (value.untyped_storage().nbytes() if is_dense else 0)


#: By the `id` of the exact class, since a metaclass can make a class unhashable.
BUILT_IN_RULES: dict[int, SizeRule] = {
    **{id(cls): _measure_scalar for cls in (str, bytes, int, float)},
    **{id(cls): _measure_container for cls in (list, tuple, set, frozenset)},
    id(dict): measure_dict,
}
#: By the top-level package and the name of a base class.
LIBRARY_RULES: dict[tuple[str, str], SizeRule] = {
    ("builtins", "function"): _measure_function,
    ("builtins", "builtin_function_or_method"): _measure_builtin_function,
    ("builtins", "frame"): _measure_frame,
    ("builtins", "ImagingCore"): _measure_pillow_image,
    ("_ctypes", "_CData"): _measure_ctypes_data,
    ("_io", "StringIO"): _measure_string_io,
    ("mmap", "mmap"): _measure_mmap,
    ("numpy", "ndarray"): _measure_numpy_array,
    ("pandas", "PandasObject"): _measure_pandas_object,
    ("pandas", "IndexEngine"): _measure_pandas_index_engine,
    ("pyarrow", "Buffer"): _measure_arrow_buffer,
    **{
        ("pyarrow", name): _measure_arrow_data
        for name in ("Array", "ChunkedArray", "RecordBatch", "Table")
    },
    ("torch", "Tensor"): _measure_torch_tensor,
}
