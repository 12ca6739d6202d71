"""Build the sdist and the wheels into `dist`, and test that each installs without a compiler."""

import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

import setup
from tools.cross_platforms import (
    PYTHON_VERSION,
    ROOT,
    Aarch64,
    MacOS,
    Platform,
    Windows,
    run_command,
)

DIST = ROOT / "dist"
CAPTURE_OUTPUT = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True, "input": ""}


class Host(Platform):
    def get_python_command(self):
        return [sys.executable]

    def get_environment(self):
        return dict(os.environ)  # pip's variables locate the build dependencies


def run_module(name, *arguments, **environment):
    """Run `python -m name`. auditwheel looks for patchelf on the path."""
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    environment = {**os.environ, "PATH": path, **environment}
    return run_command(sys.executable, "-m", name, *arguments, env=environment, **CAPTURE_OUTPUT)


def move_to_dist(directory):
    """Move the only package in `directory` to `dist`. auditwheel retags a Linux wheel first."""
    [package] = [*directory.glob("*.whl"), *directory.glob("*.tar.gz")]
    if "-linux_" in package.name:
        run_module("auditwheel", "repair", "--wheel-dir", directory / "repaired", package)
        return move_to_dist(directory / "repaired")
    return Path(shutil.move(package, DIST))


def build_sdist(directory):
    run_module("build", "--sdist", "--outdir", directory, ROOT)
    return move_to_dist(directory)


def build_wheel(sdist, directory, **environment):
    """Build from the sdist, so that a file missing from it fails the build."""
    options = ["--no-deps", "--no-cache-dir", "--wheel-dir", directory]
    run_module("pip", "wheel", *options, sdist, **environment)
    return move_to_dist(directory)


def build_cross_wheel(platform, pure_wheel, directory):
    """Add the engine to the pure wheel."""
    platform.install_toolchain()
    run_module("wheel", "unpack", "--dest", directory, pure_wheel)
    [contents] = directory.iterdir()
    platform.compile_engine(contents / setup.NATIVE)
    [metadata_file] = contents.glob("*.dist-info/WHEEL")
    python = "cp" + PYTHON_VERSION.replace(".", "")
    metadata = metadata_file.read_text().replace(
        "py3-none-any", f"{python}-{python}-{platform.wheel_tag}"
    )
    metadata_file.write_text(metadata.replace("Root-Is-Purelib: true", "Root-Is-Purelib: false"))
    run_module("wheel", "pack", "--dest-dir", directory, contents)
    return move_to_dist(directory)


def check_package(package, platform, engine, wheelhouse, directory):
    """Install `package` outside the checkout with the target Python, and run the demo."""
    environment = platform.get_environment() | {"CC": "no-such-compiler"}
    for name in "OLECACHE_PURE_PYTHON", "PYTHONPATH":
        environment.pop(name, None)
    [pip] = wheelhouse.glob("pip-*.whl")
    site = platform.convert_path(directory / "site")
    options = ["--no-index", "--find-links", platform.convert_path(wheelhouse), "--target", site]
    install = [
        platform.convert_path(pip / "pip"),
        "install",
        "--no-cache-dir",
        "--no-compile",
        *options,
    ]
    run_command(
        *platform.get_python_command(),
        *install,
        platform.convert_path(package),
        cwd=directory,
        env=environment,
        **CAPTURE_OUTPUT,
    )
    # With -S, site-packages is not on `sys.path`.
    demo = [*platform.get_python_command(), "-S", "-m", "olecache", "demo"]
    output = run_command(
        *demo, cwd=directory, env=environment | {"PYTHONPATH": site}, **CAPTURE_OUTPUT
    )
    platform.stop_processes()
    if f"({engine} engine)" not in output:
        sys.exit(f"{output}{package.name} did not run on the {engine} engine.")
    print(f"{package.name} installs without a compiler, and runs the demo on the {engine} engine.")


def main():
    shutil.rmtree(DIST, ignore_errors=True)
    DIST.mkdir()
    with tempfile.TemporaryDirectory() as temporary_root:

        def make_directory():
            return Path(tempfile.mkdtemp(dir=temporary_root))

        sdist = build_sdist(make_directory())
        pure_wheel = build_wheel(sdist, make_directory(), OLECACHE_BUILD_PURE="1")
        wheelhouse = make_directory()
        run_module("pip", "download", "--dest", wheelhouse, "pip", "setuptools", pure_wheel)
        check_package(sdist, Host(), "python", wheelhouse, make_directory())
        check_package(pure_wheel, Host(), "python", wheelhouse, make_directory())
        check_package(
            build_wheel(sdist, make_directory()), Host(), "native", wheelhouse, make_directory()
        )
        for platform in Aarch64(), Windows():
            wheel = build_cross_wheel(platform, pure_wheel, make_directory())
            check_package(wheel, platform, "native", wheelhouse, make_directory())
        MacOS().install_toolchain()
        MacOS().compile_engine(make_directory())
        print("The C links for macOS on ARM.")


if __name__ == "__main__":
    main()
