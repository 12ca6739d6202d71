"""The memoizer's warnings and errors, `ignore=` and `cache_explain`."""

import logging
import sqlite3
import sys
import threading
import types

import pytest

import olecache
from olecache import olecar_memoize
from olecache._memoize import diagnostics


def test_unreadable_variable_warns_and_runs_uncached(load_module):
    job = load_module("""
        deep = []
        for _ in range(100_000): deep = [deep, set()]
        f = memoize(lambda: record_call() or len(deep))
    """)
    with pytest.warns(RuntimeWarning, match=r"cannot read job\.deep.*ignore="):
        assert [job.f() for _ in range(4)] == [2] * 4
    assert len(load_module.calls) == 4
    while job.deep:
        job.deep = job.deep[0]


def test_volatile_variable_warning_names_it(load_module):
    source = "import os\nSTART = os.urandom(8)\nf = memoize(IGNORE)(lambda: record_call(START))"
    for _ in range(3):
        load_module(source.replace("IGNORE", "")).f()
    with pytest.warns(RuntimeWarning, match=r"ignore=\['job\.START'\]"):
        load_module(source.replace("IGNORE", "")).f()
    for name in "job.START", "START":
        load_module(source.replace("IGNORE", f"ignore=[{name!r}]")).f()
    assert len(load_module.calls) == 5


def test_slow_variable_warning_names_it(load_module, monkeypatch):
    monkeypatch.setattr(diagnostics, "_MAX_REPEATED_REHASH_SECONDS", -1)
    job = load_module("table = list(range(9999))\nf = memoize(lambda: sum(table))")
    with pytest.warns(
        RuntimeWarning, match=r"to digest its variables.*ignore=\['job\.table'\]"
    ) as caught:
        [job.f() for _ in range(6)]
    assert len(caught) == 1


def test_closures_over_different_connections_share_no_result(tmp_path):
    def make_query(connection):
        return olecar_memoize(shared=tmp_path / "db")(
            lambda sql: connection.execute(sql).fetchall()
        )

    connections = [sqlite3.connect(":memory:") for _ in range(2)]
    for number, connection in enumerate(connections):
        connection.execute(f"CREATE TABLE t AS SELECT {number}")
        with pytest.warns(RuntimeWarning, match="closed over .*connection.*name="):
            assert make_query(connection)("SELECT * FROM t") == [(number,)]
        connection.close()


@pytest.mark.parametrize("name", ["LOG", "config.LOG", "config", "job.config.LOG"])
def test_ignore_accepts_variables_and_modules_with_key(load_module, name, monkeypatch):
    config = types.ModuleType("config")
    exec("LOG = 1\ndef get_log(): return LOG", vars(config))
    monkeypatch.setitem(sys.modules, "config", config)
    job = load_module(
        f"import config\nf = memoize(ignore=[{name!r}], key=abs)(lambda n: config.get_log())"
    )
    assert job.f(1) == 1
    config.LOG = 2
    assert job.f(-1) == 1
    assert "ignored" in job.f.cache_explain().skipped.values()


class Bot:
    def __init__(self, model):
        self.model, self.options = model, {"client": threading.Lock()}

    @olecar_memoize
    def use_undigestible_state(self): ...

    @olecar_memoize(ignore=["self.options.client"])
    def get_reply(self, text):
        return self.model

    @olecar_memoize(ignore=["self.optons"])
    def use_misspelled_ignore(self): ...


def test_ignore_accepts_attribute_of_argument():
    with pytest.raises(TypeError, match=r"ignore=\['self\.options\.client'\], or choose") as error:
        Bot("a").use_undigestible_state()
    assert "['self']" not in str(error.value)
    assert [Bot(model).get_reply("hi") for model in "aba"] == ["a", "b", "a"]
    assert Bot.get_reply.cache_info().hits == 1
    assert (Bot("a").get_reply.cache_explain("hi").hit, Bot("a").get_reply.cache_explain().hit) == (
        True,
        None,
    )


def test_ignore_rejects_unknown_name(load_module):
    with pytest.raises(ValueError, match=r"'self\.optons'.*nearest.*'self\.options'"):
        Bot("a").use_misspelled_ignore()
    with pytest.raises(ValueError, match=r"'modle'.*nearest.*'model'"):
        load_module("model = 1\nf = memoize(ignore=['modle'])(lambda: model)").f()


def test_key_replaces_undigestible_bound_object():
    function = olecar_memoize(key=lambda text: text)(
        types.MethodType(Bot.get_reply.__wrapped__, Bot("a"))
    )
    assert (function("hi"), function("hi"), function.cache_info().hits) == ("a", "a", 1)


EXPLAIN_SOURCE = """
    import logging, os
    RATE, log, calls = 1, logging.getLogger("a"), 0

    def helper(): return RATE

    @memoize(OPTIONS)
    def f(n):
        global calls
        calls += 1
        log.info(os.getenv("OLE_API_TOKEN")), record_call()
        return helper()
"""


def test_cache_explain_reports_included_and_changed_names(load_module, caplog):
    source = EXPLAIN_SOURCE.replace("OPTIONS", "")
    f = load_module(source).f
    first = f.cache_explain(1)
    assert isinstance(first, olecache.Explanation)
    assert (first.hit, first.previous, first.changed, load_module.calls) == (False, None, [], [])
    assert {"job.f", "job.helper", "job.RATE"} <= set(first.counted)
    assert {"job.calls", "job.log", "os.environ['OLE_API_TOKEN']"} <= set(first.skipped)
    f(1)
    assert (f.cache_explain(1).hit, f.cache_explain().hit) == (True, None)
    f = load_module(source.replace("= 1,", "= 2,")).f
    second = f.cache_explain(1)
    assert (second.hit, second.previous, second.changed) == (False, first.version, ["job.RATE"])
    assert all(words in str(second) for words in ("would miss", "job.RATE", "a credential"))
    with caplog.at_level(logging.INFO, "olecache"):
        f(1)
    assert f"{second.version}, in which these have changed: job.RATE" in caplog.text
    pinned = EXPLAIN_SOURCE.replace("OPTIONS", f"version={first.version!r}").replace(
        "RATE\n", "7\n"
    )
    assert (load_module(pinned).f(1), len(load_module.calls)) == (1, 2)


def test_cache_explain_lists_undigestible_variable(load_module):
    job = load_module(
        "import hashlib\nseed = hashlib.sha256()\nf = memoize(lambda: seed.hexdigest())"
    )
    assert "cannot be digested" in job.f.cache_explain().skipped["job.seed"]
