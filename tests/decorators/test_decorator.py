import copy
import functools
import inspect
import pickle
import sys
import weakref
from fractions import Fraction
from unittest import mock

import pytest

import olecache
from olecache import olecar_cache
from tests.helpers import Colliding, make_skewed_keys, native_only, slow_in_python


@olecar_cache
def get_importable(x: int) -> int:
    """The docstring."""
    return x


def echo_arguments(*args, **kwargs):
    return args, kwargs


def test_wrapper_preserves_function_metadata():
    assert (get_importable.__name__, get_importable.__doc__) == ("get_importable", "The docstring.")
    assert inspect.signature(get_importable) == inspect.signature(get_importable.__wrapped__)
    assert get_importable.cache_parameters() == {"maxsize": 128, "typed": False}
    assert pickle.loads(pickle.dumps(get_importable)) is get_importable
    assert copy.copy(get_importable) is copy.deepcopy(get_importable) is get_importable
    assert weakref.ref(get_importable)() is get_importable
    assert not hasattr(get_importable, "cache_close")


@pytest.mark.parametrize("typed", [False, True])
@pytest.mark.parametrize("maxsize", [None, -1, 0, 1, 3, 100])
def test_cache_info_matches_lru_cache(maxsize, typed):
    cached, reference = (
        olecar_cache(maxsize, typed, policy="lru")(echo_arguments),
        functools.lru_cache(maxsize, typed)(echo_arguments),
    )
    calls = [
        ((), {}),
        ((1, 2), {}),
        ((1.0, 2), {}),
        (((1, 2),), {}),
        ((1,), {"a": 2}),
        ((1, "a", 2), {}),
        ((), {"a": 1, "b": 2}),
        ((), {"b": 2, "a": 1}),
        ((), {"a": 1.0, "b": 2}),
        (((),), {}),
        (tuple(range(30)), {"self": 1, "key": 2}),
    ]
    for index in make_skewed_keys(400, 40):
        args, kwargs = calls[index % len(calls)]
        assert cached(*args, **kwargs) == reference(*args, **kwargs)
    assert cached.cache_info() == reference.cache_info()
    assert cached.cache_info()._fields == reference.cache_info()._fields
    assert cached.cache_parameters() == reference.cache_parameters()
    cached.cache_clear()
    reference.cache_clear()
    assert cached.cache_info() == reference.cache_info()


@pytest.mark.parametrize(("typed", "entries"), [(False, 2), (True, 3)])
def test_equal_arguments_share_entry_like_lru_cache(typed, entries, policy):
    cached = olecar_cache(typed=typed, policy=policy)(echo_arguments)
    for argument in (1, 1.0, True):
        cached(argument)
    assert cached.cache_info().currsize == entries


def test_tuple_like_argument_differs_from_two_arguments():
    class Pair:
        def __hash__(self):
            return hash((1, 2))

        def __eq__(self, other):
            return True

    cached = olecar_cache(lambda *args: len(args))
    assert (cached(1, 2), cached(Pair())) == (2, 1)


@pytest.mark.parametrize(
    "text", ["0", "-1", "-1000", str(2**30 - 1), str(2**30), str(2**61), "9" * 30]
)
def test_equal_ints_and_strs_hit_at_any_width(text):
    class StrSubclass(str):
        pass

    cached = olecar_cache(echo_arguments)
    for _ in range(2):
        cached(int(text))
        for letter in "aé€😀":
            cached(text + letter)
            cached(StrSubclass(text + letter))
    cached(Fraction(text))
    assert cached.cache_info()[:2] == (9, 10)  # a str subclass and a Fraction are separate keys


def test_colliding_arguments_have_separate_entries():
    cached = olecar_cache(echo_arguments)
    for _ in range(2):
        for argument in (-1, -2, Colliding(1), Colliding(2)):
            assert cached(argument) == ((argument,), {})
            assert cached(0, argument) == ((0, argument), {})
    assert cached.cache_info()[:2] == (8, 8)


@pytest.mark.parametrize("result", [None, False, 0])
def test_falsy_result_is_cached(result):
    function = mock.Mock(return_value=result)
    cached = olecar_cache(4)(lambda: function())  # noqa: PLW0108
    assert cached() is cached() is result
    assert function.call_count == 1


@pytest.mark.parametrize("extra", [(), (1,)])
def test_argument_is_hashed_once_per_call(extra, policy):
    class Counted:
        hashes = 0

        def __hash__(self):
            Counted.hashes += 1
            return id(self)

    cached = olecar_cache(10, policy=policy)(echo_arguments)
    for calls, argument in enumerate([Counted() for _ in range(30)] * 2 + [Counted()] * 2, 1):
        cached(argument, *extra)
        assert Counted.hashes == calls


def test_exception_is_not_cached():
    function = mock.Mock(side_effect=[LookupError("first"), "second"])
    cached = olecar_cache(4)(lambda: function())  # noqa: PLW0108
    with pytest.raises(LookupError, match="first"):
        cached()
    assert cached() == "second"
    assert cached.cache_info() == (0, 2, 4, 1)


def test_unhashable_argument_error_names_parameter():
    @olecar_cache
    def compute_total(scale, items):
        return scale * sum(items)

    for call in (
        compute_total,
        compute_total.cache_contains,
        lambda scale, items: compute_total(scale, items=items),
    ):
        with pytest.raises(TypeError, match=r"^unhashable type: 'list'.*'items' of .*total"):
            call(2, [1])
    assert compute_total.cache_info() == (0, 0, 128, 0)
    assert olecar_cache(0)(sum)([1, 2]) == 3


@pytest.mark.parametrize(
    ("arguments", "error", "name"),
    [
        ({"maxsize": "8"}, TypeError, "maxsize"),
        ({"maxsize": 8.5}, TypeError, "maxsize"),
        ({"policy": "best"}, ValueError, "policy"),
        ({"key": 1}, TypeError, "key"),
        ({"cost": "money"}, ValueError, "cost"),
        ({"cost": 3}, TypeError, "cost"),
    ],
)
def test_invalid_option_error_names_option(arguments, error, name):
    with pytest.raises(error, match=name):
        olecar_cache(**arguments)


def test_unsupported_callables_are_rejected():
    def generate_sync():
        yield

    async def generate_async():
        yield

    for function in (generate_sync, generate_async):
        with pytest.raises(TypeError, match="generator can be read only once"):
            olecar_cache(function)
    with pytest.raises(TypeError, match="put @classmethod above"):
        olecar_cache(classmethod(echo_arguments))
    with pytest.raises(TypeError, match="must be callable"):
        olecar_cache(4)(None)


def test_cache_contains_and_cache_invalidate(policy):
    cached = olecar_cache(policy=policy)(echo_arguments)
    cached(1, self=2)
    assert cached.cache_contains(1, self=2) is True
    assert cached.cache_contains(1, 2) is False
    assert cached.cache_invalidate(1, self=2) is True
    assert cached.cache_invalidate(1, self=2) is False
    assert cached.cache_info() == (0, 1, 128, 0)


def test_reused_decorator_creates_separate_caches():
    decorator = olecar_cache(4)
    assert (decorator(abs)(-1), decorator(str)(-1)) == (1, "-1")


def test_stacked_decorators_have_separate_cache_info():
    inner = olecar_cache(4)(echo_arguments)
    outer = olecar_cache(2)(inner)
    outer(1)
    outer(1)
    assert (outer.cache_info(), inner.cache_info()) == ((1, 1, 2, 1), (0, 1, 4, 1))


def make_fibonacci(decorator):
    @decorator
    def compute_fibonacci(n):
        return n if n < 2 else compute_fibonacci(n - 1) + compute_fibonacci(n - 2)

    return compute_fibonacci


@slow_in_python
def test_memoized_fibonacci_stays_linear():
    expected = make_fibonacci(functools.lru_cache(3))
    expected(400)
    for maxsize in [*range(3, 40), *range(40, 420, 20)]:
        for seed in range(3):
            fibonacci = make_fibonacci(olecar_cache(maxsize, seed=seed))
            assert fibonacci(400) == expected(400)
            assert fibonacci.cache_info().misses <= 1.25 * expected.cache_info().misses


def measure_recursion_depth(decorator):
    max_depth = 0

    @decorator
    def call_recursively(depth):
        nonlocal max_depth
        max_depth = depth
        call_recursively(depth + 1)

    with pytest.raises(RecursionError):
        call_recursively(0)
    return max_depth


@native_only
def test_recursion_depth_matches_lru_cache():
    assert measure_recursion_depth(olecar_cache) >= measure_recursion_depth(functools.lru_cache)


def test_recursion_is_limited_to_two_frames_per_level():
    frames_left = sys.getrecursionlimit() - len(inspect.stack(0))
    frames_per_miss = 8 if olecache.ENGINE == "python" else 0
    # Before Python 3.12, the calls in C that led here count towards the limit too.
    calls_in_c = 20
    assert (
        measure_recursion_depth(olecar_cache) >= (frames_left - frames_per_miss - calls_in_c) // 2
    )
