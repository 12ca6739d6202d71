"""An edit of a code dependency changes the key."""

import os
import subprocess
import sys
import types

import pytest

from olecache import olecar_memoize
from tests.helpers import ROOT, run_python

MODULE = '''
import functools
from olecache import olecar_memoize

RATE, TABLE = 1, {"a": [1]}
calls, other = [], 1

def wrapped(function):
    @functools.wraps(function)
    def wrapper(*args):
        return function(*args) + 10
    return wrapper

def deep(step=11):
    return step

@functools.cache
def helper():
    return deep() + RATE + TABLE["a"][0]

def unused():
    return 12

class Base:
    LIMIT = 13
    def method(self):
        return 14 + self.LIMIT

class Argument(Base):
    field: int

def make(factor):
    @olecar_memoize(shared=FILE, name="f")
    @wrapped
    def function(argument):
        """A prompt."""
        calls.append(other)  # a comment
        return helper() * factor + argument.method() + 15
    return function

function = make(16)
'''


def load_source(source, file, monkeypatch):
    module = types.ModuleType("edited")
    monkeypatch.setitem(sys.modules, "edited", module)
    module.FILE = file
    exec(source, vars(module))
    return module


def is_computed(module):
    module.calls.clear()
    module.function(module.Argument())
    return bool(module.calls)


EDITS = [
    *((str(number), "99") for number in (10, 11, 13, 14, 15, 16)),
    ("A prompt", "Another"),
    ("= 1, {", "= 2, {"),
    ("[1]}", "[2]}"),
    ("field: int", "field: str"),
]
OTHER_CHANGES = [
    ("12", "99"),
    ("# a comment", "\n\n        # another"),
    ("import f", "\n\nimport f"),
]


@pytest.mark.parametrize("edit", EDITS + OTHER_CHANGES, ids=str)
def test_only_edits_of_reached_code_are_misses(tmp_path, monkeypatch, edit):
    old = load_source(MODULE, tmp_path / "db", monkeypatch)
    assert is_computed(old)
    assert is_computed(load_source(MODULE.replace(*edit), tmp_path / "db", monkeypatch)) == (
        edit in EDITS
    )
    assert not is_computed(load_source(MODULE, tmp_path / "db", monkeypatch))


@pytest.mark.parametrize(("number", "is_miss"), [("15", False), ("10", False), ("16", True)])
def test_version_replaces_code_but_not_closure(tmp_path, monkeypatch, number, is_miss):
    source = MODULE.replace('name="f"', 'name="f", version="3"')
    assert is_computed(load_source(source, tmp_path / "db", monkeypatch))
    assert (
        is_computed(load_source(source.replace(number, "99"), tmp_path / "db", monkeypatch))
        == is_miss
    )


def test_change_in_running_process_is_miss(monkeypatch):
    module = load_source(MODULE, None, monkeypatch)
    assert is_computed(module)
    for change in "RATE = 2", "TABLE['a'].append(2)", "def deep(): return 1", "Base.LIMIT = 1":
        exec(change, vars(module))
        assert (is_computed(module), is_computed(module)) == (True, False), change


def test_cache_clear_covers_old_versions_and_cache_invalidate_does_not(tmp_path, monkeypatch):
    old, new = (
        load_source(source, tmp_path / "db", monkeypatch)
        for source in (MODULE, MODULE.replace("15", "9"))
    )
    assert [
        is_computed(old),
        is_computed(new),
        new.function.cache_invalidate(new.Argument()),
        is_computed(old),
    ] == [
        1,
        1,
        1,
        0,
    ]
    new.function.cache_clear()
    assert is_computed(old)


def test_recursive_closure_with_call_log_hits():
    calls = []

    @olecar_memoize
    def compute_fibonacci(n):
        calls.append(n)
        return n if n < 2 else compute_fibonacci(n - 1) + compute_fibonacci(n - 2)

    assert (compute_fibonacci(30), compute_fibonacci(30), len(calls)) == (832040, 832040, 31)


SCRIPT = """
import dataclasses, olecache

@dataclasses.dataclass
class Answer:
    text: str

@olecache.olecar_memoize(shared="cache.db")
def ask(question: str, model: type) -> Answer:
    print("computed", end="")
    return model(question)

assert ask({"a", "b", "c"}, Answer) == Answer({"a", "b", "c"})
"""


def test_script_shares_results_when_imported_or_moved(tmp_path):
    def run_script(directory, *arguments):
        environment = os.environ | {"PYTHONPATH": str(ROOT), "PYTHONHASHSEED": str(len(arguments))}
        command = [sys.executable, *arguments]
        return subprocess.check_output(command, cwd=directory, text=True, env=environment)

    (first := tmp_path / "first").mkdir()
    (first / "job.py").write_text(SCRIPT)
    assert (run_script(first, "job.py"), run_script(first, "-c", "import job")) == ("computed", "")
    assert run_script(first.rename(tmp_path / "moved"), "-m", "job") == ""


@pytest.mark.slow
def test_notebook_cell_edit_is_miss(tmp_path):
    pytest.importorskip("IPython")
    script = """
        import sys
        from IPython.core.interactiveshell import InteractiveShell

        function = f"@olecar_memoize(shared={sys.argv[1]!r})\\n"
        function += "def f(): print('computed'); return helper()"
        for cell in [
            "from olecache import olecar_memoize", "def helper(): return 1", function, "print(f())",
            function, "print(f())", "def helper(): return 2", "print(f())",
        ]:
            InteractiveShell.instance().run_cell(cell).raise_error()
    """

    def run_script():
        return run_python(script, tmp_path / "db", IPYTHONDIR=str(tmp_path)).split()

    assert run_script() == ["computed", "1", "1", "computed", "2"]
    assert run_script() == ["1", "1", "2"]
