"""Results that the real 0.2.0 and 0.3.0 stored."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.helpers import ROOT, TEST_TIMEOUT
from tests.memoize.test_library_versions import install_library

pytestmark = [pytest.mark.slow, pytest.mark.releases, pytest.mark.usefixtures("in_tmp_path")]

SCRIPT = """
import acme, os, rates, sys
from pathlib import Path
from olecache import olecar_memoize
from olecache.shared import Tier

memoize = olecar_memoize(shared=Tier(sys.argv[1], secret="secret", timeout=20))
INPUT, OUTPUT = Path("variable.txt"), Path("output.txt")
level = os.environ["LEVEL"]

def record(name):
    print(name)

@memoize
def code(amount):
    return record("code"), amount * rates.RATE

@memoize
def string(name):
    return record("string"), Path(name).read_text()

@memoize
def path(file):
    return record("path"), file.read_text()

@memoize
def variable():
    return record("variable"), OUTPUT.write_text(INPUT.read_text())

@memoize
def library():
    return record("library"), acme.scale(1)

@memoize
def setting():
    return record("setting"), level

@memoize
def outer():
    return record("outer"), string("string.txt")

if "invalidate" in sys.argv:
    code.cache_invalidate(1), path.cache_invalidate(Path("path.txt"))
if "clear" in sys.argv:
    string.cache_clear()
code(1), string("string.txt"), path(Path("path.txt")), variable(), library(), setting(), outer()
"""
ALL = ["code", "string", "path", "variable", "library", "setting", "outer"]


@pytest.fixture(params=["release_0_2", "release_0_3"])
def release(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def unverifiable(request, release):
    """0.2.0's key omits `level`, and no file shows whether that has changed."""
    return ["setting"] if request.node.callspec.params["release"] == "release_0_2" else []


def run_job(*arguments, release=ROOT, location="cache.db", level="1"):
    """Return the names of the functions that were computed."""
    python_path = os.pathsep.join([str(release), "site-packages"])
    environment = {"PYTHONPATH": python_path, "LEVEL": level}
    if release != ROOT:
        environment["OLECACHE_PURE_PYTHON"] = "1"
    process = subprocess.run(
        [sys.executable, "-B", "job.py", location, *arguments],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=4 * TEST_TIMEOUT,
        check=False,
    )
    assert process.returncode == 0, process.stderr
    return process.stdout.split()


def write_inputs(number):
    for name in "string", "path", "variable":
        Path(f"{name}.txt").write_text(str(number))
    install_library(Path("site-packages"), f"{number}.0", number)


@pytest.fixture(autouse=True)
def project(in_tmp_path):
    Path("job.py").write_text(SCRIPT)
    Path("rates.py").write_text("RATE = 2")
    write_inputs(1)


@pytest.mark.parametrize("backend", ["sqlite", "redis"])
def test_old_results_are_hits_until_they_are_removed(backend, release, unverifiable, start_server):
    location = start_server().url if backend == "redis" else "cache.db"
    assert run_job(release=release, location=location) == ALL
    assert run_job(location=location) == unverifiable
    assert run_job("invalidate", location=location) == ["code", "path"]
    assert run_job("clear", location=location) == ["string", "outer"]
    assert run_job(location=location) == []


@pytest.mark.parametrize("is_edited_before_upgrade", [True, False])
def test_old_results_are_misses_after_edit(is_edited_before_upgrade, release, unverifiable):
    assert run_job(release=release) == ALL
    if not is_edited_before_upgrade:
        assert run_job() == unverifiable
    write_inputs(2)
    expected = ["string", "path", "variable", "library", "setting", "outer"]
    assert run_job(level="2") == expected
    Path("rates.py").write_text("RATE = 3")
    assert run_job(level="2") == ["code"]
