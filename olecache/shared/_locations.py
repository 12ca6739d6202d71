"""Resolves the `location` argument of a tier to a backend."""

from __future__ import annotations

import os
import re
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

from olecache._support.environment import is_disabled
from olecache._support.lazy_imports import get_import_lock
from olecache._support.validation import validate_byte_count, warn_user
from olecache.shared._backend import Backend

_REDIS_SCHEMES = ("redis", "rediss", "unix")
#: "host:6379", with optional credentials, database number or further hosts.
_NETWORK_ADDRESS = re.compile(r"([^/\\]*@)?([\w.-]*|\[.+\]):\d+(/\d*|[,?].*|/\d*\?.*)?")

#: Under `OLECACHE_DISABLE`, the tiers on one storage share one of these.
_memory_backends: weakref.WeakValueDictionary[Any, Any] = weakref.WeakValueDictionary()


class Location(NamedTuple):
    #: The argument that recreates the tier, in any working directory.
    argument: Any
    #: Equal for two tiers on the same storage, as far as that can be determined.
    storage_id: Any
    #: For logs and errors. It contains no password.
    display_name: str
    create_backend: Callable[[], Backend]
    timeout: float
    is_server: bool = False


class DefaultTimeout(float):
    """A timeout that the user has not chosen, and that a URL may therefore override."""


def resolve_location(location: Any, namespace: str, timeout: float, max_bytes: Any) -> Location:
    """Validate all that can be validated without opening anything."""
    is_url = isinstance(location, str) and "://" in location
    if not is_url and isinstance(location, (str, os.PathLike)):
        resolved = _resolve_sqlite(location, timeout, max_bytes)
    elif not is_url and not hasattr(location, "execute_command"):
        raise TypeError(
            "a tier's location must be a path, a Redis URL or a redis-py client, "
            f"not {type(location).__name__}"
        )
    elif is_url and (scheme := location.partition("://")[0]) not in _REDIS_SCHEMES:
        raise ValueError(
            f"a tier has no URL scheme {scheme!r}: use redis://, rediss:// or unix://, "
            "or for SQLite the path of a file"
        )
    elif max_bytes is not None:
        raise TypeError("max_bytes is for SQLite. On Redis, set the server's maxmemory")
    else:
        resolved = _resolve_redis(location, namespace, timeout)
    if not is_disabled("shared"):
        return resolved
    with get_import_lock():
        from olecache.shared._sqlite.backend import create_memory_backend

    backend = _memory_backends.setdefault(resolved.storage_id, create_memory_backend(timeout))
    storage_id = "memory", resolved.storage_id
    return resolved._replace(storage_id=storage_id, create_backend=lambda: backend)


def _resolve_redis(location: Any, namespace: str, timeout: float) -> Location:
    with get_import_lock():
        from olecache.shared._redis.backend import RedisBackend
        from olecache.shared._redis.client import make_key_prefix
        from olecache.shared._redis.discovery import inspect_client, parse_url

    storage_id: Any
    if isinstance(location, str):
        server = parse_url(location)
        storage_id = name = server.format_address()
        url_timeout = server.endpoint.settings.get("socket_timeout")
        if url_timeout and isinstance(timeout, DefaultTimeout):
            timeout = url_timeout
        if url_timeout == timeout:
            del server.endpoint.settings["socket_timeout"]
        if unused := server.list_unused_settings():
            warn_user(
                f"the tier at {name} does not use these settings of its URL: {', '.join(unused)}"
            )
    else:
        server = inspect_client(location, make_key_prefix(namespace))
        storage_id, name = id(location), f"a {type(location).__name__} client"
    return Location(
        location, storage_id, name, lambda: RedisBackend(server, namespace, timeout), timeout, True
    )


def _resolve_sqlite(location: Any, timeout: float, max_bytes: Any) -> Location:
    with get_import_lock():
        from olecache.shared._sqlite.backend import SQLiteBackend
        from olecache.shared._sqlite.limits import MIN_BYTES

    if (name := os.fsdecode(location)) in ("", ":memory:"):
        raise ValueError(f"a tier needs a file that other processes can open, not {name!r}")
    has_scheme = ":" in name and name.partition(":")[0] in _REDIS_SCHEMES
    if has_scheme or (isinstance(location, str) and _NETWORK_ADDRESS.fullmatch(name.strip())):
        raise ValueError(
            "the tier's location looks like a network address. For Redis, write "
            "redis://host:port. For a SQLite file of that name, start its path with ./"
        )
    path = os.path.abspath(os.path.expanduser(name))
    if os.path.isdir(path):
        raise IsADirectoryError(f"a tier's location must be a file, and {path} is a directory")
    size = None if max_bytes is None else validate_byte_count(max_bytes) or 0
    if size is not None and size < MIN_BYTES:
        raise ValueError(f"max_bytes must be finite and at least {MIN_BYTES:,}, got {max_bytes}")
    real_path = os.path.realpath(path)
    return Location(path, real_path, path, lambda: SQLiteBackend(real_path, timeout, size), timeout)
