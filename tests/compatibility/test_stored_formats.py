"""Data that 0.3.0 and later releases stored is readable. A failure means that a format changed.

`write_fixtures.py` wrote the fixtures with the real releases. Never rewrite them.
"""

import os
import sys

import pytest

from olecache.shared import SharedCache, Tier
from tests.compatibility import large_values
from tests.compatibility.runner import run_program
from tests.compatibility.snapshots import (
    read_fixture,
    restore_file,
    restore_redis,
)
from tests.helpers import skip_on_windows

SECRET = "a secret"
#: Python 3.14 changed how annotations are stored, and with that these two digests. The fixtures are
#: from 3.11, so on later versions only the test that runs the release itself covers them.
EXPECTED_MISSES = (
    {"variable: ForwardRef", "class of a worker"} if sys.version_info >= (3, 14) else set()
)

requires_python_3_11 = pytest.mark.skipif(
    sys.version_info[:2] != (3, 11), reason="the fixture depends on the bytecode of Python 3.11"
)


@pytest.fixture(params=["0.3.0", "0.4.0"])
def version(request):
    return request.param


@pytest.fixture(params=["sqlite", "redis"])
def restore_tier(request, version, tmp_path):
    """A function that restores a fixture on each backend, and returns the tier's location."""

    def restore(name):
        if request.param == "sqlite":
            return restore_file(f"{version}-{name}.sqlite.gz", tmp_path)
        url = request.getfixturevalue("start_server")().url
        restore_redis(f"{version}-{name}.redis.json.gz", url)
        return url

    return restore


@pytest.mark.both_engines
def test_tier_keys_values_counters_tags_and_ttls_are_readable(version, restore_tier):
    # Since 0.4.0, a function with a default name stores a fingerprint of its bytecode.
    has_other_bytecode = version != "0.3.0" and sys.version_info[:2] != (3, 11)
    expected_misses = ["call: default name"] if has_other_bytecode else []
    assert run_program("tier_entries", restore_tier("tier-entries"), "read") == expected_misses


@pytest.mark.parametrize("version", ["0.4.0"])
def test_manifests_blobs_inherited_tags_and_call_variants_are_readable(restore_tier):
    assert run_program("entry_dependencies", restore_tier("entry-dependencies"), "read") == []


@pytest.mark.slow
def test_dependency_checks_fail_on_empty_tier(tmp_path):
    assert len(run_program("entry_dependencies", tmp_path / "cache.db", "read")) > 10


@pytest.mark.slow
def test_tier_checks_fail_on_empty_tier(tmp_path):
    assert len(run_program("tier_entries", tmp_path / "cache.db", "read")) > 60


def test_django_and_flask_entries_are_readable(restore_tier):
    assert run_program("framework_entries", restore_tier("django-flask"), "read") == []


def test_django_and_flask_tags_counters_and_serialized_values_are_readable(restore_tier):
    assert run_program("framework_features", restore_tier("django-flask-features"), "read") == []


def test_large_value_is_readable_and_max_bytes_still_applies(version, tmp_path):
    path = restore_file(f"{version}-large-value.sqlite.gz", tmp_path)
    large_values.main(path, "read")
    with Tier(path, secret=SECRET, timeout=20) as tier:
        cache = SharedCache(tier, "large")
        tier.invalidate_tag("red")
        assert cache.get("value") is None
        for key in range(100):
            cache.set(key, os.urandom(large_values.MAX_BYTES // 50))
    assert path.stat().st_size <= large_values.MAX_BYTES


def test_signed_memoized_results_are_hits(restore_tier):
    location = restore_tier("memoized-signed")
    assert set(run_program("memoized_digests", location, "portable", SECRET)) <= EXPECTED_MISSES


@skip_on_windows("private files")
def test_unsigned_memoized_results_are_hits(version, tmp_path):
    path = restore_file(f"{version}-memoized.sqlite.gz", tmp_path)
    assert set(run_program("memoized_digests", path, "portable")) <= EXPECTED_MISSES


@requires_python_3_11
@skip_on_windows("the POSIX paths that are in the fixture's keys")
def test_memoized_results_keyed_by_bytecode_are_hits(version, tmp_path):
    path = restore_file(f"{version}-memoized-python3.11.sqlite.gz", tmp_path)
    assert run_program("memoized_digests", path, "bytecode", SECRET) == []


@pytest.mark.parametrize("case_group", ["portable", "bytecode", "libraries"])
def test_results_memoized_by_release_on_this_python_are_hits(case_group, release_0_3, tmp_path):
    arguments = "memoized_digests", tmp_path / "cache.db", case_group, SECRET
    assert len(run_program(*arguments, release=release_0_3)) > 15
    assert run_program(*arguments) == []


def test_memoized_fixture_contains_class_of_a_worker(version):
    assert b"class_at_home" in read_fixture(f"{version}-memoized.sqlite.gz")


@pytest.mark.both_engines
def test_pickled_objects_load(version, tmp_path):
    assert (
        run_program(
            "pickled_objects", restore_file(f"{version}-objects.pickle.gz", tmp_path), "read"
        )
        == []
    )


@requires_python_3_11
@pytest.mark.parametrize("engine", ["native", "python"])
@pytest.mark.both_engines
def test_cloudpickled_functions_run(version, engine, tmp_path):
    path = restore_file(f"{version}-functions-{engine}-python3.11.pickle.gz", tmp_path)
    assert b"_arrive" in path.read_bytes()
    assert b"_unpack" in path.read_bytes()
    assert run_program("pickled_functions", path, "read") == []


def test_functions_cloudpickled_by_release_on_this_python_run(release_0_3, tmp_path):
    run_program("pickled_functions", tmp_path / "functions.pickle", "write", release=release_0_3)
    assert run_program("pickled_functions", tmp_path / "functions.pickle", "read") == []
