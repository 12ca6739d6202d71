import importlib.util

from tests.helpers import native_only, run_python

SHOW_ENGINE = "import olecache; print(olecache.ENGINE)"


def test_import_loads_no_optional_modules():
    script = """
        import sys, olecache
        olecache.olecar_cache(abs)(1)
        olecache.AsyncOLeCaRCache(1)["a"] = 1
        heavy = "asyncio olecache.replay matplotlib backports.zstd tqdm libcachesim numpy".split()
        heavy += ["olecache.shared", "olecache._memoize.wrapper"]
        print([name for name in heavy if name in sys.modules])
    """
    assert run_python(script) == "[]"


def test_lazy_names_support_dir_and_star_import():
    script = """
        import olecache
        for module in olecache, olecache.policies:
            assert set(module.__all__) <= set(dir(module)) and not hasattr(module, "other")
        from olecache import *
        from olecache.policies import *
        print(keys.__name__, metrics.__name__, CacheStats.__module__, LRU())
    """
    assert run_python(script) == "olecache.keys olecache.metrics olecache LRU()"


@native_only
def test_pure_python_variable_selects_engine():
    assert importlib.util.find_spec("olecache._engine.native._core")
    assert run_python(SHOW_ENGINE, OLECACHE_PURE_PYTHON="1") == "python"
    assert run_python(SHOW_ENGINE, OLECACHE_PURE_PYTHON="0") == "native"


def test_missing_extension_falls_back_to_python_engine():
    hide = "import sys; sys.modules['olecache._engine.native._core'] = None; "
    assert run_python(hide + SHOW_ENGINE) == "python"
