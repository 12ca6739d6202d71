"""Real programs under `olecache run`, compared with their misses under `functools.lru_cache`."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.workloads import print_table

ROOT = Path(__file__).parents[1]

SYMPY = """
from sympy import *
x, y, z = symbols("x y z")
for f in x**2 * exp(x) * sin(x), 1 / (x**3 + 1), log(x)**3 / x**2, sin(x)**4 * cos(x)**2:
    print(simplify(diff(integrate(f, x), x) - f))
print(series(exp(sin(x)) / cos(x), x, 0, 9), limit((1 + 1 / x)**(x * y), x, oo))
print(factor(Matrix(4, 4, lambda i, j: (x + i * y + z)**j).det()))
print(solve([x**2 + y**2 - 5, x * y - 2], [x, y]), dsolve(Function("f")(x).diff(x, 2) - sin(x)))
"""

#: Counts the misses of the real `lru_cache`, also across `cache_clear`. Its arguments are an output
#: file, "bounded" or "unbounded", and the module.
UNDER_LRU_CACHE = """
import atexit, collections, functools, json, runpy, sys
from olecache._decorators.builder import get_qualified_name
plain, made, cleared = functools.lru_cache, [], collections.Counter()
is_bounded = sys.argv[2] == "bounded"
real = lambda size, typed=False: plain(size if is_bounded else None, typed)
def watch(cached):
    name, clear = get_qualified_name(cached.__wrapped__), cached.cache_clear
    cached.cache_clear = lambda: (cleared.update({name: cached.cache_info().misses}), clear())[1]
    made.append((name, cached))
    return cached
functools.lru_cache = lambda maxsize=128, typed=False: (
    watch(real(128)(maxsize)) if callable(maxsize) else lambda f: watch(real(maxsize, typed)(f)))
@atexit.register
def write(path=sys.argv[1]):
    for name, cached in made:
        cleared[name] += cached.cache_info().misses
    with open(path, "w") as file:
        json.dump(cleared, file)
sys.argv, sys.path[0] = sys.argv[3:], "."
runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
"""


def prepare_programs(directory):
    (directory / "algebra.py").write_text(SYMPY)
    run_python(directory, "-m", "django", "startproject", "shop", ".")
    packages = [Path(os.__file__).with_name(name) for name in ("email", "logging", "json")]
    return {
        "sympy": ["algebra"],
        # Its reports of duplicate code differ from run to run.
        "pylint": ["pylint", "--persistent=n", "--score=n", "--disable=duplicate-code", *packages],
        "Django": ["manage", "makemigrations", "--check", "--dry-run"],
        "pytest": ["pytest", "-qq", "-p", "no:cacheprovider", ROOT / "tests" / "mapping"],
    }


def run_python(directory, *arguments):
    environment = {**os.environ, "PYTHONHASHSEED": "0"}
    process = subprocess.run(
        [sys.executable, *arguments],
        cwd=directory,
        env=environment,
        capture_output=True,
        check=False,
    )
    return process.returncode, process.stdout


def count_lru_cache_misses(directory, arguments, bounds):
    run_python(directory, "-c", UNDER_LRU_CACHE, directory / "theirs.json", bounds, *arguments)
    return json.loads((directory / "theirs.json").read_text())


def compare_misses(program_name, arguments, directory, min_misses):
    ours, rows = directory / "ours.json", []
    expected = run_python(directory, "-m", *arguments)
    if (
        run_python(directory, "-m", "olecache", "run", "--report", ours, "-m", *arguments)
        != expected
    ):
        sys.exit(f"{program_name} changed its output or exit status")
    actual, unbounded = (
        count_lru_cache_misses(directory, arguments, bounds) for bounds in ("bounded", "unbounded")
    )
    for cache in json.loads(ours.read_text()):
        name, size, misses = cache["name"], cache["maxsize"], cache["misses"]
        if size and misses > max(size, min_misses) and name in actual:
            estimate = cache["hits"] + misses - cache["lru_hits"]
            counts = (
                f"{number:,}" for number in (size, misses, actual[name], estimate, unbounded[name])
            )
            short = ".".join(name.split(".")[-2:])
            rows.append([program_name, f"`{short}`", *counts, f"{misses / actual[name] - 1:+.1%}"])
    return rows or [[program_name, "no cache with that many misses filled", *[""] * 6]]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--min-misses", type=int, default=1000, help="omit caches below this")
    min_misses = parser.parse_args().min_misses
    with tempfile.TemporaryDirectory() as name:
        directory = Path(name)
        rows = [
            row
            for program in prepare_programs(directory).items()
            for row in compare_misses(*program, directory, min_misses)
        ]
    misses = "our misses", "`lru_cache`'s", "as estimated", "with no limit"
    print_table(["program", "function", "maxsize", *misses, "change"], rows)


if __name__ == "__main__":
    main()
