"""`ignore=` above another decorator drops an argument only if it certainly is the ignored one."""

import functools
import itertools
import pickle

import pytest

from olecache import keys, olecar_cache, olecar_memoize, olecar_method
from olecache._keys.wrappers import is_forwarding


def inject_argument(value, index=0):
    def decorator(function):
        @functools.wraps(function)
        def wrapper(*args, **kwargs):
            return function(*args[:index], value, *args[index:], **kwargs)

        return wrapper

    return decorator


def forward_arguments(function):
    @functools.wraps(function)
    def wrapper(*args, **kwargs):
        name = function.__name__
        return function(*args, **kwargs) if name else None

    return wrapper


def forward_method(function):
    @functools.wraps(function)
    async def wrapper(self, *args, **kwargs):
        return await function(self, *args, **kwargs)

    return wrapper


def inject_first(function):
    @functools.wraps(function)
    def wrapper(*args, **kwargs):
        return function("session", *args, **kwargs)

    return wrapper


def inject_by_rebinding(function):
    @functools.wraps(function)
    def wrapper(*args, **kwargs):
        args = ("session", *args)
        return function(*args, **kwargs)

    return wrapper


def inject_by_concatenation(function):
    @functools.wraps(function)
    def wrapper(*args, **kwargs):
        return function(*args[:0] + ("session",) + args, **kwargs)  # noqa: RUF005

    return wrapper


def inject_through_helper(function):
    def run_in_session(target, *args, **kwargs):
        return target("session", *args, **kwargs)

    @functools.wraps(function)
    def wrapper(*args, **kwargs):
        return run_in_session(function, *args, **kwargs)

    return wrapper


def inject_if_missing(function):
    @functools.wraps(function)
    def wrapper(*args, **kwargs):
        if "session" in kwargs:
            return function(*args, **kwargs)
        return function("session", *args, **kwargs)

    return wrapper


def get_orders(session, user="anonymous", limit=10):
    return user, limit


INJECTORS = [
    inject_argument("session"),
    inject_first,
    inject_by_rebinding,
    inject_by_concatenation,
    inject_through_helper,
    inject_if_missing,
    lambda function: forward_arguments(inject_first(function)),
    lambda function: functools.partial(inject_first(function)),
]


@pytest.mark.parametrize("injector", INJECTORS)
@pytest.mark.parametrize("options", [{}, {"typed": True}, {"key": keys.frozen}])
def test_injected_argument_keeps_callers_apart(injector, options):
    function = injector(get_orders)
    cached = olecar_cache(ignore="session", **options)(function)
    calls = [("alice",), ("bob",), ("alice", 5), ("bob", 5), ()]
    assert [cached(*args) for args in calls * 2] == [function(*args) for args in calls * 2]
    assert cached.cache_info().hits == len(calls)
    assert cached.cache_contains("alice")
    assert cached.cache_invalidate("alice")
    assert not cached.cache_contains("alice")


def test_memoizer_keeps_callers_apart():
    cached = olecar_memoize(ignore="session")(inject_first(get_orders))
    assert [cached("alice"), cached("bob")] == [("alice", 10), ("bob", 10)]


def test_method_with_injected_argument():
    class Repository:
        @olecar_method(ignore="session")
        @inject_argument("session", index=1)
        def get_user(self, session, user="anonymous"):
            return user

    repository = Repository()
    assert [repository.get_user(user) for user in ("alice", "bob")] == ["alice", "bob"]


@pytest.mark.parametrize("ignore", ["a", "b", "ab", "ac", "bc", "bd"])
@pytest.mark.parametrize("index", range(3))
@pytest.mark.parametrize("has_varargs", [False, True])
def test_equal_keys_imply_equal_relevant_arguments(ignore, index, has_varargs):
    def select_arguments(arguments):
        return {
            name: value
            for name, value in arguments.items()
            if name not in {*ignore, "select_arguments"}
        }

    if has_varargs:
        function = inject_argument("x", index)(
            lambda a=0, b=0, c=0, d=0, *rest: select_arguments(locals())
        )
    else:
        function = inject_argument("x", index)(
            lambda a=0, b=0, c=0, d=0: select_arguments(locals())
        )
    cached = olecar_cache(None, ignore=list(ignore))(function)
    for count in range(index, 6 if has_varargs else 4):
        for args in itertools.product([1, 2], repeat=count):
            assert cached(*args) == function(*args)


@pytest.mark.parametrize("decorator", [forward_arguments, functools.lru_cache, olecar_cache])
def test_forwarding_decorator_still_ignores_positional_argument(decorator):
    cached = olecar_cache(ignore="session")(decorator(get_orders))
    assert cached("first", "alice") == cached("second", "alice") == ("alice", 10)
    assert cached.cache_info().hits == 1


def test_forwarding_method_wrapper_is_recognized():
    assert is_forwarding(forward_method(get_orders))


@pytest.mark.parametrize(
    ("args", "kwargs"), [(("alice", 5), {}), ((), {"user": "alice"}), (("alice",), {"limit": 5})]
)
def test_unambiguous_argument_is_ignored_under_unknown_decorator(args, kwargs):
    key = keys.by_signature(inject_if_missing(get_orders), "session")
    assert key("first", *args, **kwargs) == key("second", *args, **kwargs)


def test_pickled_key_function_uses_stored_names_and_keeps_its_keys():
    key = keys.by_signature(forward_arguments(get_orders), "session")
    data = pickle.dumps(key)
    assert b"olecache._keys" not in data
    assert pickle.loads(data)("first", "alice") == key("second", "alice")
