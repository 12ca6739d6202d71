import pytest

from tests.memoize.modules import load_module  # noqa: F401
from tests.shared.conftest import close_all_tiers, start_server  # noqa: F401


@pytest.fixture
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
