"""Memoize one call per digest rule, and print the names of the calls that were computed.

    python memoized_digests.py LOCATION portable|bytecode|libraries [SECRET]

portable   digests that do not depend on the bytecode
bytecode   digests that depend on the Python version or the operating system
libraries  digests that also depend on a library's version, so that no fixture can hold them

The definitions here are part of the stored keys, and this file's hash is in a manifest: do not edit
it. The program uses public interfaces only, and requires 0.3.0 or later.
"""

import collections
import dataclasses
import datetime
import decimal
import enum
import functools
import importlib.util
import io
import logging
import os
import pathlib
import queue
import re
import sched
import sqlite3
import struct
import sys
import threading
import types
import typing
import uuid

from olecache import OLeCaRCache, keys, olecar_cache, olecar_memoize, olecar_method
from olecache.shared import SharedCache, Tier

RATE = 2
SETTINGS = {"limits": [1, 2], "names": {"a", "b"}}
call_count = 0


class Color(enum.Enum):
    RED = 1


class Shop:
    def __init__(self, town):
        self.town = town

    def get_price(self, item):
        return len(item) * RATE

    @olecar_method
    def get_stock(self, item):
        return len(item)


class Account:
    def __init__(self, number):
        self.number, self.lock = number, threading.Lock()


class Unpicklable:
    def __init__(self):
        self.size = 1

    def __reduce__(self):
        raise TypeError("not picklable")


@dataclasses.dataclass
class Receipt:
    name: str


keys.digest_as(Account, lambda account: account.number)


def double(number, factor=2):
    return number * factor


def make_portable_arguments():
    cyclic_list, cyclic_object = [1, "x" * 300, b"y" * 300, {"a": (2,)}], Shop("Leeds")
    cyclic_list.append(cyclic_list)
    cyclic_object.parent = cyclic_object
    shop_with_cache, stream = Shop("York"), io.StringIO("abc")
    shop_with_cache.get_stock("tea")
    stream.read(1)
    return {
        "scalars": [None, True, 2**70, 0.1, "t\xe9a", b"\0\xff"],
        "containers": {"b": (1, [2.0]), "a": {}},
        "set": {"a", "b", 3},
        "nested sets": [{"a": (frozenset({1, 2}),)}],
        "cyclic list": cyclic_list,
        "cyclic object": cyclic_object,
        "complex": 1 + 2j,
        "bytearray": bytearray(b"ab"),
        "memoryview": memoryview(b"ab"),
        "range": range(1, 9, 2),
        "Ellipsis": ...,
        "datetime": datetime.datetime(2020, 2, 29, 1, 2, tzinfo=datetime.timezone.utc),
        "Decimal": decimal.Decimal("1.10"),
        "UUID": uuid.UUID(int=7),
        "OrderedDict": collections.OrderedDict(a=1),
        "deque": collections.deque([1], 5),
        "mappingproxy": types.MappingProxyType({"a": 1}),
        "module": collections,
        "library class": int,
        "library function": len,
        "partial": functools.partial(max, 1),
        "class": Shop,
        "instance": Shop("Leeds"),
        "instance with a method cache": shop_with_cache,
        "digest_as": Account(7),
        "BytesIO": io.BytesIO(b"abc"),
        "StringIO": stream,
        "OLeCaRCache": OLeCaRCache(2),
        "Tier": Tier("unopened.db"),
        "SharedCache": SharedCache(Tier("unopened.db"), "unopened"),
        "lru_cache": functools.lru_cache(len),
        "olecar_cache": olecar_cache(len),
    }


def make_portable_variables():
    return {
        "scalar": 3,
        "containers": {"b": (1, [2.0]), "a": {3}},
        "module in a list": [collections],
        "class": Shop,
        "instance": Shop("Leeds"),
        "unpicklable instance": collections.deque([Unpicklable()]),
        "ForwardRef": typing.ForwardRef("Shop"),
        "Struct": struct.Struct("<i"),
        "dict view": {"a": 1}.items(),
        "iterator": iter([1]),
        "Logger": logging.getLogger("shop"),
        "Queue": queue.Queue(),
        "object": object(),
        "OLeCaRCache": OLeCaRCache(2),
    }


def make_bytecode_arguments():
    return {
        "function": double,
        "closure": make_closure("closure", 1),
        "method": Shop("York").get_price,
        "cached method": Shop("York").get_stock,
        "cached function": olecar_cache(double),
        "code": double.__code__,
        "staticmethod": staticmethod(double),
        "Enum": Color.RED,
        "dataclass": Receipt("tea"),
        "class with an undigestible default": dataclasses.make_dataclass(
            "Options", [("marker", object, object())]
        ),
        "reduced to a name": typing.Any,
        "Pattern": re.compile("a+"),
        "path in the project": pathlib.Path(__file__).parents[2] / "missing.csv",
        "absolute path": pathlib.Path("/missing/data.csv"),
    }


def make_bytecode_variables():
    connection = sqlite3.connect(":memory:")
    connection.row_factory = sqlite3.Row
    row = connection.execute("SELECT 1 AS one").fetchone()
    connection.close()
    return {
        "function": double,
        "definitions in a deque": collections.deque([double, Shop, collections]),
        "property": collections.deque([property(double)]),
        "cached_property": functools.cached_property(double),
        "wrapper": collections.deque([staticmethod(double)]),
        "ChainMap": collections.ChainMap({"a": 1}),
        "Match": re.match("a+", "aab"),
        "Row": row,
        "environment": collections.deque([os.environ]),
        "path": pathlib.Path("/missing/data.csv"),
        "path of a module": pathlib.Path(__file__),
        "client": sched.scheduler(),
    }


def make_library_arguments():
    import numpy
    import pandas
    import pydantic

    class User(pydantic.BaseModel):
        name: str

    arguments = {
        "pydantic": User(name="Ada"),
        "ndarray": numpy.arange(6.0).reshape(2, 3).T,
        "masked array": numpy.ma.array([1, 2], mask=[0, 1]),
        "structured array": numpy.zeros(2, [("a", "i4"), ("b", "O")]),
        "dtype": numpy.dtype("<M8[s]"),
        "ufunc": numpy.add,
        "DataFrame": pandas.DataFrame({"a": [1, 2], "b": ["x", None]}),
        "wide DataFrame": pandas.DataFrame(numpy.eye(70)),
        "categorical Series": pandas.Series(["x", "y"], dtype="category"),
        "nullable Series": pandas.Series([1, None], dtype="Int64"),
        "DatetimeIndex": pandas.date_range("2020-01-01", periods=2),
        "MultiIndex": pandas.MultiIndex.from_tuples([(1, "a"), (2, "b")]),
        "IntervalIndex": pandas.interval_range(0, 2),
    }
    columns = {"a": [1, None], "b": [[1], []], "c": [{"d": "x"}, None], "e": [True, False]}
    # These libraries have no wheels for some of the supported interpreters.
    factories = {
        "polars": lambda polars: polars.DataFrame(columns),
        "pyarrow": lambda pyarrow: [table := pyarrow.table(columns), table["a"]],
        "scipy.sparse": lambda sparse: sparse.csr_array(numpy.eye(2)),
        "torch": lambda torch: torch.arange(4.0),
        "xarray": lambda xarray: xarray.Dataset({"a": xarray.DataArray([1, 2], dims="x")}),
    }
    for module_name, factory in factories.items():
        if importlib.util.find_spec(module_name.partition(".")[0]):
            arguments[module_name] = factory(importlib.import_module(module_name))
    return arguments


def make_library_variables():
    import httpx
    import numpy

    return {
        "client": httpx.Client(base_url="http://127.0.0.1", trust_env=False),
        "RandomState": numpy.random.RandomState(1),
        "ndarray": numpy.arange(3),
    }


def describe(name, argument):
    print(name)
    return Receipt(name)


def describe_with_options(name, connection=None, limit=10, marker=object(), **options):  # noqa: B008
    print(name)
    return Receipt(name)


def describe_with_globals(name, shop, suffix=""):
    global call_count  # noqa: PLW0603
    call_count += 1
    print(name)
    total = double(RATE) + len(SETTINGS["limits"]) + shop.get_price("tea") + Color.RED.value
    return Receipt(name + suffix * total + os.environ.get("OLECACHE_UNSET_VARIABLE", ""))


def make_closure(name, variable):
    def describe_closure():
        print(name)
        return Receipt(name if variable is not None else "")

    return describe_closure


def call_with_options(tier):
    def check_call(name, options, *args, function=describe_with_options, **kwargs):
        memoized = olecar_memoize(shared=tier, name=name, **{"version": "1", **options})(function)
        assert memoized(name, *args, **kwargs) == Receipt(name)

    check_call("defaults and keywords", {}, b=1, a=2)
    check_call("ignore", {"ignore": ["connection"]}, threading.Lock())
    check_call("ignore an attribute", {"ignore": ["connection.town"]}, Shop("Hull"))
    check_call("key function", {"key": lambda name, _connection: name}, threading.Lock())
    check_call("int version", {"version": 7})
    check_call("tags and ttl", {"tags": lambda _name: ["red"], "ttl": 1e10})
    check_call("wrapped", {}, function=functools.wraps(describe)(describe_without_argument))
    memoized = olecar_memoize(shared=tier, version="1")(describe)
    assert memoized("default name", None) == Receipt("default name")


def describe_without_argument(name):
    print(name)
    return Receipt(name)


def call_in_worker(tier):
    """Store a result whose class is in no module, like a class that cloudpickle has copied."""

    @dataclasses.dataclass
    class WorkerResult:
        name: str

    WorkerResult.__qualname__ = "WorkerResult"

    def describe_in_worker(result_class):
        print("class of a worker")
        return result_class("tea")

    memoized = olecar_memoize(shared=tier, name="worker", version="1")(describe_in_worker)
    assert memoized(WorkerResult) == WorkerResult("tea")


def check_version_history(tier):
    """`cache_explain` reports the version that an earlier run stored."""
    memoize = functools.partial(olecar_memoize, shared=tier, name="history")
    if memoize(version="2")(describe).cache_explain().previous is None:
        print("version history")
        memoize(version="1")(abs)(1)


def call_with_globals(tier):
    memoized = olecar_memoize(shared=tier)(describe_with_globals)
    assert memoized("code and globals", Shop("Hull")) == Receipt("code and globals")
    SETTINGS["limits"].append(3)
    [changed_name] = memoized.cache_explain("code and globals", Shop("Hull")).changed
    assert changed_name.startswith("memoized_digests.SETTINGS")


CASES = {
    "portable": (make_portable_arguments, make_portable_variables),
    "bytecode": (make_bytecode_arguments, make_bytecode_variables),
    "libraries": (make_library_arguments, make_library_variables),
}


def main(location, case_group, secret=None):
    make_arguments, make_variables = CASES[case_group]
    with Tier(location, secret=secret, timeout=20) as tier:
        memoized = olecar_memoize(shared=tier, name="arguments", version="1")(describe)
        for name, argument in make_arguments().items():
            assert memoized(f"argument: {name}", argument) == Receipt(f"argument: {name}")
        # With version=, a closure's variables are part of the key and its bytecode is not.
        for name, variable in make_variables().items():
            closure = make_closure(f"variable: {name}", variable)
            memoized = olecar_memoize(shared=tier, name=f"variable: {name}", version="1")(closure)
            assert memoized() == Receipt(f"variable: {name}")
        if case_group == "portable":
            call_with_options(tier)
            call_in_worker(tier)
            check_version_history(tier)
        if case_group == "bytecode":
            call_with_globals(tier)


if __name__ == "__main__":
    main(*sys.argv[1:])
