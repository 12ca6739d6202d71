"""The variables that the code reads are part of the key, as they are at each call."""

import gc
import os
import sys
import threading
import time
import types
import warnings
import weakref
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from textwrap import dedent

import pytest

from olecache import olecar_memoize
from tests.helpers import TEST_TIMEOUT


def test_object_passed_to_call_is_digested_whole(load_module):
    job = load_module("""
        class Config:
            def set_rate(self, rate): self.rate = rate
        config = Config()
        f = memoize(lambda: dict(vars(config)))
    """)
    for rate in 1, 2, 3:
        job.config.set_rate(rate)
        assert job.f() == {"rate": rate}


def test_path_variable_tracks_input_but_not_output(load_module, tmp_path):
    job = load_module("""
        DATA, LOG = directory / "data", directory / "log"

        @memoize
        def f():
            LOG.write_text(str(record_call()) * len(DATA.name))
            return DATA.read_text()
    """)
    for text in "a", "bb":
        (tmp_path / "data").write_text(text)
        assert job.f() == job.f() == text
    assert len(load_module.calls) == 2


def test_moving_project_keeps_key(load_module, tmp_path):
    source = """
        import os, pathlib
        HERE, THERE = pathlib.Path(__file__).parent / "a", os.path.dirname(__file__)
        f = memoize(lambda: record_call() or len([HERE, THERE, __file__, __name__]))
    """
    for directory in "first", "second":
        load_module(f"__file__ = {str(tmp_path / directory / 'job.py')!r}\n" + dedent(source)).f()
    assert len(load_module.calls) == 1


@pytest.mark.parametrize(
    ("name", "expression"),
    [
        ("OLE_MODEL", "setting('OLE_MODEL')"),
        ("ole_model", "setting('ole_model')"),
        ("OLE_MODEL", "get('OLE_MODEL')"),
        ("OLE_MODEL", "model()"),
        ("OLE_MODEL", "layers['OLE_MODEL']"),
        ("OLE_MODEL", "'{OLE_MODEL}'.format_map(collections.defaultdict(str, os.environ))"),
        ("OLE_MODEL", "os.path.expandvars('$OLE_MODEL')"),
        ("ole_model", "os.path.expandvars('${ole_model}')"),
    ],
)
def test_environment_variable_named_in_string_is_in_key(load_module, monkeypatch, name, expression):
    job = load_module(f"""
        import collections, os
        def setting(name): return os.getenv(name)
        get, model = os.environ.get, functools.partial(os.getenv, "OLE_MODEL")
        layers = collections.ChainMap(os.environ, dict(OLE_MODEL=""))
        f = memoize(lambda: {expression})
    """)
    job.f()
    for value in "small", "large":
        monkeypatch.setenv(name, value)
        assert job.f() == value
    monkeypatch.setenv("OLE_OTHER", "a")
    assert job.f.cache_contains()


def test_shell_underscore_variable_is_not_in_key(load_module, monkeypatch):
    job = load_module("import os\nf = memoize(lambda *words: os.getenv('_'.join(words)))")
    job.f("OLE", "MODEL")
    monkeypatch.setenv("_", "another program")
    assert job.f.cache_contains("OLE", "MODEL")


def test_getattr_with_constant_reads_one_attribute(load_module):
    config = types.SimpleNamespace(other=0)
    job = load_module("f = memoize(lambda: getattr(config, 'rate', 0))", config=config)
    assert job.f() == 0
    config.rate = 1
    assert job.f() == 1
    config.other = 1
    assert job.f.cache_contains()


def test_lazy_object_is_not_evaluated(load_module):
    lazy = pytest.importorskip("django.utils.functional")
    evaluations = []
    job = load_module(
        "f = memoize(lambda n: n or value.real)", value=lazy.SimpleLazyObject(evaluations.clear)
    )
    evaluations.append(1)
    assert (job.f(1), evaluations) == (1, [1])


async def test_large_variable_is_digested_off_event_loop(load_module):
    threads = []

    class Large:
        def __reduce__(self):
            threads.append(threading.current_thread())
            return list, ()

    job = load_module(
        "@memoize\nasync def f(): return len(data)", data=[*[bytes(2**20)] * 99, Large()]
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert await job.f() == await job.f() == 100
    assert threads
    assert threading.current_thread() not in threads


@pytest.mark.parametrize(
    "source",
    [
        "rate = 1\nf = memoize(lambda: rate + 0)",
        "rate = 1\nclass Net:\n  def forward(_): return rate + 0\nf = memoize(lambda: bool(Net))",
    ],
)
def test_prune_old_code_keeps_parameter_sweep(load_module, command, tmp_path, source):
    load_module(source.replace("+ 0", "+ 1")).f()
    time.sleep(0.002)
    job = load_module(source)
    for job.rate in 1, 2, 3:
        job.f()
    assert "Removed 1 " in command("store", "prune", tmp_path / "db", "--old-code")[1]


def test_relative_path_depends_on_working_directory(tmp_path, monkeypatch):
    read = olecar_memoize(Path.read_text)
    for name in "ab":
        (tmp_path / name).mkdir()
        monkeypatch.chdir(tmp_path / name)
        Path("data").write_text(name)
        os.utime("data", (1e9, 1e9))
        assert read(Path("data")) == name


def test_deleted_function_releases_its_closure():
    class Large: ...

    def make_function(value):
        return olecar_memoize(lambda: value is None)

    function = make_function(value := Large())
    reference = weakref.ref(value)
    function()
    del function, value
    gc.collect()
    assert reference() is None


# No module is named "a_library", so its classes are third-party.
LIBRARY_CLASS_FACTORY = """
    def make_library_class(name, constructor):
        return type(name, (), {"__init__": constructor, "__module__": "a_library"})
"""


def test_model_holding_global_generator_is_digested_by_contents(load_module):
    numpy = pytest.importorskip("numpy")
    source = """
    def constructor(self, seed=None):
        self.seed, self._generator = seed, numpy.random.random.__self__

    model = make_library_class("Model", constructor)()
    model.weights = numpy.array([WEIGHT])
    f = memoize(lambda: record_call(vars(model)["weights"][0]))
    """
    for weight in 1, 2, 1:
        numpy.random.random()  # Simulates the reseeding in a new process.
        load_module(LIBRARY_CLASS_FACTORY + source, numpy=numpy, WEIGHT=weight).f()
    assert load_module.calls == [1, 2]


def test_client_setting_is_found_under_prefixed_attribute(load_module):
    source = """
    def constructor(self, url, api_key):
        self._given_url, self._given_api_key, self._lock = url, api_key, threading.Lock()

    client = make_library_class("Client", constructor)(*SETTINGS)
    f = memoize(lambda: record_call(vars(client)["_given_url"]))
    """
    for settings in ("a", "old"), ("b", "old"), ("a", "new"):
        load_module(LIBRARY_CLASS_FACTORY + source, threading=threading, SETTINGS=settings).f()
    assert load_module.calls == ["a", "b"]


@pytest.mark.parametrize(
    ("state", "write", "read"),
    [
        ("contextvars.ContextVar('tenant')", "state.set(name)", "state.get()"),
        ("threading.local()", "state.tenant = name", "state.tenant"),
        ("threading.local()", "state.tenant = name", "getattr(state, 'tenant', None)"),
    ],
)
def test_concurrent_threads_use_context_values(load_module, state, write, read):
    source = f"""
        import contextvars, threading
        state = {state}

        @memoize(ignore=["synchronize"])
        def get_tenant(n, synchronize):
            synchronize()
            return {read}

        def serve(name, synchronize):
            {write}
            return [get_tenant(n, synchronize) for n in range(5)]
    """
    job, barrier = load_module(source), threading.Barrier(2, timeout=TEST_TIMEOUT)
    with ThreadPoolExecutor(2) as pool:
        for synchronize in barrier.wait, None:  # The second round has only hits.
            assert list(pool.map(job.serve, "ab", [synchronize] * 2)) == [["a"] * 5, ["b"] * 5]


def test_module_named_in_string_is_not_imported(load_module, tmp_path, monkeypatch):
    for name in "eval", "training":
        (tmp_path / f"{name}.py").write_text("")
    monkeypatch.syspath_prepend(tmp_path)
    job = load_module("""
        import sys
        steps = {"eval": 1}
        f = memoize(lambda: (steps["eval"], "training" in sys.modules, sys.modules.get("training")))
    """)
    assert job.f() == (1, False, None)
    assert "eval" not in sys.modules
