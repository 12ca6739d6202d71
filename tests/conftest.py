"""Fixtures and markers for all tests. OLECACHE_PURE_PYTHON=1 selects the Python engine."""

import asyncio
import gc
import os
import sys
from pathlib import Path

import pytest
import pytest_asyncio
from hypothesis import HealthCheck, settings

import olecache
from olecache._engine.process_flags import COLLECTS_TAGS, flags
from olecache.cli import main
from tests.compatibility.runner import extract_release
from tests.helpers import POLICIES, Clock, run_ready_tasks

pytest_plugins = ["tests.engine_selection"]

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_report_header():
    return f"engine: {olecache.ENGINE}"


def pytest_configure():
    expected = os.environ.get("OLECACHE_EXPECT_ENGINE", olecache.ENGINE)
    if expected != olecache.ENGINE:
        raise pytest.UsageError(f"expected the {expected} engine, but got {olecache.ENGINE}")


@pytest.fixture(autouse=True, scope="module")
def freeze_imported_objects():
    """Keep full garbage collections short, because a long pause can exceed a tier's timeout."""
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def reset_tag_collection():
    """Otherwise no miss would take the C engine's fast path once any test has used a tag."""
    flags[COLLECTS_TAGS] = False


@pytest.fixture
def clock():
    return Clock()


@pytest.fixture(params=POLICIES)
def policy(request):
    return request.param


@pytest.fixture(scope="session")
def traces():
    """The directory of public traces, which are not part of the project."""
    default = Path(__file__).parents[2] / "shared" / "traces"
    directory = Path(os.environ.get("OLECACHE_TRACES", default))
    if not (directory / "hit-ratios.csv").exists():
        reason = "the public traces are missing: set OLECACHE_TRACES to their directory"
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)
    return directory


@pytest.fixture(scope="session")
def release_0_1(tmp_path_factory):
    return extract_release("0.1", tmp_path_factory.mktemp("release"))


@pytest.fixture(scope="session")
def release_0_2(tmp_path_factory):
    return extract_release("0.2.0", tmp_path_factory.mktemp("release"))


@pytest.fixture(scope="session")
def release_0_3(tmp_path_factory):
    return extract_release("0.3.0", tmp_path_factory.mktemp("release"))


@pytest.fixture
def command(capsys):
    """A function that runs the CLI in this process, and returns its status, stdout and stderr."""

    def run_main(*arguments):
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as system_exit:
            status = system_exit.code
        return status, *capsys.readouterr()

    return run_main


@pytest.fixture
def rapid_switching():
    original_interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    yield
    sys.setswitchinterval(original_interval)


@pytest_asyncio.fixture
async def checked_loop():
    """Fail the test if asyncio reports an unhandled exception, or a task is still pending."""
    contexts = []
    asyncio.get_running_loop().set_exception_handler(lambda _, context: contexts.append(context))
    yield
    await run_ready_tasks()
    assert asyncio.all_tasks() == {asyncio.current_task()}
    assert contexts == []


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "traces" in item.fixturenames:
            item.add_marker("traces")
            item.add_marker("slow")
        if any(name.startswith("release_") for name in item.fixturenames):
            item.add_marker("releases")
            item.add_marker("slow")
        policy = item.callspec.params.get("policy") if hasattr(item, "callspec") else None
        # The stress tests of the engine take seconds per policy.
        if item.path.parent.name == "engine" and policy not in (None, "adaptive"):
            item.add_marker("slow")
        if pytest_asyncio.is_async_test(item):
            item.fixturenames.append("checked_loop")
