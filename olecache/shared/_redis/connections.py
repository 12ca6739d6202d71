"""Connections that threads and coroutines share.

redis-py opens each connection, with its TLS handshake and authentication. Its pool and parser are
not used, because they more than double the time of a read. So does `redis.asyncio`, whose
connections also belong to one event loop, so that each `asyncio.run` would have to open its own.
"""

from __future__ import annotations

import contextlib
import io
import queue
import socket
import ssl
from collections.abc import Callable
from typing import Any

from olecache._support.lazy_imports import get_import_lock, import_lazily
from olecache.shared._backend import BackendError
from olecache.shared._redis.discovery import Server

_BUFFER_SIZE = 2**16
_BULK_STRING, _ARRAY, _INTEGER, _ERROR = b"$*:-"
_WOULD_BLOCK = BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError
#: These errors concern one command, and are returned as its reply. Any other is raised.
_COMMAND_ERRORS = "WRONGTYPE", "NOSCRIPT", "TOOLATE"


class ResponseError(BackendError):
    """An error reply from the server."""


class RetryableError(ConnectionError):
    """A request was redirected, or failed on a reused connection. It may have been executed."""


class IncompleteReplyError(ConnectionError):
    def __init__(self, missing_size: int = 1) -> None:
        super().__init__("the server closed the connection")
        self.missing_size = missing_size


def pack_command(*words: bytes) -> bytes:
    return b"*%d\r\n%b" % (len(words), b"".join([b"$%d\r\n%b\r\n" % (len(w), w) for w in words]))


def parse_replies(stream: io.BufferedIOBase, count: int) -> list[Any]:
    """Parse `count` replies of the protocol RESP2."""
    replies: list[Any] = []
    for _ in range(count):
        if (line := stream.readline())[-2:] != b"\r\n":
            raise IncompleteReplyError
        if (reply_type := line[0]) == _BULK_STRING:
            if (size := int(line[1:])) < 0:
                replies.append(None)
                continue
            replies.append(data := stream.read(size))
            if len(stream.read(2)) < 2:
                raise IncompleteReplyError(size - len(data))
        elif reply_type == _ARRAY:
            replies.append(parse_replies(stream, int(line[1:])))
        elif reply_type == _INTEGER:
            replies.append(int(line[1:]))
        elif reply_type != _ERROR:
            replies.append(line[1:-2])
        elif (message := line[1:-2].decode(errors="replace")).startswith(_COMMAND_ERRORS):
            replies.append(ResponseError(message))
        else:
            raise ResponseError(message)
    return replies


class _SocketReader(io.RawIOBase):
    def __init__(self, connected_socket: socket.socket) -> None:
        self._socket = connected_socket

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            return self._socket.recv_into(buffer)
        except TimeoutError:  # With TLS, the timeout may have passed in waiting for the GIL.
            if not isinstance(self._socket, ssl.SSLSocket):
                raise
            return self._socket.recv_into(buffer)


class Connection:
    """It must be closed after any exception, since replies may remain unread."""

    def __init__(self, server: Server, timeout: float) -> None:
        with get_import_lock():  # The library and `socket` both import on a first connection.
            endpoint = server.find_endpoint(timeout)
            connection = endpoint.connection_class(**endpoint.make_arguments(timeout))
            self.close: Callable[[], None] = connection.disconnect
            try:
                connection.connect()
            except BaseException:
                self.close()
                raise
        self.socket: socket.socket = connection._sock
        self._stream = io.BufferedReader(_SocketReader(self.socket), _BUFFER_SIZE)

    def _set_timeout(self, timeout: float) -> None:
        if self.socket.gettimeout() != timeout:
            self.socket.settimeout(timeout)

    def send_request(self, request: bytes, reply_count: int, timeout: float) -> list[Any]:
        """Send packed commands, and return the next `reply_count` replies."""
        self._set_timeout(timeout)
        if request:
            self.socket.sendall(request)
        return parse_replies(self._stream, reply_count)

    def is_readable(self) -> bool:
        self._set_timeout(0)
        try:
            self._stream.peek(1)
        except _WOULD_BLOCK:
            return False
        return True

    async def send_request_async(
        self, request: bytes, reply_count: int, timeout: float
    ) -> list[Any]:
        """`request` must fit in the socket's buffer."""
        self._set_timeout(0)
        self.socket.sendall(request)
        received, required_size = bytearray(), 1
        while True:
            is_readable = await self._wait_until_readable(timeout)
            try:
                # The reply may have arrived just after the timeout, if the loop was blocked.
                if not (data := self.socket.recv(_BUFFER_SIZE)):
                    raise IncompleteReplyError
            except _WOULD_BLOCK:
                if is_readable:
                    continue
                raise TimeoutError(f"no reply within {timeout} seconds") from None
            received += data
            try:
                if len(received) >= required_size:
                    return parse_replies(io.BytesIO(received), reply_count)
            except IncompleteReplyError as error:
                required_size = len(received) + error.missing_size

    async def _wait_until_readable(self, timeout: float) -> bool:
        loop, descriptor = import_lazily("asyncio").get_running_loop(), self.socket.fileno()
        future = loop.create_future()

        def set_result(is_readable: bool) -> None:
            if not future.done():
                future.set_result(is_readable)

        loop.add_reader(descriptor, set_result, True)
        timer = loop.call_later(timeout, set_result, False)
        try:
            return bool(await future)
        finally:
            timer.cancel()
            loop.remove_reader(descriptor)


class ConnectionPool:
    def __init__(
        self, server: Server, timeout: float, on_connect: Callable[[Connection], object]
    ) -> None:
        self._server, self._timeout, self._on_connect = server, timeout, on_connect
        self._idle: list[Connection] = []
        #: One item for each connection that may be acquired. A semaphore takes ten times as long.
        self._permits: queue.SimpleQueue[None] = queue.SimpleQueue()
        for _ in range(server.max_connections):
            self._permits.put(None)
        #: Coroutines leave this many, or a blocking call in their event loop could deadlock.
        self._reserved_permit_count = (server.max_connections + 1) // 2
        self._failure_count = 0
        #: Incremented whenever the idle connections are closed.
        self.generation = 0

    def send_request(self, request: bytes, reply_count: int, timeout: float) -> list[Any]:
        """The wait for a permit has no timeout, since each request ahead of it has one."""
        failure_count, connection, is_reused = self._failure_count, None, False
        self._permits.get()
        try:
            if self._failure_count != failure_count:
                raise BackendError("another connection to the server has just failed")
            idle = self._idle
            try:
                connection, is_reused = idle.pop(), True
            except IndexError:
                self._on_connect(connection := Connection(self._server, self._timeout))
            replies = connection.send_request(request, reply_count, timeout)
            self._release_connection(connection, idle)
            return replies
        except BaseException as error:
            if connection is not None:
                connection.close()
            if is_reused and isinstance(error, OSError):
                self._close_all(self._idle)  # The cause has probably broken these too.
                raise RetryableError(str(error)) from error
            if isinstance(error, Exception) and self._failure_count == failure_count:
                self.close()  # The next connection finds the server again.
                if self._server.handle_error(error):
                    raise RetryableError(str(error)) from error
                self._failure_count += not is_reused
            raise
        finally:
            self._permits.put(None)

    async def send_request_async(self, request: bytes, reply_count: int) -> list[Any]:
        """Raise `BlockingIOError` if it needs a new connection, which would block to open."""
        idle, connection = self._idle, None
        if len(request) > _BUFFER_SIZE or self._permits.qsize() <= self._reserved_permit_count:
            raise BlockingIOError
        self._permits.get()
        try:
            connection = idle.pop()
            replies = await connection.send_request_async(request, reply_count, self._timeout)
            self._release_connection(connection, idle)
            return replies
        except BaseException as error:
            if connection is not None:
                connection.close()
            if isinstance(error, OSError):
                self._close_all(self._idle)
            if isinstance(error, (IndexError, OSError, ResponseError)):
                raise BlockingIOError from error
            raise
        finally:
            self._permits.put(None)

    def _release_connection(self, connection: Connection, idle: list[Connection]) -> None:
        idle.append(connection)
        if idle is not self._idle:  # The pool was closed while `connection` was in use.
            self._close_all(idle)

    def _close_all(self, connections: list[Connection]) -> None:
        self.generation += 1
        with contextlib.suppress(IndexError):
            while True:
                connections.pop().close()

    def close(self, last_request: bytes = b"") -> None:
        idle, self._idle = self._idle, []
        with contextlib.suppress(IndexError, OSError), contextlib.closing(idle.pop()) as connection:
            connection.send_request(last_request, 0, 0)
        self._close_all(idle)
