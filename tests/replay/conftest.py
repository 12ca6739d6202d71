import pytest

from olecache.replay import read_trace


@pytest.fixture
def make_trace(tmp_path):
    def make_trace(content, name="trace", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_trace(path, **options)

    return make_trace


@pytest.fixture
def read(make_trace):
    return lambda *arguments, **options: list(make_trace(*arguments, **options))
