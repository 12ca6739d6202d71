"""Each library's reducer: a copy hits, and a change to one cell, label or attribute misses."""

import copy
import datetime
import decimal
import functools
import importlib
import io
import os
import pickle
import random

import pytest

from olecache import keys, olecar_memoize

SEEDS = range(2)
ROWS = 6
#: `.ci/run` installs these libraries and sets the variable, and then none may be missing.
heavy = pytest.mark.skipif(not os.environ.get("OLECACHE_HEAVY"), reason="needs torch and others")


def assert_distinct_keys(*factories):
    """Each factory returns a value that differs from the others' values. It is called twice."""
    cached = olecar_memoize(lambda value: None)
    for number, factory in enumerate(factories):
        cached(factory())
        assert cached.cache_info().misses == number + 1, (
            f"{factory()!r} shares a key with another value"
        )
        assert cached.cache_contains(factory()), f"{factory()!r} has an unstable key"


def assert_every_cell_is_digested(build, one, other, seed, *, null=...):
    """`build` makes a column from a list."""
    rng = random.Random(seed)
    choices = [one, other] if null is ... else [one, other, null]
    cells = [rng.randrange(len(choices)) for _ in range(ROWS)]
    columns = [cells] + [
        [*cells[:index], (cells[index] + step) % len(choices), *cells[index + 1 :]]
        for index in range(ROWS)
        for step in range(1, len(choices))
    ]
    assert_distinct_keys(*(lambda c=c: build([choices[item] for item in c]) for c in columns))


DAY = datetime.datetime(2026, 1, 2)
LATER = DAY + datetime.timedelta(seconds=1)
#: These are equal as floats.
LARGE, LARGER = 2**62, 2**62 + 1
CENT, TWO_CENTS = decimal.Decimal("0.01"), decimal.Decimal("0.02")


@pytest.mark.parametrize("seed", SEEDS)
def test_numpy(seed):
    np = pytest.importorskip("numpy")
    cases = dict.fromkeys(
        [
            "?",
            "b",
            "B",
            "h",
            "H",
            "i",
            "I",
            "f2",
            "f4",
            "f8",
            "g",
            "c8",
            "c16",
            ">i4",
            "m8[ns]",
            "M8[D]",
        ],
        (0, 1),
    )
    cases |= {"i8": (LARGE, LARGER), "U3": ("a", "b"), "S3": (b"a", b"b"), "O": (1, 1.0)}
    cases["i1,f8"] = (1, 2), (1, 3)
    for dtype, (one, other) in cases.items():
        for shape in (lambda a: a), (lambda a: a[::-1]), (lambda a: a.reshape(2, -1).T):
            build = lambda cells: shape(np.array(cells, dtype))  # noqa: B023, E731
            assert_every_cell_is_digested(build, one, other, seed)
    assert_every_cell_is_digested(lambda cells: np.ma.masked_equal(cells, 9), 1, 2, seed, null=9)
    assert_distinct_keys(
        *(lambda unit=unit: make_array_with_unit(np.ndarray, unit) for unit in "ms"),
        lambda: np.zeros(2),
    )


_subclasses = {}


def make_array_with_unit(base, unit):
    cls = _subclasses.setdefault(base, type("Measured", (base,), {}))
    value = importlib.import_module("numpy").zeros(2).view(cls)
    value.unit = unit
    return value


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.slow
def test_pandas(seed):
    pd = pytest.importorskip("pandas")
    cases = {
        "Int64": (LARGE, LARGER),
        "boolean": (True, False),
        "float32": (0.0, -0.0),
        "Float64": (1, 2),
        "string": ("", "None"),
        "category": ("a", "b"),
        "object": (1, True),
        "datetime64[ns]": (DAY, LATER),
        "datetime64[ns, UTC]": (DAY, LATER),
        "timedelta64[ns]": (1, 2),
        "period[s]": (DAY, LATER),
        "Sparse[float]": (1, 2),
    }
    for dtype, (one, other) in cases.items():
        for shape in (lambda s: s), (lambda s: s.to_frame("a")[::-1]), (lambda s: s.array):
            build = lambda cells: shape(pd.Series(cells, dtype=dtype))  # noqa: B023, E731
            assert_every_cell_is_digested(build, one, other, seed, null=None)
    assert_every_cell_is_digested(lambda cells: pd.Series(0, index=cells), "a", "b", seed)
    assert_every_cell_is_digested(
        lambda cells: pd.DataFrame([[0] * ROWS], columns=cells), 1, 2, seed
    )

    def make_frame(**attributes):
        result = pd.DataFrame({"a": [1]})
        result.attrs = attributes
        return result

    assert_distinct_keys(
        make_frame, lambda: make_frame(unit="m"), lambda: make_frame().rename_axis("row")
    )


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.slow
def test_polars(seed):
    pl = pytest.importorskip("polars")
    cases = [
        (pl.Int64, LARGE, LARGER),
        (pl.Boolean, True, False),
        (pl.Float64, 0.0, float("nan")),
        (pl.String, "", "a"),
        (pl.Categorical, "a", "b"),
        (pl.Binary, b"", b"a"),
        (pl.Datetime, DAY, LATER),
        (pl.Decimal(9, 2), CENT, TWO_CENTS),
        (pl.List(pl.Int64), [LARGE, None], [LARGER, None]),
        (pl.Struct({"n": pl.Int64}), {"n": LARGE}, {"n": LARGER}),
    ]
    for dtype, one, other in cases:
        for shape in (lambda s: s[1:]), (lambda s: s.to_frame()[1:]):
            build = lambda cells: shape(pl.Series("a", [one, *cells], dtype))  # noqa: B023, E731
            assert_every_cell_is_digested(build, one, other, seed, null=None)
    assert_distinct_keys(lambda: pl.Series("a", [1]), lambda: pl.Series("b", [1]))


@pytest.mark.parametrize("seed", SEEDS)
def test_pyarrow(seed):
    pa = pytest.importorskip("pyarrow")
    cases = [
        (pa.int64(), LARGE, LARGER),
        (pa.bool_(), True, False),
        (pa.float64(), 0.0, -0.0),
        (pa.string(), "", "a"),
        (pa.large_binary(), b"", b"a"),
        (pa.timestamp("ns"), 1, 2),
        (pa.decimal128(9, 2), CENT, TWO_CENTS),
        (pa.list_(pa.int64()), [], [None]),
        (pa.struct([("n", pa.int64())]), {"n": None}, {"n": 1}),
        (pa.dictionary(pa.int8(), pa.string()), "a", "b"),
    ]
    for cls, one, other in cases:
        for shape in (lambda a: a[1:]), (lambda a: pa.table({"a": a}).slice(1)):
            build = lambda cells: shape(pa.array([one, *cells], cls))  # noqa: B023, E731
            assert_every_cell_is_digested(build, one, other, seed, null=None)
    table = pa.table({"a": [1]})
    assert_distinct_keys(
        lambda: table,
        lambda: table.rename_columns(["b"]),
        lambda: table.replace_schema_metadata({"unit": "m"}),
    )


@heavy
@pytest.mark.parametrize("seed", SEEDS)
def test_torch(seed):
    import torch

    for name in [
        "bool",
        "uint8",
        "int32",
        "int64",
        "float16",
        "bfloat16",
        "float32",
        "float64",
        "complex64",
    ]:
        for shape in (lambda t: t), (lambda t: t.reshape(2, -1).T), (lambda t: t.to_sparse()):
            dtype = getattr(torch, name)
            build = lambda cells: shape(torch.tensor(cells).to(dtype))  # noqa: B023, E731
            assert_every_cell_is_digested(build, 0, 1, seed)

    def make_model(seed):
        torch.manual_seed(seed)
        return torch.nn.Sequential(torch.nn.Linear(2, 2), torch.nn.Dropout())

    assert_distinct_keys(
        lambda: make_model(seed),
        lambda: make_model(seed + 1),
        lambda: make_model(seed).eval(),
        lambda: torch.zeros(2),
        lambda: torch.zeros(2, requires_grad=True),
        lambda: torch.nn.Parameter(torch.zeros(2)),
    )


@heavy
@pytest.mark.parametrize("seed", SEEDS)
def test_scipy(seed):
    import numpy as np
    from scipy import sparse

    for layout in ["csr", "csc", "coo", "bsr", "dia", "dok", "lil"]:
        for dtype in ["?", "i8", "f4", "c16"]:
            cls = getattr(sparse, f"{layout}_array")
            build = lambda cells: cls(np.array(cells, dtype).reshape(2, -1))  # noqa: B023, E731
            assert_every_cell_is_digested(build, 0, 1, seed)
    assert_distinct_keys(lambda: sparse.csr_array([[1]]), lambda: sparse.csr_matrix([[1]]))


@heavy
@pytest.mark.parametrize("seed", SEEDS)
def test_xarray(seed):
    import xarray as xr

    for one, other in (LARGE, LARGER), (0.0, float("nan")), ("a", "b"), (DAY, LATER):
        for build in (
            lambda cells: xr.DataArray(cells, dims="x")[::-1],
            lambda cells: xr.Dataset({"a": ("x", [0] * ROWS)}, {"x": cells}),
        ):
            assert_every_cell_is_digested(build, one, other, seed)
    options = [{}, {"name": "a"}, {"dims": "y"}, {"attrs": {"unit": "m"}}]
    assert_distinct_keys(*(lambda item=item: xr.DataArray([1], **item) for item in options))


@heavy
@pytest.mark.parametrize("seed", SEEDS)
def test_geopandas(seed):
    import geopandas
    from shapely import Point

    def make_frame(cells, crs="EPSG:4326"):
        return geopandas.GeoDataFrame(geometry=cells, crs=crs)

    assert_every_cell_is_digested(make_frame, Point(0, 0), Point(0, 1e-12), seed, null=None)
    assert_distinct_keys(
        lambda: make_frame([Point(0, 0)]), lambda: make_frame([Point(0, 0)], "EPSG:3857")
    )


def test_reading_in_memory_stream_is_not_mutation():
    read = olecar_memoize(lambda upload: upload.read())
    assert [read(io.BytesIO(data)) for data in (b"a", b"b", b"a")] == [b"a", b"b", b"a"]
    assert read.cache_info().hits == 1


def test_digest_as_applies_to_subclasses_at_any_depth():
    class Table:
        def __init__(self, name):
            self.name, self.connection = name, object()

    class View(Table):
        pass

    keys.digest_as(Table, lambda table: table.name)
    assert_distinct_keys(
        lambda: {"source": [Table("a")]},
        lambda: {"source": [Table("b")]},
        lambda: {"source": [View("a")]},
    )


def test_check_changes_false_allows_mutated_argument():
    @olecar_memoize(check_changes=False)
    def find_nearest(model):
        model["index"] = sorted(model["points"])
        return model["index"][0]

    model = {"points": [3, 1]}
    assert find_nearest(copy.deepcopy(model)) == 1
    assert find_nearest.cache_contains(model)


def test_pyarrow_nested_view_types_with_nulls():
    pa = pytest.importorskip("pyarrow")
    view = pa.string_view()
    for data_type, one, other in [
        (pa.large_list(view), ["a"], ["b"]),
        (pa.list_(pa.binary_view(), 1), [b"a"], [None]),
        (pa.struct([("tag", view)]), {"tag": "a"}, {"tag": None}),
        (pa.map_(pa.string(), view), [("k", "a")], [("k", "b")]),
        (pa.list_(pa.struct([("tag", view)])), [{"tag": "a"}, None], [{"tag": "b"}, None]),
    ]:
        build = functools.partial(pa.array, type=data_type)
        assert_every_cell_is_digested(build, one, other, 0, null=None)


def test_polars_nanoseconds_inside_map_and_extension():
    pl = pytest.importorskip("polars", "2")
    timestamp = pl.Datetime("ns")

    def build_map(cells):
        series = pl.Series([{"start": cell} for cell in cells], dtype=pl.Map(pl.String, pl.Int64))
        return series.cast(pl.Map(pl.String, timestamp))

    def build_extension(cells):
        return pl.Series(cells).cast(timestamp).ext.to(pl.Extension("test.tick", timestamp))

    for build in build_map, build_extension:
        assert_every_cell_is_digested(build, 1, 2, 0)


def test_pickled_frame_and_memory_map_keep_key(tmp_path):
    np, pd = pytest.importorskip("numpy"), pytest.importorskip("pandas")
    function, frame = olecar_memoize(lambda value: None), pd.DataFrame({"a": [1.0], "b": ["x"]})
    for value in frame, frame["a"]:
        function(value)
        assert function.cache_contains(pickle.loads(pickle.dumps(value)))
    function(np.ones(3))
    np.save(tmp_path / "array.npy", np.ones(3))
    assert function.cache_contains(np.load(tmp_path / "array.npy", mmap_mode="r"))


def test_variable_whose_reducer_raises_is_never_hit(load_module):
    job = load_module("class Table: ...\ntable = Table()\nf = memoize(lambda: table.get_size())")
    keys.digest_as(job.Table, lambda table: table.missing)
    job.Table.get_size = lambda table: table.size
    for job.table.size in 1, 2:
        assert job.f() == job.table.size
