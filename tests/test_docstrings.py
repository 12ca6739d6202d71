"""Every public callable documents its parameters and result, for `help()` and the API reference."""

import dataclasses
import enum
import importlib
import inspect
import re

import pytest

import olecache
from olecache import olecar_cache, olecar_memoize
from olecache.replay import Trace
from tests.helpers import ROOT

MODULES = ["", ".bandit", ".keys", ".metrics", ".policies", ".replay", ".shared"]
NO_RESULT = (None, "None", "object")  # A callback may return any object, which is ignored.


async def run_async(): ...


def iter_public_callables():
    for module in (importlib.import_module(f"olecache{suffix}") for suffix in MODULES):
        for name in module.__all__:
            if callable(target := getattr(module, name)):
                yield f"{module.__name__}.{name}", target
            if inspect.isclass(target) and not issubclass(target, (tuple, enum.Enum, Exception)):
                for method_name, method in inspect.getmembers(target, inspect.isroutine):
                    if not method_name.startswith("_"):
                        yield f"{name}.{method_name}", method
    for decorator in olecar_cache, olecar_memoize:
        for name, method in vars(decorator(run_async)).items():
            if name.startswith("cache_"):
                yield f"{decorator.__name__}.{name}", method


def has_public_constructor(cls):
    if cls is Trace:  # `read_trace` constructs it, and documents its fields.
        return False
    is_protocol = getattr(cls, "_is_protocol", False)
    has_fields = dataclasses.is_dataclass(cls) or issubclass(cls, tuple)
    return not is_protocol and (has_fields or "Args:" in cls.__doc__)


@pytest.mark.parametrize(
    "target", [pytest.param(target, id=name) for name, target in iter_public_callables()]
)
def test_docstring_describes_parameters_and_result(target):
    docstring = target.__doc__
    assert docstring
    if inspect.isclass(target) and not has_public_constructor(target):
        return
    signature = inspect.signature(target)
    parameters = {name for name in signature.parameters if name != "self" and name[0] != "_"}
    assert parameters <= set(re.findall(r"^ +\**(\w+): ", docstring, re.M))
    if not inspect.isclass(target) and signature.return_annotation not in NO_RESULT:
        assert re.search("Return|Yields|[Cc]ontext manager", docstring)


def test_api_reference_lists_every_top_level_callable():
    listed_names = set(re.findall(r"\w+", (ROOT / "docs/api/olecache.md").read_text("utf-8")))
    assert {name for name in olecache.__all__ if callable(getattr(olecache, name))} <= listed_names
