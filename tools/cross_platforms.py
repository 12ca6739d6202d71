"""Target platforms: how to install each one's Python, compile for it, and run it on this host."""

import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import setup

ROOT = Path(__file__).parents[1]
PYTHON_VERSION = "3.12"
_VERSION_DIGITS = PYTHON_VERSION.replace(".", "")


def run_command(*command, **options):
    """Run a command, and return its output. Exit if its status is not 0."""
    arguments = [str(argument) for argument in command]
    process = subprocess.run(arguments, check=False, **options)
    if process.returncode:
        sys.exit(f"{process.stdout or ''}Exit status {process.returncode}: {shlex.join(arguments)}")
    return process.stdout


def _install_debian_packages(packages):
    query = ["dpkg-query", "--show", "--showformat=${db:Status-Status}"]
    missing = [
        name
        for name in packages
        if subprocess.run([*query, name], capture_output=True, check=False).stdout != b"installed"
    ]
    if missing and os.geteuid():
        sys.exit(f"First run: sudo apt-get install --no-install-recommends {' '.join(missing)}")
    if missing:
        run_command("apt-get", "update", "-qq")
        run_command("apt-get", "install", "-y", "-qq", "--no-install-recommends", *missing)


class Platform:
    name: str
    #: The platform's identifier in conda-forge, in uv and in a wheel's file name.
    conda_name: str
    uv_name: str
    wheel_tag: str
    debian_packages: tuple[str, ...] = ()
    conda_options: tuple[str, ...] = ()
    compiler: tuple[str, ...]
    #: The file name of the compiled engine.
    engine_file: str
    #: These three paths are relative to `prefix`.
    include_directory = f"include/python{PYTHON_VERSION}"
    site_packages = f"lib/python{PYTHON_VERSION}/site-packages"
    executable: str

    @property
    def prefix(self):
        return ROOT / f".venv-{self.name}"

    def install_toolchain(self):
        """Install the cross-compiler and the target Python, if they are missing."""
        if self.debian_packages:
            _install_debian_packages(self.debian_packages)
        if not (self.prefix / "ready").exists():
            if not shutil.which("micromamba"):
                sys.exit(f"The Python for {self.name} comes from conda-forge: install micromamba.")
            create = ["micromamba", "create", "-q", "-y", "-p", self.prefix, "-c", "conda-forge"]
            run_command(
                *create,
                "--platform",
                self.conda_name,
                *self.conda_options,
                f"python={PYTHON_VERSION}",
            )
            self.patch_python()
            (self.prefix / "ready").touch()

    def patch_python(self):
        """Patch a newly installed Python so that it runs on this host."""

    def install_packages(self, *requirements):
        """Unlike pip, uv evaluates environment markers for the target platform."""
        run_command(
            *(sys.executable, "-m", "uv", "pip", "install", "--quiet", "--only-binary", ":all:"),
            *("--python-platform", self.uv_name, "--python-version", PYTHON_VERSION),
            *("--link-mode", "copy", "--target", self.prefix / self.site_packages, *requirements),
        )

    def get_link_options(self):
        return ["-fPIC"]

    def compile_engine(self, output_directory):
        """Build the native engine into `output_directory`, with the flags of setup.py."""
        native = ROOT / setup.NATIVE
        run_command(
            *(*self.compiler, *setup.FLAGS, "-DNDEBUG", "-Wall", "-Wextra", "-Werror", "-shared"),
            *(
                "-isystem",
                self.prefix / self.include_directory,
                "-I",
                native,
                *sorted(native.rglob("*.c")),
            ),
            *(*self.get_link_options(), "-o", output_directory / self.engine_file),
        )

    def get_python_command(self):
        """Return the command that starts the target Python."""
        return [self.prefix / self.executable]

    def get_environment(self):
        """Return the host's environment without its Python and pip variables."""
        return {k: v for k, v in os.environ.items() if not k.startswith(("PYTHON", "PIP_"))}

    def convert_path(self, path):
        """Convert a host path to the form that the target Python uses."""
        return str(path)

    def stop_processes(self):
        """Terminate the processes that the target Python left running."""


_SITE_CUSTOMIZE = """
import _overlapped, _winapi, sys

sys.modules["_wmi"] = None  # Wine 8 aborts in this optional module.
del _winapi.CopyFile2  # And in this function, without which shutil copies files itself.

# Wine 8 sometimes drops the write that wakes an event loop, so limit each wait to 10 ms.
_wait = _overlapped.GetQueuedCompletionStatus
_overlapped.GetQueuedCompletionStatus = lambda port, timeout: _wait(port, min(timeout, 10))
"""
#: Wine 8 lacks this library, which Rust extensions such as pydantic-core require.
_BCRYPT_PRIMITIVES = """
#include <windows.h>
#include <ntsecapi.h>

__declspec(dllexport) BOOL ProcessPrng(PBYTE data, SIZE_T size) { return RtlGenRandom(data, size); }
"""


class Windows(Platform):
    name, conda_name, wheel_tag = "windows", "win-64", "win_amd64"
    uv_name = "x86_64-pc-windows-msvc"
    # The preloader reserves the addresses that Windows needs. Without it, Linux sometimes maps
    # the heap there, and the process fails to start with "WinError 1359".
    debian_packages = ("wine", "wine64", "wine64-preloader", "gcc-mingw-w64-x86-64-win32")
    compiler = ("x86_64-w64-mingw32-gcc",)
    engine_file = f"_core.cp{_VERSION_DIGITS}-win_amd64.pyd"
    include_directory, site_packages, executable = "include", "Lib/site-packages", "python.exe"

    def patch_python(self):
        (self.prefix / "Lib/sitecustomize.py").write_text(_SITE_CUSTOMIZE)
        library = ["-shared", "-o", self.prefix / "bcryptprimitives.dll"]
        run_command(*self.compiler, *library, "-x", "c", "-", input=_BCRYPT_PRIMITIVES, text=True)
        shutil.rmtree(self.prefix / "lib", ignore_errors=True)  # It would shadow `Lib`.
        # Use the C runtime that comes with Python: Wine's lacks functions that numpy calls.
        run_command("wine", "wineboot", env=self.get_environment(), input="", text=True)
        self.stop_processes()
        system_library = self.prefix / "wine/drive_c/windows/system32/ucrtbase.dll"
        system_library.unlink()
        shutil.move(self.prefix / "ucrtbase.dll", system_library)

    def get_link_options(self):
        """`exp` and `log` have to come from Python's C library: MinGW's own round differently."""
        definition_file, library = self.prefix / "math.def", self.prefix / "libmath.a"
        definition_file.write_text("LIBRARY api-ms-win-crt-math-l1-1-0.dll\nEXPORTS\nexp\nlog\n")
        run_command(
            "x86_64-w64-mingw32-dlltool", "--input-def", definition_file, "--output-lib", library
        )
        return [
            "-DMS_WIN64=",
            "-static-libgcc",
            self.prefix / f"python{_VERSION_DIGITS}.dll",
            library,
        ]

    def get_python_command(self):
        return ["wine", self.prefix / self.executable]

    def get_environment(self):
        return super().get_environment() | {
            "WINEPREFIX": str(self.prefix / "wine"),
            "WINEPATH": self.convert_path(self.prefix / "Library/bin"),
            "WINEDEBUG": "-all",
            "WINEDLLOVERRIDES": "mscoree,mshtml,winedbg.exe=;ucrtbase=n,b",
            "LC_ALL": "C.UTF-8",  # for non-ASCII file names
        }

    def convert_path(self, path):
        return "Z:" + str(path).replace("/", "\\")

    def stop_processes(self):
        for option in "--kill", "--wait":
            subprocess.run(["wineserver", option], env=self.get_environment(), check=False)


class Aarch64(Platform):
    name, conda_name, wheel_tag = "aarch64", "linux-aarch64", "linux_aarch64"
    uv_name = "aarch64-manylinux_2_28"
    debian_packages = ("qemu-user-static", "gcc-aarch64-linux-gnu", "libc6-dev-arm64-cross")
    compiler = ("aarch64-linux-gnu-gcc",)
    engine_file = f"_core.cpython-{_VERSION_DIGITS}-aarch64-linux-gnu.so"
    executable = "bin/emulated-python"

    def patch_python(self):
        """Make `sys.executable` a QEMU wrapper, so that subprocesses are emulated too."""
        script = self.prefix / self.executable
        interpreter = shlex.quote(str(self.prefix / f"bin/python{PYTHON_VERSION}"))
        emulator = 'qemu-aarch64-static -cpu cortex-a72 -L /usr/aarch64-linux-gnu -0 "$0"'
        script.write_text(f'#!/bin/sh\nexec {emulator} {interpreter} "$@"\n')
        script.chmod(0o755)

    def get_link_options(self):
        return ["-fPIC", "-lm"]

    def get_environment(self):
        return super().get_environment() | {"CC": self.compiler[0]}  # for tests that compile C


class MacOS(Platform):
    """Compile-only target: this host cannot run its Python, and uses only the headers."""

    name, conda_name, conda_options = "macos", "osx-arm64", ("--no-deps",)
    compiler = (sys.executable, "-m", "ziglang", "cc", "-target", "aarch64-macos")
    engine_file = f"_core.cpython-{_VERSION_DIGITS}-darwin.so"

    def get_link_options(self):
        return ["-undefined", "dynamic_lookup"]
