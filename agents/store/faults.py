"""What has gone wrong with the services, kept for `status` and the page."""

from collections.abc import Mapping, Sequence
from datetime import timedelta
from typing import Any

from sqlalchemy import Connection, delete, func, insert, select

from regimewatch.agents.store.database import Database
from regimewatch.schemas.tables import faults, stalls

_SHOWN_FOR = timedelta(days=7)
_MOST_SHOWN = 10


def record_fault(connection: Connection, stream: str, text: str) -> None:
    connection.execute(delete(faults).where(faults.c.stored_at < func.now() - _SHOWN_FOR))
    connection.execute(insert(faults).values(stream=stream, text=text))


def recent_faults(database: Database, stream: str) -> Sequence[Any]:
    """The newest first."""
    own = faults.c
    recent = select(own.stored_at, own.text).where(own.stream == stream, own.stored_at > func.now() - _SHOWN_FOR)
    return database.read(recent.order_by(own.stored_at.desc()).limit(_MOST_SHOWN))


def record_stalls(database: Database, worker: str, causes: Mapping[str, str]) -> None:
    """Replaces a worker's stalls, which are given by stage."""
    with database.transaction() as connection:
        connection.exec_driver_sql("SET LOCAL statement_timeout = '3s'")  # the watchdog must not hang too
        connection.execute(delete(stalls).where(stalls.c.worker == worker))
        for stage, cause in causes.items():
            connection.execute(insert(stalls).values(worker=worker, stage=stage, cause=cause))


def read_stalls(database: Database) -> Sequence[Any]:
    return database.read(select(stalls).order_by(stalls.c.worker, stalls.c.stage))
