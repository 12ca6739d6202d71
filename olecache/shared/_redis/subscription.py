"""The change signal: a socket that is blocked in XREAD, and so is readable after a change.

Each XREAD names an offset, so a change that precedes its arrival is signalled as well.
"""

from __future__ import annotations

import contextlib
import socket

from olecache._engine.clock import read_system_clock
from olecache.shared._redis.client import Client
from olecache.shared._redis.connections import Connection, ResponseError, pack_command

#: The server replies after this many seconds at the latest, which reveals a dead connection.
HEARTBEAT_INTERVAL = 10.0


class Subscription:
    def __init__(self, client: Client) -> None:
        self._client = client
        self._connection: Connection | None = None
        self._pool_generation = 0
        #: When the reply to the pending XREAD is overdue, or None if none is pending.
        self._reply_deadline: float | None = None

    def request_signal(self) -> int:
        """Return the socket's descriptor. The caller must then read the change log to its end."""
        client, now = self._client, read_system_clock()
        client.is_subscribed = True
        if (connection := self._connection) is None:
            self._pool_generation, self._reply_deadline = client.pool.generation, None
            connection = self._connection = Connection(client.server, client.timeout)
        deadline, self._reply_deadline = self._reply_deadline, 0.0  # It stays 0 on an interrupt.
        is_broken = self._pool_generation != client.pool.generation
        try:
            if deadline is None:
                block_ms, offset = b"%d" % (HEARTBEAT_INTERVAL * 1000), client.latest_offset or b"0"
                words = b"COUNT", b"1", b"BLOCK", block_ms, b"STREAMS", client.log_key, offset
                connection.send_request(pack_command(b"XREAD", *words), 0, client.timeout)
                deadline = now + 1.5 * HEARTBEAT_INTERVAL
            is_broken |= now > deadline
        except OSError:
            is_broken = True
        if is_broken:
            # Local hits may be checking the descriptor. This makes it readable until it is drained.
            with contextlib.suppress(OSError):
                connection.socket.shutdown(socket.SHUT_RDWR)
        self._reply_deadline = deadline
        return connection.socket.fileno()

    def drain_signal(self) -> None:
        connection, self._connection = self._connection, None
        if connection is None:
            return
        try:
            with contextlib.suppress(OSError, ResponseError):
                if connection.is_readable():
                    [streams] = connection.send_request(b"", 1, self._client.timeout)
                    if streams and isinstance(streams, list):
                        [(_key, [(offset, _fields)])] = streams
                        self._client.record_offset(offset)
                    self._reply_deadline = None
                self._connection = connection
        finally:
            if self._connection is None:
                connection.close()

    def close(self) -> None:
        connection, self._connection = self._connection, None
        if connection is not None:
            connection.close()
