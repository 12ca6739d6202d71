"""Run the programs in this directory on the working tree, or on a release from the git history."""

import io
import os
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest

from tests.helpers import ROOT, TEST_TIMEOUT

COMMITS = {"0.1": "e0ffdce", "0.2.0": "3508ba3", "0.3.0": "119540a"}


def read_archive(version):
    """OLECACHE_RELEASES names a directory of archives, for platforms on which git cannot run."""
    if directory := os.environ.get("OLECACHE_RELEASES"):
        return Path(directory, f"{version}.tar").read_bytes()
    command = ["git", "archive", COMMITS[version]]
    return subprocess.run(command, cwd=ROOT, capture_output=True, check=False).stdout


def extract_release(version, directory):
    if not (archive := read_archive(version)):
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("requires the git history")
    with tarfile.open(fileobj=io.BytesIO(archive)) as tar_file:
        tar_file.extraction_filter = getattr(tarfile, "data_filter", None)
        tar_file.extractall(directory)
    return directory


def run_program(program, *arguments, release=ROOT, **environment):
    """Return the lines of its output. A release is not built, so it uses the Python engine."""
    if release != ROOT:
        environment["OLECACHE_PURE_PYTHON"] = "1"
    python_path = os.pathsep.join(filter(None, [str(release), os.environ.get("PYTHONPATH")]))
    process = subprocess.run(
        [sys.executable, Path(__file__).with_name(f"{program}.py"), *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=4 * TEST_TIMEOUT,
        check=False,
        env={**os.environ, "PYTHONPATH": python_path, **environment},
    )
    assert process.returncode == 0, process.stderr
    return process.stdout.splitlines()
