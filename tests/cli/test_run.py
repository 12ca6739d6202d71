"""`olecache run`, compared with the same program under plain Python."""

import json
import os
import signal
import subprocess
import sys
import textwrap
import zipfile

import pytest

from tests.helpers import IS_WINDOWS, ROOT, TEST_TIMEOUT, needs_signals, slow_in_python

LOOP = """
    from functools import lru_cache

    @lru_cache(100)
    def square(x):
        return x * x

    for lap in range(30):
        total = sum(map(square, range(150)))
"""

PROGRAMS = {
    "environment": """
        import __main__, atexit, os, pickle, sys
        class Thing: ...
        print(sys.argv, sys.path[0], __name__, __file__, __spec__ and __spec__.name, __package__)
        print(vars(__main__) is globals(), type(__builtins__), __doc__)
        atexit.register(lambda: print(type(pickle.loads(pickle.dumps(Thing())))))
        os.chdir("/")
    """,
    "finding the caches": """
        import functools, gc, inspect
        setting = ["first"]
        read = functools.lru_cache(lambda: setting[0])
        read()
        setting[0] = "second"
        for candidate in gc.get_objects():
            if isinstance(candidate, functools._lru_cache_wrapper):
                candidate.cache_clear()
        print(read(), inspect.isfunction(read), isinstance(lambda: 0, type(read)))
    """,
    "the interface": """
        import asyncio, functools, inspect, pickle
        from functools import cache, lru_cache

        @lru_cache
        def show(x, y=0):
            "Its doc."
            return repr((x, y))

        class Shop:
            @classmethod
            @lru_cache(maxsize=2, typed=True)
            def kind(cls, x): return type(x)
            @property
            @cache
            def name(self): return "shop"

        @lru_cache(None)
        def iter_letters(text): yield from text
        @lru_cache(5)
        async def later(): return 1

        print([show(x) for x in (1, 1.0, True, (1,), "1")], show(1, 2), show(1.0, 2), show(x=1))
        print(show.cache_info(), show.cache_parameters(), show.__doc__, inspect.signature(show))
        print(Shop().kind(1), Shop.kind(1.0), Shop.kind.cache_info(), Shop().name)
        print(list(iter_letters("ab")), list(iter_letters("ab")), asyncio.run(later()))
        print(pickle.dumps(show), lru_cache(-1)(abs).cache_info(), lru_cache(2)(dict)())
        show.cache_clear()
        for bad in lambda: show([]), lambda: lru_cache("a"), lambda: lru_cache(2)(3):
            try:
                bad()
            except TypeError as error:
                print(error, show.cache_info())
    """,
    "an exit status": LOOP + "    raise SystemExit(7)",
    "an exit message": "import sys; sys.exit('no luck')",
    "an uncaught error": LOOP
    + "    def fail(): raise OSError('no luck') from KeyError()\n    fail()",
    "custom excepthook": "import sys; sys.excepthook = lambda *e: print(e[2].tb_lineno); 1 / 0",
    "a syntax error": "print(1 +)",
    "an interrupt": LOOP + "    raise KeyboardInterrupt",
    "closed streams": "import sys; print('out'); sys.stdout.close(); sys.stderr = None",
    "a child": """
        import functools, multiprocessing
        @functools.lru_cache(2)
        def double(x): return 2 * x
        if __name__ == "__main__":
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                print(pool.map(double, [1, 2]))
    """,
}


def restore_sigint():
    signal.signal(signal.SIGINT, signal.SIG_DFL)


@pytest.fixture
def start_python(tmp_path):
    def start_python(*arguments, source=None):
        if source is not None:
            (tmp_path / "program.py").write_text(textwrap.dedent(source))
        return subprocess.Popen(
            [sys.executable, *arguments],
            cwd=tmp_path,
            env={**os.environ, "PYTHONPATH": str(ROOT)},
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            preexec_fn=None if IS_WINDOWS else restore_sigint,  # noqa: PLW1509
        )

    return start_python


def wait_for_exit(process):
    output, errors = process.communicate(timeout=TEST_TIMEOUT)
    return process.returncode, output, errors


def assert_same_behaviour(start_python, *arguments):
    baseline, instrumented = (
        start_python(*arguments),
        start_python("-m", "olecache", "run", *arguments),
    )
    expected, (status, output, errors) = wait_for_exit(baseline), wait_for_exit(instrumented)
    errors, _, summary = errors.rpartition("olecache: ")
    assert (status, output, errors) == expected
    assert summary


@pytest.mark.parametrize("name", PROGRAMS)
@slow_in_python
def test_run_preserves_script_behaviour(start_python, tmp_path, name):
    (tmp_path / "program.py").write_text(textwrap.dedent(PROGRAMS[name]))
    assert_same_behaviour(start_python, "program.py", "--report", "x", "-m", "--", "-h")


@pytest.mark.parametrize(
    "arguments", [("-m", "app"), ("-mapp.__main__",), ("app",), ("app.zip",), ("-m", "absent")]
)
def test_run_accepts_module_directory_and_zip(start_python, tmp_path, arguments):
    source = textwrap.dedent(PROGRAMS["environment"])
    (tmp_path / "app").mkdir()
    (tmp_path / "app" / "__main__.py").write_text(source)
    with zipfile.ZipFile(tmp_path / "app.zip", "w") as archive:
        archive.writestr("__main__.py", source)
    assert_same_behaviour(start_python, *arguments, "--help")


@needs_signals
def test_run_prints_summary_after_sigint(start_python):
    # A signal that comes just before a sleep does not end it.
    source = LOOP + "    import time; print(flush=True); [time.sleep(0.01) for _ in range(9000)]"
    process = start_python("-m", "olecache", "run", "program.py", source=source)
    process.stdout.readline()
    process.send_signal(signal.SIGINT)
    status, _, errors = wait_for_exit(process)
    assert status == -signal.SIGINT
    assert "KeyboardInterrupt" in errors
    assert "Use olecache for __main__.square" in errors


def test_report_includes_cleared_and_collected_caches(start_python, tmp_path):
    source = (
        LOOP
        + """
    square.cache_clear()
    def work():
        local = lru_cache(2)(abs)
        return [local(x) for x in (1, 2, 1, 3)]
    work(), work()
    import os
    os.chdir("/")
    if os.fork():
        os.wait()
    """
    )
    _, _, errors = wait_for_exit(
        start_python("-m", "olecache", "run", "--report", "out.json", "program.py", source=source)
    )
    square, local = json.loads((tmp_path / "out.json").read_text())
    assert local == {"name": "builtins.abs", "maxsize": 2, "hits": 2, "misses": 6, "lru_hits": 2}
    assert (square["hits"] + square["misses"], square["lru_hits"]) == (4500, 0)
    assert square["hits"] > 2000
    assert errors.count("olecache: ") == 1
    assert errors.index("__main__.square") < errors.index("builtins.abs")
    assert "Raise the maxsize of __main__.square to 200" in errors.splitlines()[-1]


@pytest.mark.parametrize(
    ("source", "recommendation"),
    [
        ("print()", "used no lru_cache"),
        (LOOP.replace("150", "50"), "no cache ever filled"),
        (LOOP.replace("range(150)", "range(lap * 150, lap * 150 + 150)"), "LRU did as well"),
    ],
    ids=["none", "never full", "a tie"],
)
def test_summary_reports_no_gain(start_python, source, recommendation):
    errors = wait_for_exit(start_python("-m", "olecache", "run", "program.py", source=source))[2]
    assert recommendation in errors.splitlines()[-1]


def test_summary_row_count_is_limited(start_python):
    source = """
        import functools
        for size in range(1, 40):
            list(map(functools.lru_cache(size)(abs), range(100)))
    """
    errors = wait_for_exit(start_python("-m", "olecache", "run", "program.py", source=source))[2]
    assert len(errors.splitlines()) < 16
    assert "and 29 more" in errors


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((), "required"),
        (("absent.py",), "absent.py"),
        (("--report", "absent/out.json", "program.py"), "out.json"),
        (("--report", "program.py", "program.py"), "overwrite"),
    ],
)
def test_invalid_arguments_are_rejected_before_running(start_python, arguments, cause):
    status, output, errors = wait_for_exit(
        start_python("-m", "olecache", "run", *arguments, source="print('ran')")
    )
    assert (status, output, errors.count("\n")) == (2, "", 1)
    assert cause in errors
