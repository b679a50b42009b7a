"""What the shards leave for their stream's coordinator: the changes of alerts, and the summaries for `peers`."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from datetime import timedelta

import msgspec
from sqlalchemy import BigInteger, Connection, Table, delete, func, literal, or_, select

from regimewatch.agents.store.actions import COORDINATOR
from regimewatch.agents.store.database import Database
from regimewatch.pipeline.alerts.changes import Change
from regimewatch.pipeline.core import state
from regimewatch.pipeline.fleet.incidents import rank
from regimewatch.pipeline.fleet.summaries import Summary
from regimewatch.pipeline.windows.clocks import FOREVER, NEVER
from regimewatch.schemas.tables import alert_changes, peer_windows, requests

VERSION = 1
"""Of the stored form of both."""
_CHANGE_TYPES = {"stream": "text", "due": "int8", "rank": "bytea", "data": "bytea"}
_SUMMARY_TYPES = {"stream": "text", "due": "int8", "keys": "int4", "data": "bytea"}
_DRAIN_PATIENCE = timedelta(minutes=1)
"""What a drain has flushed is left to that drain for so long, since it knows when every shard has flushed."""


def add_changes(database: Database, connection: Connection, stream: str, changes: Iterable[Change]) -> None:
    rows = ((stream, change.due, rank(change), state.pack(change, VERSION)) for change in changes)
    database.copy(connection, alert_changes, _CHANGE_TYPES, rows)


def add_summaries(database: Database, connection: Connection, stream: str, summaries: Iterable[Summary]) -> None:
    by_due = defaultdict[int, list[Summary]](list)
    for summary in summaries:
        by_due[summary.due].append(summary)
    rows = ((stream, due, len(some), state.pack(some, VERSION)) for due, some in by_due.items())
    database.copy(connection, peer_windows, _SUMMARY_TYPES, rows)


def newest_due(database: Database, stream: str) -> int | None:
    """None if the coordinator has nothing to do."""

    def newest(table: Table) -> object:
        is_ours = or_(table.c.due < FOREVER, table.c.stored_at < func.now() - _DRAIN_PATIENCE)
        return select(func.max(table.c.due)).where(table.c.stream == stream, is_ours).scalar_subquery()

    is_asked = requests.c.stream == stream, requests.c.shard == COORDINATOR
    asked = select(literal(NEVER, BigInteger)).where(*is_asked).limit(1).scalar_subquery()
    ((due,),) = database.read(select(func.greatest(newest(alert_changes), newest(peer_windows), asked)))
    return None if due is None else int(due)


def take_changes(connection: Connection, stream: str, until: int, most: int) -> list[Change]:
    """The first that are due by then, in order."""
    own = alert_changes.c
    first = select(own.position).where(own.stream == stream, own.due <= until).order_by(own.due, own.rank).limit(most)
    chosen = own.position == func.any(func.array(first.correlate(None).scalar_subquery()))
    rows = connection.execute(delete(alert_changes).where(chosen).returning(own.due, own.rank, own.data))
    return [msgspec.convert(state.unpack(data, VERSION, "A change of an alert"), Change) for *_, data in sorted(rows)]


def count_summaries(connection: Connection, stream: str) -> dict[int, int]:
    """By when they are due, earliest first."""
    own = peer_windows.c
    query = select(own.due, func.sum(own["keys"])).where(own.stream == stream).group_by(own.due).order_by(own.due)
    return {due: int(count) for due, count in connection.execute(query)}


def take_summaries(connection: Connection, stream: str, until: int) -> Sequence[list[Summary]]:
    """A list for each time, earliest first."""
    own = peer_windows.c
    by_due = defaultdict[int, list[Summary]](list)
    taken = delete(peer_windows).where(own.stream == stream, own.due <= until).returning(own.due, own.data)
    for due, data in connection.execute(taken):
        by_due[due] += msgspec.convert(state.unpack(data, VERSION, "A summary of windows"), list[Summary])
    return [by_due[due] for due in sorted(by_due)]
