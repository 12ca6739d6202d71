"""Runs commands and scripts for one namespace, and retries them where that is safe."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import itertools
from collections.abc import Sequence
from typing import Any
from urllib.parse import quote

from olecache._engine.clock import read_system_clock
from olecache.shared._backend import NAME_CHANGE, BackendError, ChangeBatch, ChangeRecord
from olecache.shared._invalidation import create_token
from olecache.shared._key_encoding import compute_id, encode_key
from olecache.shared._redis import scripts
from olecache.shared._redis.connections import (
    Connection,
    ConnectionPool,
    RetryableError,
    pack_command,
)
from olecache.shared._redis.discovery import Server

#: A request is repeated after a broken connection, a redirect, a missed deadline or a lost script.
_MAX_ATTEMPTS = 8
#: A script's timeout grows by 0.1 s for each this many bytes of its arguments, for 8 Mbit/s.
_BYTES_PER_DECISECOND = 10**5
_PING = pack_command(b"PING")


def make_key_prefix(namespace: str) -> bytes:
    return f"{{{quote(namespace, safe=':', errors='surrogatepass')}}}:".encode()


@functools.cache
def _compute_sha(script: str) -> bytes:
    return hashlib.sha1(script.encode(), usedforsecurity=False).hexdigest().encode()


def _parse_offset(offset: bytes) -> tuple[int, int]:
    time_ms, _, sequence_number = offset.partition(b"-")
    return int(time_ms or 0), int(sequence_number or 0)


class Client:
    def __init__(self, server: Server, namespace: str, timeout: float) -> None:
        self.server, self.timeout, self.prefix = server, timeout, make_key_prefix(namespace)
        self.pool = ConnectionPool(server, timeout, self._check_for_rollback)
        self.log_key, self._subscribed_key = self.prefix + b"log", self.prefix + b"subscribed"
        self._namespace_key = self.prefix + b"s:" + compute_id(encode_key(namespace))
        #: The offset of the latest change that this client has made or seen.
        self.latest_offset = b""
        self.is_subscribed = self.needs_sweep = False
        #: A lower bound on the server's clock minus ours. The first script sets it.
        self._clock_offset_ms = 0.0
        #: The receipt keys that no script is using, so there is one for each concurrent script.
        self._receipt_keys: list[bytes] = []
        self._sequence_numbers = itertools.count(1)

    def send_commands(self, request: bytes, reply_count: int) -> list[Any]:
        """The commands in `request` must be safe to repeat."""
        for _ in range(_MAX_ATTEMPTS - 1):
            with contextlib.suppress(RetryableError):
                return self.pool.send_request(request, reply_count, self.timeout)
        return self.pool.send_request(request, reply_count, self.timeout)

    def run_command(self, *words: bytes) -> Any:
        return self.send_commands(pack_command(*words), 1)[0]

    def run_script(
        self,
        script: str,
        keys: Sequence[bytes],
        arguments: Sequence[bytes],
        connection: Connection | None = None,
    ) -> list[Any]:
        """Apply a script at most once, and return when subscribers have been sent its changes."""
        try:
            receipt_key = self._receipt_keys.pop()
        except IndexError:
            receipt_key = self.prefix + b"r:" + create_token()
        keys = [self.log_key, self._subscribed_key, receipt_key, *keys]
        arguments = b"%d" % next(self._sequence_numbers), *arguments
        generation = self.pool.generation
        reply = self._send_script(script, keys, arguments, connection or self.pool)
        if self.pool.generation == generation:  # Otherwise an earlier attempt may yet arrive.
            self._receipt_keys.append(receipt_key)
        time_ms, offset, must_wait = reply.pop().split(b" ")
        self._clock_offset_ms = int(time_ms) - read_system_clock() * 1000
        self.record_offset(offset)
        if must_wait:
            # Redis writes all the replies of one iteration of its loop before it reads again.
            with contextlib.suppress(OSError, BackendError):
                (connection or self.pool).send_request(_PING, 1, self.timeout)
        return reply

    def _send_script(
        self, script: str, keys: list[bytes], arguments: Sequence[bytes], sender: Any
    ) -> list[Any]:
        """The script's deadline is no later than the time at which we stop waiting for it."""
        timeout = self.timeout + sum(map(len, arguments)) // _BYTES_PER_DECISECOND / 10
        command, attempt_count = (b"EVALSHA", _compute_sha(script)), 0
        last_deadline = read_system_clock() + timeout + scripts.RECEIPT_TTL
        while True:
            deadline = min(read_system_clock() + timeout, last_deadline)
            deadline_ms = b"%d" % (deadline * 1000 + self._clock_offset_ms)
            request = pack_command(*command, b"%d" % len(keys), *keys, deadline_ms, *arguments)
            try:
                [reply] = sender.send_request(request, 1, timeout)
            except RetryableError as error:
                reply = error
            if isinstance(reply, list):
                return reply
            if isinstance(reply, bytes):  # These keys have to be declared too.
                keys += reply.split()
                continue
            attempt_count, message = attempt_count + 1, str(reply)
            if attempt_count == _MAX_ATTEMPTS or message.startswith("WRONGTYPE"):
                raise reply
            if message.startswith("NOSCRIPT"):
                command = b"EVAL", script.encode()
            elif message.startswith("TOOLATE"):  # The server replied in time, so we were slow.
                self._clock_offset_ms = int(message.split()[1]) - read_system_clock() * 1000
                timeout *= 2

    def record_offset(self, offset: bytes) -> None:
        if offset and _parse_offset(offset) > _parse_offset(self.latest_offset):
            self.latest_offset = offset

    def read_changes(self, offset: bytes, connection: Connection | None = None) -> ChangeBatch:
        arguments = offset, self.latest_offset or offset, b"1" * self.is_subscribed
        keys, script = [self._namespace_key], scripts.READ_CHANGES
        was_rolled_back, fields, end_offset = self.run_script(script, keys, arguments, connection)
        if was_rolled_back:
            self.latest_offset = end_offset
        return self.parse_changes(offset, fields, end_offset)

    def parse_changes(self, offset: bytes, fields: Any, end_offset: bytes = b"") -> ChangeBatch:
        records = fields and list(map(ChangeRecord, fields[::3], fields[1::3], fields[2::3]))
        self.record_offset(
            end_offset := records[-1].log_offset if records else end_offset or offset
        )
        self.needs_sweep |= any(record.change.startswith(NAME_CHANGE) for record in records or ())
        return ChangeBatch(offset, records, end_offset)

    def _check_for_rollback(self, connection: Connection) -> None:
        """A new connection may reach a server that was restored, or a replica that lagged."""
        if self.latest_offset:
            self.read_changes(b"", connection)

    def close(self) -> None:
        """Remove this client's keys, if that is possible without blocking."""
        keys, self._receipt_keys = self._receipt_keys, []
        ttl_ms = b"%d" % (2 * scripts.SUBSCRIPTION_MS)
        request = pack_command(b"PEXPIRE", self._subscribed_key, ttl_ms) * self.is_subscribed
        self.pool.close(request + b"".join([pack_command(b"DEL", key) for key in keys]))
