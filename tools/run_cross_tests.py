"""Run the tests on Windows under Wine, or on aarch64 under QEMU, with the native engine.

Any arguments after the platform's name are passed to pytest, and replace `PYTEST_RUNS`.
"""

import contextlib
import subprocess
import sys
import tempfile
from pathlib import Path

import tomllib

import setup
from tests.compatibility.runner import COMMITS, read_archive
from tests.shared.servers import Server
from tools.cross_platforms import ROOT, Aarch64, Windows, run_command

NATIVE_ENGINE = {"OLECACHE_EXPECT_ENGINE": "native"}
PYTHON_ENGINE = {"OLECACHE_EXPECT_ENGINE": "python", "OLECACHE_PURE_PYTHON": "1"}
CORE_TESTS = ["tests/decorators", "tests/loading", "tests/mapping", "tests/test_platforms.py"]
#: File locks are slow under Wine. Each of the other six sizes of the first test takes minutes, and
#: so do the thousands of interrupts of a tier. The last two filters are platform-independent.
WINE_TEST_FILTER = (
    "(not ten_turnovers or 20000) and not (every_interrupt and shared) "
    "and not (slow and redis) and not real_package"
)
XDIST_OPTIONS = ["-n", "2", "--dist", "worksteal"]

#: For each platform, its runs of pytest: the engine and the arguments. The public traces take
#: minutes, so `compare_demo_output` replaces them.
PYTEST_RUNS = {
    Windows: [
        (
            NATIVE_ENGINE,
            [*XDIST_OPTIONS, "-m", "not packaging and not traces", "-k", WINE_TEST_FILTER],
        ),
        (PYTHON_ENGINE, [*XDIST_OPTIONS, "-m", "not slow", *CORE_TESTS]),
    ],
    Aarch64: [
        (NATIVE_ENGINE, [*XDIST_OPTIONS, "-m", "not slow", "tests/engine", "tests/decorators"])
    ],
}


def get_requirements():
    """uWSGI has no wheels, and none of these runs needs it."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    requirements = [*project["dependencies"], *extras["test"], *extras["replay"]]
    return [name for name in requirements if not name.startswith("uwsgi")]


def start_python(platform, arguments, extra_environment):
    """Start the target Python. Wine requires pipes for the standard streams."""
    return subprocess.Popen(
        [*platform.get_python_command(), *arguments],
        cwd=ROOT,
        env=platform.get_environment() | extra_environment,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
    )


def run_pytest(platform, arguments, environment):
    pytest = ["-m", "pytest", "-q", "-p", "no:cacheprovider", *arguments]
    with start_python(platform, pytest, environment) as process:
        for line in process.stdout:
            print(line, end="", flush=True)
    return process.returncode == 0


def compare_demo_output(platform):
    """Return whether the demo reports the same miss counts on the target as on the host."""
    demo = ["-m", "olecache", "demo"]
    expected = run_command(sys.executable, *demo, stdout=subprocess.PIPE, text=True)
    actual, _ = start_python(platform, demo, NATIVE_ENGINE).communicate()
    is_equal = actual.endswith(expected) and "(native engine)" in actual  # Wine may log first.
    print("The demo's output matches." if is_equal else f"Expected:\n{expected}\nGot:\n{actual}")
    return is_equal


def main(name, *arguments):
    [platform_class] = [cls for cls in PYTEST_RUNS if cls.name == name]
    platform = platform_class()
    platform.install_toolchain()
    platform.install_packages(*get_requirements())
    (platform.prefix / platform.site_packages / "olecache.pth").write_text(
        platform.convert_path(ROOT)
    )
    platform.compile_engine(ROOT / setup.NATIVE)
    with contextlib.ExitStack() as stack:
        stack.callback(platform.stop_processes)
        # Wine can start neither Redis nor git, so both run on the host.
        directory = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        server = Server(directory)
        stack.callback(server.kill)
        for version in COMMITS:
            (directory / f"{version}.tar").write_bytes(read_archive(version))
        service_environment = {
            "OLECACHE_SERVER_PORT": str(server.port),
            "OLECACHE_RELEASES": platform.convert_path(directory),
        }
        outcomes = [compare_demo_output(platform)]
        for engine, options in [({}, arguments)] if arguments else PYTEST_RUNS[platform_class]:
            outcomes.append(run_pytest(platform, options, engine | service_environment))
    return 0 if all(outcomes) else 1


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
