"""Install from each source into a clean virtual environment, with and without a compiler."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.helpers import ROOT
from tests.test_examples_and_docs import find_code_blocks

pytestmark = pytest.mark.packaging


def run_command(*command, cwd, status=0, **environment):
    inherited = {k: v for k, v in os.environ.items() if not k.startswith(("OLECACHE", "PYTHON"))}
    process = subprocess.run(
        list(map(str, command)),
        cwd=cwd,
        env=inherited | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        check=False,
    )
    assert process.returncode == status, process.stdout
    return process.stdout


@pytest.fixture(scope="module")
def sources(tmp_path_factory):
    """Build the wheel from the sdist, so that a file missing from either is detected."""
    directory = tmp_path_factory.mktemp("sources")
    ignored = shutil.ignore_patterns(
        ".*", "build", "dist", "*.so", "*.pyd", "*.egg-info", "__pycache__"
    )
    copy = shutil.copytree(ROOT, directory / "olecache", ignore=ignored)
    run_command("git", "init", cwd=copy)
    run_command("git", "add", ".", cwd=copy)
    run_command(
        "git", "-c", "user.name=test", "-c", "user.email=test@localhost", "commit", "-m.", cwd=copy
    )
    run_command(sys.executable, "-m", "build", "--outdir", directory, cwd=copy)
    return {
        "sdist": next(directory.glob("*.tar.gz")),
        "wheel": next(directory.glob("*.whl")),
        "git": f"git+{copy.as_uri()}",
    }


@pytest.mark.parametrize("has_compiler", [True, False])
@pytest.mark.parametrize("source", ["sdist", "wheel", "git"])
def test_package_installs_and_runs(sources, source, has_compiler, tmp_path):
    run_command(sys.executable, "-m", "venv", "env", cwd=tmp_path)
    python, program = tmp_path / "env/bin/python", tmp_path / "env/bin/olecache"
    compiler = {} if has_compiler else {"CC": "no-such-compiler"}
    install = [python, "-m", "pip", "install", "--verbose", "--no-cache-dir", sources[source]]
    log = run_command(*install, cwd=tmp_path, **compiler)
    is_native = has_compiler or source == "wheel"
    assert ("could not build its C engine" in log) != is_native
    assert f"({'native' if is_native else 'python'} engine)" in run_command(
        program, "demo", cwd=tmp_path
    )
    run_command(
        python, "-c", "\n".join(find_code_blocks(ROOT / "README.md", "python")), cwd=tmp_path
    )
    assert list(tmp_path.glob("env/lib/*/site-packages/olecache/py.typed"))

    (tmp_path / "keys.txt").write_text("1\n1\n2\n")
    assert "Use " in run_command(program, "replay", "keys.txt", cwd=tmp_path)
    error_output = run_command(
        program, "replay", "keys.txt", "--plot", "a.png", cwd=tmp_path, status=2
    )
    assert "olecache[replay]" in error_output
