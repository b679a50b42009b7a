"""A shard's stored state. One fenced transaction writes its offsets, models, history and outgoing messages."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

from sqlalchemy import Table, delete, func, select, update
from sqlalchemy.dialects.postgresql import insert

from regimewatch.agents.kafka.layout import Layout
from regimewatch.agents.store.database import Database
from regimewatch.agents.store.history import write_results
from regimewatch.agents.store.outbox import Outgoing
from regimewatch.agents.store.windows import write_windows
from regimewatch.pipeline.core import state
from regimewatch.pipeline.core.batch import Batch
from regimewatch.pipeline.engine.engine import Checkpoint
from regimewatch.pipeline.engine.results import Results
from regimewatch.schemas.errors import StateError
from regimewatch.schemas.tables import checkpoints, open_rows, outbox, shards, streams

ROWS_VERSION = 2
"""Of the stored form of `open_rows`."""
_CHECKPOINTS_PER_STATEMENT = 200
"""Keys whose state is written at once, to bound memory."""
_CHECKPOINT_COLUMNS = ("stream", "shard", *Checkpoint._fields)
_OUTBOX_TYPES = {"stream": "text", "shard": "int4", "topic": "text", "key": "bytea", "value": "bytea"}


class FencedError(Exception):
    """Another worker has claimed the shard since this one did."""


@dataclass(slots=True)
class Progress:
    """How far a shard has read, and what it has counted: its row in the table `shards`."""

    next_block: int
    offsets: dict[int, int]
    """The next offset of each source partition."""
    counted: dict[int, int]
    fields: dict[str, str | None]
    records: int
    events: int
    rejected: Counter[str]


@dataclass(frozen=True, slots=True)
class Changes:
    """All that a shard has done since its last commit."""

    progress: Progress
    checkpoints: Iterator[Checkpoint]
    journal: tuple[bool, Batch | None]
    """Whether the stored rows of open windows are to be replaced, and the rows to add."""
    results: Results
    outgoing: list[Outgoing]


class ShardStore:
    """Loads and saves one shard of a stream.

    `claim` raises the shard's epoch. `commit` writes offsets, checkpoints, history and outgoing messages in one
    transaction, and only if the epoch is still the one claimed. So a worker that has lost the shard gets FencedError,
    and a crash leaves either all of a commit or none of it.
    """

    def __init__(self, database: Database, layout: Layout, shard: int) -> None:
        self._database = database
        self._layout = layout
        self._shard = shard
        self._stream = layout.stream
        self._epoch = -1
        self.is_first = shard == 0

    def claim(self) -> Progress:
        """Takes the shard over. From here on, no earlier owner can commit."""
        with self._database.transaction() as connection:
            claim = update(shards).where(*self._mine(shards)).values(epoch=shards.c.epoch + 1, error=None)
            row = connection.execute(claim.returning(shards)).one_or_none()
            token = connection.scalar(select(streams.c.token).where(streams.c.stream == self._stream))
            if row is None or token != self._layout.token:
                raise StateError(f"Stream {self._stream!r} was reset while this worker ran. Restart the worker.")
        self._epoch = row.epoch
        offsets, counted = ({int(n): offset for n, offset in each.items()} for each in (row.offsets, row.counted))
        return Progress(row.next_block, offsets, counted, row.fields, row.records, row.events, Counter(row.rejected))

    def marks(self) -> dict[str, tuple[int, int]]:
        query = select(checkpoints.c.key, checkpoints.c.closed, checkpoints.c.latest).where(*self._mine(checkpoints))
        return {key: (closed, latest) for key, closed, latest in self._database.read(query)}

    def journal(self) -> Iterator[Batch]:
        query = select(open_rows.c.data).where(*self._mine(open_rows)).order_by(open_rows.c.position)
        for (data,) in self._database.read(query):
            yield Batch.load(state.unpack(data, ROWS_VERSION, f"The open windows of stream {self._stream!r}"))

    def states(self, keys: Sequence[str]) -> dict[str, bytes]:
        wanted = checkpoints.c.stream == self._stream, checkpoints.c.key == func.any(list(keys))
        return dict(self._database.read(select(checkpoints.c.key, checkpoints.c.state).where(*wanted)))

    def commit(self, changes: Changes) -> None:
        own = {"stream": self._stream, "shard": self._shard}
        anew, rows = changes.journal
        journal = None if rows is None else state.pack(rows.dump(), ROWS_VERSION)
        progress = changes.progress
        with self._database.transaction() as connection:
            fenced = update(shards).where(*self._mine(shards), shards.c.epoch == self._epoch)
            values = {"next_block": progress.next_block, "offsets": progress.offsets, "records": progress.records}
            values |= {"fields": progress.fields, "events": progress.events}
            if not connection.execute(fenced.values(**values, rejected=dict(progress.rejected))).rowcount:
                raise FencedError
            if anew:
                connection.execute(delete(open_rows).where(*self._mine(open_rows)))
            if journal is not None:
                connection.execute(insert(open_rows), own | {"data": journal})
            while some := list(islice(changes.checkpoints, _CHECKPOINTS_PER_STATEMENT)):
                self._database.upsert(
                    connection, checkpoints, [(self._stream, self._shard, *each) for each in some], _CHECKPOINT_COLUMNS
                )
            write_results(self._database, connection, self._stream, changes.results)
            if changes.results.windows and self._database.settings.keep_windows:
                settings = self._layout.plan.stream
                channels = list(map(settings.label, settings.channels)) or ["events"]
                write_windows(self._database, connection, self._stream, channels, changes.results.windows)
            if changes.outgoing:
                messages = ((self._stream, self._shard, *message) for message in changes.outgoing)
                self._database.copy(connection, outbox, _OUTBOX_TYPES, messages)

    def record_error(self, error: str) -> None:
        with self._database.transaction() as connection:
            connection.execute(update(shards).where(*self._mine(shards)).values(error=error))

    def _mine(self, table: Table) -> tuple[Any, Any]:
        return table.c.stream == self._stream, table.c.shard == self._shard


def read_shards(database: Database, stream: str) -> Sequence[Any]:
    return database.read(select(shards).where(shards.c.stream == stream).order_by(shards.c.shard))


def stored_offsets(rows: Sequence[Any]) -> dict[int, int]:
    """For each source partition, the offset up to which every shard has stored it."""
    partitions = set.intersection(*(set(row.offsets) for row in rows)) if rows else set()
    return {int(partition): min(row.offsets[partition] for row in rows) for partition in partitions}
