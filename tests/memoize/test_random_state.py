"""A random generator's state is part of the key, and a hit restores the state after the call."""

import asyncio
import random

import pytest

GENERATORS = [
    ("random.Random(SEED)", "{}.random()"),
    ("numpy.random.default_rng(SEED)", "{}.random()"),
    ("numpy.random.default_rng(SEED)", "{}.spawn(1)[0].random()"),
    ("numpy.random.RandomState(SEED)", "{}.normal()"),
    ("numpy.random.PCG64(SEED)", "{}.random_raw()"),
]
PROGRAM = """
import numpy, random, types
rng = {constructor}
holders = [types.SimpleNamespace(rng=rng)] * 100

@memoize(**OPTIONS)
def draw_global(): return record_call() or {draw_global}

@memoize(**OPTIONS)
def draw_argument(generator): return record_call() or {draw_argument}

@memoize
def draw_nested(): return record_call() or {draw_nested}

def main():
    numbers = [draw_global(), draw_global(), {draw_global}]
    return [*numbers, draw_argument(rng), draw_nested(), {draw_global}]
"""


@pytest.mark.parametrize("options", [{}, {"version": 1}])
@pytest.mark.parametrize(("constructor", "draw"), GENERATORS)
def test_rerun_hits_and_draws_uncached_numbers(load_module, constructor, draw, options):
    source = PROGRAM.format(
        constructor=constructor,
        draw_global=draw.format("rng"),
        draw_argument=draw.format("generator"),
        draw_nested=draw.format("holders[0].rng"),
    )
    uncached_source = "memoize = lambda f=None, **_: f or (lambda g: g)" + source
    for seed, expected_call_count in (1, 4), (1, 0), (2, 4):
        expected = load_module(uncached_source, SEED=seed, OPTIONS={}).main()
        load_module.calls.clear()
        assert load_module(source, SEED=seed, OPTIONS=options).main() == expected
        assert len(load_module.calls) == expected_call_count


def test_coroutine_hit_restores_state(load_module):
    source = "import random\nrng = random.Random(1)\n@memoize\nasync def f(): return rng.random()"
    first, second = load_module(source), load_module(source)
    assert asyncio.run(first.f()) == asyncio.run(second.f())
    assert (second.f.cache_info().hits, second.rng.random()) == (1, first.rng.random())


def test_ignored_generator_is_neither_keyed_nor_restored(load_module):
    job = load_module(
        "import random\nrng = random.Random()\nf = memoize(ignore=['rng'])(lambda: rng.random())"
    )
    expected, state = job.f(), job.rng.getstate()
    assert (job.f(), job.rng.getstate()) == (expected, state)


def test_draws_do_not_create_versions(load_module):
    job = load_module("import random\nrng = random.Random(1)\nf = memoize(lambda: rng.random())")
    version = job.f.cache_explain().version
    assert job.f() != job.f()
    assert job.f.cache_explain().version == version


def test_lazily_created_generator_is_not_exempt(load_module):
    source = """
        import random
        _state = None

        @memoize
        def draw():
            global _state
            if _state is None:
                _state = {"rng": random.Random(1)}
            return _state["rng"].random()
    """
    job, rng = load_module(source), random.Random(1)
    with pytest.warns(RuntimeWarning, match="_state.* changed"):
        assert [job.draw(), job.draw()] == [rng.random(), rng.random()]


@pytest.mark.parametrize("maxsize", [None, 1])
def test_call_that_draws_from_cached_generator_is_not_stored(load_module, maxsize):
    job = load_module(f"""
        import random
        get_rng = functools.lru_cache({maxsize})(lambda: random.Random(1))
        draw = memoize(lambda: get_rng().random())
    """)
    with pytest.warns(RuntimeWarning, match="get_rng changed"):
        assert job.draw() != job.draw()
