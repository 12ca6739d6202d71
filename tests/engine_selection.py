"""The pytest option `--engine-dependent`, which selects the tests to repeat on a second engine.

A test is engine-dependent by default, so a new directory runs on both engines. The exceptions are
the paths in `ENGINE_INDEPENDENT_PATHS`, where a test opts in with the marker `both_engines`.
"""

from itertools import filterfalse
from pathlib import Path

import olecache

#: Tests of the layers that use a cache only through its engine-neutral interface.
ENGINE_INDEPENDENT_PATHS = [
    Path(__file__).parent / name
    for name in (
        "bandit",
        "cli",
        "compatibility",
        "decorators/test_typing.py",
        "frameworks",
        "memoize",
        "replay",
        "shared",
        "test_examples_and_docs.py",
        "test_packaging.py",
        "test_platforms.py",
        "test_surface.py",
    )
]
#: These policies use the Python store on either engine, so the native run has covered them.
PYTHON_ONLY_POLICIES = ("lfu", "olecar", "lecar")


def pytest_addoption(parser):
    parser.addoption(
        "--engine-dependent",
        action="store_true",
        help="run only the tests whose outcome can depend on the engine",
    )


def is_engine_independent(path):
    return any(map(path.is_relative_to, ENGINE_INDEPENDENT_PATHS))


def pytest_ignore_collect(collection_path, config):
    """Skip importing a module in which no test can be selected: many import large libraries."""
    if (
        config.getoption("--engine-dependent")
        and collection_path.match("test_*.py")
        and is_engine_independent(collection_path)
        and b"both_engines" not in collection_path.read_bytes()
    ):
        return True
    return None


def is_engine_dependent(item):
    if item.get_closest_marker("both_engines"):
        return True
    policy = item.callspec.params.get("policy") if hasattr(item, "callspec") else None
    is_repeated = olecache.ENGINE == "python" and policy in PYTHON_ONLY_POLICIES
    return not (is_repeated or is_engine_independent(item.path))


def pytest_collection_modifyitems(config, items):
    if config.getoption("--engine-dependent"):
        config.hook.pytest_deselected(items=list(filterfalse(is_engine_dependent, items)))
        items[:] = filter(is_engine_dependent, items)
