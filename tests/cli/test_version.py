from importlib.metadata import version

import pytest

import olecache


@pytest.mark.both_engines
def test_version_option_names_release_and_engine(command):
    expected = f"olecache {version('olecache')} ({olecache.ENGINE} engine)\n"
    assert command("--version") == (0, expected, "")
