"""Ends another thread's call to Postgres. A server that is frozen or locked gives no error."""

import os
import socket
import threading
from contextlib import suppress
from typing import Any

import psycopg
from sqlalchemy import Engine, event

_CANCEL_SECONDS = 2.0


class Interrupter:
    """Knows which thread holds which of an engine's connections."""

    def __init__(self, engine: Engine) -> None:
        self._held: dict[Any, tuple[int, psycopg.Connection[Any]]] = {}
        event.listen(engine, "checkout", self._on_checkout)
        event.listen(engine, "checkin", self._on_checkin)

    def interrupt(self, thread: int | None) -> bool:
        """Says whether the thread held a connection. Its call then fails as in an outage."""
        connections = [connection for holder, connection in list(self._held.values()) if holder == thread]
        for connection in connections:
            with suppress(psycopg.Error, OSError), socket.socket(fileno=os.dup(connection.fileno())) as line:
                with suppress(psycopg.Error):  # or the server would go on waiting, and keep its locks
                    connection.cancel_safe(timeout=_CANCEL_SECONDS)
                line.shutdown(socket.SHUT_RDWR)
        return bool(connections)

    def _on_checkout(self, connection: Any, record: Any, _: Any) -> None:
        self._held[record] = threading.get_ident(), connection

    def _on_checkin(self, _: Any, record: Any) -> None:
        self._held.pop(record, None)
