"""Dependencies that no variable of the code leads to: annotations, accessors and frames in SQL."""

import contextlib
import sys

import pytest

TOOL = """
    import typing, typing_extensions
    {setup}
    def tool(unit: {annotation}): ...
    f = memoize(lambda value: record_call())
"""
needs_type_statement = pytest.mark.skipif(
    sys.version_info < (3, 12), reason="`type` is new in 3.12"
)


@pytest.mark.parametrize(
    ("setup", "annotation", "argument"),
    [
        ("", "typing.Literal[EDIT]", "tool"),
        ("", "typing.Annotated[int, EDIT]", "tool"),
        ("Unit = typing.Literal[EDIT]", "'Unit'", "tool"),
        ("Unit = typing.Literal[EDIT]", "list['Unit']", "tool"),
        ("class Unit: size = EDIT", "Unit", "tool"),
        ("class Unit: size = EDIT", "list['Unit']", "tool"),
        ("Unit = typing.NewType('Unit', [int, str][EDIT])", "Unit", "tool"),
        ("Unit = typing.TypeVar('Unit', bound=[int, str][EDIT])", "Unit", "tool"),
        ("Unit = typing_extensions.TypeAliasType('Unit', typing.Literal[EDIT])", "Unit", "tool"),
        (
            "Unit = typing_extensions.TypeAliasType('Unit', typing.Literal[EDIT])",
            "int",
            "list[Unit]",
        ),
        ("Unit = typing.TypedDict('Unit', {'a': int}, total=bool(EDIT))", "Unit", "tool"),
        pytest.param(
            "type Unit = typing.Literal[EDIT]", "Unit", "tool", marks=needs_type_statement
        ),
        pytest.param(
            "type Unit = list[Unit] | typing.Literal[EDIT]",
            "int",
            "Unit",
            marks=needs_type_statement,
        ),
    ],
)
def test_edited_annotation_or_alias_is_miss(load_module, setup, annotation, argument):
    source = TOOL.format(setup=setup, annotation=annotation)
    for edit, expected_call_count in ("0", 1), ("0", 1), ("1", 2), ("0", 2):
        job = load_module(source.replace("EDIT", edit))
        job.f(eval(argument, vars(job)))
        assert len(load_module.calls) == expected_call_count


def test_alias_in_string_annotation_of_reached_class_is_in_key(load_module):
    source = """
        import typing
        Unit = typing.Literal[EDIT]
        class Schema:
            unit: "Unit"
        f = memoize(lambda: typing.get_args(typing.get_type_hints(Schema)["unit"]))
    """
    assert [load_module(source, EDIT=edit).f() for edit in (1, 2)] == [(1,), (2,)]


@pytest.mark.filterwarnings("ignore:.*(overriding|Overriding)")
@pytest.mark.parametrize(
    ("library", "decorator"),
    [
        ("pandas", "api.extensions.register_dataframe_accessor"),
        ("polars", "api.register_dataframe_namespace"),
    ],
)
def test_edited_accessor_is_miss(load_module, library, decorator):
    module = pytest.importorskip(library)
    source = f"""
        @library.{decorator}("test_features")
        class Features:
            def __init__(self, frame): self.frame = frame
            def compute_total(self): return int(self.frame["a"].sum()) * FACTOR
        f = memoize(lambda frame: record_call() or frame.test_features.compute_total())
    """
    try:
        for factor in 2, 2, 3:
            job = load_module(source.replace("FACTOR", str(factor)), library=module)
            assert job.f(module.DataFrame({"a": [1]})) == factor
        assert len(load_module.calls) == 2
    finally:
        del module.DataFrame.test_features
        module.DataFrame._accessors.discard("test_features")


@pytest.mark.parametrize(
    ("query", "argument"),
    [
        ("'select sum(amount) from orders'", None),
        ("QUERY", None),
        ("argument", "select sum(amount) from orders"),
        ("f'select sum(amount) from {argument}'", "orders"),
    ],
)
def test_frame_named_in_sql_is_in_key(load_module, query, argument):
    pytest.importorskip("duckdb")
    job = load_module(f"""
        import duckdb, pandas
        orders, other = pandas.DataFrame({{"amount": [1, 2]}}), pandas.DataFrame()
        QUERY = "select sum(amount) from orders"
        f = memoize(lambda argument: duckdb.sql({query}).fetchall()[0][0])
    """)
    assert job.f(argument) == 3
    job.other["amount"] = 1
    assert job.f.cache_contains(argument)
    job.orders.loc[0, "amount"] = 10
    assert job.f(argument) == 12
    job.orders = job.orders[:1]
    assert job.f(argument) == 10


@pytest.mark.parametrize(
    ("expression", "argument"),
    [
        ("globals()[name]", "OLE_RATE"),
        ("int(os.getenv(name))", "OLE_RATE"),
        ("int(os.environ[f'OLE_{name.upper()}'])", "rate"),
        ("int(pandas.DataFrame({'a': [1, 2]}).query(name).a.iloc[0])", "a == @OLE_RATE"),
    ],
)
def test_variable_named_by_argument_is_in_key(load_module, monkeypatch, expression, argument):
    pandas = pytest.importorskip("pandas")
    job = load_module(f"import os\nf = memoize(lambda name: {expression})", pandas=pandas)
    for job.OLE_RATE in 1, 2:
        monkeypatch.setenv("OLE_RATE", str(job.OLE_RATE))
        assert (job.f(argument), job.f.cache_contains(argument)) == (job.OLE_RATE, True)


@pytest.mark.parametrize("library", ["sqlite3", "duckdb"])
def test_database_behind_open_connection_is_tracked(load_module, tmp_path, library):
    connect = pytest.importorskip(library).connect
    job = load_module("f = memoize(lambda: connection.execute('select n from t').fetchall())")
    with contextlib.ExitStack() as stack:
        for number in 1, 2:
            job.connection = connect(str(tmp_path / f"{number}.db"))
            stack.callback(job.connection.close)
            job.connection.execute(f"create table t as select {number} as n")
            assert (job.f(), job.f.cache_contains()) == ([(number,)], True)
        job.connection.execute("insert into t values (3)")
        job.connection.commit()
        assert job.f() == [(2,), (3,)]


def test_file_behind_open_handle_or_dataset_is_tracked(load_module, tmp_path):
    dataset = pytest.importorskip("pyarrow.dataset")
    (path := tmp_path / "data.csv").write_text("n\n1\n")
    with path.open("rb", buffering=0) as file:
        source = """
            f = memoize(lambda: file.seek(0) or len(file.read()))
            g = memoize(name="g")(lambda: table.count_rows())
        """
        job = load_module(source, file=file, table=dataset.dataset(path, format="csv"))
        assert (job.f(), job.g()) == (path.stat().st_size, 1)
        path.write_text("n\n1\n2\n")
        assert (job.f(), job.g()) == (path.stat().st_size, 2)
