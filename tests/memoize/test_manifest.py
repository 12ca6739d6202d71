"""The rules for files and directories in a result's manifest."""

import asyncio
import contextlib
import os
import shutil
import sqlite3
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from olecache import olecar_memoize
from olecache._memoize import files
from olecache._memoize.manifest import builder
from tests.helpers import TEST_TIMEOUT, Clock, run_python, skip_on_windows

pytestmark = pytest.mark.usefixtures("in_tmp_path")


def write_files(**contents):
    """Write each text to the file of its keyword, in which `__` is `/` and `_` is `.`."""
    for name, text in contents.items():
        path = Path(name.replace("__", "/").replace("_", "."))
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)


def read_unnamed(name):
    """Read a file whose name is no string of the call, so that only the audit hook finds it."""
    with open(name[::-1]) as file:
        return file.read()


@skip_on_windows("a change time, since its ctime is the creation time")
def test_rewrite_with_same_size_and_mtime_is_miss():
    read = olecar_memoize(read_unnamed)
    for text in "abc":
        write_files(a_txt=text)
        os.utime("a.txt", (1, 1))
        assert read("txt.a") == read("txt.a") == text
    assert read.cache_info()[:2] == (3, 3)


def test_file_over_hash_limit_is_compared_by_size_and_mtime(monkeypatch):
    monkeypatch.setattr(files, "MAX_HASHED_SIZE", 2)
    write_files(a_txt="large")
    (read := olecar_memoize(read_unnamed))("txt.a")
    assert read.cache_contains("txt.a")
    os.utime("a.txt", (1, 1))
    assert not read.cache_contains("txt.a")


def test_hit_takes_one_stat_call_per_file_and_hashes_every_version_once(monkeypatch):
    monkeypatch.setattr(files, "_TICK_NS", 0)
    write_files(a_txt="a", b_txt="b")
    read = olecar_memoize(lambda: read_unnamed("txt.a") + read_unnamed("txt.b"))
    read()
    os.utime("a.txt", ns=(1, 1))
    read()
    hash_count, stat_calls, stat = files._hash_version.cache_info().misses, [], os.stat
    read()
    assert files._hash_version.cache_info().misses == hash_count
    read.cache_refresh()
    with monkeypatch.context() as patch:
        patch.setattr(os, "stat", lambda path: stat_calls.append(path) or stat(path))
        read()
    assert stat_calls == ["a.txt", "b.txt"]


def try_open(name):
    try:
        return read_unnamed(name)
    except FileNotFoundError:
        return None


@pytest.mark.parametrize(
    ("function", "argument"),
    [
        (try_open, "txt.a"),
        (lambda p: p.exists(), Path("a.txt")),
        (lambda p: os.access(p, 0), "a.txt"),
    ],
)
def test_absent_file_is_valid_until_it_exists(function, argument):
    memoized = olecar_memoize(function)
    assert not memoized(argument)
    assert memoized.cache_contains(argument)
    write_files(a_txt="a")
    assert memoized(argument)


@pytest.mark.parametrize(
    "expression",
    [
        "os.listdir(name[::-1])",
        "[entry.name for entry in os.scandir(name[::-1])]",
        "list(Path(name[::-1]).iterdir())",
        "[names for _, _, names in os.walk(name[::-1])][0]",
    ],
)
def test_listed_directory_is_valid_while_it_has_same_names(expression, load_module):
    write_files(data__a_txt="a")
    source = (
        f"import os\nfrom pathlib import Path\n@memoize\ndef count(name): return len({expression})"
    )
    count = load_module(source).count
    assert count("atad") == 1
    write_files(data__a_txt="edited")
    assert count.cache_contains("atad")
    write_files(data__b_txt="b")
    assert count("atad") == 2


@pytest.mark.parametrize(
    "expression", ["glob.glob(f'{root}/*.txt')", "[*root.glob('*.txt')]", "[*root.rglob('*.txt')]"]
)
def test_glob_is_valid_while_it_has_same_matches(expression, load_module):
    write_files(data__a_txt="a")
    count = load_module(f"import glob\n@memoize\ndef count(root): return len({expression})").count
    assert count(Path("data")) == 1
    write_files(data__b_csv="b", c_txt="c")
    assert count.cache_contains(Path("data"))
    write_files(data__b_txt="b")
    assert count(Path("data")) == 2


@pytest.mark.parametrize(
    ("argument", "is_named"),
    [
        ("data", True),
        (["./data"], True),
        (["data"], False),
        ("", False),
        (".", False),
        ("/", False),
    ],
)
def test_which_strings_name_directory(argument, is_named):
    write_files(data__deep__a_txt="a")
    (function := olecar_memoize(lambda value: 0))(argument)
    write_files(data__deep__a_txt="edited")
    assert function.cache_contains(argument) is not is_named


def test_files_that_call_writes_are_no_dependencies(load_module):
    write_files(data__in_txt="a")
    convert = load_module("""
        import os, shutil, tempfile
        @memoize
        def convert(root):
            text = "".join((root / name).read_text() for name in os.listdir(root) if "in" in name)
            (root / "out.txt").write_text(text)
            with tempfile.TemporaryDirectory() as scratch:
                shutil.copy(root / "out.txt", scratch)
                return open(os.path.join(scratch, "out.txt")).close()
    """).convert
    convert(Path("data"))
    assert convert.cache_contains(Path("data"))
    os.remove("data/out.txt")
    assert convert.cache_contains(Path("data"))
    write_files(data__in_txt="b")
    assert not convert.cache_contains(Path("data"))


def test_file_that_call_reads_and_rewrites_counts_by_its_final_state():
    write_files(a_txt="a")
    append = olecar_memoize(lambda path: path.write_text(path.read_text() + "!"))
    assert append(Path("a.txt")) == append(Path("a.txt")) == 2
    write_files(a_txt="edited")
    assert append(Path("a.txt")) == 7


def test_files_of_cache_interpreter_and_system_are_no_dependencies(load_module):
    write_files(a_txt="a")
    inspect = load_module(
        """
        import json, linecache, os, platform
        @memoize
        def inspect(root):
            linecache.updatecache("txt.a"[::-1]), platform.libc_ver(), os.listdir(root)
            for path in json.__file__, library_file, os.devnull:
                open(path).close()
    """,
        library_file=pytest.__file__,
    ).inspect
    inspect(Path.cwd())
    counted = inspect.cache_explain(Path.cwd()).counted
    assert inspect.cache_contains(Path.cwd())
    assert not [
        name for name in counted if name.endswith((".py", os.devnull, "db", "-wal", "a.txt"))
    ]


@pytest.mark.parametrize(
    "loader",
    [
        "@functools.cache\ndef load(): return read('txt.a')",
        "@olecache.olecar_cache\ndef load(): return read('txt.a')",
        "_text = None\ndef load():\n global _text\n"
        " if _text is None: _text = read('txt.a')\n return _text",
    ],
)
def test_file_read_into_cache_counts_for_later_calls(loader, load_module):
    source = f"{loader}\n@memoize\ndef repeat(count): return load() * count"
    write_files(a_txt="a")
    job = load_module(source, read=read_unnamed)
    assert (job.repeat(1), job.repeat(2)) == ("a", "aa")
    assert load_module(source, read=read_unnamed).repeat.cache_contains(2)
    write_files(a_txt="b")
    assert job.repeat(3) == "aaa"
    job = load_module(source, read=read_unnamed)
    assert (job.repeat(2), job.repeat(3)) == ("bb", "bbb")


def test_concurrent_calls_do_not_share_dependencies():
    write_files(a_txt="a", b_txt="b")
    barrier = threading.Barrier(2, timeout=TEST_TIMEOUT)
    read = olecar_memoize(ignore="barrier")(
        lambda n: (barrier.wait(), read_unnamed(n), barrier.wait())[1]
    )
    with ThreadPoolExecutor() as pool:
        assert list(pool.map(read, ["txt.a", "txt.b"])) == ["a", "b"]
    write_files(b_txt="edited")
    assert (read.cache_contains("txt.a"), read.cache_contains("txt.b")) == (True, False)


async def test_concurrent_tasks_do_not_share_dependencies():
    write_files(a_txt="a", b_txt="b")

    @olecar_memoize
    async def read(name):
        await asyncio.sleep(0)
        return await asyncio.to_thread(read_unnamed, name)

    assert await asyncio.gather(read("txt.a"), read("txt.b")) == ["a", "b"]
    write_files(b_txt="edited")
    assert (read.cache_contains("txt.a"), await read("txt.b")) == (True, "edited")


def test_read_in_worker_thread_counts():
    @olecar_memoize
    def read(name):
        with ThreadPoolExecutor() as pool:
            return pool.submit(read_unnamed, name).result()

    for text in "ab":
        write_files(a_txt=text)
        assert read("txt.a") == text


def test_relative_path_is_resolved_at_validation(monkeypatch):
    write_files(one__a_txt="1", two__a_txt="2", same__a_txt="2")
    read, root = olecar_memoize(read_unnamed), Path.cwd()
    for directory, expected in ("one", "1"), ("two", "2"), ("same", "2"):
        monkeypatch.chdir(root / directory)
        assert read("txt.a") == expected
    assert read.cache_info().misses == 2


def test_project_can_move():
    source = """
import olecache, pathlib
ROOT = pathlib.Path(__file__).parent
@olecache.olecar_memoize(shared=ROOT / "db")
def read():
    print("computed")
    return (ROOT / "a.txt").read_text()
print(read())
"""
    write_files(old__job_py=source, old__a_txt="a")

    def run(directory):
        return run_python(
            "import runpy, sys; runpy.run_path(sys.argv[1], run_name='__main__')",
            str(Path(directory, "job.py").absolute()),
        ).split()

    assert run("old") == ["computed", "a"]
    shutil.copytree("old", "new")
    write_files(old__a_txt="edited")
    assert run("new") == ["a"]


def test_file_changed_by_another_thread_during_call_prevents_store():
    write_files(a_txt="a")

    @olecar_memoize
    def read(name):
        text = read_unnamed(name)
        with ThreadPoolExecutor() as pool:
            pool.submit(write_files, a_txt="edited").result()
        return text

    with pytest.warns(RuntimeWarning, match=r"not stored: a\.txt changed while.*ignore="):
        assert read("txt.a") == "a"
    assert read.cache_info().currsize == 0


def test_too_many_files_prevent_store_until_they_are_ignored(monkeypatch):
    monkeypatch.setattr(builder, "MAX_FILE_COUNT", 2)
    write_files(data__a_txt="", data__b_txt="", data__c_txt="")
    function, ignoring = olecar_memoize(lambda _: 0), olecar_memoize(ignore="data/")(lambda _: 0)
    with pytest.warns(RuntimeWarning, match=r"not stored.*files.*ignore=\['data"):
        function("data"), ignoring("data")
    assert (function.cache_contains("data"), ignoring.cache_contains("data")) == (False, True)


@pytest.mark.parametrize(
    "ignored", [["data/a.txt", "data/b.txt"], "data", "*.txt", "data/*", Path("data")]
)
def test_ignore_applies_at_validation(ignored, load_module):
    source = """
        import os
        @memoize(ignore=ignored)
        def read(name): return [read_unnamed(name), os.listdir("atad"[::-1])]
    """
    write_files(data__a_txt="a")

    def load_reader(ignored):
        return load_module(source, ignored=ignored, read_unnamed=read_unnamed).read

    expected = load_reader(())("txt.a/atad")
    write_files(data__a_txt="edited", data__b_txt="new")
    assert not load_reader(()).cache_contains("txt.a/atad")
    assert load_reader(ignored)("txt.a/atad") == expected
    load_reader(ignored).cache_refresh("txt.a/atad")
    assert not load_reader(()).cache_contains("txt.a/atad")


def test_version_does_not_disable_file_checks():
    read = olecar_memoize(version=1)(lambda: os.path.getsize("a.txt"))
    for text in "a", "ab":
        write_files(a_txt=text)
        assert read() == len(text)


def test_cache_explain_names_every_changed_file(load_module):
    source = "@memoize\ndef read(root): return [p.read_text() for p in root.glob('*.txt')]"
    write_files(data__a_txt="a", data__b_txt="b", data__c_txt="c")
    load_module(source).read(Path("data"))
    write_files(data__a_txt="edited", data__d_txt="new")
    os.remove("data/b.txt")
    explanation = load_module(source).read.cache_explain(Path("data"))
    assert explanation.hit is False
    assert explanation.changed == [os.path.join("data", f"{name}.txt") for name in "abd"]
    assert os.path.join("data", "c.txt") in explanation.counted
    assert f"Changed:\n  {explanation.changed[0]}" in repr(explanation)


def test_cache_set_value_depends_on_named_file():
    write_files(a_txt="a")
    read = olecar_memoize(lambda path: path.read_text())
    read.cache_set("assigned", Path("a.txt"))
    assert read(Path("a.txt")) == "assigned"
    write_files(a_txt="b")
    assert read(Path("a.txt")) == "b"


def test_workers_recompute_invalid_result_once(load_module):
    source = """
        import time
        @memoize
        def read(path):
            record_call(), time.sleep(0.05)
            return path.read_text()
    """
    workers = [load_module(source).read for _ in range(4)]
    for text in "ab":
        write_files(a_txt=text)
        with ThreadPoolExecutor(4) as pool:
            assert set(pool.map(lambda read: read(Path("a.txt")), workers)) == {text}
    assert len(load_module.calls) == 2


@skip_on_windows("POSIX locks")
def test_hashing_database_keeps_its_locks():
    probe = "import sqlite3; sqlite3.connect('a.db', timeout=0).execute('BEGIN IMMEDIATE')"
    with contextlib.closing(sqlite3.connect("a.db", isolation_level=None)) as database:
        database.executescript("CREATE TABLE t(n); BEGIN IMMEDIATE")
        olecar_memoize(lambda _path: 0)("a.db")
        process = subprocess.run([sys.executable, "-c", probe], capture_output=True, check=False)
    assert b"database is locked" in process.stderr


def test_file_that_call_moves_counts_by_its_absence():
    consume = olecar_memoize(lambda path: path.replace("done.txt").read_text())
    for text in "ab":
        write_files(a_txt=text)
        assert consume(Path("a.txt")) == consume(Path("a.txt")) == text


@skip_on_windows("deletion of the working directory")
def test_call_works_without_working_directory(monkeypatch):
    os.mkdir("gone"), monkeypatch.chdir("gone"), os.rmdir("../gone")
    function = olecar_memoize(lambda name: (name, pytest.__name__))
    assert function("a.csv") == ("a.csv", "pytest")
    assert function.cache_contains("a.csv")


def test_stale_entry_under_refresh_is_validated():
    read = olecar_memoize(refresh=1, timer=(clock := Clock()))(read_unnamed)
    for text in "ab":
        write_files(a_txt=text)
        assert read("txt.a") == text
        clock.now += 2
    assert read.cache_info()[:2] == (0, 2)


def test_large_glob_is_narrowed_to_files_that_python_code_read(monkeypatch):
    monkeypatch.setattr(builder, "_MAX_SMALL_GLOB", 1)
    write_files(data__a_txt="a", data__b_txt="b")
    (read := olecar_memoize(lambda name: Path(f"data/{name}.txt").read_text()))("a")
    write_files(data__b_txt="edited")
    assert read.cache_contains("a")
    write_files(data__a_txt="edited")
    assert read("a") == "edited"


def test_package_name_does_not_name_its_directory():
    write_files(lib__json__a_txt="a")
    Path("lib/json/__init__.py").touch()
    (function := olecar_memoize(lambda root, package: 0))("lib", "json")
    assert os.path.join("lib", "json", "**") not in function.cache_explain("lib", "json").counted
    assert os.path.join("lib", "**") in function.cache_explain("lib", "json").counted


def test_bare_word_does_not_name_sibling_of_project(monkeypatch):
    write_files(project__a_txt="a", other__b_txt="b")
    monkeypatch.chdir("project")
    (function := olecar_memoize(lambda: ["..", "other"]))()
    Path("../other/b.txt").write_text("edited")
    assert function.cache_contains()
