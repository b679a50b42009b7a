"""A shard's keys in Postgres: their marks, their snapshots, and the log of the windows since."""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

from sqlalchemy import Connection, delete, func, select

from regimewatch.agents.store import wire
from regimewatch.agents.store.database import Database
from regimewatch.pipeline.core.ragged import Integers
from regimewatch.pipeline.engine.engine import Checkpoint
from regimewatch.pipeline.engine.keys import NO_NUMBER
from regimewatch.pipeline.engine.log import Entry
from regimewatch.pipeline.engine.logged import Saved, StoredKeys
from regimewatch.schemas.tables import checkpoints, window_log

_SNAPSHOTS_PER_STATEMENT = 256
"""To bound memory."""
_ENTRY_TYPES = {"page": "int8", "members": "int8", "settings": "text", "data": "bytea"}
_STATES = "SELECT key, state FROM {} WHERE stream = %s AND key = ANY(%b::text[])"
_ENTRIES = """
    SELECT page - %s, members, settings, data FROM {}
    JOIN unnest(%b::bigint[], %b::bigint[]) AS wanted (page, bits) USING (page)
    WHERE page = ANY(%b::bigint[]) AND members & bits <> 0 ORDER BY position
"""


def read_keys(database: Database, stream: str, shard: int) -> StoredKeys:
    own = checkpoints.c
    filled = {
        "number": func.coalesce(own.number, NO_NUMBER),
        "snapshot_windows": func.coalesce(own.snapshot_windows, own.windows),
    }
    query = select(*(filled.get(name, own[name]) for name in StoredKeys._fields))
    rows = database.read(query.where(own.stream == stream, own.shard == shard).order_by(own.number))
    return StoredKeys._make(zip(*rows, strict=True) if rows else [()] * len(StoredKeys._fields))


def read_states(database: Database, stream: str, keys: Sequence[str]) -> dict[str, bytes]:
    return dict(database.read_bytes(_STATES, checkpoints, stream, wire.array("TEXT", keys)))


def read_log(database: Database, first_page: int, pages: Integers, members: Integers) -> list[Entry]:
    wanted = wire.array("BIGINT", first_page + pages)
    rows = database.read_bytes(_ENTRIES, window_log, first_page, wanted, wire.array("BIGINT", members), wanted)
    return list(map(Entry._make, rows))


def write_keys(
    database: Database, connection: Connection, stream: str, shard: int, first_page: int, saved: Saved
) -> None:
    own = {"stream": stream, "shard": shard}
    for columns in in_columns(saved.snapshots):
        columns |= {"number": [saved.numbers[key] for key in columns["key"]], "snapshot_windows": columns["windows"]}
        database.upsert(connection, checkpoints, columns, own, replaced=[*columns.keys() - {"key"}, "stored_at"])
    if saved.marks["key"]:
        # These rows are all there. An upsert finds each by the index, where an update might read the whole table.
        replaced = [*saved.marks.keys() - {"key"}, "stored_at"]
        database.upsert(connection, checkpoints, saved.marks, own | {"state": b""}, replaced)
    if saved.cleared:
        pages = [first_page + page for page in saved.cleared]
        connection.execute(delete(window_log).where(window_log.c.page == func.any(pages)))
    if saved.entries:
        database.copy(
            connection, window_log, _ENTRY_TYPES, ((first_page + page, *rest) for page, *rest in saved.entries)
        )


def in_columns(snapshots: Iterator[Checkpoint]) -> Iterator[dict[str, Any]]:
    """As many as one statement should take."""
    while some := list(islice(snapshots, _SNAPSHOTS_PER_STATEMENT)):
        yield dict(zip(Checkpoint._fields, zip(*some, strict=True), strict=True))
