"""`KeyboardInterrupt` can be raised on entry to any function, and must leave no lock held."""

import contextlib
import sys

import pytest

import olecache
from olecache import OLeCaRCache
from tests.helpers import make_skewed_keys, needs_gevent, needs_signals, python_only, run_python

SCRIPT = """
import itertools, sys, threading
from olecache import OLeCaRCache, olecar_cache

class Shop:
    @olecar_cache
    def price(self, item):
        return item

def use_cache():
    {statement}

def raise_interrupt(*_):
    global countdown
    countdown -= 1
    if not countdown:
        raise KeyboardInterrupt

use_cache()  # finish the lazy imports, which are not under test
for step in itertools.count(1):
    countdown = step
    try:
        sys.settrace(raise_interrupt)
        use_cache()
    except KeyboardInterrupt:
        pass
    finally:
        sys.settrace(None)
    other = threading.Thread(target=use_cache, daemon=True)
    other.start()
    other.join(30)
    assert not other.is_alive(), f"deadlock after an interrupt at call {{step}}"
    if countdown > 0:
        break
print(step - 1)
"""

STATEMENTS = {
    "ttl": "OLeCaRCache(2, ttl=60)['a'] = 1",
    "tags": "OLeCaRCache(2).set('a', 1, tags=['letters'])",
    "a method": "Shop().price(1)",
}


@pytest.mark.parametrize("statement", STATEMENTS.values(), ids=STATEMENTS)
def test_keyboard_interrupt_leaves_no_lock_held(statement):
    assert (
        int(run_python(SCRIPT.format(statement=statement))) > 1
    )  # step 1 interrupts only `use_cache`


@needs_gevent
@needs_signals
def test_signal_during_miss_is_not_lost_under_gevent():
    script = """
        from gevent import monkey; monkey.patch_all()
        import itertools, signal, olecache

        def raise_interrupt(*_):
            global has_fired
            has_fired = True
            raise KeyboardInterrupt

        # In Python 3.13, an interrupt at the jump back of a loop escapes a `try` in the same frame.
        def miss_until_signal():
            signal.setitimer(signal.ITIMER_REAL, 0.001)
            while not has_fired:
                function(next(keys))

        function, keys, lost = olecache.olecar_cache(100)(abs), itertools.count(), 0
        signal.signal(signal.SIGALRM, raise_interrupt)
        for _ in range(100):
            has_fired = False
            try:
                miss_until_signal()
                lost += 1
            except KeyboardInterrupt:
                pass
        print(lost)
    """
    assert run_python(script) == "0"


def test_on_evict_keyboard_interrupt_overrides_earlier_error(caplog):
    errors = [ValueError(), KeyboardInterrupt(), KeyError()]

    def on_evict(*_):
        raise errors.pop(0)

    cache = OLeCaRCache(3, on_evict=on_evict)
    cache.update(a=1, b=2, c=3)
    with pytest.raises(KeyboardInterrupt):
        cache.resize(0)
    assert [record.exc_info[0] for record in caplog.records] == [ValueError, KeyError]


@needs_signals
def test_signal_during_tagged_miss_is_not_lost():
    script = """
        import itertools, signal, sys, olecache

        def miss_until_signal_is_lost():
            signal.setitimer(signal.ITIMER_REAL, 0.0003)
            while not lost:
                function(next(keys))

        function = olecache.olecar_cache(10, tags=lambda key: [str(key)])(abs)
        keys, lost = itertools.count(), []
        sys.unraisablehook = lost.append
        signal.signal(signal.SIGALRM, signal.default_int_handler)
        for _ in range(300):
            try:
                miss_until_signal_is_lost()
            except KeyboardInterrupt:
                pass
        print(len(lost))
    """
    assert run_python(script) == "0"


@python_only
@pytest.mark.slow
def test_cache_survives_keyboard_interrupt_in_policy():
    """CPython handles signals on function entry, and on return from a built-in function."""
    keys = make_skewed_keys(300, 60)

    def run_workload(interrupt_at=None):
        cached, call_sites = olecache.olecar_cache(10)(abs), set()

        def on_profile_event(frame, event, _argument):
            if event in ("call", "c_return") and "_adaptive" in frame.f_code.co_filename:
                call_sites.add(call_site := (frame.f_code, frame.f_lasti))
                if call_site == interrupt_at:
                    raise KeyboardInterrupt

        sys.setprofile(on_profile_event)
        try:
            with contextlib.suppress(KeyboardInterrupt):
                list(map(cached, keys))
        finally:
            sys.setprofile(None)
        assert list(map(cached, keys)) == keys
        return call_sites

    call_sites = run_workload()
    assert len(call_sites) > 100
    for call_site in call_sites:
        run_workload(interrupt_at=call_site)
