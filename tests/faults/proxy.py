"""A loopback proxy before Postgres, which can stop at a commit."""

import re
import socket
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from urllib.parse import urlsplit

_COMMIT = b"COMMIT\0"  # ends both the client's query and the server's answer


def stores_messages(traffic):
    return b'."outbox" (' in traffic


def stores_scores(traffic):
    return b'."bulk_scores" (' in traffic


def forgets_messages(traffic):
    """The transaction that follows a publication."""
    return re.search(rb"DELETE [1-9]", traffic) and b"publishers" in traffic


@dataclass
class Trap:
    """Calls `action` with the client's port at the next such commit, and cuts the connection if it says so."""

    matches: Callable[[bytes], bool]
    committed: bool
    """Whether the server commits first."""
    action: Callable[[int], bool]


class Proxy:
    def __init__(self, url):
        parts = urlsplit(url)
        self._server = parts.hostname, parts.port
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.url = url.replace(f":{parts.port}/", f":{self._listener.getsockname()[1]}/") + "?sslmode=disable"
        self.trap = None
        self._lock = threading.Lock()
        threading.Thread(target=self._accept, daemon=True).start()

    def close(self):
        _cut(self._listener)

    def _accept(self):
        while True:
            try:
                client, (_, port) = self._listener.accept()
            except OSError:
                return
            try:
                server = socket.create_connection(self._server)
            except OSError:
                client.close()
                continue
            traffic = bytearray()  # of the present transaction, both ways
            for ends in ((client, server, False), (server, client, True)):
                ends[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                threading.Thread(target=self._relay, args=(*ends, port, traffic), daemon=True).start()

    def _relay(self, source, target, answers, port, traffic):
        with suppress(OSError):
            while data := source.recv(2**16):
                if b"BEGIN\0" in data:
                    traffic.clear()
                traffic += data
                if _COMMIT in data and (trap := self._take(answers, traffic)) and trap.action(port):
                    break
                target.sendall(data)
        _cut(source, target)

    def _take(self, committed, traffic):
        with self._lock:
            if self.trap and self.trap.committed == committed and self.trap.matches(traffic):
                trap, self.trap = self.trap, None
                return trap
        return None


def _cut(*sockets):
    for each in sockets:
        with suppress(OSError):
            each.shutdown(socket.SHUT_RDWR)
        each.close()
