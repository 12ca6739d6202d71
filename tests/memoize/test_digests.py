import collections
import copy
import dataclasses
import datetime
import decimal
import os
import pickle
import threading
import tracemalloc
import weakref

import numpy as np
import pydantic
import pytest
from hypothesis import given
from hypothesis import strategies as st

from olecache import olecar_memoize
from olecache._memoize.digests import Digester, digest_builtin_arguments
from tests.helpers import run_python


def compute_digest(value):
    return Digester().compute_digest(value)


def assert_all_differ(values):
    assert len(set(map(compute_digest, values))) == len(values)


@dataclasses.dataclass
class Box:
    contents: object


class Answer(pydantic.BaseModel):
    title: str
    tags: set[str] = set()


SCALARS = st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text("ab")
VALUES = st.recursive(
    SCALARS | st.binary(max_size=2),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.tuples(inner, inner)
        | st.dictionaries(SCALARS, inner, max_size=3)
        | st.frozensets(st.text("ab"), max_size=3).map(sorted).map(Box)
        | st.sets(st.integers(0, 7), max_size=3)
        | inner.map(Box)
    ),
    max_leaves=6,
)


@given(st.lists(VALUES, min_size=2, max_size=8))
def test_digests_are_equal_exactly_for_equal_values(values):
    """For these values, `repr` shows every observable difference."""
    pairs = {(repr(value), compute_digest(value)) for value in values}
    assert len(pairs) == len(dict(pairs)) == len({item for _repr, item in pairs})
    for value in values:
        assert (
            compute_digest(value)
            == compute_digest(copy.deepcopy(value))
            == compute_digest(pickle.loads(pickle.dumps(value)))
        )


def test_distinguishable_values_have_distinct_digests():
    def make_adder(n):
        return lambda x: x + n

    assert_all_differ(
        [
            *(
                1,
                1.0,
                True,
                0.0,
                -0.0,
                "1",
                b"1",
                bytearray(b"1"),
                decimal.Decimal("1"),
                np.int64(1),
            ),
            *({"a": 1, "b": 2}, {"b": 2, "a": 1}, collections.OrderedDict(a=1, b=2), [1], (1,)),
            *({1}, frozenset({1}), set, [set], id, [id], ..., os, pickle, Box, Box(1), Box(True)),
            *(
                make_adder(1),
                make_adder(2),
                lambda x: x,
                lambda x: -x,
                lambda x=1: x,
                np.sin,
                np.cos,
            ),
            *(
                datetime.datetime(2026, 1, 1),
                datetime.datetime(2026, 1, 1, fold=1),
                Answer(title="a"),
            ),
        ]
    )


def test_digest_ignores_identity_and_ends_cycles():
    text, box = "a" * 50, Box([1])
    assert compute_digest([text, text, box, box]) == compute_digest(
        [text, "".join(text), box, Box([1])]
    )
    assert compute_digest([float("nan")]) == compute_digest([np.nan])
    rings = []
    for size in 1, 2, 3:
        rings.append(ring := [Box(None) for _ in range(size)])
        for item in ring:
            item.contents = [ring, *ring]
        ring.append(ring)
        assert compute_digest(ring) == compute_digest(copy.deepcopy(ring))
    assert_all_differ(rings)


def test_array_digest_depends_on_values_not_layout():
    array = np.arange(600_000.0).reshape(1000, 600)
    changed = array.copy()
    changed[500, 300] += 1
    assert (
        compute_digest(array)
        == compute_digest(np.asfortranarray(array))
        == compute_digest(array.repeat(2, 0)[::2])
    )
    record = np.zeros(2, np.dtype([("a", "u1"), ("b", "f8")], align=True))
    assert compute_digest(record) == compute_digest(record.copy())
    masked = [np.ma.array([1, 2], mask=[0, item]) for item in (0, 1)]
    others = [np.array([1, 2], dtype) for dtype in ("i8", "u8", "O", "M8[s]", "M8[ms]", "g", ">i8")]
    assert_all_differ(
        [array, changed, array.T, array.ravel(), record, np.array(1), *masked, *others]
    )


@pytest.mark.memory
@pytest.mark.parametrize("order", "CF")
def test_array_is_not_copied(order):
    array = np.ones((2000, 1000), order=order)
    tracemalloc.start()
    try:
        compute_digest(array)
        assert tracemalloc.get_traced_memory()[1] < array.nbytes / 4
    finally:
        tracemalloc.stop()


def test_pandas_digest_depends_on_values_not_layout():
    pd = pytest.importorskip("pandas")
    frame = pd.DataFrame({"n": [1, 2], "x": [0.5, np.nan], "s": ["a", None]})
    frame["t"] = pd.date_range("2026", periods=2, tz="UTC")
    frame["c"], frame["i"] = pd.Categorical(["u", "v"]), pd.array([1, None])
    before = compute_digest(frame)
    frame.describe()
    chunked = pd.concat([frame[:1], frame[1:]], ignore_index=True)
    assert (
        before == compute_digest(frame) == compute_digest(frame.copy()) == compute_digest(chunked)
    )
    annotated = frame.copy()
    annotated.attrs["unit"] = "kg"
    assert_all_differ(
        [
            *(frame, annotated, frame.rename(columns={"n": "m"}), frame.astype({"n": "i4"})),
            *(frame.set_axis([1, 2]), frame.rename_axis("row"), frame.set_index(["n", "c"])),
            *(frame.assign(i=pd.array([1, 0])), frame.assign(s=["a", "None"]), frame["n"]),
            *(
                frame.assign(c=frame.c.cat.as_ordered()),
                frame.assign(t=frame.t.dt.tz_convert("CET")),
            ),
        ]
    )


def test_polars_digest_depends_on_values_not_layout():
    pl = pytest.importorskip("polars")
    columns = {"n": [1, None], "s": ["a", "b"], "l": [[1], []], "r": [{"a": 1}, None]}
    frame = pl.DataFrame(columns).with_columns(t=pl.Series([1, 2]).cast(pl.Datetime("ns")))
    assert compute_digest(frame) == compute_digest(pl.concat([frame[:1], frame[1:]], rechunk=False))
    changes = {"n": [1, 0], "s": ["a", "c"], "l": [[], [1]], "r": [{"a": 1}, {"a": None}]}
    later = frame.with_columns(t=pl.Series([1, 3]).cast(pl.Datetime("ns")))
    changed = [frame.with_columns(pl.Series(name, item)) for name, item in changes.items()]
    assert_all_differ(
        [frame, later, frame.rename({"n": "m"}), frame.cast({"n": pl.Int8}), *changed]
    )


def test_path_digest_depends_on_name_only(tmp_path):
    path = tmp_path / "data"
    path.write_text("a")
    before = list(map(compute_digest, [path, tmp_path, str(path)]))
    path.write_text("ab")
    assert [compute_digest(item) in before for item in (path, tmp_path, str(path))] == [
        True,
        True,
        True,
    ]


def test_digest_does_not_depend_on_hash_seed():
    script = """
        import dataclasses, sys
        from olecache._memoize.digests import Digester

        @dataclasses.dataclass
        class Box:
            contents: set[str]

        value = [Box(set("abcdef")), lambda x: x in {"a", "b", "c", "d"}]
        print(Digester().compute_digest(value).hex())
        assert not {"numpy", "pandas", "polars"} & set(sys.modules)
    """
    assert run_python(script, PYTHONHASHSEED="1") == run_python(script, PYTHONHASHSEED="2")


def test_undigestible_argument_is_named_and_arguments_are_released():
    function = olecar_memoize(lambda x, db=threading.Lock(): None)  # noqa: B008
    with pytest.raises(TypeError, match=r"argument 'db'.*lock.*ignore=\['db'\].*key="):
        function(1, Box(threading.Lock()))
    arguments = [Box(1), lambda box=Box(2): box]  # noqa: B008
    references = list(map(weakref.ref, arguments))
    function(arguments)
    del arguments
    assert [item() for item in references] == [None, None]


def test_function_settings_and_ufunc_bodies_are_digested():
    def make_weighted(weight):
        function = lambda: None  # noqa: E731
        function.weight = weight
        return function

    assert_all_differ([make_weighted(1), make_weighted(2)])
    assert_all_differ([np.frompyfunc(item, 1, 1) for item in (lambda x: x + 1, lambda x: x + 2)])
    assert compute_digest(make_weighted(1)) == compute_digest(make_weighted(1))


@given(st.lists(VALUES | st.binary() | st.text(), max_size=3).map(tuple), st.booleans())
def test_fast_path_gives_same_digest_or_none(arguments, is_budgeted):
    digest = digest_builtin_arguments(arguments, is_budgeted=is_budgeted)
    assert digest in (None, compute_digest((arguments, [])))


def test_fast_path_takes_containers_but_not_sets_or_cycles():
    cycle = []
    cycle.append(cycle)
    values = [[{"role": "user"}], [{1}], cycle, Box(1)]
    digests = [digest_builtin_arguments((value,), is_budgeted=False) for value in values]
    assert digests == [compute_digest(((values[0],), [])), None, None, None]
