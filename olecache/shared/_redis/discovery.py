"""Finds the server that holds a tier, from a URL or from the user's client.

Only the client's address and credentials are used. Its retries could apply an update twice, and it
may have no timeout.
"""

from __future__ import annotations

import contextlib
import copy
import inspect
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from olecache._support.optional_dependencies import import_optional

MAX_CONNECTIONS = 64
#: In seconds. Python counts the time that a handshake waits for the GIL against its timeout.
_MIN_TLS_CONNECT_TIMEOUT = 5.0
#: Beside those that start with "ssl_", these settings say how to reach the server.
_CONNECTION_SETTINGS = (
    "host", "port", "path", "db", "username", "password", "credential_provider", "client_name",
    "socket_keepalive", "socket_keepalive_options", "socket_type", "server", "version",
    "redis_connect_func", "valkey_connect_func",
)  # fmt: skip


class Endpoint(NamedTuple):
    #: The module `redis` or `valkey`.
    library: Any
    connection_class: type[Any]
    settings: dict[str, Any]

    def with_address(self, host: str, port: int) -> Endpoint:
        return self._replace(settings={**self.settings, "host": host, "port": port})

    def make_arguments(self, timeout: float) -> dict[str, Any]:
        """Return the keyword arguments of `connection_class`."""
        if issubclass(self.connection_class, self.library.SSLConnection):
            timeout = max(timeout, _MIN_TLS_CONNECT_TIMEOUT)
        return {
            **{name: value for name, value in self.settings.items() if _is_used(name)},
            "socket_connect_timeout": timeout,
            "socket_timeout": timeout,
            "retry": self.library.retry.Retry(self.library.backoff.NoBackoff(), 0),
            "protocol": 2,
        }


def _is_used(setting: str) -> bool:
    return setting in _CONNECTION_SETTINGS or setting.startswith("ssl_")


def _get_endpoint(library: Any, client: Any) -> Endpoint:
    pool = client.connection_pool
    return Endpoint(library, pool.connection_class, dict(pool.connection_kwargs))


class Server:
    def __init__(self, endpoint: Endpoint, max_connections: int | None = None) -> None:
        self.endpoint = endpoint
        self.max_connections = min(max_connections or MAX_CONNECTIONS, MAX_CONNECTIONS)

    def find_endpoint(self, timeout: float) -> Endpoint:
        """Return the endpoint for a new connection."""
        return self.endpoint

    def handle_error(self, error: Exception) -> bool:
        """Return whether `error` redirects the command to another endpoint."""
        return False

    def format_address(self) -> str:
        settings = self.endpoint.settings
        host = f"{settings.get('host', 'localhost')}:{settings.get('port', 6379)}"
        return f"{settings.get('path', host)}/{settings.get('db', 0)}"

    def list_unused_settings(self) -> list[str]:
        return sorted(name for name in self.endpoint.settings if not _is_used(name))


class SentinelServer(Server):
    def __init__(self, library: Any, pool: Any) -> None:
        is_tls = issubclass(pool.connection_class, library.SSLConnection)
        connection_class = library.SSLConnection if is_tls else library.Connection
        endpoint = Endpoint(library, connection_class, pool.connection_kwargs)
        super().__init__(endpoint, pool.max_connections)
        self._service_name, self._manager = pool.service_name, pool.sentinel_manager
        self._sentinels = [_get_endpoint(library, client) for client in self._manager.sentinels]

    def find_endpoint(self, timeout: float) -> Endpoint:
        library, manager, endpoints = self.endpoint.library, copy.copy(self._manager), {}
        with contextlib.ExitStack() as stack:
            for endpoint in self._sentinels:
                arguments = endpoint.make_arguments(timeout)
                pool = library.ConnectionPool(endpoint.connection_class, **arguments)
                stack.callback(pool.disconnect)
                endpoints[library.Redis(connection_pool=pool)] = endpoint
            manager.sentinels = list(endpoints)
            address = manager.discover_master(self._service_name)
        # `discover_master` has moved the Sentinel that replied to the front.
        self._sentinels = [endpoints[client] for client in manager.sentinels]
        return self.endpoint.with_address(*address)


class ClusterServer(Server):
    """It never follows ASK, so no script runs on a partly migrated slot."""

    def __init__(self, library: Any, client: Any, key: bytes) -> None:
        name, node = library.__name__, client.get_node_from_key(key)
        endpoint = _get_endpoint(library, getattr(client, f"get_{name}_connection")(node))
        # The client has wrapped the user's function in its own.
        endpoint.settings[f"{name}_connect_func"] = getattr(client, "user_on_connect_func", None)
        super().__init__(endpoint)
        self._client, self._addresses = client, frozenset([(node.host, node.port)])

    def handle_error(self, error: Exception) -> bool:
        current = self.endpoint.settings["host"], self.endpoint.settings["port"]
        if is_redirect := str(error).startswith("MOVED "):
            host, _, port = str(error).split()[2].rpartition(":")
            address = self._client.nodes_manager.remap_host_port(host or current[0], int(port))
            self._addresses |= {address}
        else:  # The node may have left the cluster. Any member redirects to the slot's owner.
            self._addresses |= {(node.host, node.port) for node in self._client.get_nodes()}
            address = min(self._addresses, key=lambda other: (other <= current, other))
        self.endpoint = self.endpoint.with_address(*address)
        return is_redirect


def parse_url(url: str) -> Server:
    """No error quotes `url`, because it may contain a password."""
    library, settings = import_optional("redis", "redis", "a tier on Redis"), None
    with contextlib.suppress(ValueError):
        parts = urlsplit(url)
        has_database_number = (parts.path.strip("/") or "0").isdigit()
        if parts.scheme == "unix" or (has_database_number and not parts.fragment):
            settings = library.connection.parse_url(url)
    if settings is None:
        raise ValueError(
            "cannot read the Redis URL. The form is redis://user:password@host:port/number, "
            "with any special characters in the password percent-encoded"
        )
    connection_class = settings.pop("connection_class", library.Connection)
    if str(settings.pop("ssl", "no")).lower() not in ("0", "f", "false", "n", "no"):
        if "path" in settings:
            raise ValueError("a Unix socket has no TLS")
        connection_class = library.SSLConnection
    max_connections = settings.pop("max_connections", None)
    return Server(Endpoint(library, connection_class, settings), max_connections)


def inspect_client(client: Any, key: bytes) -> Server:
    """Return the server on which `client` would store `key`."""
    if inspect.iscoroutinefunction(client.execute_command):
        raise TypeError("a tier takes a plain redis-py client, for async functions too")
    is_valkey = any(cls.__module__.startswith("valkey.") for cls in type(client).__mro__)
    library = import_optional("valkey" if is_valkey else "redis", "redis", "a tier on Redis")
    if hasattr(client, "get_node_from_key"):
        return ClusterServer(library, client, key)
    if not hasattr(client, "connection_pool"):
        raise TypeError(f"a {type(client).__name__} is not a client of redis-py or valkey-py")
    if hasattr(client.connection_pool, "sentinel_manager"):
        return SentinelServer(library, client.connection_pool)
    return Server(_get_endpoint(library, client), client.connection_pool.max_connections)
