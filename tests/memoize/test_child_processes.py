"""Files that a child process reads, or that another file names."""

import multiprocessing
import os
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pytest

from olecache import olecar_memoize
from tests.helpers import skip_on_windows

pytestmark = [
    pytest.mark.usefixtures("in_tmp_path"),
    pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning"),
]


def read_in_pool(paths, start_method="spawn"):
    with ProcessPoolExecutor(1, multiprocessing.get_context(start_method)) as pool:
        return "".join(pool.map(Path.read_text, map(Path, paths)))


def run_command(name):
    source = "import sys; print(open(sys.argv[1]).read(), end='')"
    return subprocess.check_output([sys.executable, "-Sc", source, name[::-1]], text=True)


@pytest.mark.parametrize(
    ("function", "argument"),
    [
        (lambda index: read_in_pool(Path(index).read_text().split()), "index"),
        (lambda root: read_in_pool(Path(root).glob("*.txt")), "data"),
        (lambda root: read_in_pool(f"{root}/{name}" for name in os.listdir(root)), "data"),
        (run_command, "txt.a/atad"),
        pytest.param(
            lambda name: read_in_pool([name[::-1]], "fork"),
            "txt.a/atad",
            marks=skip_on_windows("fork"),
        ),
    ],
    ids=["index", "glob", "listdir", "command", "fork"],
)
def test_file_read_by_child_process_counts(function, argument):
    os.mkdir("data")
    Path("index").write_text("data/a.txt")
    Path("data/a.txt").write_text("old")
    memoized = olecar_memoize(function)
    assert memoized(argument) == "old"
    assert memoized.cache_contains(argument)
    Path("data/a.txt").write_text("edited")
    assert not memoized.cache_contains(argument)


def test_parquet_file_named_by_config_counts(load_module):
    pandas = pytest.importorskip("pandas")
    count = load_module("""
        import json, pandas, pathlib
        @memoize
        def count(config):
            return len(pandas.read_parquet(json.loads(pathlib.Path(config).read_text())["input"]))
    """).count
    Path("config.json").write_text('{"input": "events.parquet"}')
    for row_count in 1, 2:
        pandas.DataFrame({"n": range(row_count)}).to_parquet("events.parquet")
        assert count("config.json") == row_count


@pytest.mark.parametrize("reads_once", [False, True])
def test_batch_item_depends_on_included_item(reads_once):
    @olecar_memoize(batch="paths")
    def expand_files(paths):
        texts = {path: Path(path).read_text() for path in paths}
        read = texts.get if reads_once else lambda path: Path(path).read_text()
        return [read(text[8:]) if " " in text else text for text in texts.values()]

    Path("a.txt").write_text("include b.txt")
    for text in "old", "edited":
        Path("b.txt").write_text(text)
        assert expand_files(["a.txt", "b.txt"]) == [text, text]
