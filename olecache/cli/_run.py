"""`olecache run`"""

from __future__ import annotations

import argparse
import atexit
import contextlib
import functools
import json
import os
import sys
from collections.abc import Callable

from olecache._decorators.lru_cache_shim import LruCacheShim
from olecache._stats.groups import list_groups
from olecache.cli import _script_runner
from olecache.cli._run_report import Usage, format_summary, get_usage

_REPORT_FIELDS = "name", "maxsize", "hits", "misses", "lru_hits"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s [--report FILE] (SCRIPT | -m MODULE) [ARGS ...]"
    parser.allow_abbrev = False
    parser.add_argument("--report", metavar="FILE", help="also write each cache's counts, as JSON")
    program = parser.add_mutually_exclusive_group(required=True)
    program.add_argument("script", nargs="?", metavar="SCRIPT", help="a file, as python takes it")
    program.add_argument("-m", dest="module", metavar="MODULE", help="a module, as for python -m")


def split_arguments(arguments: list[str]) -> tuple[list[str], list[str]]:
    """Return the arguments up to the script or module, and those of the program."""
    index = 0
    while index < len(arguments):
        argument = arguments[index]
        index += 2 if argument in ("--report", "-m", "--") else 1
        if argument == "--" or argument.startswith("-m") or not argument.startswith("-"):
            break
    return arguments[:index], arguments[index:]


def run(options: argparse.Namespace) -> Callable[[], None]:
    """Validate the options, and return a function that runs the program."""
    is_module = options.module is not None
    start = _script_runner.prepare_program(
        options.module or options.script or "", is_module, options.rest
    )
    report = options.report and os.path.abspath(options.report)
    if report:
        if not is_module and os.path.exists(report) and os.path.samefile(report, options.script):
            raise OSError(f"--report would overwrite the script {options.script}")
        open(report, "a").close()

    def run_program() -> None:
        shim = LruCacheShim()
        # Being registered first, it runs after the program's threads and its own handlers.
        atexit.register(_report_at_exit, shim, report, os.getpid())
        functools.lru_cache = shim.decorator()
        start()

    return run_program


def _report_at_exit(shim: LruCacheShim, report: str | None, pid: int) -> None:
    if os.getpid() != pid:
        return
    sizes = {group.name: size for (_, size), group in shim.groups.copy().items()}
    usages = [get_usage(group, sizes) for group in list_groups()]
    usages = sorted(
        (usage for usage in usages if usage.hits + usage.misses), key=lambda u: -u.misses
    )
    text = format_summary(usages)
    try:
        if report:
            _write_report(usages, report)
    except OSError as error:
        text += f"\nolecache: the report could not be written: {error}"
    for stream in sys.stdout, sys.stderr:  # the program may have closed or replaced either
        with contextlib.suppress(Exception):
            stream.flush()
    with (
        contextlib.suppress(OSError),
        open(2, "w", errors="backslashreplace", closefd=False) as out,
    ):
        print(text, file=out)


def _write_report(usages: list[Usage], path: str) -> None:
    with open(path, "w", encoding="utf-8") as file:
        json.dump(
            [{key: getattr(u, key) for key in _REPORT_FIELDS} for u in usages], file, indent=1
        )
        file.write("\n")
