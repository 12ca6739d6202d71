"""cloudpickle sends a script's cached functions to a worker, of any engine or a later version."""

import pytest

from tests.helpers import run_python


@pytest.mark.parametrize(("sender", "worker"), [("0", "1"), ("1", "0")])
def test_cloudpickled_function_uses_one_private_name_and_loads_on_other_engine(
    sender, worker, tmp_path
):
    sender_script = """
        import cloudpickle, sys
        from olecache import olecar_cache
        @olecar_cache("1 MB", error_ttl=5, load_timeout=5)
        def double(x): return 2 * x
        @olecar_cache(inline=True)
        async def double_async(x): return 2 * x
        open(sys.argv[1], "wb").write(cloudpickle.dumps((double, double_async)))
    """
    worker_script = """
        import asyncio, pickle, sys
        class RecordingUnpickler(pickle.Unpickler):
            def find_class(self, module, name):
                if module.startswith("olecache"):
                    names.add(f"{module}.{name}")
                return super().find_class(module, name)
        names = set()
        double, double_async = RecordingUnpickler(open(sys.argv[1], "rb")).load()
        print(double(21), asyncio.run(double_async(21)), double.cache_info().maxsize, *names)
    """
    run_python(sender_script, tmp_path / "job", OLECACHE_PURE_PYTHON=sender)
    output = run_python(worker_script, tmp_path / "job", OLECACHE_PURE_PYTHON=worker)
    assert output == "42 42 1000000 olecache._arrive"
