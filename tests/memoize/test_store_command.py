import os
import shutil
import time

import pytest

from olecache import olecar_memoize
from olecache.shared import Tier
from tests.helpers import FIXTURES


@pytest.fixture
def functions(tmp_path):
    """Two versions of one name, and another name with a large result."""
    tier, memoized_functions = Tier(tmp_path / "db", max_bytes="16 MiB", timeout=20), {}
    for name, version, size in ("ask", "1", 10), ("ask", "2", 10), ("table", "1", 3_000_000):
        memoized_functions[name, version] = olecar_memoize(
            0, shared=tier, name=name, version=version
        )(os.urandom)
        memoized_functions[name, version](size)
        time.sleep(0.002)
    return memoized_functions


def list_rows(command, file):
    return [line.split()[:3] for line in command("store", "list", file)[1].splitlines()[1:]]


def test_list_and_prune_while_worker_runs(command, functions, tmp_path):
    file, expected = tmp_path / "db", functions["ask", "2"](10)
    assert list_rows(command, file) == [["ask", "2", "1"], ["ask", "1", "1"], ["table", "1", "1"]]
    assert "Would remove 2 " in command("store", "prune", file, "--name", "ask", "--dry-run")[1]
    assert "Removed 0 " in command("store", "prune", file, "--unused-for", "30d")[1]
    assert "Removed 1 " in command("store", "prune", file, "--old-code")[1]
    assert (
        "Removed 1 " in command("store", "prune", file, "--name", "table", "--unused-for", "0s")[1]
    )
    assert list_rows(command, file) == [["ask", "2", "1"]]
    assert sum(path.stat().st_size for path in tmp_path.iterdir()) < 500_000
    assert functions["ask", "2"](10) == expected


def test_list_shows_file_of_release_0_1_as_one_row(command, tmp_path):
    file = shutil.copy(FIXTURES / "shared-format-1.sqlite", tmp_path / "db")
    assert list_rows(command, file) == [["(from", "version", "0.1)"]]
    assert command("store", "prune", file, "--unused-for", "0s")[0] == 0
    assert list_rows(command, file) == []


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["prune", "text"], "--name"),
        (["prune", "text", "--unused-for", "soon"], "30d"),
        (["list", "missing"], "no such file"),
        (["prune", "text", "--old-code"], "not a database"),
    ],
)
def test_bad_input_creates_no_file(command, tmp_path, monkeypatch, arguments, cause):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "text").write_text("words " * 100)
    status, _output, errors = command("store", *arguments)
    assert (status, cause in errors, os.listdir()) == (2, True, ["text"])
