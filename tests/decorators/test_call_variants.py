"""Cache methods affect every variant of a call: positional, keyword and default arguments."""

import dataclasses
import functools
import threading

import attrs
import pydantic
import pytest

from olecache import keys, olecar_cache, olecar_method
from olecache.shared import Tier
from tests.helpers import TEST_TIMEOUT, start_thread

CALL_VARIANTS = [
    ((1,), {}),
    ((1, False), {}),
    ((1,), {"full": False}),
    ((), {"user_id": 1}),
    ((), {"user_id": 1, "full": False}),
    ((), {"full": False, "user_id": 1}),
]


@pytest.fixture(params=["function", "method", "shared"])
def profile(request, tmp_path):
    def load_user(user_id, full=False):
        return "loaded"

    class Users:
        @olecar_method
        def get_profile(self, user_id, full=False):
            return "loaded"

    with Tier(tmp_path / "cache.db", timeout=20) as tier:
        shared = tier if request.param == "shared" else None
        cached = olecar_cache(shared=shared, name="profile")(load_user)
        yield Users().get_profile if request.param == "method" else cached
    tier._has_caches = False


def call_all_variants(profile):
    return [profile(*args, **kwargs) for args, kwargs in CALL_VARIANTS]


@pytest.mark.parametrize(("args", "kwargs"), CALL_VARIANTS)
def test_cache_methods_affect_all_variants_of_one_call(profile, args, kwargs):
    call_all_variants(profile), profile(1, True), profile(user_id=2)
    profile.cache_set("set", *args, **kwargs)
    assert call_all_variants(profile) == ["set"] * len(CALL_VARIANTS)
    profile.cache_refresh(*args, **kwargs)
    assert (call_all_variants(profile), profile.cache_info().misses) == (
        ["loaded"] * len(CALL_VARIANTS),
        8,
    )
    assert profile.cache_invalidate(*args, **kwargs)
    assert not any(profile.cache_contains(*args, **kwargs) for args, kwargs in CALL_VARIANTS)
    assert profile.cache_contains(1, True) and profile.cache_contains(user_id=2)


def test_cache_set_discards_load_of_other_variant():
    entered, release = threading.Event(), threading.Event()

    @olecar_cache
    def get_profile(user_id):
        entered.set()
        return release.wait(TEST_TIMEOUT)

    future = start_thread(functools.partial(get_profile, user_id=1))
    assert entered.wait(TEST_TIMEOUT)
    get_profile.cache_set("set", 1)
    release.set()
    assert future.result(TEST_TIMEOUT) and not get_profile.cache_contains(user_id=1)


def test_cache_invalidate_finds_variant_among_many_keyword_sets():
    cached = olecar_cache(None)(lambda a=0, b=0, **others: None)
    for number in range(3000):
        cached(**{f"other{number}": 0})
    cached(b=2, a=1)
    assert cached.cache_invalidate(1, 2) and not cached.cache_contains(b=2, a=1)


def test_cache_invalidate_skips_unhashable_default_and_respects_typed():
    cached = olecar_cache(typed=True)(lambda a, b=1, c=[]: None)
    cached(a=1), cached(1, 1.0)
    assert cached.cache_invalidate(1) and cached.cache_contains(1, 1.0)


def test_cache_invalidate_warns_on_signature_mismatch_unless_wrapped():
    with pytest.warns(RuntimeWarning, match="could never be called"):
        olecar_cache(lambda user_id: None).cache_invalidate(userid=1)
    assert not olecar_cache(functools.wraps(abs)(lambda user_id: None)).cache_invalidate(userid=1)


@dataclasses.dataclass
class DataclassSearch:
    words: list


@attrs.define
class AttrsSearch:
    words: list


class ModelSearch(pydantic.BaseModel):
    words: list


def test_frozen_accepts_records_with_ignored_argument():
    search = olecar_cache(key=keys.frozen, ignore=["session"])(lambda query, session: session)
    for cls in DataclassSearch, AttrsSearch, ModelSearch:
        first = search(cls(words=["tea"]), session=[])
        assert search(session={}, query=cls(words=["tea"])) is first
        assert search(cls(words=["milk"]), "other") == "other"
        assert search.cache_invalidate(cls(words=["tea"]))


def test_cache_set_requires_ignored_argument_only_for_tags():
    def make_cached(tags):
        return olecar_cache(ignore=["session"], tags=tags)(lambda user, session: None)

    (by_user := make_cached(lambda user, session: [f"user:{user}"])).cache_set("set", 1)
    assert by_user(1, None) == "set"
    with pytest.raises(TypeError, match="pass that to cache_set"):
        make_cached(lambda user, session: [session.name]).cache_set("set", 1)
