"""A container is narrowed to one item only where the bytecode proves that nothing else is read."""

import collections
import os

import pytest

from olecache import olecar_memoize


@pytest.mark.parametrize(
    "expression",
    [
        "(key or 'a') in table",
        "('a' if not key else key) in table",
        "(key if key else 'a') in table",
        "table.get(key or 'a')",
        "table.get('a' if not key else key)",
        "table[key if key else 'a']",
        "table[(name := key)]",
        "table[(name := 'b')]",
        "(alias := table)['a'] + alias['b']",
        "(table if key else {})['b']",
        "(lambda get, _: get(key))(table.get, 'a')",
        "table.get('a'.replace('a', key))",
        "[table[name] for name in key]",
    ],
)
def test_computed_key_reads_whole_container(load_module, expression):
    job = load_module(f"table = {{'a': 1, 'b': 1}}\nf = memoize(lambda key: {expression})")
    job.f("b")
    job.table["b"] = 2
    assert not job.f.cache_contains("b")


@pytest.mark.parametrize("cls", [dict, collections.OrderedDict, collections.Counter])
@pytest.mark.parametrize("expression", ["table['a']", "table.get('a', 0)", "'a' in table"])
def test_constant_key_reads_one_item(load_module, cls, expression):
    job = load_module(f"f = memoize(lambda: {expression})", table=cls(a=1, b=1))
    job.f()
    job.table["b"] = 2
    assert job.f.cache_contains()
    job.table["a"] = 2
    assert not job.f.cache_contains()


@pytest.mark.parametrize("expression", ["table.get('A')", "'B' in table", "table['A']"])
def test_dict_subclass_is_read_whole(load_module, expression):
    job = load_module(f"""
        class Table(dict):
            def get(self, key): return super().get(key.lower())
            def __contains__(self, key): return super().__contains__(key.lower())
            def __missing__(self, key): return self[key.lower()]
        table = Table(a=1)
        f = memoize(lambda: {expression})
    """)
    job.f()
    job.table.update(a=2, b=2)
    assert job.f() == job.f.__wrapped__()


@pytest.mark.parametrize("expression", ["tables[name].add(1)", "scaler.update(1)"])
def test_first_party_method_named_like_mutator_is_read(load_module, expression):
    job = load_module(f"""
        class Scaler(list):
            def add(self, n): return self[0] + n
            update = add
        tables = {{"a": (scaler := Scaler([1]))}}
        f = memoize(lambda name: {expression})
    """)
    assert job.f("a") == 2
    job.scaler[0] = 5
    assert job.f("a") == 6


@pytest.mark.parametrize(
    ("name", "is_credential"),
    [
        *((name, False) for name in ["GROUP_KEY", "PAD_TOKEN", "MONKEY", "KEY", "SESSION_COOKIE"]),
        *((name, True) for name in ["A_API_KEY", "A_ACCESS_KEY", "A_SECRET_KEY", "A_SECRET"]),
        *((name, True) for name in ["a_password", "A_API_TOKEN", "A_ACCESS_TOKEN"]),
        *((name, True) for name in ["A_AUTH_TOKEN", "HF_TOKEN", "GITHUB_TOKEN"]),
    ],
)
@pytest.mark.parametrize("expression", ["os.environ[{!r}]", "list(map(os.getenv, [{!r}]))"])
def test_only_listed_suffixes_are_credentials(
    load_module, monkeypatch, name, is_credential, expression
):
    monkeypatch.setenv(name, "old")
    job = load_module(f"f = memoize(lambda: {expression.format(name)})", os=os)
    job.f()
    monkeypatch.setenv(name, "new")
    assert job.f.cache_contains() == is_credential


def test_client_argument_is_digested_by_its_settings():
    httpx = pytest.importorskip("httpx")
    get_url = olecar_memoize(lambda client: str(client.base_url))

    def make_client(path, token="first", tenant="a", **params):
        headers, url = {"authorization": token, "x-tenant": tenant}, f"http://127.0.0.1/{path}/"
        return httpx.Client(base_url=url, headers=headers, params=params, verify=False)

    assert get_url(make_client("staging")).endswith("/staging/")
    assert get_url(make_client("production")).endswith("/production/")
    assert get_url.cache_contains(make_client("staging", token="second"))
    assert not get_url.cache_contains(make_client("staging", tenant="b"))
    assert not get_url.cache_contains(make_client("staging", language="de"))


def test_session_variable_is_digested_by_its_parameters_and_headers(load_module):
    with pytest.importorskip("requests").Session() as session:
        job = load_module("f = memoize(lambda: bool(session))", session=session)
        for settings in session.params, session.headers:
            job.f()
            settings["api-key"] = "secret"
            assert job.f.cache_contains()
            settings["language"] = "de"
            assert not job.f.cache_contains()
