"""`clear_all` and `advance_clock`. Both are process-wide, so they run in a subprocess."""

from tests.helpers import run_python


def test_clear_all_clears_mappings_only_on_request():
    script = """
        import olecache
        cache = olecache.OLeCaRCache(1)
        cache[1] = 1
        for mappings in False, True:
            olecache.clear_all(mappings=mappings)
            print(len(cache))
    """
    assert run_python(script).split() == ["1", "0"]


def test_advance_clock_affects_only_default_timer():
    script = """
        import datetime, pickle, time, olecache, pytest
        calls = []

        @olecache.olecar_cache(error_ttl=100)
        def fail():
            calls.append(1)
            raise OSError

        with_ttl = olecache.OLeCaRCache(9, ttl=100)
        idle = olecache.OLeCaRCache(9, idle=100)
        other = olecache.OLeCaRCache(9, ttl=100, timer=time.time)
        with_ttl[1] = idle[1] = other[1] = 1
        for _ in range(2):
            pytest.raises(OSError, fail)
        olecache.advance_clock(datetime.timedelta(seconds=60))
        assert 0 < pickle.loads(pickle.dumps(with_ttl)).time_left(1) <= 40
        assert with_ttl.timer is time.monotonic
        olecache.advance_clock(41)
        pytest.raises(OSError, fail)
        print(len(with_ttl), len(idle), len(other), len(calls))
    """
    assert run_python(script) == "0 0 1 2"


def test_advance_clock_warns_once_about_open_tier(tmp_path):
    script = """
        import sys, warnings, olecache
        (cached := olecache.olecar_cache(shared=sys.argv[1], name="f")(abs))(1)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            olecache.advance_clock(1), olecache.advance_clock(1)
        print(*(warning.message for warning in caught))
    """
    assert run_python(script, tmp_path / "cache.db").count("OLECACHE_DISABLE=shared") == 1
