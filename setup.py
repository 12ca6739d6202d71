"""Builds the C engine where that can be done. Everything else is in pyproject.toml."""

import os
import sys
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import BaseError, CCompilerError

NATIVE = Path("olecache", "_engine", "native")

# A fused multiply-add rounds differently from Python, and the engines have to agree exactly.
FLAGS = ["-std=c11", "-O3", "-ffp-contract=off", "-fno-math-errno", "-fvisibility=hidden"]
MSVC_FLAGS = ["/std:c11", "/fp:precise"]


class BuildOrWarn(build_ext):
    def build_extension(self, extension):
        is_msvc = self.compiler.compiler_type == "msvc"
        extension.extra_compile_args = MSVC_FLAGS if is_msvc else FLAGS
        try:
            super().build_extension(extension)
        except (BaseError, CCompilerError, OSError) as error:
            print(
                f"WARNING: olecache could not build its C engine ({error}). "
                "It will use the Python engine, which behaves the same but is slower.",
                file=sys.stderr,
            )


if __name__ == "__main__":
    engine = Extension(
        "olecache._engine.native._core",
        sources=sorted(path.as_posix() for path in NATIVE.rglob("*.c")),
        depends=sorted(path.as_posix() for path in NATIVE.rglob("*.h")),
        include_dirs=[NATIVE.as_posix()],
        optional=True,
    )
    is_pure = os.environ.get("OLECACHE_BUILD_PURE") == "1"  # for a wheel that fits every platform
    setup(cmdclass={"build_ext": BuildOrWarn}, ext_modules=[] if is_pure else [engine])
