"""The public signatures, stubs, docstrings and pickles agree with the option declarations."""

import ast
import inspect
import pickle
import re
from datetime import timedelta

import pytest

from olecache import AsyncOLeCaRCache, OLeCaRCache, olecar_cache, olecar_method
from olecache._options import OPTIONS, REQUIRED, CacheOptions, LifetimeOptions
from tests.helpers import FIXTURES, ROOT

MAPPING_OPTIONS = CacheOptions.options | LifetimeOptions.options
CONSTRUCTORS = [
    (OLeCaRCache, MAPPING_OPTIONS),
    (AsyncOLeCaRCache, MAPPING_OPTIONS),
    (olecar_cache, OPTIONS),
    (olecar_method, OPTIONS),
]


def get_parameters(constructor):
    function = constructor.__init__ if isinstance(constructor, type) else constructor
    parameters = inspect.signature(function).parameters
    return {name: parameter for name, parameter in parameters.items() if name != "self"}


@pytest.mark.parametrize(("constructor", "options"), CONSTRUCTORS)
def test_signature_matches_declarations(constructor, options):
    parameters = get_parameters(constructor)
    assert parameters.keys() == options.keys()
    for name, parameter in parameters.items():
        assert re.sub(r"\b[KV]\b", "Any", parameter.annotation) == options[name].annotation
        if options[name].default is not REQUIRED:
            assert parameter.default is options[name].default


@pytest.mark.parametrize(("constructor", "options"), CONSTRUCTORS)
def test_docstring_describes_every_option(constructor, options):
    docstring = " ".join(constructor.__doc__.split())
    for name, option in options.items():
        assert f"{name}: {' '.join(option.help_text.split())}" in docstring


def test_stubs_match_declarations():
    module = ast.parse((ROOT / "olecache/_decorators/types.pyi").read_text())
    annotations = {
        field.target.id: ast.unparse(field.annotation)
        for node in module.body
        if isinstance(node, ast.ClassDef) and node.name in ("CommonOptions", "Options")
        for field in node.body
    }
    keyword_only = OPTIONS.keys() - {"maxsize", "typed"}
    assert annotations == {name: OPTIONS[name].annotation for name in keyword_only}


def test_mapping_pickle_stores_every_option():
    assert OLeCaRCache(1).__getstate__()["settings"].keys() == {*MAPPING_OPTIONS, "is_in_bytes"}


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, True),
        ({"ttl": 1, "inline": True, "name": "fast", "load_timeout": float("inf")}, True),
        ({"wait_timeout": 1}, True),
        ({"error_ttl": 1}, False),
        ({"load_timeout": 1}, False),
    ],
)
def test_fast_misses_depend_on_options(options, expected):
    assert OLeCaRCache(1, **options)._store.has_fast_misses is expected


@pytest.mark.parametrize(
    ("value", "expected"),
    [("auto", "auto"), (None, None), (float("inf"), None), (2, 2.0), (timedelta(minutes=1), 60.0)],
)
def test_wait_timeout_is_normalized_and_pickled(value, expected):
    cache = pickle.loads(pickle.dumps(OLeCaRCache(1, wait_timeout=value)))
    assert cache._settings.wait_timeout == expected


@pytest.mark.parametrize("constructor", [OLeCaRCache, olecar_cache])
@pytest.mark.parametrize("value", [0, -1, float("nan"), "5", "Auto", [1]])
def test_invalid_wait_timeout_is_rejected(constructor, value):
    with pytest.raises((TypeError, ValueError), match="wait_timeout must be"):
        constructor(1, wait_timeout=value)


@pytest.mark.parametrize("inline", [None, True, False])
def test_inline_survives_pickling(inline):
    assert pickle.loads(pickle.dumps(OLeCaRCache(1, inline=inline)))._settings.inline is inline


@pytest.mark.parametrize(("stored", "expected"), [(False, None), (True, True)])
def test_format_4_inline_false_opens_as_default(stored, expected):
    state = OLeCaRCache(1, inline=stored).__getstate__() | {"format": 4}
    del state["settings"]["wait_timeout"]
    cache = OLeCaRCache.__new__(OLeCaRCache)
    cache.__setstate__(state)
    assert (cache._settings.inline, cache._settings.wait_timeout) == (expected, "auto")


def test_format_5_fixture_opens():
    cache = pickle.loads((FIXTURES / "cache-format-5.pickle").read_bytes())
    assert dict(cache.items()) == {"a": 1, "b": 2}
    assert (cache._settings.inline, cache._settings.wait_timeout) == (False, 2.5)
