"""Which shared functions and calls get each other's results."""

import enum
import functools
import importlib
import sys
import textwrap
import threading
from decimal import Decimal

import cloudpickle
import pytest

from olecache import olecar_cache
from olecache.shared._functions import _make_default_name, compute_fingerprint
from tests.helpers import TEST_TIMEOUT, run_python, start_thread
from tests.shared.servers import wait_until
from tests.shared.workers import record_lease_conflicts


def define_function(source, filename="main.py", **variables):
    namespace = {"__name__": "__main__", **variables}
    exec(compile(textwrap.dedent(source), filename, "exec"), namespace)
    return namespace["get_user"]


def define_service(tier, service, **options):
    function = define_function(f"def get_user(user_id): return {service!r}")
    return olecar_cache(0, shared=tier, **options)(function)


def test_default_name_rejects_results_of_other_code(create_tier):
    billing, support = (define_service(create_tier(), name) for name in ("billing", "support"))
    assert [billing(1), support(1), support(1), billing(1)] == [
        "billing",
        *["support"] * 2,
        "billing",
    ]
    assert support.cache_stats().shared_hits == 1
    assert support.cache_invalidate(1)
    assert (billing(1), billing.cache_stats().shared_hits) == ("billing", 0)


def test_explicit_name_disables_fingerprint_check(create_tier):
    name = str(_make_default_name(define_function("def get_user(): pass")))
    assert define_service(create_tier(), "old")(1) == "old"
    assert define_service(create_tier(), "new", name=name)(1) == "old"
    assert define_service(create_tier(), "old", name=name)(2) == "old"
    assert define_service(create_tier(), "new")(2) == "old"  # The entry has no fingerprint.


def test_waiter_rejects_result_of_other_code(create_tier):
    started, release = threading.Event(), threading.Event()
    source = "def get_user(user_id): started.set(); release.wait(); return 'billing'"
    billing = define_function(source, started=started, release=release)
    leader = start_thread(olecar_cache(shared=create_tier())(billing), 1)
    assert started.wait(TEST_TIMEOUT)
    conflict_times = record_lease_conflicts(tier := create_tier())
    waiter = start_thread(define_service(tier, "support"), 1)
    wait_until(lambda: conflict_times)
    release.set()
    assert (leader.result(TEST_TIMEOUT), waiter.result(TEST_TIMEOUT)) == ("billing", "support")


def test_cloudpickled_copy_checks_fingerprint(tmp_path):
    copy = cloudpickle.loads(cloudpickle.dumps(define_service(tmp_path / "db", "billing")))
    assert [define_service(tmp_path / "db", "support")(1), copy(1)] == ["support", "billing"]


BASE_SOURCE = """
def get_user(user_id, limit=10, *, fields=("a", "b")):
    class Row:
        size = 1
    if user_id in {"x", "y", "z"}:
        return sorted([n + 1 for n in range(limit)], reverse=True)
    return fields
"""


def test_fingerprint_ignores_comments_lines_paths_and_wrappers():
    function = define_function(BASE_SOURCE)
    moved = "\n\n" + BASE_SOURCE.replace(
        "    class", '    "A docstring."\n    # comment\n    class'
    )
    wrapper = functools.wraps(define_function(moved, "other/main.py"))(lambda: None)
    assert compute_fingerprint(wrapper) == compute_fingerprint(function)


def test_fingerprint_ignores_hash_seed():
    script = """
        from tests.shared.test_function_identity import *
        print(compute_fingerprint(define_function(BASE_SOURCE)).hex())
    """
    expected = compute_fingerprint(define_function(BASE_SOURCE)).hex()
    assert run_python(script, PYTHONHASHSEED="7") == expected


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("10", "20"), ('"b"', '"c"'), ("size = 1", "size = 1.0"), ('"z"', '"w"'), ("+", "-"),
        ("sorted", "max"), ("reverse", "key"), (" in {", " not in {"), ("return fields", "pass"),
    ],
)  # fmt: skip
def test_fingerprint_changes_with_code(old, new):
    functions = map(define_function, (BASE_SOURCE, BASE_SOURCE.replace(old, new)))
    assert len(set(map(compute_fingerprint, functions))) == 2


def test_different_functions_with_one_name_raise(tmp_path):
    decorator = olecar_cache(shared=tmp_path / "db", name="multiply")

    def make_multiplier(factor):
        return decorator(lambda number: number * factor)

    functions = [make_multiplier(2), make_multiplier(2)]
    for create in [
        lambda: make_multiplier(3),
        lambda: decorator(lambda number: number),
        lambda: decorator(functools.partial(pow, 2)),
    ]:
        with pytest.raises(ValueError, match=r"two different functions.*'multiply'"):
            create()
    assert [function(10) for function in functions] == [20, 20]
    with pytest.raises(TypeError, match="Each closure needs a name of its own"):
        olecar_cache(shared=tmp_path / "db")(lambda: tmp_path)


def test_two_lambdas_with_one_name_raise(tmp_path):
    decorator = olecar_cache(shared=tmp_path / "db", name="f")
    first = decorator(lambda: 1)
    with pytest.raises(ValueError, match="two different functions"):
        decorator(lambda: 2)
    assert first() == 1


def test_redefinition_and_reload_are_no_collision(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.delitem(sys.modules, "reloaded_shop", raising=False)
    module, functions = None, []
    for price in 1, 22:
        (tmp_path / "reloaded_shop.py").write_text(f"""
import functools, olecache
cache = functools.partial(olecache.olecar_cache, shared={str(tmp_path / "db")!r})
anonymous = cache(name="anonymous")(lambda: {price})
@cache()
def get_price(): return -1
previous = get_price
@cache()
def get_price(): return {price}
""")
        module = importlib.reload(module) if module else importlib.import_module("reloaded_shop")
        functions += module.anonymous, module.get_price
        assert module.get_price() == price
    del sys.modules["reloaded_shop"]


class Color(str, enum.Enum):
    RED = "red"


@pytest.mark.parametrize("maxsize", [0, 10])
@pytest.mark.parametrize(
    "calls",
    [
        [(1,), (1.0,), (True,), (Decimal(1),)],
        [(True,), (1,)],
        [("red",), (Color.RED,)],
        [(1, 2), (1.0, 2)],
    ],
)
def test_shared_has_same_keys_as_unshared(tmp_path, calls, maxsize):
    def describe(*args):
        return repr(args)

    shared = olecar_cache(maxsize, shared=tmp_path / "db", name="f")(describe)
    unshared = olecar_cache(describe)
    assert [shared(*args) for args in calls * 2] == [unshared(*args) for args in calls * 2]


@pytest.mark.parametrize("method_name", ["cache_invalidate", "cache_set", "cache_refresh"])
@pytest.mark.parametrize(("changed", "alias"), [(1, 1.0), (1.0, 1)])
def test_change_reaches_alias_key(create_tier, method_name, changed, alias):
    prices = ["old"]
    get_price = olecar_cache(0, shared=create_tier(), name="price")(lambda _: prices[-1])
    assert get_price(alias) == "old"
    prices.append("new")
    getattr(get_price, method_name)(*["new"] * (method_name == "cache_set"), changed)
    assert get_price(alias) == "new"
