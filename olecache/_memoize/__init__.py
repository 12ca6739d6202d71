"""`olecar_memoize`: a cached function whose results are pickles, each with a manifest.

    wrapper, batches       the function that users call, and its `cache_` methods
    execution              running the function, and deciding whether to store its result
    results                a pickled result, and a large one that only the tier holds
    key_builder            the cache key: arguments, code and variables
    dependency_scan        following the user's code, with bytecode, access_paths, dynamic_lookups
    digests, reducers/     the digest of an argument. For variables: value_reader, variable_digests
    mutations              detecting that a call has changed what it reads
    manifest/              the dependencies that a hit validates: files, libraries and inner results
    files, libraries       file states and globs; installed distributions
    references             the strings, paths and modules from which a manifest starts
    ignore_rules           the meaning of `ignore=`
    version_history        what `cache_explain` compares with; diagnostics has the warnings
    tier_region, formats/  the tier, and the results of earlier releases

Something is left out of the key and the manifest only if it cannot affect the result, or the user
has ignored it. A needless miss is better than a wrong hit.

The wrapper passes an `Invocation`, which has the key, to an ordinary cached function, and unpickles
a copy of the result for each caller. So loads, TTLs, tags and the tier follow their usual rules.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable
from datetime import datetime
from os import PathLike
from typing import TYPE_CHECKING, Any, cast

from olecache._decorators import builder, factory
from olecache._decorators.serialization import get_changed_options
from olecache._options import ErrorLifetime, Lifetime, WaitTimeout, format_docstring
from olecache._support.lazy_imports import get_import_lock

if TYPE_CHECKING:
    from olecache._decorators.types import MemoizeFactory

_DEFAULT_MAX_BYTES = "256 MiB"
_DOCSTRING_SECTIONS = """\
Returns:
    A decorator, or the memoized function if used bare. Each call returns a copy of the result.

Raises:
    TypeError: An option has the wrong type, or an argument of a call cannot be digested.
    ValueError: An option is out of range, or `ignore` or `batch` names nothing.
"""


def _olecar_memoize(
    max_bytes: int | str | None = _DEFAULT_MAX_BYTES,
    *,
    ignore: Iterable[str | PathLike[str]] = (),
    key: Callable[..., Any] | None = None,
    version: str | int | None = None,
    check_changes: bool = True,
    batch: str | None = None,
    mmap: bool = False,
    ttl: Lifetime | Callable[[Any], Lifetime] = None,
    idle: Lifetime = None,
    jitter: Lifetime = None,
    refresh: Lifetime = None,
    error_ttl: ErrorLifetime = None,
    load_timeout: Lifetime = None,
    wait_timeout: WaitTimeout = "auto",
    inline: bool | None = None,
    tags: Callable[..., Iterable[str]] | None = None,
    single_flight: bool = True,
    timer: Callable[[], float | datetime] = time.monotonic,
    name: str | None = None,
    shared: Any = None,
) -> Any:
    arguments = dict(locals())
    with get_import_lock():
        from olecache._memoize.batches import BatchMethods
        from olecache._memoize.options import Options
        from olecache._memoize.wrapper import MemoizeMethods

    is_bare = callable(max_bytes) or isinstance(max_bytes, (classmethod, property))
    if is_bare:
        arguments["max_bytes"] = _DEFAULT_MAX_BYTES
    options = Options(arguments, get_changed_options(_olecar_memoize, arguments))

    def decorate_function(func: Any) -> Any:
        factory.validate_function(func, "olecar_memoize")
        methods = (MemoizeMethods if batch is None else BatchMethods)(func, options)
        return builder.finalize_wrapper(methods.create_wrapper(), func, methods)

    return decorate_function(max_bytes) if is_bare else decorate_function


_olecar_memoize.__name__ = _olecar_memoize.__qualname__ = "olecar_memoize"
_olecar_memoize.__doc__ = format_docstring(
    "Cache an expensive function's results until its arguments, code, files or libraries change.",
    _olecar_memoize,
    _DOCSTRING_SECTIONS,
    max_bytes='The memory limit, as a number or a string such as "500 MB". None is unbounded.',
    ignore='The dependencies to exclude: parameters, their attributes ("self.client"), variables,\n'
    'modules, files, directories, globs and distributions. Write "./name" for a missing file.',
    key="A function from the call's arguments to the value that replaces them in the cache key.",
    version="Replaces the code, its variables and its libraries, but not closures or files.",
    check_changes="Whether to skip storing a result if the call mutated its arguments.",
    batch="The name of a sequence parameter, each of whose items is cached separately.",
    mmap="Whether to map a large result's arrays copy-on-write, without verifying them.\n"
    "It requires a SQLite tier without `secret` or `serializer`.",
    wait_timeout='As for `olecar_cache`, but "auto" starts at 100 seconds.',
    shared="A SQLite path or an `olecache.shared.Tier`, in which results outlive the process.",
)
olecar_memoize = cast("MemoizeFactory", _olecar_memoize)
