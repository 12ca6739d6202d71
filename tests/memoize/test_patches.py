"""A mock or a patch shares no result with the real object."""

import functools
import json
import os
import threading
from unittest import mock

import pytest


@pytest.mark.parametrize("target", ["job.helper", "os.getcwd", "pathlib.Path.cwd", "builtins.hex"])
def test_mock_shares_no_result(load_module, target):
    job = load_module("""
        import os, pathlib
        def helper(): return 1
        f = memoize(lambda: repr([helper(), os.getcwd(), pathlib.Path.cwd, hex(1)]))
    """)
    real = job.f()
    for answer in "a", "b":
        with mock.patch(target, return_value=answer) as patched:
            assert job.f() == job.f() != real
            patched.return_value = "c"
            assert not job.f.cache_contains()
    assert job.f() == real


def test_monkeypatch_changes_key(load_module, monkeypatch):
    job = load_module("import os\nf = memoize(lambda: (os.cpu_count(), os.getenv('OLE_MODEL')))")
    job.f()
    monkeypatch.setattr(os, "cpu_count", lambda: -1)
    monkeypatch.setenv("OLE_MODEL", "small")
    assert job.f() == (-1, "small")


@pytest.mark.parametrize(
    ("target", "expression"),
    [
        ("os.getenv", "os.getenv('OLE_MODEL')"),
        ("os.environ.get", "os.getenv('OLE_MODEL')"),
        ("os.environ.get", "os.environ.get('OLE_MODEL')"),
        ("os.environ.get", "os.environ.get(name)"),
    ],
)
def test_mocked_environment_getter_changes_key(load_module, target, expression):
    job = load_module(f"import os\nf = memoize(lambda name='OLE_MODEL': {expression})")
    assert job.f() is None
    with mock.patch(target, return_value="small") as patched:
        assert job.f() == "small"
        patched.return_value = "large"
        assert job.f() == "large"
    assert job.f() is None


def test_replaced_os_environ_changes_key(load_module):
    job = load_module("import os\nf = memoize(lambda: os.getenv('OLE_MODEL'))")
    assert job.f() is None
    with mock.patch("os.environ", {"OLE_MODEL": "small"}):
        assert job.f() == "small"
    assert job.f() is None


CLIENT_SOURCE = """
    import httpx, json, types

    transport = httpx.MockTransport(lambda request: httpx.Response(200))
    client, encoder = httpx.Client(transport=transport), json.JSONEncoder()
    service = types.SimpleNamespace(client=client)
    def fetch(service): return service.client.get("http://localhost/")

    class Encoder(json.JSONEncoder):
        def as_text(self, value): return self.encode(value)

    class Grandchild(Encoder):
        def encode(self, value): return super().encode(value)

    subclass_encoder = Encoder()

    @memoize
    def f():
        record_call()
        return str({call})
"""


@pytest.mark.parametrize("autospec", [None, True])
@pytest.mark.parametrize("is_patched_first", [False, True])
@pytest.mark.parametrize(
    ("target", "call"),
    [
        ("job.client.get", "client.get('http://localhost/')"),
        ("job.client.get", "fetch(service)"),
        ("httpx.Client.get", "client.get('http://localhost/')"),
        ("json.JSONEncoder.encode", "encoder.encode(1)"),
        ("json.JSONEncoder.encode", "subclass_encoder.encode(1)"),
        ("json.JSONEncoder.encode", "Encoder().as_text(1)"),
        ("json.JSONEncoder.encode", "Grandchild().encode(1)"),
    ],
)
def test_mocked_library_method_shares_no_result(
    load_module, target, call, is_patched_first, autospec
):
    pytest.importorskip("httpx")
    source = CLIENT_SOURCE.format(call=call)
    job = load_module(source)
    if not is_patched_first:
        job.f()
    for answer in "small", "large":
        with mock.patch(target, return_value=answer, autospec=autospec):
            assert job.f() == answer
    assert job.f() == load_module(source).f() in ("<Response [200 OK]>", "1")
    assert len(load_module.calls) == 3


def test_mock_on_base_of_argument_class_changes_key(load_module):
    job = load_module("""
        import collections
        class Stock(collections.UserDict): pass
        f = memoize(lambda stock: record_call() or list(stock.keys()))
    """)
    stock = job.Stock(tea=1)
    assert job.f(stock) == ["tea"]
    for target in "collections.UserDict.keys", "collections.abc.Mapping.keys":
        with mock.patch(target, return_value=[target]):
            assert job.f(stock) == [target]
    assert job.f(stock) == ["tea"]
    assert len(load_module.calls) == 3


def test_mock_behind_cached_property_changes_key(load_module):
    # `__module__` makes this a third-party class.
    class Client:
        __module__ = "json"

        def __init__(self):
            self._lock = threading.Lock()

        @functools.cached_property
        def chat(self):
            return json.JSONEncoder()

    job = load_module(
        "f = memoize(lambda: record_call() or client.chat.encode(1))", client=Client()
    )
    assert job.f() == "1"
    with mock.patch.object(job.client.chat, "encode", return_value="small"):
        assert job.f() == "small"
    assert job.f() == "1"
    assert len(load_module.calls) == 2


def test_mock_on_ignored_variable_keeps_key(load_module):
    source = "f = memoize(ignore=['encoder'])(lambda: encoder.encode(1))"
    job = load_module(source, encoder=json.JSONEncoder())
    job.f()
    with mock.patch("json.JSONEncoder.encode"):
        assert job.f.cache_contains()
