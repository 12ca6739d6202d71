"""Entries that 0.2.0 stored are still readable. It wrote the fixtures. Never rewrite them."""

import os
import shutil

import pytest

from tests.compatibility import memoized_results
from tests.compatibility.runner import run_program
from tests.helpers import FIXTURES, skip_on_windows


def copy_fixture(fixture, directory):
    path = shutil.copy(FIXTURES / fixture, directory / "cache.db")
    os.chmod(path, 0o600)
    return path


@pytest.mark.parametrize(
    ("fixture", "secret"),
    [
        pytest.param("memoized-format-1.sqlite", [], marks=skip_on_windows("private files")),
        ("memoized-format-1-signed.sqlite", ["a secret"]),
    ],
)
def test_memoized_results_in_fixture_are_hits(fixture, secret, tmp_path):
    assert (
        run_program("memoized_results", copy_fixture(fixture, tmp_path), "standard", *secret) == []
    )


def test_memoized_results_without_fixture_are_misses(tmp_path):
    computed = run_program("memoized_results", tmp_path / "cache.db", "standard")
    assert computed == list(memoized_results.make_standard_arguments())


def test_framework_entries_in_fixture_open(tmp_path):
    assert (
        run_program(
            "framework_entries", copy_fixture("back-ends-format-1.sqlite", tmp_path), "read"
        )
        == []
    )


def test_results_memoized_by_0_2_are_hits(backend_config, release_0_2):
    if backend_config.location.startswith("cluster:"):
        pytest.skip("the program takes a location, and a cluster needs a client")
    arguments = (
        "memoized_results",
        backend_config.location,
        "all",
        f"the secret of {backend_config.directory}",
    )
    assert len(run_program(*arguments, release=release_0_2)) > 80
    assert run_program(*arguments) == []


def test_framework_entries_written_by_0_2_open(backend_config, release_0_2):
    if backend_config.location.startswith("cluster:"):
        pytest.skip("a backend takes a location, and a cluster needs a client")
    run_program("framework_entries", backend_config.location, "write", release=release_0_2)
    assert run_program("framework_entries", backend_config.location, "read") == []
