"""A multi-module pipeline, run in a new process after each of a seeded sequence of changes."""

import os
import random
import subprocess
import sys
from pathlib import Path

import pytest

from tests.helpers import ROOT, TEST_TIMEOUT
from tests.memoize.test_library_versions import install_library

MODULES = {
    "main.py": """
import importlib, json
from pathlib import Path
import features, loading
from olecache import olecar_memoize

@olecar_memoize(shared="cache.db")
def make_report(config_name):
    print("computed")
    config = json.loads(Path(config_name).read_text())
    total = importlib.import_module(config["step"]).combine(features.build(loading.DATA_DIRECTORY))
    return total + config["offset"]

result = make_report("config.json")
Path("data/report.txt").write_text(str(result))
print(result)
""",
    "loading.py": """
from pathlib import Path
from olecache import olecar_memoize

DATA_DIRECTORY = Path(__file__).parent / "data"

@olecar_memoize(shared="cache.db")
def load(path):
    print("computed")
    return int(path.read_text()) + 100
""",
    "features.py": """
import acme, loading
from olecache import olecar_memoize

WEIGHT = 100

@olecar_memoize(shared="cache.db")
def build(directory):
    print("computed")
    return [WEIGHT * acme.scale(loading.load(path)) for path in directory.glob("*.csv")]
""",
    "step.py": "def combine(numbers):\n    return sum(numbers) + 100\n",
}


def run_pipeline(**environment):
    python_path = os.pathsep.join([str(ROOT), "site-packages"])
    process = subprocess.run(
        [sys.executable, "-B", "main.py"],
        env={**os.environ, "PYTHONPATH": python_path, **environment},
        capture_output=True,
        text=True,
        timeout=4 * TEST_TIMEOUT,
        check=False,
    )
    assert process.returncode == 0, process.stderr
    return process.stdout.split()


@pytest.mark.slow
def test_result_equals_uncached_result_after_every_change(in_tmp_path):
    generator, root = random.Random(0), Path()

    def choose_file(pattern):
        return generator.choice(sorted(root.glob(pattern)))

    def write_config(number):
        Path("config.json").write_text(f'{{"step": "step", "offset": {number}}}')

    def edit_code(name):
        return lambda number: Path(name).write_text(MODULES[name].replace("100", str(number)))

    def add_comment(_number):
        path = choose_file("*.py")
        path.write_text("# A comment.\n" + path.read_text())

    relevant_changes = [
        write_config,
        lambda number: choose_file("data/*.csv").write_text(str(number)),
        lambda number: Path(f"data/{number}.csv").write_text("1"),
        lambda _number: choose_file("data/*.csv").unlink(),
        lambda number: install_library(root / "site-packages", f"{number}.0", number),
        *map(edit_code, ["loading.py", "features.py", "step.py"]),
    ]
    irrelevant_changes = [
        add_comment,
        lambda number: os.utime(choose_file("data/*.csv"), (number, number)),
        lambda number: os.utime("config.json", (number, number)),
        lambda number: Path(f"data/output-{number}.txt").write_text("output"),
    ]
    os.mkdir("data")
    for name, text in (MODULES | {f"data/{n}.csv": str(n) for n in range(3)}).items():
        Path(name).write_text(text)
    write_config(0), install_library(root / "site-packages", "1.0", 2)
    expected = run_pipeline()[-1]
    changes = 2 * (relevant_changes + irrelevant_changes)
    for number, change in enumerate(generator.sample(changes, len(changes)), 200):
        change(number)
        output = run_pipeline()
        if change in irrelevant_changes:
            assert output == [expected]
        else:
            previous, expected = expected, run_pipeline(OLECACHE_DISABLE="all")[-1]
            assert output[-1] == expected != previous
