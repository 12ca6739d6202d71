"""Platform-dependent behaviour: open files, file locks, paths and console encodings."""

import dataclasses
import os
import subprocess
import sys
import textwrap

import pytest

from olecache._support.optional_dependencies import import_optional
from olecache.shared import SharedCache, Tier
from olecache.shared._sqlite import os_support
from tests.helpers import IS_WINDOWS, ROOT, TEST_TIMEOUT, run_python
from tests.shared.conftest import close_all_tiers  # noqa: F401
from tests.shared.servers import wait_until


@dataclasses.dataclass
class User:
    name: str


@pytest.fixture
def directory(tmp_path):
    (directory := tmp_path / "my données #1 100% 缓存").mkdir()
    return directory


def start_python(directory, *arguments, source=None, **environment):
    """Start Python in `directory`, with ASCII as the encoding of its standard streams."""
    if source is not None:
        (directory / "prög.py").write_text(textwrap.dedent(source), encoding="utf-8")
    return subprocess.Popen(
        [sys.executable, *arguments],
        cwd=directory,
        env={**os.environ, "PYTHONPATH": str(ROOT), "PYTHONIOENCODING": "ascii", **environment},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        encoding="ascii",
    )


def read_output(process):
    output, errors = process.communicate(timeout=4 * TEST_TIMEOUT)
    assert process.returncode == 0, errors
    return output.strip()


COLD_START = """
    import multiprocessing, olecache
    from olecache.shared import Tier

    def run_worker(barrier, counts):
        for number in range(15):
            with Tier(f"{number}.db", timeout=20) as tier:
                function = olecache.olecar_cache(shared=tier, name="f")(abs)
                barrier.wait()
                function(1)
                stats = function.cache_stats()
                counts.put((stats.misses, stats.shared_errors))

    if __name__ == "__main__":
        context = multiprocessing.get_context("spawn")
        arguments = context.Barrier(4), (counts := context.Queue())
        for _ in range(4):
            context.Process(target=run_worker, args=arguments).start()
        print(*map(sum, zip(*[counts.get(timeout=200) for _ in range(60)])))
"""


@pytest.mark.slow
def test_tier_file_is_created_by_concurrent_workers(directory):
    assert read_output(start_python(directory, "prög.py", source=COLD_START)) == "15 0"


def test_corrupt_tier_file_is_recreated_while_open_elsewhere(directory):
    with Tier(directory / "cache.db", timeout=20) as tier:
        SharedCache(tier, "values", 0).get_or_load_many(range(300), dict.fromkeys)
    source = """
        import time
        from olecache.shared import SharedCache
        cache = SharedCache("cache.db", "others")
        print(cache.get("a"), flush=True)
        input()
        while cache.get("a") is None:
            time.sleep(0.01)
    """
    with start_python(directory, "prög.py", source=source) as other:
        try:
            other.stdout.readline()
            with open(directory / "cache.db", "r+b") as file:
                file.seek(100)
                file.write(b"x" * (os.path.getsize(file.name) - 100))
            cache = SharedCache(directory / "cache.db", "others", 0)
            wait_until(lambda: cache.get_or_load("a", str.upper) and cache.stats().shared_hits)
            print(file=other.stdin, flush=True)
            assert other.wait(TEST_TIMEOUT) == 0
        finally:
            other.kill()


def test_killed_worker_releases_file_locks(directory):
    source = """
        import os, sqlite3
        from olecache.shared import SharedCache
        from olecache.shared._sqlite import os_support
        SharedCache("cache.db", "values").set("a", 1)
        database = sqlite3.connect("cache.db")
        database.execute("BEGIN EXCLUSIVE")
        with os_support.lock_for_opening(os.path.abspath("cache.db")):
            print(flush=True)
            input()
    """
    path = str(directory / "cache.db")
    with start_python(directory, "prög.py", source=source) as worker:
        worker.stdout.readline()
        with pytest.raises(BlockingIOError), os_support.lock_for_opening(path):
            pass
        worker.kill()
    with Tier(path, timeout=20) as tier:
        assert SharedCache(tier, "values").incr("a") == 2
    assert sorted(os.listdir(directory)) == ["cache.db", "prög.py"]


def test_tier_file_stores_objects_without_secret(directory):
    for expected in None, User("ada"):
        with Tier(directory / "cache.db", timeout=20) as tier:
            cache = SharedCache(tier, "values")
            assert cache.get("user") == expected
            cache.set("user", User("ada"))


@pytest.mark.skipif(not IS_WINDOWS, reason="the signing key file exists only on Windows")
def test_windows_users_share_json_values_but_not_pickles(directory, monkeypatch):
    with Tier(directory / "cache.db", timeout=20) as tier:
        cache = SharedCache(tier, "values", 0)
        for user in "ada", "bob":
            monkeypatch.setenv("LOCALAPPDATA", str(directory / user))
            assert (cache.get("user"), cache.get("plain")) == (None, None if user == "ada" else [1])
            cache.set("user", User(user))
            cache.set("plain", [1])
        assert os.listdir(directory / "bob" / "olecache") == ["key"]
        monkeypatch.delenv("LOCALAPPDATA")
        with pytest.raises(ValueError, match="secret="):
            cache.set("user", User("nobody"))


@pytest.mark.skipif(not IS_WINDOWS, reason="the signing key file exists only on Windows")
def test_signing_key_is_not_created_in_working_directory(directory, monkeypatch):
    monkeypatch.chdir(directory)
    monkeypatch.setenv("LOCALAPPDATA", "relative")
    with (
        Tier(directory / "cache.db", timeout=20) as tier,
        pytest.raises(ValueError, match="secret="),
    ):
        SharedCache(tier, "values").set("user", User("ada"))
    assert "relative" not in os.listdir(directory)


def test_memoize_and_cli_with_non_ascii_paths(directory):
    source = """
        import dataclasses, olecache
        from olecache.shared import Tier

        @dataclasses.dataclass
        class Row:
            name: str

        @olecache.olecar_memoize(shared=Tier("résultats 缓存.db", timeout=20))
        def größe(names):
            print("computed")
            return Row(names[0])

        print(ascii(größe(["é"]).name))
    """
    runs = [read_output(start_python(directory, "prög.py", source=source)) for _ in range(2)]
    assert runs == ["computed\n'\\xe9'", "'\\xe9'"]

    def run_cli(*arguments, source=None):
        return read_output(start_python(directory, "-m", "olecache", *arguments, source=source))

    assert "gr\\xf6\\xdfe" in run_cli("store", "list", "résultats 缓存.db")
    (directory / "clés 缓存.txt").write_text("é\né\n缓\n", encoding="utf-8")
    assert "33.3" in run_cli("replay", "clés 缓存.txt", "--size", "2", "--policy", "lru")
    source = "import functools\nprint(functools.lru_cache(abs)(-1))"
    assert run_cli("run", "--report", "é 缓.json", "prög.py", source=source) == "1"
    assert "builtins.abs" in (directory / "é 缓.json").read_text(encoding="utf-8")


def test_django_backend_with_non_ascii_paths(directory):
    source = """
        import fractions, pathlib
        from django.conf import settings

        backend = "olecache.contrib.django.TierCache"
        location = pathlib.Path("données 缓存.db").resolve()
        default = {"BACKEND": backend, "LOCATION": location}
        settings.configure(SECRET_KEY="s", CACHES={"default": default})
        from django.core.cache import cache

        print(cache.get("clé"))
        cache.set("clé", fractions.Fraction(1, 3))
    """
    runs = [read_output(start_python(directory, "prög.py", source=source)) for _ in range(2)]
    assert runs == ["None", "1/3"]


SUBINTERPRETER_SCRIPT = """
import itertools, time, olecache
numbers = itertools.count()
rate = olecache.olecar_cache(5, refresh=0.01, shared={path!r}, name="rate")(lambda: next(numbers))
while rate() < 2:
    time.sleep(0.01)
assert rate.cache_stats().shared_errors == 0
"""


@pytest.mark.skipif(sys.version_info < (3, 14), reason="needs concurrent.interpreters")
def test_refresh_and_tier_work_in_subinterpreter(tmp_path):
    source = """
        import sys
        from concurrent import interpreters
        (interpreter := interpreters.create()).exec(sys.argv[1])
        interpreter.close()
        print("closed")
    """
    code = SUBINTERPRETER_SCRIPT.format(path=str(tmp_path / "cache.db"))
    assert run_python(source, code) == "closed"


def test_import_optional_reports_broken_dependency(tmp_path, monkeypatch):
    (tmp_path / "broken_extra.py").write_text("raise ImportError('built for another numpy')")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(ImportError, match=r"cannot be imported.*built for another numpy"):
        import_optional("broken_extra", "replay", "--plot")
    with pytest.raises(ImportError, match=r"olecache\[replay\]"):
        import_optional("absent_extra.figure", "replay", "--plot")
