"""The process forks while another thread is in a lazy import."""

import pytest

from tests.helpers import fork_during_imports, needs_fork, run_python

STATEMENTS = {
    "ttl": "olecache.OLeCaRCache(2, ttl=60)['a'] = 1",
    "a policy": "olecache.olecar_cache(policy='lecar')(abs)(1)",
    "a coroutine": "asyncio.run(olecache.olecar_cache(asyncio.sleep)(0))",
    "an awaited load": "asyncio.run(olecache.AsyncOLeCaRCache(2).get_or_load(0, asyncio.sleep))",
    "a file": "olecache.olecar_cache(shared=sys.argv[1], name='abs')(abs)(1)",
}


@pytest.mark.parametrize("statement", STATEMENTS.values(), ids=STATEMENTS)
def test_forked_child_can_use_lazily_imported_feature(statement, tmp_path):
    forks, failures = fork_during_imports("import asyncio", statement, tmp_path / "cache.db")
    assert failures == 0
    if not forks:
        pytest.skip("this engine needs no lazy import for the statement")


@needs_fork
def test_fork_hook_registered_during_awaited_import_runs():
    """The SQLite backend registers such a hook, so that no connection is inherited by a child."""
    script = """
        import contextlib, os, threading, warnings
        from olecache._support import fork_hooks, lazy_imports

        @contextlib.contextmanager
        def set_on_enter(event):
            event.set()
            yield

        def import_late():
            with lazy_imports.get_import_lock():
                is_importing.set()
                is_forking.wait()
                fork_hooks.register_around_fork(lambda: set_on_enter(was_entered), rank=1)

        warnings.simplefilter("ignore", DeprecationWarning)
        is_importing, is_forking, was_entered = (threading.Event() for _ in range(3))
        fork_hooks.register_around_fork(lambda: set_on_enter(is_forking), rank=0)
        threading.Thread(target=import_late).start()
        is_importing.wait()
        if not os.fork():
            os._exit(0)
        os.wait()
        print(was_entered.is_set())
    """
    assert run_python(script) == "True"
