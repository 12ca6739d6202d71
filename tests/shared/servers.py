"""Real servers on free loopback ports. The benchmarks and the tests start and stop their own."""

import contextlib
import os
import shutil
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

import redis

WAIT_TIMEOUT = 60


def find_server():
    """OLECACHE_SERVER, or one on the path, or the one that `make test` has set up."""
    search_path = os.pathsep.join([os.environ["PATH"], os.path.join(sys.prefix, "server", "bin")])
    names = [os.environ["OLECACHE_SERVER"]] if "OLECACHE_SERVER" in os.environ else []
    for name in names or ["valkey-server", "redis-server"]:
        if found := shutil.which(name, path=search_path):
            return found
    return None


def find_free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def is_open(port):
    with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port)):
        return True
    return False


def wait_until(condition):
    deadline = time.monotonic() + WAIT_TIMEOUT
    while not condition():
        assert time.monotonic() < deadline, "the condition stayed false"
        time.sleep(0.005)


class Server:
    def __init__(self, directory, *options):
        self.directory, self.options, self.port = Path(directory), options, find_free_port()
        self.directory.mkdir(exist_ok=True)
        self.url = f"redis://127.0.0.1:{self.port}/0"
        self.start()

    def start(self):
        fixed = ["--bind", "127.0.0.1", "--port", str(self.port), "--save", ""]
        self.process = subprocess.Popen(
            [find_server(), *self.options, *fixed], cwd=self.directory, stdout=subprocess.DEVNULL
        )
        wait_until(self.is_listening)

    def is_listening(self):
        assert self.process.poll() is None, "the server has stopped"
        return is_open(self.port)

    def execute_command(self, *words):
        with redis.Redis("127.0.0.1", self.port) as client:
            return client.execute_command(*words)

    def get_info_field(self, section, name):
        return self.execute_command("INFO", section)[name]

    def kill(self):
        self.process.kill()
        self.process.wait()


class RunningServer(Server):
    """A loopback server that is started and stopped outside the tests."""

    def __init__(self, port):
        self.port, self.url = port, f"redis://127.0.0.1:{port}/0"

    def kill(self):
        """Do nothing, because the tests do not own this server."""


class TcpProxy:
    """A proxy on loopback that is slow, or silently drops connections as a NAT does."""

    def __init__(self, server, *, delay=0.0, bytes_per_second=None):
        self.server, self.delay, self.bytes_per_second = server, delay, bytes_per_second
        self.listener = socket.create_server(("127.0.0.1", 0), backlog=256)
        self.listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**16)
        self.port = self.listener.getsockname()[1]
        self.url = f"redis://127.0.0.1:{self.port}"
        self.sockets, self.dropped = [], set()
        #: The bytes sent on dropped connections, with their destination.
        self.withheld = []
        #: Called with each chunk's source, destination and bytes. It may delay or cut the chunk.
        self.filter_chunk = lambda source, target, data: data
        threading.Thread(target=self._accept_connections, daemon=True).start()

    def _accept_connections(self):
        with contextlib.suppress(OSError):
            while True:
                self.sockets.append(client := self.listener.accept()[0])
                self.sockets.append(
                    upstream := socket.create_connection(("127.0.0.1", self.server.port))
                )
                for ends in (client, upstream), (upstream, client):
                    ends[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=self._forward_bytes, args=ends, daemon=True).start()

    def _forward_bytes(self, source, target):
        with contextlib.suppress(OSError):
            while data := source.recv(2**16):
                if source in self.dropped:
                    self.withheld.append((target, data))
                    continue
                time.sleep(self.delay + len(data) / (self.bytes_per_second or float("inf")))
                target.sendall(self.filter_chunk(source, target, data))

    def drop_connections(self):
        self.dropped.update(self.sockets)

    def close(self):
        for connection in self.listener, *self.sockets:
            with contextlib.suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)
            connection.close()


class Cluster:
    def __init__(self, directory):
        self.nodes = []
        buses = [str(find_free_port()) for _ in range(3)]
        for number, bus in enumerate(buses):
            options = "--cluster-enabled", "yes", "--cluster-port", bus
            self.nodes.append(node := Server(Path(directory, str(number)), *options))
            node.execute_command("CLUSTER", "ADDSLOTS", *range(number, 16384, 3))
            node.execute_command("CLUSTER", "MEET", "127.0.0.1", self.nodes[0].port, buses[0])
        wait_until(
            lambda: all("ok" in str(n.execute_command("CLUSTER", "INFO"))[:40] for n in self.nodes)
        )
        self.url = f"cluster:{self.nodes[0].port}"

    def kill(self):
        for node in self.nodes:
            node.kill()
