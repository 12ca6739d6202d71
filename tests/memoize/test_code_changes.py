"""Every edit is a miss in the next process, and every other change is a hit."""

import ast
import importlib.util
import os
import random
import shutil
import subprocess
import sys

import pytest

from benchmarks.memoize_invalidation import EDITS, MUTATIONS, OTHER_CHANGES, measure_outcomes
from tests.helpers import ROOT

PACKAGES = {
    "httpx": "str(httpx.Request('GET', 'http://a.invalid/b', params={'c': 'd e'}).url)",
    "dateutil": "importlib.import_module('dateutil.parser').parse('2 May 2020 10:00').isoformat()",
    "markdown": "markdown.markdown('# A\\n\\n*b* and [c](d)')",
    "yaml": "yaml.safe_dump(yaml.safe_load('a: [1, {b: c}]'))",
    "jinja2": "jinja2.Template('{% for x in y %}{{ x | upper }}{% endfor %}').render(y='ab')",
    "sqlparse": "sqlparse.format('select a, b from c where d = 1', reindent=True)",
}
PROGRAM = """
import contextlib, importlib, os, sys, olecache, {package}

@olecache.olecar_memoize(shared="cache.db")
def job():
    print("computed")
    return {call}

if sys.argv[1:]:
    executed = set()

    def record_frame(frame, *_):  # Excludes code that runs during an import.
        outer = frame
        while outer.f_code.co_name != "<module>":
            outer = outer.f_back
        executed.update([frame.f_code] * (outer.f_back is None))

    sys.setprofile(record_frame)
    job.__wrapped__()
    sys.setprofile(None)
    codes = [code for code in executed if code.co_filename.startswith(os.path.abspath("{package}"))]
    codes = [code for code in codes if code.co_name[0] != "<"]
    print(sorted((code.co_filename, code.co_firstlineno) for code in codes))
else:
    if "{package}" == "sqlparse":  # Its first call adds attributes to its token types.
        with contextlib.redirect_stdout(None):
            job.__wrapped__()
    job()
"""


@pytest.fixture(autouse=True)
def set_python_path(monkeypatch):
    paths = [str(ROOT), os.environ.get("PYTHONPATH")]
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(filter(None, paths)))


@pytest.mark.slow
def test_table_of_edits_has_no_stale_row(tmp_path):
    for name in "httpx", "attrs", "pydantic", "jinja2", "pandas":
        pytest.importorskip(name)
    assert len(EDITS) >= 60
    assert len(OTHER_CHANGES) >= 30
    expected = dict.fromkeys(EDITS, "miss") | dict.fromkeys(OTHER_CHANGES, "hit")
    expected |= dict.fromkeys(MUTATIONS, "not stored")
    found = measure_outcomes(EDITS | OTHER_CHANGES | MUTATIONS, tmp_path)
    assert {name: outcome for name, outcome in found.items() if outcome != expected[name]} == {}


@pytest.mark.parametrize(
    "expression",
    [
        "getattr(settings, 'RATE', 0)",
        "hasattr(settings, 'RATE')",
        "[getattr(settings, name, 0) for name in ['RATE']]",
        "(lambda config: config.RATE if config.DEBUG else 0)(settings)",
    ],
)
@pytest.mark.parametrize(("change", "outcome"), [("«|RATE=1»", "miss"), ("SIZE=«1|2»", "hit")])
@pytest.mark.slow
def test_only_named_django_settings_are_in_key(tmp_path, expression, change, outcome):
    pytest.importorskip("django")
    program = f"from django.conf import settings\nsettings.configure({change})\nreturn {expression}"
    assert measure_outcomes({"row": program}, tmp_path) == {"row": outcome}


def insert_statement(source, first_line):
    """Insert a no-op at the start of the function that begins on `first_line`."""
    tree = ast.parse(source)
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef):
            lines = [node.lineno, *(decorator.lineno for decorator in node.decorator_list)]
            if first_line == min(lines):
                node.body.insert(bool(ast.get_docstring(node)), ast.parse("id(0)").body[0])
                return ast.unparse(ast.fix_missing_locations(tree))
    raise LookupError(first_line)


@pytest.mark.slow
@pytest.mark.parametrize("package", PACKAGES)
def test_edit_in_real_first_party_package_is_miss(package, tmp_path):
    pytest.importorskip(package)
    [directory] = importlib.util.find_spec(package).submodule_search_locations
    ignored = shutil.ignore_patterns("__pycache__")
    # Wine lacks the system call that the default copy function uses.
    shutil.copytree(directory, tmp_path / package, ignore=ignored, copy_function=shutil.copy)
    (tmp_path / "job.py").write_text(PROGRAM.format(package=package, call=PACKAGES[package]))

    def run_job(*arguments):
        command = [sys.executable, "-B", "job.py", *arguments]
        return subprocess.check_output(command, cwd=tmp_path, text=True).splitlines()

    assert (run_job(), run_job()) == (["computed"], [])
    functions = ast.literal_eval(run_job("list")[-1])
    for file, line in random.Random(0).sample(
        functions, int(os.environ.get("OLECACHE_EDITS", "5"))
    ):
        path = tmp_path / file
        source = path.read_text("utf-8")
        path.write_text(insert_statement(source, line), "utf-8")
        assert run_job() == ["computed"], (file, line)
        path.write_text(source, "utf-8")
    assert run_job() == []
