"""Classes and functions whose qualified names are in the fixtures. Do not rename them.

The programs in this directory import this module as `stored_types`, because a tier key identifies a
class of `__main__` by the script's absolute path.
"""

import dataclasses
import enum
import functools

from olecache import OLeCaRCache


class Color(enum.Enum):
    RED = 1


class Permission(enum.Flag):
    READ = 1
    WRITE = 2


@dataclasses.dataclass(frozen=True)
class FrozenPoint:
    x: int
    y: int = 2


@dataclasses.dataclass
class MutablePoint:
    x: int
    y: list


class LabeledCache(OLeCaRCache):
    __slots__ = ("slot",)


class FixedTimer:
    def __init__(self, now):
        self.now = now

    def __call__(self):
        return self.now


evicted_keys = []


def record_eviction(key, _value, _reason):
    evicted_keys.append(key)


def search(query, connection=None, limit=10, filters=[], *fields, **options):  # noqa: B006
    """Has every kind of parameter, and an unhashable default."""


def select_rows(connection, table, limit=10):
    """Its first argument is supplied by `inject_connection`."""


def inject_connection(function):
    @functools.wraps(function)
    def wrapper(*args, **kwargs):
        return function("connection", *args, **kwargs)

    return wrapper
