"""The decorators preserve signatures for type checkers.

Each `type: ignore` marks a line that must fail: `--strict` reports one that is not needed.
"""

import json
import subprocess
import sys

import pytest

from tests.helpers import ROOT, run_python, skip_on_wine

PROGRAM = """
from typing_extensions import assert_type

from olecache import AsyncOLeCaRCache, OLeCaRCache, olecar_cache, olecar_method

@olecar_cache
def bare(x: int, *, unit: str = "") -> str:
    return unit

@olecar_cache(256, ttl=3, cost="time")
async def fetch(url: str) -> bytes:
    return b""

@olecar_cache
def anything(*args: int, **kwargs: str) -> int:
    return 1

class Shop:
    @olecar_method(maxsize=8)
    def price(self, item: str) -> float:
        return 1.0

    @olecar_cache
    async def stock(self, item: str) -> int:
        return 1

    @classmethod
    @olecar_cache
    def named(cls, name: str) -> "Shop":
        return cls()

    @staticmethod
    @olecar_cache
    def tax(amount: float) -> float:
        return amount

async def use(shop: Shop) -> None:
    assert_type(bare(1, unit="m"), str)
    assert_type(bare.cache_info().hits, int)
    assert_type(bare.cache_invalidate(1), bool)
    assert_type(await fetch("a"), bytes)
    assert_type(anything(), int)
    await fetch.cache_close(wait=True)
    assert_type(shop.price("a"), float)
    assert_type(Shop.price(shop, item="a"), float)
    assert_type(shop.price.cache_contains("a"), bool)
    assert_type(await shop.stock("a"), int)
    assert_type(Shop.named("a"), Shop)
    assert_type(shop.named("a"), Shop)
    assert_type(Shop.tax(1.0), float)
    assert_type(shop.tax(1.0), float)
    bare.cache_set("a", 1, unit="m")
    fetch.cache_set(b"", "a")
    shop.price.cache_set(1.0, "a")
    assert_type(bare.cache_refresh(1), str)
    assert_type(await fetch.cache_refresh("a"), bytes)
    olecar_cache(ttl=lambda value: None, idle=1, jitter=1, refresh=1, tags=lambda x: ["a"])
    bare.cache_set(1, 1)  # type: ignore[arg-type]
    fetch.cache_set("", "a")  # type: ignore[call-overload]
    bare("1")  # type: ignore[arg-type]
    bare(1, units="m")  # type: ignore[call-arg]
    shop.price(1)  # type: ignore[arg-type]
    olecar_cache(tll=3)  # type: ignore[call-overload]

    cache = OLeCaRCache[str, int](4)
    assert_type(cache["a"], int)
    assert_type(cache.get("a"), int | None)
    assert_type(cache.get_or_load("a", len), int)
    assert_type(cache.setdefault("a", 1), int)
    assert_type(await AsyncOLeCaRCache[str, bytes](4).get_or_load("a", fetch), bytes)
    assert_type(cache.get_or_load_many("a b".split(), lambda keys: {"a": 1}), dict[str, int])
    assert_type(cache.time_left("a"), float | None)
    assert_type(cache.copy() | {"a": 1}, OLeCaRCache[str, int])
    assert_type(list(reversed(cache)), list[str])
    cache.ttl = 3
    cache[1] = 1  # type: ignore[index]
"""


def test_mypy_sees_decorated_signatures(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)
    script = """
        import sys
        from mypy import api
        print(api.run(["--strict", "--follow-imports=silent", "--config-file=", sys.argv[1]])[0])
    """
    report = run_python(script, tmp_path / "program.py")
    assert report.startswith("Success"), report


@pytest.mark.slow
@skip_on_wine("what Node.js needs")
def test_pyright_sees_decorated_signatures(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)
    rules = {"reportUnnecessaryTypeIgnoreComment": True, "extraPaths": [str(ROOT)]}
    (tmp_path / "pyrightconfig.json").write_text(json.dumps(rules))
    command = [sys.executable, "-m", "pyright", "--pythonpath", sys.executable, "--outputjson"]
    process = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    report = json.loads(process.stdout)
    assert (report["generalDiagnostics"], report["summary"]["filesAnalyzed"]) == ([], 1)
