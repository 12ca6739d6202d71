"""The `olecache` command."""

from __future__ import annotations

import argparse
import contextlib
import importlib
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from olecache import ENGINE
from olecache._support.optional_dependencies import MissingExtraError
from olecache.cli._formatting import escape_unprintable

__all__ = ["main"]

_COMMANDS = {
    "demo": "Watch the cache learn, on a generated workload that changes phase.",
    "run": "Run a program with this cache in place of lru_cache, and report the misses saved.",
    "replay": "Replay traces against several policies and sizes, and compare their hit ratios.",
    "store": "List or prune the entries of a shared tier's file.",
    "regret": "Measure the regret of EXP4-DFDC in four games, beside the paper's bound.",
}

_EXIT_BAD_INPUT = 2
# 128 plus the signal number, as in a shell.
_EXIT_INTERRUPTED = 130
_EXIT_BROKEN_PIPE = 141


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(
            _EXIT_BAD_INPUT,
            f"{self.prog}: {escape_unprintable(message)} (see {self.prog} --help)\n",
        )


class _VersionAction(argparse.Action):
    """Prints the version and the engine. Importing `importlib.metadata` is slow, so it is lazy."""

    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> NoReturn:
        from importlib.metadata import version

        print(f"olecache {version('olecache')} ({ENGINE} engine)")
        parser.exit()


def _print_message(message: object, *_: Any, **__: Any) -> None:
    print(f"olecache: {escape_unprintable(str(message))}", file=sys.stderr)


def _parse_arguments(arguments: list[str]) -> argparse.Namespace:
    """Import only the selected command, so that `run` preloads few of a program's modules."""
    parser = _Parser(prog="olecache", description="A cache that learns what to evict.")
    parser.add_argument(
        "--version", action=_VersionAction, nargs=0, help="show the version and the engine in use"
    )
    commands = parser.add_subparsers(title="commands", required=True, metavar="COMMAND")
    for name, summary in _COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary)
        if arguments[:1] == [name]:
            module = importlib.import_module(f"olecache.cli._{name}")
            module.add_arguments(command)
            command.set_defaults(run=module.run)
            if name == "run":
                cli_arguments, rest = module.split_arguments(arguments[1:])
                arguments = [name, *cli_arguments]
                command.set_defaults(rest=rest)
    return parser.parse_args(arguments)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the `olecache` command.

    Args:
        argv: The arguments after the program name. The default is `sys.argv[1:]`.

    Returns:
        The exit status: 0, 2 for bad input, 130 after Ctrl-C, or 141 for a broken pipe.

    Raises:
        SystemExit: For invalid arguments, `--help` and `--version`.
    """
    options = _parse_arguments(list(sys.argv[1:] if argv is None else argv))
    if "rest" not in options:
        return _run_command(options)
    try:
        program = options.run(options)
    except OSError as error:
        _print_message(error)
        return _EXIT_BAD_INPUT
    program()
    return 0


def _run_command(options: argparse.Namespace) -> int:
    from olecache.policies._experts import ExpertError
    from olecache.replay import TraceError
    from olecache.replay._custom_policy import CustomPolicyError

    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("always", category=UserWarning, module="olecache")
            warnings.showwarning = _print_message
            options.run(options)
        sys.stdout.flush()
    except KeyboardInterrupt:
        return _EXIT_INTERRUPTED
    except BrokenPipeError:
        _discard_output()
        return _EXIT_BROKEN_PIPE
    except (TraceError, CustomPolicyError, ExpertError, MissingExtraError, OSError) as error:
        _print_message(error)
        try:
            sys.stdout.flush()
        except OSError:
            _discard_output()
        return _EXIT_BAD_INPUT
    return 0


def _discard_output() -> None:
    """Redirect stdout to the null device, so that the flush at exit cannot fail again."""
    with contextlib.suppress(OSError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
