"""What format 2 added to a tier is still readable. Never rewrite its fixtures.

`python -m tests.compatibility.test_tier_format_2` wrote them.
"""

import gzip
import importlib
import io
import sys
import tempfile
import zipfile
from pathlib import Path

import numpy
import pytest

from olecache import add_tags, olecar_cache
from olecache.shared import SharedCache, Tier
from tests.compatibility.snapshots import dump_redis, read_fixture, restore_redis
from tests.helpers import FIXTURES, IS_WINDOWS
from tests.shared.servers import Server

SQLITE_FIXTURE, REDIS_FIXTURE = "shared-format-2.sqlite.zip.gz", "shared-format-2.redis.json.gz"
SECRET = "a secret"
PLAIN_VALUES = {"attachments": ["é" * 2000, bytes(100)], "large bytes": bytes(300_000)}
ARRAY = numpy.zeros(100_000)
#: The return value of the functions below. It distinguishes a stored result from a new one.
origin = "computed"


def get_page(user, theme="light"):
    add_tags("collected")
    return origin


def get_price():
    return origin


def create_caches(location):
    signed, unsigned = Tier(location, secret=SECRET, timeout=20), Tier(location, timeout=20)
    page = olecar_cache(shared=signed, name="page", tags=lambda **_: ["declared"])(get_page)
    price = olecar_cache(shared=signed)(get_price)
    return page, price, SharedCache(signed, "signed"), SharedCache(unsigned, "unsigned")


def write_entries(location):
    add_tags()
    page, price, signed, unsigned = create_caches(location)
    for user in 1, 2:
        page(theme="dark", user=user)
    price()
    for cache in signed, unsigned:
        cache.set_many(PLAIN_VALUES)
    signed.set("array", ARRAY)
    signed.add("counter", 1)
    signed.incr("counter")
    signed.set("invalidated", 1, tags=["invalidated"])
    signed._region.tier.invalidate_tag("invalidated")
    for cache in signed, unsigned:
        cache._region.tier.close()


@pytest.fixture(params=["sqlite", "redis"])
def location(request, tmp_path):
    if request.param == "redis":
        restore_redis(REDIS_FIXTURE, url := request.getfixturevalue("start_server")().url)
        return url
    with zipfile.ZipFile(io.BytesIO(read_fixture(SQLITE_FIXTURE))) as archive:
        archive.extractall(tmp_path)
    for path in tmp_path.rglob("*"):
        path.chmod(0o700 if path.is_dir() else 0o600)
    return str(tmp_path / "cache.db")


def test_values_labels_and_groups_are_readable(location):
    page, price, signed, unsigned = create_caches(location)
    with signed._region.tier as tier, unsigned._region.tier:
        assert signed.get_many([*PLAIN_VALUES, "invalidated"]) == PLAIN_VALUES
        assert IS_WINDOWS or unsigned.get_many(PLAIN_VALUES) == PLAIN_VALUES
        assert numpy.array_equal(signed.get("array"), ARRAY)
        assert signed.incr("counter") == 3
        # The fingerprint depends on the bytecode, which was that of Python 3.11.
        assert sys.version_info[:2] != (3, 11) or price() == "stored"
        assert [page(theme="dark", user=user) for user in (1, 2)] == ["stored"] * 2
        assert page.cache_inspect(theme="dark", user=1).tags == {"declared", "collected"}
        assert page.cache_invalidate(1, "dark")
        assert [page(theme="dark", user=user) for user in (1, 2)] == ["computed", "stored"]
        tier.invalidate_tag("collected")
        assert page(theme="dark", user=2) == "computed"


def write_fixtures():
    with tempfile.TemporaryDirectory() as directory, tempfile.TemporaryDirectory() as data:
        write_entries(Path(directory, "cache.db"))
        with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
            for path in Path(directory).rglob("*"):
                archive.write(path, path.relative_to(directory))
        server = Server(data)
        try:
            write_entries(server.url)
            contents = {SQLITE_FIXTURE: buffer.getvalue(), REDIS_FIXTURE: dump_redis(server.url)}
        finally:
            server.kill()
    for name, content in contents.items():
        with open(FIXTURES / name, "xb") as file:
            file.write(gzip.compress(content, mtime=0))


if __name__ == "__main__":
    module = importlib.import_module(__spec__.name)  # A default name includes the module.
    module.origin = "stored"
    module.write_fixtures()
