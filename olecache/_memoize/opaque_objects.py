"""Third-party objects that are not digested by their contents: clients, wrappers and descriptors.

A client holds cookies and connections that change with every request. So it is digested by its
settings: the attributes that its constructor's parameters or its fields name.
"""

from __future__ import annotations

import _thread
import contextlib
import enum
import functools
import gc
import io
import os
import re
import sys
from inspect import CO_VARARGS, CO_VARKEYWORDS
from pathlib import PurePath
from types import BuiltinFunctionType, CodeType, FunctionType, ModuleType
from typing import Any

from olecache._memoize.introspection import (
    MISSING,
    get_class_attribute,
    get_instance_attribute,
    get_instance_dict,
    get_loaded_class,
    get_package_name,
    get_wrapper_chain,
    has_fields,
    has_type,
    is_private_name,
)
from olecache._memoize.project import ProjectContext
from olecache._support.pickles import get_field_names

#: The objects of these packages are digested by their contents, whatever they hold.
CONTAINER_PACKAGES = frozenset({"builtins", "collections", "types", "argparse", "functools"})
#: Environment variables that are left out of the key.
CREDENTIAL_VARIABLE = re.compile(
    "((API|ACCESS|SECRET)_KEY|SECRET|PASSWORD|(API|ACCESS|AUTH|HF|GITHUB)_TOKEN)$", re.IGNORECASE
)
#: A client's own credentials, among its parameters and headers.
CREDENTIAL_SETTING = re.compile(
    "(secret|password|authorization|cookie"
    "|(^|api|access|secret|private|account|subscription|license|auth|admin|client)[_-]?key"
    "|(^|api|access|auth|hf|github|session|security|bearer|refresh|bot|ad|[_-]id)[_-]?token)$",
    re.IGNORECASE,
)
_is_credential = CREDENTIAL_SETTING.search
#: The objects of these packages have no setting that affects a result.
_INFRASTRUCTURE_PACKAGES = frozenset(
    {"logging", "loguru", "structlog", "tqdm", "rich", "threading", "_thread", "queue", "_queue"}
    | {"concurrent", "multiprocessing", "asyncio", "_asyncio", "contextvars", "_contextvars"}
    | {"weakref", "socket", "_socket", "ssl", "_ssl"}
)
_SESSION_CLASSES = frozenset({"requests.Session", "aiohttp.ClientSession"})
_HTTPX_MAPPINGS = ("Headers", "QueryParams")
_DEFAULT_HEADERS = ("accept", "accept-encoding", "connection", "user-agent")
_LOCK_TYPES = _thread.LockType, type(_thread.RLock())
_RESOURCE_PACKAGES = frozenset({"_thread", "socket", "_socket", "_ssl", "sqlite3", "asyncio"})
#: A lock in one of these does not indicate a client: every numpy generator has one, and so does
#: every model that holds a generator.
_NON_CLIENT_PACKAGES = ("logging", "numpy")
#: Bounds of the search for a resource: its depth, and the objects per level.
_MAX_SEARCH_DEPTH, _MAX_SEARCH_WIDTH = 8, 3000
#: Bounds of the settings: their depth, as in `resource.client.pool.host`, and a container's length.
_MAX_SETTING_DEPTH, _MAX_SETTING_LENGTH = 4, 64
_CODE_TYPES = (type, FunctionType, BuiltinFunctionType)
_LITERAL_TYPES = (type(None), str, bytes, int, float, enum.Enum, re.Pattern)


def is_digested_by_class(cls: type) -> bool:
    bases = {f"{get_package_name(base)}.{base.__name__}" for base in cls.__mro__}
    is_file = issubclass(cls, io.IOBase) and not issubclass(cls, (io.BytesIO, io.StringIO))
    is_text = cls.__module__ in ("rich.text", "rich.style")
    is_infrastructure = get_package_name(cls) in _INFRASTRUCTURE_PACKAGES and not is_text
    return is_infrastructure or is_file or not bases.isdisjoint(_SESSION_CLASSES)


def is_connection(cls: type) -> bool:
    """Return whether two instances of `cls` with equal settings can expose different data."""
    methods = "cursor", "fileno", "fetchall"
    return any(get_class_attribute(cls, method) is not MISSING for method in methods)


def is_client(value: object, project: ProjectContext) -> bool:
    """Return whether the third-party object `value` is identified by its settings."""
    is_anonymous = is_digested_by_class(type(value)) or is_connection(type(value))
    return not is_anonymous and bool(get_settings(value, project)) and contains_resource(value)


def list_open_files(handle: Any) -> list[str]:
    """Return the files that an open connection, input file or dataset reads."""
    cls, names = type(handle), []
    with contextlib.suppress(Exception):  # It is closed, or belongs to another thread.
        if has_type(handle, get_loaded_class("sqlite3", "Connection")):
            cursor = sys.modules["sqlite3"].Cursor(handle)  # This bypasses the `row_factory`.
            names = [row[2] for row in cursor.execute("PRAGMA database_list")]
        elif cls.__name__ == "DuckDBPyConnection":
            query = "SELECT path FROM duckdb_databases()"
            names = [row[0] for row in handle.cursor().execute(query).fetchall()]
        elif issubclass(cls, io.IOBase) and not handle.writable():
            names = [handle.name]
        elif (get_package_name(cls), cls.__name__) == ("h5py", "File"):
            names = [handle.filename]
        elif has_type(handle, get_loaded_class("pyarrow.dataset", "FileSystemDataset")):
            names = handle.files
    return [os.path.abspath(name) for name in names if type(name) is str and os.path.isfile(name)]


def contains_resource(value: object) -> bool:
    """Return whether `value` holds a lock, socket or connection outside a logger or generator."""
    level = [] if get_package_name(type(value)) in _NON_CLIENT_PACKAGES else [value]
    visited = {id(value)}
    for _ in range(_MAX_SEARCH_DEPTH):
        referents, level = gc.get_referents(*level)[:_MAX_SEARCH_WIDTH], []
        for referent in referents:
            cls = type(referent)
            if cls in _LOCK_TYPES or (package := get_package_name(cls)) in _RESOURCE_PACKAGES:
                return True
            is_leaf = issubclass(cls, (ModuleType, *_CODE_TYPES)) or package in _NON_CLIENT_PACKAGES
            if gc.is_tracked(referent) and not is_leaf and id(referent) not in visited:
                visited.add(id(referent))
                level.append(referent)
    return False


def get_settings(
    value: object, project: ProjectContext, depth: int = _MAX_SETTING_DEPTH
) -> list[tuple[str, Any]]:
    """Return the named settings of `value`, followed by the first-party functions that it holds."""
    cls: type = type(value)
    settings = [
        (name, reduce_setting(setting, project, depth - 1))
        for name in _list_setting_names(cls)
        if (setting := _find_setting(value, name)) is not MISSING
    ]
    attributes = list(get_instance_dict(value).items())
    for name, attribute in attributes or [("", referent) for referent in gc.get_referents(value)]:
        for item in list(attribute.values()) if type(attribute) is dict else [attribute]:
            if type(item) is FunctionType and project.is_first_party(item):
                settings.append((name, item))
    return settings


def get_session_settings(value: object) -> list[Any]:
    """Return the query parameters and custom headers of a `requests.Session`."""
    if not has_type(value, get_loaded_class("requests", "Session")):
        return []
    attributes = get_instance_dict(value)
    pairs = [*dict(attributes["params"] or {}).items(), *attributes["headers"].items()]
    custom = (pair for pair in pairs if pair[0].lower() not in _DEFAULT_HEADERS)
    return [pair for pair in custom if not _is_credential(pair[0])]


def _find_setting(value: object, name: str) -> Any:
    """A constructor can store its parameter `url` as `url`, `_url` or `_given_url`."""
    for attribute in name, f"_{name}":
        if (setting := get_instance_attribute(value, attribute)) is not MISSING:
            return setting
    attributes = list(get_instance_dict(value).items())
    matches = [
        item for key, item in attributes if is_private_name(key) and key.endswith(f"_{name}")
    ]
    return matches or MISSING


def reduce_setting(value: Any, project: ProjectContext, depth: int = _MAX_SETTING_DEPTH) -> Any:
    """Return the part of a client's or wrapper's attribute that belongs in the key."""
    cls = type(value)
    if issubclass(cls, (*_LITERAL_TYPES, *_CODE_TYPES)):
        return value
    if issubclass(cls, PurePath) or cls.__name__.lower().endswith("url"):
        return project.make_portable_path(str(value))
    if project.is_first_party(cls) or get_package_name(cls) in ("datetime", "decimal", "functools"):
        return value
    if not depth or is_digested_by_class(cls):
        return cls
    if cls.__name__ in _HTTPX_MAPPINGS and hasattr(cls, "multi_items"):
        pairs = [pair for pair in value.multi_items() if pair[0] not in _DEFAULT_HEADERS]
        # httpx detects the encoding lazily, so this derives the value that the stored keys have.
        encoding = [("encoding", "ascii" if pairs else None)] * (cls.__name__ == "Headers")
        return cls, encoding + [pair for pair in pairs if not _is_credential(pair[0])]
    if cls not in (list, tuple, set, frozenset, dict) or len(value) > _MAX_SETTING_LENGTH:
        return cls, get_settings(value, project, depth)
    if cls is dict:
        names = [name for name in value if isinstance(name, str) and not _is_credential(name)]
        return {name: reduce_setting(value[name], project, depth - 1) for name in names}
    items = [reduce_setting(item, project, depth - 1) for item in value]
    return items if cls in (list, tuple) else set(map(repr, items))


@functools.lru_cache(256)
def _list_setting_names(cls: type) -> list[str]:
    names = get_field_names(cls) if has_fields(cls) else []
    for base in cls.__mro__:
        constructor = get_wrapper_chain(vars(base).get("__init__"))[-1]
        if type(code := getattr(constructor, "__code__", None)) is CodeType:
            variadic_count = bool(code.co_flags & CO_VARARGS) + bool(code.co_flags & CO_VARKEYWORDS)
            parameter_count = code.co_argcount + code.co_kwonlyargcount + variadic_count
            names += code.co_varnames[1:parameter_count]
    return sorted({name for name in names if name[:1] != "_" and not _is_credential(name)})
