"""Loads a program as a fresh module, which simulates a new process that shares one cache file."""

import sys
import types
from textwrap import dedent

import pytest

PRELUDE = """
import functools, olecache
def record_call(value=None): _calls.append(value)
memoize = functools.partial(olecache.olecar_memoize, shared=directory / "db")
"""


@pytest.fixture
def load_module(tmp_path, monkeypatch):
    """Return a function that loads `source` as `job`. `record_call` appends to its `calls`."""

    def load_module(source, **variables):
        module = types.ModuleType("job")
        monkeypatch.setitem(sys.modules, "job", module)
        vars(module).update(
            variables,
            _calls=load_module.calls,
            directory=tmp_path,
            __file__=str(tmp_path / "job.py"),
        )
        exec(PRELUDE + dedent(source), vars(module))
        return module

    load_module.calls = []
    return load_module
