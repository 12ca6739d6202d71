"""Plain data as JSON, which can be decoded without trusting its writer.

A value that JSON cannot represent is an object with the one key "$", whose value is a list of a
type name and the constructor's arguments. Decoding builds only the types that are listed here.

Long strings and bytes are *attachments*: they follow the JSON and a NUL byte unescaped, so that a
value's encoded size stays close to its own.
"""

from __future__ import annotations

import functools
import io
import json
from base64 import b64decode, b64encode
from collections.abc import Callable
from datetime import date, datetime, time, timedelta, timezone
from decimal import Decimal
from typing import Any
from uuid import UUID
from zoneinfo import ZoneInfo, available_timezones

#: Python refuses to parse a much longer integer in decimal.
_MAX_DECIMAL_BITS = 1024
_MIN_ATTACHED_STRING_LENGTH, _MIN_ATTACHED_BYTES_LENGTH = 1024, 32

_get_zone_keys = functools.cache(available_timezones)


def _get_zone(key: str) -> ZoneInfo:
    if key not in _get_zone_keys():
        raise ValueError(f"unknown time zone {key!r}")
    return ZoneInfo(key)


def _split_time(value: datetime | time) -> list[Any]:
    return [value.replace(tzinfo=None).isoformat(), value.tzinfo, value.fold]


def _make_time_builder(cls: type[datetime | time]) -> Callable[..., Any]:
    return lambda text, zone, fold: cls.fromisoformat(text).replace(tzinfo=zone, fold=fold)


#: For each type, a function that splits a value into arguments, and one that builds it from them.
_TYPES: dict[type, tuple[Callable[[Any], Any], Callable[..., Any]]] = {
    tuple: (list, lambda *parts: parts),
    set: (list, lambda *parts: set(parts)),
    frozenset: (list, lambda *parts: frozenset(parts)),
    dict: (lambda value: map(list, value.items()), lambda *parts: dict(parts)),
    int: (lambda value: [hex(value)], lambda text: int(text, 16)),
    complex: (lambda value: [value.real, value.imag], complex),
    range: (lambda value: [value.start, value.stop, value.step], range),
    bytes: (lambda value: [b64encode(value).decode()], b64decode),
    bytearray: (lambda value: [bytes(value)], lambda data: bytearray(memoryview(data))),
    date: (lambda value: [value.isoformat()], date.fromisoformat),
    datetime: (_split_time, _make_time_builder(datetime)),
    time: (_split_time, _make_time_builder(time)),
    timedelta: (lambda value: [value.days, value.seconds, value.microseconds], timedelta),
    timezone: (lambda value: value.__getinitargs__(), timezone),
    ZoneInfo: (lambda value: [_get_zone(value.key).key], _get_zone),
    Decimal: (lambda value: [str(value)], Decimal),
    UUID: (lambda value: [value.hex], UUID),
}
_BUILDERS = {cls.__name__: build for cls, (_, build) in _TYPES.items()}


def _flatten_value(value: Any, attachments: list[bytes]) -> Any:
    cls = type(value)
    if cls is str:
        if len(value) < _MIN_ATTACHED_STRING_LENGTH:
            return value
        attachments.append(value.encode("utf-8", "surrogatepass"))
        return {"$": ["s", len(attachments[-1])]}
    if value is None or cls is float or cls is bool:
        return value
    if cls is int and value.bit_length() <= _MAX_DECIMAL_BITS:
        return value
    if cls is list:
        return [_flatten_value(item, attachments) for item in value]
    if cls is dict and "$" not in value and {str}.issuperset(map(type, value)):
        return {key: _flatten_value(item, attachments) for key, item in value.items()}
    if cls is bytes and len(value) >= _MIN_ATTACHED_BYTES_LENGTH:
        attachments.append(value)
        return {"$": ["b", len(value)]}
    if cls not in _TYPES:
        raise TypeError(f"{cls.__qualname__} is not plain data")
    split_value, _ = _TYPES[cls]
    return {"$": [cls.__name__, *_flatten_value(list(split_value(value)), attachments)]}


def _build_value(members: dict[str, Any], builders: dict[str, Any] = _BUILDERS) -> Any:
    if "$" not in members:
        return members
    name, *parts = members["$"]
    return builders[name](*parts)


_encode_json = json.JSONEncoder(ensure_ascii=False, separators=(",", ":")).encode
_decode_untyped = json.JSONDecoder().raw_decode
_decode_typed = json.JSONDecoder(object_hook=_build_value).raw_decode


def dumps(value: Any) -> bytes:
    attachments: list[bytes] = []
    data = _encode_json(_flatten_value(value, attachments)).encode("utf-8", "surrogatepass")
    return b"".join([data, b"\0", *attachments]) if attachments else data


def loads(data: bytes) -> Any:
    if (json_length := data.find(b"\0")) < 0:  # JSON escapes every NUL of its own.
        text = data.decode("utf-8", "surrogatepass")
        return (_decode_typed if '"$"' in text else _decode_untyped)(text)[0]
    read = (stream := io.BytesIO(data)).read
    text = read(json_length).decode("utf-8", "surrogatepass")
    stream.seek(json_length + 1)
    builders = _BUILDERS | {"b": read, "s": lambda n: read(n).decode("utf-8", "surrogatepass")}
    return json.loads(text, object_hook=functools.partial(_build_value, builders=builders))
