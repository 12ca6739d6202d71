"""The released public API. Only new names and new optional parameters are allowed."""

import importlib
import inspect
import pickle

import pytest

from olecache import OLeCaRCache, olecar_cache
from tests.helpers import FIXTURES, ROOT

SURFACE = [
    line.partition(" ")[::2] for line in (ROOT / "tests/surface.txt").read_text().splitlines()
]


async def _run_async(): ...


def resolve_path(path):
    module, _, names = path.partition(":")
    target = olecar_cache(_run_async) if module == "cached" else importlib.import_module(module)
    for name in names.split("."):
        target = getattr(target, name)
    return target


def format_parameter(parameter):
    star = {parameter.VAR_POSITIONAL: "*", parameter.VAR_KEYWORD: "**", parameter.KEYWORD_ONLY: ":"}
    return (
        star.get(parameter.kind, "")
        + parameter.name
        + "=" * (parameter.default is not parameter.empty)
    )


@pytest.mark.parametrize(("path", "parameters"), SURFACE, ids=[path for path, _ in SURFACE])
def test_released_parameters_are_unchanged(path, parameters):
    """In surface.txt, ":" marks a keyword-only parameter, and "=" one with a default."""
    target, released = resolve_path(path.strip()), parameters.split()
    if released:
        current = [
            format_parameter(parameter)
            for parameter in inspect.signature(target).parameters.values()
        ]
        assert [parameter for parameter in current if parameter in released] == released
        added = [parameter for parameter in current if parameter not in released]
        assert all(parameter.endswith("=") or parameter.startswith("*") for parameter in added)
        positional = [parameter for parameter in released if parameter[0] not in ":*"]
        assert current[: len(positional)] == positional


@pytest.mark.parametrize("module", ["", ".bandit", ".policies", ".replay"])
def test_public_classes_pickle_under_public_paths(module):
    module = importlib.import_module(f"olecache{module}")
    classes = [cls for name in module.__all__ if inspect.isclass(cls := getattr(module, name))]
    assert {cls.__module__ for cls in classes} == {module.__name__}


def test_pickles_with_private_paths_load():
    """A release wrote this fixture. Never regenerate it."""
    old = pickle.loads((FIXTURES / "classes-first-release.pickle").read_bytes())
    assert type(old["stats"]) is type(OLeCaRCache(1).stats())
    assert (old["stats"].misses, old["info"], old["evicted"][1]) == (2, (0, 2, 1, 1), "evicted")
    assert (old["result"].hits, old["trace"].limit, old["exp4"].experts) == (1, 3, 2)
    assert old["learner"].feedback(old["decision"], 0.5) > 0
    assert pickle.loads(pickle.dumps(old))["stats"] == old["stats"]
