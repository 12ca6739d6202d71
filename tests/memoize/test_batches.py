"""`batch=` caches each item of a sequence under its own key."""

import asyncio
import dataclasses
import threading
from pathlib import Path

import pytest

from olecache import invalidate_tag, olecar_memoize
from tests.helpers import ROOT, TEST_TIMEOUT, run_python, start_thread

SOURCE = """
@memoize(batch="texts", **options)
def embed(texts, model="small"):
    record_call(list(texts))
    return [[len(text), model] for text in texts]

@memoize(batch="texts", **options)
async def embed_async(model, *, texts):
    record_call(list(texts))
    return [[len(text), model] for text in texts]

class Embedder:
    def __init__(self, model):
        self.model = model

    @memoize(batch="texts", **options)
    def embed(self, texts):
        record_call(list(texts))
        return [[len(text), self.model] for text in texts]
"""


@pytest.fixture(params=[{}, {"max_bytes": 0}, {"shared": None}], ids=["both", "tier", "memory"])
def job(request, load_module):
    return load_module(SOURCE, options=request.param)


@pytest.mark.parametrize("kind", ["function", "coroutine", "method"])
def test_function_gets_only_distinct_missing_items(kind, job, load_module):
    def embed_texts(texts, model="small"):
        if kind == "coroutine":
            return asyncio.run(job.embed_async(model, texts=texts))
        return job.embed(texts, model) if kind == "function" else job.Embedder(model).embed(texts)

    assert embed_texts([]) == []
    assert embed_texts(["bb", "a", "bb"]) == [[2, "small"], [1, "small"], [2, "small"]]
    results = embed_texts(("ccc", "a", "dddd", "a"))
    assert [length for length, _model in results] == [3, 1, 4, 1]
    assert results[1] is not results[3]
    assert embed_texts(["a", "ccc"]) == [[1, "small"], [3, "small"]]
    assert embed_texts(["a"], "large") == [[1, "large"]]
    assert load_module.calls == [["bb", "a"], ["ccc", "dddd"], ["a"]]


def test_cache_methods_apply_per_item(job, load_module):
    job.embed(["a", "b", "c"])
    assert job.embed.cache_contains(["c", "a"])
    assert job.embed.cache_explain(["c", "a"]).hit
    assert not job.embed.cache_contains(["a", "d"])
    assert job.embed.cache_invalidate(texts=["a", "b"])
    job.embed.cache_set(["assigned"], ["d"])
    assert job.embed(["a", "c", "d"]) == [[1, "small"], [1, "small"], "assigned"]
    assert job.embed.cache_refresh(["d", "d"]) == job.embed(["d", "d"]) == [[1, "small"]] * 2
    assert load_module.calls[1:] == [["a"], ["d"]]


@dataclasses.dataclass
class Row:
    number: object


def test_items_count_by_contents_and_type():
    describe = olecar_memoize(batch="rows")(lambda rows: list(map(repr, rows)))
    rows = [1, 1.0, True, "1", b"1", [1], {"a": 1}, Row(1), Row(1.0)]
    assert describe(rows) == describe(rows[::-1])[::-1] == list(map(repr, rows))
    assert describe.cache_info()[:2] == (9, 9)


def test_array_is_split_into_rows():
    numpy = pytest.importorskip("numpy")
    scale = olecar_memoize(batch="rows")(lambda rows: numpy.stack(rows) * 2)
    assert numpy.stack(scale(numpy.eye(2))).tolist() == [[2, 0], [0, 2]]
    assert scale.cache_contains([numpy.array([0.0, 1.0])])


@pytest.mark.parametrize("result", [[1], [1, 2, 3], None, "ab", {0: 1, 1: 2}])
def test_result_of_wrong_length_raises_and_stores_nothing(result):
    function = olecar_memoize(batch="items")(lambda items: result)
    with pytest.raises(ValueError, match="one result for each of the 2 items in 'items'"):
        function(["a", "b"])
    assert function.cache_info().currsize == 0


def test_invalid_batch_raises():
    with pytest.raises(ValueError, match=r"it is 'text' and the parameters are \(texts\)"):
        olecar_memoize(batch="text")(lambda texts: texts)
    with pytest.raises(TypeError, match="texts must be a sequence, not str"):
        olecar_memoize(batch="texts")(lambda texts: texts)("abc")


def test_tags_are_computed_per_item():
    function = olecar_memoize(batch="names", tags=lambda names: names)(lambda names: names[:])
    function(["batch-a", "batch-b"])
    invalidate_tag("batch-a")
    assert [function.cache_contains([name]) for name in ("batch-a", "batch-b")] == [False, True]


def test_changed_file_recomputes_only_its_item(load_module, in_tmp_path):
    read = load_module("""
        from pathlib import Path
        @memoize(batch="names")
        def read(names):
            record_call(list(names))
            return [Path("prefix.txt").read_text() + Path(name).read_text() for name in names]
    """).read
    for name in "prefix", "a", "b":
        Path(f"{name}.txt").write_text(name[0])
    assert read(["a.txt", "b.txt"]) == ["pa", "pb"]
    Path("b.txt").write_text("B")
    assert read(["a.txt", "b.txt"]) == ["pa", "pB"]
    Path("prefix.txt").write_text("P")
    assert read(["a.txt", "b.txt"]) == ["Pa", "PB"]
    assert load_module.calls[1:] == [["b.txt"], ["a.txt", "b.txt"]]


@pytest.mark.parametrize("is_other_worker", [False, True])
def test_overlapping_batches_compute_every_item_once(is_other_worker, load_module):
    source = """
        @memoize(batch="items", ignore="barrier")
        def upper(items):
            record_call(list(items)), barrier.wait(), barrier.wait()
            return [item.upper() for item in items]
    """
    barrier = threading.Barrier(2, timeout=TEST_TIMEOUT)
    first = load_module(source, barrier=barrier).upper
    second = load_module(source, barrier=barrier).upper if is_other_worker else first
    first_call = start_thread(first, ["a", "b"])
    while not barrier.n_waiting:
        assert not first_call.done()
    assert second(["b", "c"]) == ["B", "C"]
    assert first_call.result(TEST_TIMEOUT) == ["A", "B"]
    assert load_module.calls == [["a", "b"], ["c"]]


async def test_overlapping_coroutines_compute_every_item_once(job, load_module):
    batches = [["a", "bb"], ["bb", "ccc"], ["ccc", "a"]]
    results = await asyncio.gather(*(job.embed_async("m", texts=texts) for texts in batches))
    assert results == [[[len(text), "m"] for text in texts] for texts in batches]
    assert sorted(text for call in load_module.calls for text in call) == ["a", "bb", "ccc"]


def test_processes_compute_every_item_once(tmp_path):
    source = """
import olecache, sys, time
@olecache.olecar_memoize(shared=sys.argv[1], batch="numbers", name="square")
def square(numbers):
    print(*numbers), time.sleep(0.05)
    return [number**2 for number in numbers]
numbers = range(int(sys.argv[2]), int(sys.argv[2]) + 20)
assert square(numbers) == [number**2 for number in numbers]
"""
    runs = [start_thread(run_python, source, str(tmp_path / "db"), str(n)) for n in (0, 10, 20)]
    computed = [int(number) for run in runs for number in run.result(TEST_TIMEOUT).split()]
    assert sorted(computed) == list(range(40))


def test_example_bills_only_new_texts(tmp_path):
    source = "import runpy, sys; runpy.run_path(sys.argv[1], run_name='__main__')"
    arguments = source, ROOT / "examples/batch_embeddings.py", tmp_path / "cache.db"
    assert run_python(*arguments).startswith("billed for 100 texts\nbilled for 1 texts\n101 vec")
    assert run_python(*arguments).startswith("101 vectors")
