"""Memoize one call per argument type, and print the names of the calls that were computed.

    python memoized_results.py LOCATION standard|all [SECRET]

The standard arguments have equal digests on every Python, so a fixture can hold them. The others
depend on the bytecode or on a library's version. This program must run on 0.2.0, and its string
literals and the class `Shop` are part of the stored keys.
"""

import collections
import dataclasses
import datetime
import decimal
import enum
import fractions
import functools
import sys
import types
import uuid

from olecache import olecar_memoize
from olecache.shared import Tier


class Color(enum.Enum):
    RED = 1


class Shop:
    def __init__(self, town):
        self.town = town

    def price(self, item):
        return len(item)


def make_standard_arguments():
    cyclic_list = []
    cyclic_list.append(cyclic_list)
    return {
        "none": None,
        "bool": True,
        "int": 2**70,
        "float": 0.1,
        "text": "t\xe9a",
        "bytes": b"\0\xff",
        "list": [1, [2.0, "3"]],
        "tuple": (1, (2, None)),
        "dict": {"b": 1, "a": {"c": []}},
        "set": {"a", "b", 3},
        "frozenset": frozenset({(1, 2)}),
        "circle": cyclic_list,
        "complex": 1 + 2j,
        "bytearray": bytearray(b"ab"),
        "memoryview": memoryview(b"ab"),
        "range": range(1, 9, 2),
        "ellipsis": ...,
        "date": datetime.date(2020, 2, 29),
        "datetime": datetime.datetime(2020, 2, 29, 1, 2, tzinfo=datetime.timezone.utc),
        "timedelta": datetime.timedelta(1, 2),
        "decimal": decimal.Decimal("1.10"),
        "uuid": uuid.UUID(int=7),
        "mappingproxy": types.MappingProxyType({"a": 1}),
        "module": collections,
        "class": int,
        "object": Shop("Leeds"),
    }


def make_other_arguments():
    import pathlib
    import re

    import numpy
    import pandas
    import pydantic

    @dataclasses.dataclass
    class Point:
        x: int
        y: int = 2

    class User(pydantic.BaseModel):
        name: str

    arguments = {
        "enum": Color.RED,
        "fraction": fractions.Fraction(1, 3),
        "ordered dict": collections.OrderedDict(a=1),
        "deque": collections.deque([1], 5),
        "named tuple": collections.namedtuple("Pair", "x y")(1, 2),
        "dataclass": Point(1),
        "model": User(name="Ada"),
        "pattern": re.compile("a+"),
        "file": pathlib.Path(__file__),
        "function": make_standard_arguments,
        "method": Shop("York").price,
        "partial": functools.partial(max, 1),
        "array": numpy.arange(6.0).reshape(2, 3).T,
        "masked array": numpy.ma.array([1, 2], mask=[0, 1]),
        "records": numpy.zeros(2, [("a", "i4"), ("b", "O")]),
        "frame": pandas.DataFrame({"a": [1, 2], "b": ["x", None]}),
        "categories": pandas.Series(["x", "y"], dtype="category"),
        "times": pandas.date_range("2020-01-01", periods=2),
    }
    try:
        import polars
    except ImportError:  # polars has no free-threaded wheel.
        return arguments
    return arguments | {"polars": polars.DataFrame({"a": [1, None], "b": [[1], []]})}


def describe(name, argument, flag=False):
    print(name)
    return {"kind": name, "share": fractions.Fraction(1, 3)}


def main(location, case_group, secret=None):
    tier = Tier(location, secret=secret, timeout=20)
    functions = [olecar_memoize(shared=tier, name="versioned", version="1")(describe)]
    arguments = make_standard_arguments()
    if case_group == "all":
        functions.append(olecar_memoize(shared=tier, name="by its code")(describe))
        arguments |= make_other_arguments()
    for function in functions:
        for name, argument in arguments.items():
            assert function(name, argument) == {"kind": name, "share": fractions.Fraction(1, 3)}
    tier.close()


if __name__ == "__main__":
    main(*sys.argv[1:])
