"""Imports of the packages that only an extra installs."""

from __future__ import annotations

import importlib
from typing import Any

from olecache._support.lazy_imports import get_import_lock


class MissingExtraError(ImportError):
    """Names the extra to install, or the reason why an installed package cannot be imported."""

    def __init__(
        self, module: str, extra: str, purpose: str, import_failure: object = None
    ) -> None:
        requirement = f"{purpose} needs {module.partition('.')[0]}"
        super().__init__(
            f"{requirement}, which is installed but cannot be imported: {import_failure}"
            if import_failure
            else f"{requirement}, which comes with the extra olecache[{extra}]: in a checkout, "
            f"run pip install '.[{extra}]'"
        )


def import_optional(module: str, extra: str, purpose: str) -> Any:
    try:
        with get_import_lock():
            return importlib.import_module(module)
    except Exception as error:  # A library built for another numpy version may raise any type.
        is_absent = isinstance(error, ModuleNotFoundError) and (
            (error.name or module).partition(".")[0] == module.partition(".")[0]
        )
        import_failure = (
            None if is_absent else f"{type(error).__name__}: {' '.join(str(error).split())}"
        )
        raise MissingExtraError(module, extra, purpose, import_failure) from error
