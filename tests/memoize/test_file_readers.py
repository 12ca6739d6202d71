"""Every reader detects a changed file, however the file is named and wherever the reader runs."""

import asyncio
import contextlib
import os
import sqlite3
from pathlib import Path

import pytest

pytestmark = pytest.mark.usefixtures("in_tmp_path")

#: The module, the file's suffix, and an expression that reads the number in the file PATH.
READERS = {
    "open": ("io", "csv", "int(pathlib.Path(PATH).read_text().split()[1])"),
    "pandas_csv": ("pandas", "csv", "pandas.read_csv(PATH).n[0]"),
    "pandas_parquet": ("pandas", "parquet", "pandas.read_parquet(PATH).n[0]"),
    "polars": ("polars", "parquet", "polars.scan_parquet(PATH).collect().item()"),
    "pyarrow": ("pyarrow.parquet", "parquet", "pyarrow.parquet.read_table(PATH)[0][0].as_py()"),
    "numpy": ("numpy", "npy", "numpy.load(PATH)[0]"),
    "sqlite3": ("sqlite3", "sqlite", "query(PATH)"),
    "duckdb": ("duckdb", "parquet", "duckdb.read_parquet(str(PATH)).fetchall()[0][0]"),
}
#: The argument, and the expression for the path.
NAMINGS = {
    "argument": ("data/numbers.SUFFIX", "argument"),
    "constant": ("", "'data/numbers.SUFFIX'"),
    "joined": ("numbers.SUFFIX", "DATA_DIRECTORY / argument"),
    "f_string": ("numbers", "f'{DATA_DIRECTORY}/{argument}.SUFFIX'"),
}
CALLERS = {
    "sync": "def load(argument): return int(READ)",
    "async": "async def load(argument): return int(READ)",
    "thread": """def load(argument):
    with concurrent.futures.ThreadPoolExecutor() as pool:
        return pool.submit(lambda: int(READ)).result()""",
}
SOURCE = """
import concurrent.futures, contextlib, pathlib, MODULE
DATA_DIRECTORY = pathlib.Path("data")
def query(path):
    with contextlib.closing(sqlite3.connect(path)) as database:
        return database.execute("SELECT n FROM numbers").fetchone()[0]
@memoize
"""


def write_number(path, number):
    path.parent.mkdir(exist_ok=True)
    if path.suffix == ".csv":
        path.write_text(f"n\n{number}\n")
    elif path.suffix == ".npy":
        pytest.importorskip("numpy").save(path, [number])
    elif path.suffix == ".parquet":
        table = pytest.importorskip("pyarrow").table({"n": [number]})
        pytest.importorskip("pyarrow.parquet").write_table(table, path)
    else:
        with contextlib.closing(sqlite3.connect(path, isolation_level=None)) as database:
            database.execute("PRAGMA synchronous = OFF")
            database.execute("DROP TABLE IF EXISTS numbers")
            database.execute(f"CREATE TABLE numbers AS SELECT {number} AS n")


@pytest.mark.parametrize("caller", CALLERS)
@pytest.mark.parametrize("naming", NAMINGS)
@pytest.mark.parametrize("reader", READERS)
def test_changed_file_is_miss_and_touched_file_is_hit(reader, naming, caller, load_module):
    module_name, suffix, expression = READERS[reader]
    pytest.importorskip(module_name)
    argument, path_expression = (text.replace("SUFFIX", suffix) for text in NAMINGS[naming])
    expression = expression.replace("PATH", path_expression)
    source = SOURCE.replace("MODULE", module_name) + CALLERS[caller].replace("READ", expression)
    path = Path(f"data/numbers.{suffix}")

    def call_reader(function):
        return asyncio.run(function(argument)) if caller == "async" else function(argument)

    write_number(path, 1)
    load = load_module(source).load
    assert call_reader(load) == 1
    os.utime(path, (1, 1))
    Path("data/report.txt").write_text("an output")
    assert load.cache_contains(argument)
    assert load_module(source).load.cache_contains(argument)
    write_number(path, 2)
    assert not load_module(source).load.cache_contains(argument)
    assert call_reader(load) == 2


@pytest.mark.parametrize(
    ("module_name", "expression", "argument"),
    [
        ("pandas", "len(pandas.read_parquet(source))", "events"),
        ("pandas", "len(pandas.read_parquet('events'))", ""),
        ("pandas", "len(pandas.read_parquet(source / 'events'))", Path("..", "project")),
        ("polars", "len(polars.read_parquet(source))", "events/*.parquet"),
        ("polars", "len(polars.read_parquet(source + '/**/*.parquet'))", "events"),
        ("polars", "sum(len(polars.read_parquet(p)) for p in source.iterdir())", Path("events")),
        ("polars", "len(polars.read_parquet([*source.glob('*.parquet')]))", Path("events")),
        ("polars", "len(source.collect())", lambda polars: polars.scan_parquet("events")),
        ("polars", "len(source.collect())", lambda polars: polars.scan_parquet("ev*/*.parquet")),
        ("duckdb", """len(duckdb.sql("FROM 'events/*.parquet'").fetchall())""", ""),
        ("duckdb", """len(duckdb.sql(f"FROM '{source}/*.parquet'").fetchall())""", "events"),
        ("duckdb", "len(duckdb.sql(source).fetchall())", "FROM read_parquet('events/*')"),
    ],
)
def test_new_or_changed_partition_is_miss(
    module_name, expression, argument, load_module, monkeypatch
):
    module = pytest.importorskip(module_name)
    os.mkdir("project")
    monkeypatch.chdir("project")
    make_argument = (lambda: argument(module)) if callable(argument) else (lambda: argument)
    write_number(Path("events/0.parquet"), 1)
    count = load_module(
        f"import {module_name}\n@memoize\ndef count(source): return {expression}"
    ).count
    assert count(make_argument()) == 1
    assert count.cache_contains(make_argument())
    write_number(Path("events/1.parquet"), 1)
    assert count(make_argument()) == 2
    write_number(Path("events/0.parquet"), 5)
    assert not count.cache_contains(make_argument())


def test_passed_directory_counts_although_one_file_in_it_is_named(load_module):
    pytest.importorskip("pandas")
    write_number(Path("events/0.parquet"), 1)
    Path("events/_meta.json").write_text("{}")
    count = load_module("""
        import pandas
        @memoize
        def count(root):
            return len((root / "_meta.json").read_text()) + len(pandas.read_parquet(root))
    """).count
    assert count(Path("events")) == 3
    write_number(Path("events/1.parquet"), 1)
    assert count(Path("events")) == 4


@pytest.mark.parametrize("target", ["target + '.parquet'", "f'out/{target}.parquet'"])
def test_file_written_by_native_code_is_output(target, load_module):
    pytest.importorskip("polars")
    os.mkdir("out")
    write_number(Path("data/a.parquet"), 1)
    convert = load_module(f"""
        import polars
        @memoize
        def convert(source, target):
            polars.read_parquet(source).write_parquet({target})
    """).convert
    for name in "xy":
        convert("data/a.parquet", name)
    for path in Path().glob("**/[xy].parquet"):
        path.write_text("overwritten")
    assert all(convert.cache_contains("data/a.parquet", name) for name in "xy")
    write_number(Path("data/a.parquet"), 2)
    assert not convert.cache_contains("data/a.parquet", "x")


def test_commit_in_write_ahead_log_is_miss_and_empty_log_is_not(load_module):
    write_number(Path("events.sqlite"), 1)
    writer = sqlite3.connect("events.sqlite", isolation_level=None)
    writer.execute("PRAGMA journal_mode = WAL")
    writer.close()
    load = load_module(SOURCE.replace("MODULE", "sqlite3") + "def load(p): return query(p)").load
    assert load("events.sqlite") == 1
    with contextlib.closing(sqlite3.connect("events.sqlite", isolation_level=None)) as writer:
        writer.execute("SELECT * FROM numbers").fetchall()
        assert os.path.getsize("events.sqlite-wal") == 0
        assert load.cache_contains("events.sqlite")
        writer.execute("UPDATE numbers SET n = 2")
        assert load("events.sqlite") == 2


@pytest.mark.parametrize(
    ("expression", "argument"),
    [
        ("Path(__file__).parent / 'data' / 'a.parquet'", None),
        ("source.parent / 'a.parquet'", Path("data/b.parquet")),
        ("source.with_suffix('.parquet')", Path("data/a.csv")),
        ("'data/' + source + '.parquet'", "a"),
        ("'data/%s.parquet' % source", "a"),
        ("os.path.join('data', source['name'])", {"name": "a.parquet"}),
        ("source[0]", ["data/a.parquet", *map(str, range(1000))]),
    ],
)
def test_derived_path_counts_for_native_reader(expression, argument, load_module, monkeypatch):
    pytest.importorskip("polars")
    source = "import os, polars\nfrom pathlib import Path\n@memoize\ndef load(source): return "
    load = load_module(f"{source}polars.read_parquet({expression}).item()").load
    path = Path("data/a.parquet").absolute()
    if argument is None:
        monkeypatch.chdir(path.parents[2])
    for number in 1, 2:
        write_number(path, number)
        assert load(argument) == number
        assert load.cache_contains(argument)
