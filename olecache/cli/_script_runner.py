"""Runs a script or module in this process, as the interpreter would."""

from __future__ import annotations

import builtins
import importlib.machinery
import io
import os
import pkgutil
import runpy
import sys
from collections.abc import Callable
from types import ModuleType, TracebackType
from typing import Any

#: The function behind `python -m`. It is private, but the public `run_module` restores `__main__`
#: before exit handlers run. tests/cli/test_run.py detects a change.
_run_as_main: Callable[..., object] = vars(runpy)["_run_module_as_main"]


def prepare_program(target: str, is_module: bool, arguments: list[str]) -> Callable[[], None]:
    """Return a function that runs the program. Raise `OSError` if the script cannot be read."""
    path = os.path.abspath(target)
    is_package = not is_module and pkgutil.get_importer(path) is not None  # a directory or zip file
    source = b""
    if not is_module and not is_package:
        with open(target, "rb") as file:
            source = file.read()

    def start_program() -> None:
        main = sys.modules["__main__"] = ModuleType("__main__")
        vars(main).update(__builtins__=builtins)
        sys.argv[:] = ["-m" if is_module else target, *arguments]
        if not (sys.flags.isolated or getattr(sys.flags, "safe_path", False)):
            sys.path[0] = os.getcwd() if is_module else os.path.dirname(os.path.realpath(path))
            del sys.path[:is_package]
        try:
            if is_module:
                _run_as_main(target)
            elif is_package:
                sys.path.insert(0, path)
                _run_as_main("__main__", False)
            else:
                loader = importlib.machinery.SourceFileLoader("__main__", path)
                vars(main).update(__file__=path, __cached__=None, __loader__=loader)
                code = pkgutil.read_code(io.BytesIO(source))
                exec(code or compile(source, path, "exec", dont_inherit=True), vars(main))
        except BaseException as error:
            if not isinstance(error, SystemExit):
                _hide_runner_frames(error)
            raise

    return start_program


def _hide_runner_frames(error: BaseException) -> None:
    """Omit the runner's frames from the traceback. The interpreter still sets the exit status."""
    hook, program_traceback = sys.excepthook, error.__traceback__ and error.__traceback__.tb_next

    def print_exception(cls: Any, value: BaseException, traceback: TracebackType | None) -> None:
        sys.excepthook = hook
        traceback = program_traceback if value is error else traceback
        hook(cls, value.with_traceback(traceback), traceback)

    sys.excepthook = print_exception
