"""Libraries and dynamically imported modules in a result's manifest."""

import importlib
import shutil
import sys
import time
from pathlib import Path

import pytest

from olecache._memoize import libraries

pytestmark = pytest.mark.usefixtures("in_tmp_path")


def install_library(site_directory, version, factor):
    """Install the distribution `acme-tools`, whose package is `acme`, as pip would."""
    shutil.rmtree(site_directory, ignore_errors=True)
    (metadata := site_directory / f"acme_tools-{version}.dist-info").mkdir(parents=True)
    (metadata / "RECORD").write_text("acme.py,,\n")
    source = f"def scale(n): return n * {factor}\nclass Scaler: scale = staticmethod(scale)"
    (site_directory / "acme.py").write_text(source)


@pytest.fixture
def restart(tmp_path, monkeypatch):
    """Return a function that clears the imported modules and versions, like a new process."""
    monkeypatch.setattr(libraries, "IMPORT_TIME", time.time() - 0.1)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.syspath_prepend(tmp_path / "site-packages")
    monkeypatch.syspath_prepend(tmp_path)

    def simulate_restart():
        for name in "acme", "step":
            sys.modules.pop(name, None)
        importlib.invalidate_caches()
        for function in libraries.get_version, libraries._find_providers, libraries._list_directory:
            function.cache_clear()

    yield simulate_restart
    simulate_restart()


@pytest.fixture
def install(tmp_path, restart):
    return lambda *arguments: (install_library(tmp_path / "site-packages", *arguments), restart())


@pytest.mark.parametrize(
    "source",
    [
        "import acme\n@memoize\ndef compute(n): return acme.scale(n)",
        "from acme import scale\n@memoize\ndef compute(n): return scale(n)",
        "@memoize\ndef compute(n):\n import acme\n return acme.scale(n)",
        "import acme\n@memoize\ndef use(s, n): return s.scale(n)\n"
        "compute = lambda n: use(acme.Scaler(), n)",
    ],
)
def test_library_upgrade_is_miss_with_one_warning(source, install, load_module, caplog):
    install("1.0", 2)
    assert [load_module(source).compute(n) for n in (1, 2)] == [2, 4]
    install("1.0", 5)
    assert load_module(source).compute(1) == 2
    install("2.0", 3)
    assert list(map(load_module(source).compute, (1, 2))) == [3, 6]
    assert caplog.text.count("acme-tools has another version") == 1


@pytest.mark.parametrize("ignored", ["acme-tools", "Acme_Tools", "acme"])
def test_ignoring_distribution_brings_back_result(ignored, install, load_module):
    source = "import acme\n@memoize(ignore=ignored)\ndef compute(n): return acme.scale(n)"
    install("1.0", 2)
    load_module(source, ignored=()).compute(1)
    install("2.0", 3)
    assert load_module(source, ignored=()).compute.cache_explain(1).changed == ["acme-tools"]
    assert load_module(source, ignored=ignored).compute(1) == 2


def test_version_disables_library_checks(install, load_module):
    source = "import acme\n@memoize(version=1)\ndef compute(n): return acme.scale(n)"
    for version, factor in ("1.0", 2), ("2.0", 3):
        install(version, factor)
        assert load_module(source).compute(1) == 2


def test_olecache_and_standard_library_are_no_dependencies():
    assert list(libraries.find_libraries(["olecache.keys", "json", "pytest"])) == [
        ("pytest", "pytest")
    ]


@pytest.mark.parametrize("importer", ["importlib.import_module", "__import__"])
def test_dynamically_imported_module_is_valid_while_its_ast_is_unchanged(
    importer, restart, load_module
):
    source = f"import importlib\n@memoize\ndef apply(name): return {importer}(name).transform(1)"

    def load_with_step(step_source):
        Path("step.py").write_text(step_source)
        restart()
        return load_module(source).apply

    assert load_with_step("def transform(n): return n + 1")("step") == 2
    assert load_with_step("# Comment\ndef transform(n):\n    return n + 1").cache_contains("step")
    assert load_with_step("def transform(n): return n + 2")("step") == 3


def test_module_edited_after_its_import_leaves_no_stale_result(restart, load_module):
    source = "@memoize\ndef apply(name): return __import__(name).transform(1)"
    Path("step.py").write_text("def transform(n): return n + 1")
    restart(), importlib.import_module("step")
    Path("step.py").write_text("def transform(n): return n + 2")
    assert load_module(source).apply("step") == 2
    restart()
    assert load_module(source).apply("step") == 3
