"""Wakes a stage when a table that it reads has changed, in any worker. Triggers announce that with NOTIFY."""

import selectors
import threading
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

import psycopg
from psycopg import sql
from sqlalchemy import Table

from regimewatch.agents.store.database import Database

_BACKSTOP_SECONDS = 5.0
"""A table is read this often in any case, since a connection can be lost in silence."""
_RETRY_SECONDS = 1.0


class Wakeups:
    """Counts the changes of each table."""

    def __init__(self) -> None:
        self.is_listening = False
        self.changed = threading.Condition()
        self._counts = Counter[str | None]()

    def announce(self, table: str | None = None) -> None:
        """None wakes every watch."""
        with self.changed:
            self._counts[table] += 1
            self.changed.notify_all()

    def wrote(self, table: Table) -> None:
        """Spares this worker's own stages the wait for their next poll."""
        if not self.is_listening:
            self.announce(table.name)

    def count(self, tables: Sequence[Table]) -> int:
        return self._counts[None] + sum(self._counts[table.name] for table in tables)

    @contextmanager
    def listening(self, database: Database) -> Iterator[None]:
        ended = threading.Event()
        threading.Thread(target=self._run, args=(database, ended), name="wakeups", daemon=True).start()
        try:
            yield
        finally:
            ended.set()

    def _run(self, database: Database, ended: threading.Event) -> None:
        while not ended.is_set():
            with suppress(psycopg.Error), database.session() as connection:
                # A pooler makes up the process id, and may give the session to another client.
                if connection.execute("SELECT pg_backend_pid()").fetchone() != (connection.info.backend_pid,):
                    return
                connection.execute(sql.SQL("LISTEN {}").format(sql.Identifier(database.schema)))
                self.is_listening = True
                self.announce()
                self._relay(connection, ended)
            self.is_listening = False
            ended.wait(_RETRY_SECONDS)

    def _relay(self, connection: psycopg.Connection, ended: threading.Event) -> None:
        with selectors.DefaultSelector() as selector:  # psycopg's own wait wakes ten times a second
            selector.register(connection, selectors.EVENT_READ)
            while not ended.is_set():
                if selector.select(_RETRY_SECONDS):
                    for notice in connection.notifies(timeout=0):
                        self.announce(notice.payload)


class Watch:
    """Says when one stage should read its tables. While nothing listens, that is every `poll` seconds."""

    def __init__(self, wakeups: Wakeups, *tables: Table, poll: float) -> None:
        self._wakeups, self._tables, self._poll = wakeups, tables, poll
        self._seen = -1
        self._read_at = 0.0

    def wait(self, seconds: float = 0.0) -> bool:
        """Whether they should be read now."""
        wakeups = self._wakeups
        left = self._read_at + (_BACKSTOP_SECONDS if wakeups.is_listening else self._poll) - time.monotonic()
        with wakeups.changed:
            has_changed = wakeups.changed.wait_for(
                lambda: wakeups.count(self._tables) != self._seen, min(seconds, left)
            )
            if not has_changed and left > seconds:
                return False
            self._seen, self._read_at = wakeups.count(self._tables), time.monotonic()
        return True

    def again(self) -> None:
        """The next wait ends at once."""
        self._seen = -1
