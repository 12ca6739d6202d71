"""The ids of entries: digests of an encoding under which keys agree exactly if they are equal.

The encoding is stored data, and never changes. Each value is a one-letter type tag, followed by a
body that ends in ";" or has a length prefix, so the encoding is unambiguous.
"""

from __future__ import annotations

import dataclasses
import enum
import math
import os
import sys
import weakref
from collections.abc import Callable, Iterable
from datetime import date, datetime, time, timedelta, timezone
from decimal import Decimal
from fractions import Fraction
from hashlib import blake2b
from pathlib import PurePath, PureWindowsPath
from typing import Any
from uuid import UUID
from zoneinfo import ZoneInfo

#: A Decimal past this power of ten equals no float, and is too large to expand.
_MAX_EXPONENT = 10_000
_MICROSECOND = timedelta(microseconds=1)

#: Classes that were made inside functions, whose names need not be unique.
_local_classes: weakref.WeakValueDictionary[str, type] = weakref.WeakValueDictionary()


class UnshareableKeyError(TypeError):
    """The message describes the value, such as "an object of type Shop"."""


def create_id_hasher(prefix: bytes) -> blake2b:
    return blake2b(prefix, digest_size=16)


def compute_id(encoded: bytes) -> bytes:
    return create_id_hasher(encoded).hexdigest().encode()


def encode_key(value: Any) -> bytes:
    # Dispatch on `__eq__`, so that a subclass is encoded like the values that it equals.
    return _ENCODERS.get(type(value).__eq__, _encode_object)(value)


def _encode_bytes(data: bytes) -> bytes:
    return b"b%d:%b" % (len(data), data)


def _encode_string(value: str) -> bytes:
    data = str.encode(value, "utf-8", "surrogatepass")
    return b"s%d:%b" % (len(data), data)


def _encode_sequence(type_tag: bytes, values: Iterable[Any]) -> bytes:
    return b"%b%b;" % (type_tag, b"".join(map(encode_key, values)))


def _encode_real(value: Any) -> bytes:
    if isinstance(value, Decimal) and value.is_finite() and value:
        sign, digits, exponent = value.as_tuple()
        if abs(value.adjusted()) > _MAX_EXPONENT:
            significant = bytes(digits).rstrip(b"\0")
            return _encode_sequence(b"e", (sign, significant, int(exponent) + len(digits)))
    if value != value:
        raise UnshareableKeyError("NaN, which is equal to nothing")
    if value in (math.inf, -math.inf):
        return b"n+;" if value > 0 else b"n-;"
    numerator, denominator = value.as_integer_ratio()
    return b"n%x;" % numerator if denominator == 1 else b"n%x/%x;" % (numerator, denominator)


def _encode_datetime(value: datetime) -> bytes:
    offset = value.replace(fold=0).utcoffset()  # as in its hash
    elapsed = value.replace(tzinfo=None) - datetime.min - (offset or timedelta())
    return _encode_sequence(b"M", (elapsed // _MICROSECOND, offset is None))


def _encode_time(value: time) -> bytes:
    zone = None if (offset := value.utcoffset()) is None else timezone(offset)
    return b"T" + _encode_datetime(datetime.combine(date.min, value, zone))


def _encode_path(value: PurePath) -> bytes:
    is_windows = isinstance(value, PureWindowsPath)
    return _encode_sequence(b"P", (is_windows, str(value).lower() if is_windows else str(value)))


def _encode_range(value: range) -> bytes:
    return _encode_sequence(b"R", (*value[:2], *value[-1:]))


def _encode_object(value: Any) -> bytes:
    cls: Any = type(value)
    is_by_identity = cls.__eq__ is object.__eq__
    if value is None or value is Ellipsis:
        return b"N" if value is None else b"."
    if isinstance(value, enum.Enum) and is_by_identity:
        if cls.__module__.startswith("olecache."):  # a key marker, whose module may change
            return _encode_sequence(b"!", [value.name])
        return _encode_sequence(
            b"E", (cls, value.value if isinstance(value, enum.Flag) else value.name)
        )
    if isinstance(value, type):
        return _encode_sequence(b"C", [_get_class_name(value)])
    if cls is ZoneInfo and value.key:
        return _encode_sequence(b"Z", [value.key])
    if _is_frozen_dataclass(cls):
        fields = [
            getattr(value, field.name) for field in dataclasses.fields(value) if field.compare
        ]
        return _encode_sequence(b"D", (cls, *fields))
    if (numpy := sys.modules.get("numpy")) is not None:
        if isinstance(value, numpy.dtype):
            return _encode_sequence(b"Y", [_describe_dtype(value)])
        if isinstance(value, numpy.generic) and value.dtype.kind in "biufcSU":
            return (
                _encode_object(object()) if type(value.item()) is cls else encode_key(value.item())
            )
    raise UnshareableKeyError(f"an object of type {cls.__qualname__}")


def _describe_dtype(dtype: Any) -> str:
    try:
        return str(dtype.descr)
    except ValueError:  # Its fields overlap, or are out of order.
        if dtype.subdtype:
            return str((_describe_dtype(dtype.base), dtype.shape))
        fields = [(name, *dtype.fields[name]) for name in dtype.names]
        parts = [(name, _describe_dtype(field), *rest) for name, field, *rest in fields]
        return f"{dtype.itemsize} bytes: {parts}"


def _is_frozen_dataclass(cls: Any) -> bool:
    options = vars(cls).get("__dataclass_params__")
    code = getattr(cls.__eq__, "__code__", None)
    is_generated = code is not None and code.co_filename.startswith("<")
    return options is not None and options.frozen and options.eq and is_generated


def _get_class_name(cls: type) -> str:
    module = cls.__module__
    if module.partition(".")[0] == "pathlib":  # which has moved them between versions
        module = "pathlib"
    name = f"{get_module_name(module) or '__main__'}.{cls.__qualname__}"
    if "<" in cls.__qualname__ and _local_classes.setdefault(name, cls) is not cls:
        raise UnshareableKeyError(f"of one of several classes that are called {cls.__qualname__}")
    return name


def get_module_name(name: str) -> str | None:
    """Return a name that distinguishes one `__main__` from another, or None if there is none."""
    if name not in ("__main__", "__mp_main__"):
        return name
    module = sys.modules.get(name)
    spec = getattr(module, "__spec__", None)
    if spec_name := getattr(spec, "name", "").removeprefix("__main__"):
        return str(spec_name)
    if not (file := getattr(module, "__file__", "<")).startswith("<"):
        return str(os.path.realpath(file))
    if sys.argv[:1] == ["-c"]:
        return compute_id(_encode_string(sys.orig_argv[-len(sys.argv)])).decode()
    return None


_ENCODERS: dict[Any, Callable[[Any], bytes]] = {
    int.__eq__: lambda value: b"n%x;" % value,
    str.__eq__: _encode_string,
    tuple.__eq__: lambda value: _encode_sequence(b"(", tuple.__iter__(value)),
    bytes.__eq__: _encode_bytes,
    memoryview.__eq__: lambda value: _encode_bytes(bytes(value)),
    float.__eq__: _encode_real,
    Decimal.__eq__: _encode_real,
    Fraction.__eq__: _encode_real,
    complex.__eq__: lambda z: (
        _encode_sequence(b"j", (z.real, z.imag)) if z.imag else _encode_real(z.real)
    ),
    frozenset.__eq__: lambda value: b"{%b;" % b"".join(sorted(map(encode_key, value))),
    range.__eq__: _encode_range,
    date.__eq__: lambda value: _encode_sequence(b"d", [value.toordinal()]),
    datetime.__eq__: _encode_datetime,
    time.__eq__: _encode_time,
    timedelta.__eq__: lambda value: _encode_sequence(b"t", [value // _MICROSECOND]),
    timezone.__eq__: lambda value: _encode_sequence(b"z", [value.utcoffset(None)]),
    UUID.__eq__: lambda value: _encode_sequence(b"U", [value.int]),
    PurePath.__eq__: _encode_path,
}
