"""A loopback proxy before Kafka, which can answer Metadata as a broker does that is shutting down."""

import socket
import struct
import threading
from contextlib import suppress

_METADATA = 3
_FIRST_FLEXIBLE = 9
_BROKERS_AT = 9
"""In an answer, after its correlation id, tags and throttle time."""


class BrokerProxy:
    def __init__(self, port, broker_port):
        self.has_no_brokers = False
        """While it is true, the workers' clients are told of their topics, but of no broker."""
        self._broker = "127.0.0.1", broker_port
        self._listener = socket.create_server(("127.0.0.1", port))
        self._sockets = []
        threading.Thread(target=self._accept, daemon=True).start()

    def cut(self):
        while self._sockets:
            _close(self._sockets.pop())

    def close(self):
        _close(self._listener)
        self.cut()

    def _accept(self):
        with suppress(OSError):  # the listener is closed
            while True:
                client, _ = self._listener.accept()
                with suppress(OSError):  # it is cut meanwhile
                    self._connect(client)

    def _connect(self, client):
        broker, emptied = socket.create_connection(self._broker), {}
        for job, ends in ((self._ask, (client, broker)), (self._answer, (broker, client))):
            ends[1].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            threading.Thread(target=_relay, args=(*ends, job, emptied), daemon=True).start()
        self._sockets += [client, broker]

    def _ask(self, frame, emptied):
        key, version, correlation = struct.unpack_from(">hhi", frame)
        if key == _METADATA and version >= _FIRST_FLEXIBLE and self.has_no_brokers and b"regimewatch" in frame[:30]:
            emptied[correlation] = version
        return frame

    def _answer(self, frame, emptied):
        if emptied.pop(int.from_bytes(frame[:4]), None) is None:
            return frame
        end = _BROKERS_AT + 1
        for _ in range(frame[_BROKERS_AT] - 1):  # lengths are stored plus one, and here fit in a byte
            end += 4  # its id
            end += frame[end] + 4  # its host and port
            end += max(frame[end], 1) + 1  # its rack, and no tags
        return frame[:_BROKERS_AT] + b"\1" + frame[end:]


def _relay(source, target, job, emptied):
    with suppress(OSError, struct.error), source.makefile("rb") as reader:
        while size := reader.read(4):
            frame = job(reader.read(int.from_bytes(size)), emptied)
            target.sendall(len(frame).to_bytes(4) + frame)
    _close(source)
    _close(target)


def _close(line):
    with suppress(OSError):
        line.shutdown(socket.SHUT_RDWR)
    line.close()
