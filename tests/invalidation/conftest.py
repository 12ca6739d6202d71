import pytest

from olecache import olecar_cache
from olecache.shared import Tier
from tests.invalidation.layers import SECRET, SHARED_APIS, UNSHARED_APIS, LayerFactory
from tests.shared.conftest import close_all_tiers, common_server  # noqa: F401

CONFIGURATIONS = [(api, None) for api in UNSHARED_APIS] + [
    (api, backend) for api in SHARED_APIS for backend in ("sqlite", "redis")
]


@pytest.fixture(autouse=True)
def enable_tag_collection():
    """The loads in flight at a process's first use of a tag are not stored."""
    olecar_cache(tags=lambda key: [key])(str)("first use")


@pytest.fixture
def get_location(request, tmp_path):
    def get(backend):
        if backend == "sqlite":
            return str(tmp_path / "cache.db")
        return request.getfixturevalue("common_server").url

    return get


@pytest.fixture
def open_tier(get_location, tmp_path):
    return lambda backend: Tier(
        get_location(backend), namespace=str(tmp_path), timeout=20, secret=SECRET
    )


@pytest.fixture(params=[False, True], ids=["sync", "async"])
def is_async(request):
    return request.param


@pytest.fixture(params=CONFIGURATIONS, ids=lambda pair: "-".join(filter(None, pair)))
def layers(request, is_async, open_tier):
    api, backend = request.param
    return LayerFactory(api, is_async, backend and open_tier(backend))
