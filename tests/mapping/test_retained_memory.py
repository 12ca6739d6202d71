"""A byte budget counts the memory that a value keeps alive indirectly."""

import ctypes
import functools
import mmap
import sys

import pytest

from olecache import OLeCaRCache

np, pd, pl, pa = map(pytest.importorskip, ["numpy", "pandas", "polars", "pyarrow"])

SIZE = 800_000
ROW_COUNT = SIZE // 8
MODULE_DATA = bytes(SIZE)


def measure_size(value):
    cache = OLeCaRCache("100 MB")
    cache[0] = value
    return cache.currsize


def make_closure():
    data = bytes(SIZE)
    return lambda: data


def catch_error():
    try:
        raise ValueError
    except ValueError as error:
        return error


def catch_error_below_large_frame():
    _data = bytes(SIZE)
    return catch_error()


def make_series():
    return pl.int_range(ROW_COUNT, eager=True).alias("id")


FACTORIES = {
    "closure": make_closure,
    "renamed closure": lambda: functools.wraps(measure_size)(make_closure()),
    "default argument": lambda: lambda data=bytes(SIZE): data,
    "builtin method": lambda: bytes(SIZE).find,
    "traceback": catch_error_below_large_frame,
    "ctypes": lambda: ctypes.create_string_buffer(SIZE),
    "ctypes view": lambda: (ctypes.c_char * 8).from_buffer(bytearray(SIZE)),
    "numpy over ctypes": lambda: np.frombuffer(ctypes.create_string_buffer(SIZE)),
    "numpy over arrow": lambda: np.frombuffer(pa.allocate_buffer(SIZE)),
    "numpy over polars": lambda: make_series().to_numpy(),
    "arrow buffer slice": lambda: pa.allocate_buffer(SIZE).slice(0, 100).slice(0, 10),
    "lazy frame": lambda: make_series().to_frame().lazy().filter(pl.col("id") > 0),
    "short strings": lambda: pl.Series(["x"] * (SIZE // 16)),
    "object series": lambda: pl.Series([bytes(SIZE)], dtype=pl.Object),
    "image": lambda: pytest.importorskip("PIL.Image").new("RGB", (SIZE // 400, 100)),
}


@pytest.mark.parametrize("create_value", FACTORIES.values(), ids=FACTORIES)
def test_indirectly_held_memory_is_counted_once(create_value):
    assert 0.95 * SIZE < measure_size(create_value()) < 1.25 * SIZE


def test_only_anonymous_mappings_are_counted(tmp_path):
    (path := tmp_path / "data").write_bytes(MODULE_DATA)
    # There, a writable mapping of a file cannot be told from an anonymous one.
    is_ambiguous = sys.platform == "win32" or sys.version_info >= (3, 15)
    access = mmap.ACCESS_READ if is_ambiguous else mmap.ACCESS_WRITE
    with path.open("r+b") as file, mmap.mmap(file.fileno(), 0, access=access) as mapping:
        assert measure_size(mapping) < SIZE / 10 < SIZE < measure_size(mmap.mmap(-1, SIZE))


def test_globals_and_running_frames_are_not_counted():
    _data = bytes(SIZE)
    assert measure_size([lambda: MODULE_DATA, catch_error(), measure_size, len]) < SIZE / 10


def test_pandas_index_hash_table_is_counted():
    series = pd.Series(0.0, index=np.random.default_rng(0).permutation(ROW_COUNT))
    series.loc[1]
    assert measure_size(series) == pytest.approx(series.memory_usage(), rel=0.05)


def get_buffer_bytes(frame):
    return frame.to_arrow(compat_level=pl.CompatLevel.newest()).get_total_buffer_size()


@pytest.mark.parametrize("row_count", [0, 1, 10])
def test_polars_slice_releases_parent_buffers_and_keeps_contents(row_count):
    number, text = pl.col("id"), pl.col("id").cast(pl.String) + "x" * 20
    parent = make_series().sort().to_frame()
    parent = parent.with_columns(
        text=pl.when(number % 2 == 0).then(text),
        binary=text.cast(pl.Binary),
        items=pl.concat_list(number, number),
        record=pl.struct(number),
        category=(number % 3).cast(pl.String).cast(pl.Categorical),
        time=number.cast(pl.Datetime("ms", "UTC")),
    )
    frame, expected = (
        parent.slice(ROW_COUNT // 2, row_count),
        parent.slice(ROW_COUNT // 2, row_count),
    )
    assert measure_size(frame) < SIZE / 10
    assert get_buffer_bytes(frame) < SIZE / 10
    assert frame.equals(expected)
    assert frame.schema == expected.schema
    assert frame["id"].flags["SORTED_ASC"] or row_count < 2


def test_polars_series_is_compacted_only_if_it_is_stored():
    parent = make_series()
    small, large = parent.head(10), parent.head(ROW_COUNT // 2)
    cache = OLeCaRCache("100 kB")
    cache["small"] = small
    with pytest.warns(RuntimeWarning, match="not stored"):
        cache.get_or_load("large", lambda _: large)
    assert cache["small"] is small
    assert (small.name, small.to_list()) == ("id", list(range(10)))
    assert not np.shares_memory(small.to_numpy(), parent.to_numpy())
    assert np.shares_memory(large.to_numpy(), parent.to_numpy())


@pytest.mark.parametrize(
    "column",
    [
        pl.Series([None, None]),
        pl.Series([1.5, None], dtype=pl.Decimal(10, 2)),
        pl.Series(["a", "b"], dtype=pl.Enum(["b", "a"])),
        pl.Series([[1, 2], [3, 4]], dtype=pl.Array(pl.Int8, 2)),
        pl.Series([{"a": ["x"]}, None]),
        pl.Series([True, None]),
        pl.Series([b"", None]),
    ],
    ids=lambda column: str(column.dtype.base_type()),
)
def test_polars_compaction_keeps_dtype_and_empty_name(column):
    expected = pl.DataFrame({"": column})
    measure_size([frame := expected.clone(), series := expected.to_series().clone()])
    for actual in frame, pl.DataFrame({series.name: series}):
        assert (actual.schema, actual.rows()) == (expected.schema, expected.rows())
