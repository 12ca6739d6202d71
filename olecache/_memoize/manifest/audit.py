"""The audit hook, which reports file accesses to the running memoized calls.

A hook cannot be removed, so it is installed at the first miss, and returns at once outside a call.
"""

from __future__ import annotations

import contextlib
import functools
import os
import re
import sys
from collections.abc import Iterator
from contextvars import ContextVar
from types import CodeType, FrameType
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote, urlsplit

from olecache._memoize.files import is_system_path, split_glob
from olecache._support.fork_hooks import register_after_fork

if TYPE_CHECKING:
    from olecache._memoize.manifest.functions import MemoizedFunction
    from olecache._memoize.manifest.recorder import Recorder

#: An access is no dependency if one of these modules made it, directly or through a library.
_UNTRACKED_MODULES = (
    "importlib._bootstrap", "_frozen_importlib", "importlib.metadata", "zipimport", "linecache",
    "platform", "olecache._memoize.manifest", "olecache._memoize.project",
    "olecache._memoize.files", "olecache._memoize.libraries",
    "olecache.shared._sqlite", "olecache.shared._signing_key",
)  # fmt: skip
_EVENTS = frozenset({
    "open", "sqlite3.connect", "os.listdir", "os.scandir", "os.mkdir", "os.remove", "os.rename",
    "glob.glob/2", "pathlib.Path.glob", "pathlib.Path.rglob",
    "os.fork", "os.system", "subprocess.Popen",
})  # fmt: skip
_GLOB_MODULE = re.compile(r"[/\\](glob\.py|pathlib(\.py|[/\\]\w+\.py))$")

running_recorders: set[Recorder] = set()
_current_recorder: ContextVar[Recorder | None] = ContextVar("olecache_recorder", default=None)
register_after_fork(lambda: running_recorders.intersection_update([_current_recorder.get()]))


def _get_current_recorder() -> Recorder | None:
    recorder = _current_recorder.get()
    return recorder if recorder in running_recorders else None


def find_callers(function: MemoizedFunction) -> list[tuple[Recorder, str | None]]:
    """Return the running calls that use a call of `function` here, each with its generation.

    Outside a call's context, as in a worker thread, those are the calls whose code may call it.
    """
    if current := _get_current_recorder():
        recorders = [current]
    else:
        recorders = [
            recorder
            for recorder in list(running_recorders)
            if recorder.function is not function and recorder.may_call_function(function)
        ]
    # A function's own results are cleared together, and need no generation.
    return [
        (
            recorder,
            None if recorder.function is function else function.ensure_generation(function.name),
        )
        for recorder in recorders
    ]


@functools.cache
def _install_hook() -> None:
    sys.addaudithook(_on_audit_event)


@contextlib.contextmanager
def record_accesses(recorder: Recorder) -> Iterator[None]:
    _install_hook()
    token = _current_recorder.set(recorder)
    try:
        running_recorders.add(recorder)
        yield
    finally:
        running_recorders.discard(recorder)
        recorder.forked_reads = recorder.close_fork_log()
        with contextlib.suppress(ValueError):  # A coroutine was collected in another context.
            _current_recorder.reset(token)


def _on_audit_event(event: str, arguments: tuple[Any, ...]) -> None:
    if running_recorders and event in _EVENTS:
        # Invalid arguments are for the audited function to reject.
        with contextlib.suppress(TypeError, ValueError, OSError):
            if (stack := _get_stack(sys._getframe(1))) is not None:
                current = _get_current_recorder()
                for recorder in [current] if current else list(running_recorders):
                    _report_event(
                        recorder, event, arguments, stack, is_attributed=current is not None
                    )


def _get_stack(frame: FrameType | None) -> list[CodeType] | None:
    """Return the code on the stack, innermost first, or None if the access is not tracked."""
    stack, is_in_library = [], True
    while frame is not None:
        stack.append(frame.f_code)
        if is_in_library:
            module = str(frame.f_globals.get("__name__"))
            is_standard = module.partition(".")[0] in sys.stdlib_module_names
            is_ours = module.startswith("olecache.")
            if (is_standard or is_ours) and module.startswith(_UNTRACKED_MODULES):
                return None
            is_in_library = is_standard or (
                not is_ours and is_system_path(frame.f_code.co_filename)
            )
        frame = frame.f_back
    return stack


def _report_event(
    recorder: Recorder, event: str, arguments: Any, stack: list[CodeType], *, is_attributed: bool
) -> None:
    """`is_attributed` is whether the access was made in the context of `recorder`'s call."""
    if event == "os.fork":
        recorder.record_fork()
        return
    if event in ("os.system", "subprocess.Popen"):
        command, directory = (arguments[0], None) if event == "os.system" else arguments[1:3]
        words = command if isinstance(command, (list, tuple)) else [command]
        recorder.record_command(list(map(os.fsdecode, words)), os.fsdecode(directory or ""))
        return
    path = "" if arguments[0] is None else os.fsdecode(arguments[0])
    if event == "open":
        flags = arguments[2]
        if flags & (os.O_WRONLY | os.O_RDWR):
            recorder.record_write(
                path, replaces=bool(flags & os.O_TRUNC), is_attributed=is_attributed
            )
        if not flags & os.O_WRONLY:
            recorder.record_read(path, stack)
    elif event == "sqlite3.connect":
        path = unquote(urlsplit(path).path) if path.startswith("file:") else path
        if path not in ("", ":memory:"):
            recorder.record_database(path, stack)
    elif event in ("os.listdir", "os.scandir"):
        caller = stack[stack[0].co_name == "_scandir"]
        # A glob has its own event, and depends only on its matches.
        is_walk = caller.co_name == "walk" and all(c.co_name != "_select_from" for c in stack[:6])
        if is_walk or caller.co_name == "iterdir" or not _GLOB_MODULE.search(caller.co_filename):
            recorder.record_listing(path, "*", is_glob=False)
    elif event.startswith("pathlib"):
        pattern = ("**/" if event.endswith("rglob") else "") + os.fspath(arguments[1])
        root, pattern = split_glob(pattern)
        recorder.record_listing(os.path.join(path, root), pattern, is_glob=True)
    elif event == "glob.glob/2":
        root, pattern = split_glob(path)
        recorder.record_listing(os.path.join(arguments[2] or "", root), pattern, is_glob=True)
    elif event == "os.mkdir":
        if not os.path.exists(path):
            recorder.record_write(path, replaces=True, is_attributed=is_attributed)
    elif arguments[-1] in (-1, None):  # The paths are not relative to a directory descriptor.
        if event == "os.rename":  # The call can read the file under its new name.
            recorder.record_read(path, stack)
        for target in arguments[: 2 if event == "os.rename" else 1]:
            recorder.record_write(os.fsdecode(target), replaces=True, is_attributed=is_attributed)
