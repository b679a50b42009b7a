"""A shard's stored state. One fenced transaction writes its offsets, models, history and outgoing messages."""

import secrets
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

from sqlalchemy import Connection, Table, delete, func, select, update

from regimewatch.agents.kafka.clients import Position
from regimewatch.agents.kafka.layout import Layout
from regimewatch.agents.store import actions, queues
from regimewatch.agents.store.bulk import BulkWriter
from regimewatch.agents.store.checkpoints import read_keys, read_log, read_states, write_keys
from regimewatch.agents.store.database import Database
from regimewatch.agents.store.faults import record_fault
from regimewatch.agents.store.history import add_to_regimes, write_results
from regimewatch.agents.store.outbox import Outgoing, write_outgoing
from regimewatch.pipeline.core import state
from regimewatch.pipeline.core.batch import Batch
from regimewatch.pipeline.core.ragged import Integers
from regimewatch.pipeline.engine.log import Entry
from regimewatch.pipeline.engine.logged import Saved, StoredKeys
from regimewatch.schemas.tables import open_rows, shards, streams

ROWS_VERSION = 2
"""Of the stored form of `open_rows`."""


class FencedError(Exception):
    """Another worker has claimed the shard since this one did, or the database has gone back."""


class UnregisteredError(Exception):
    """The stream's registration is no longer the one that this worker started with."""


@dataclass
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
    epochs: dict[int, int]
    former_token: str | None
    without_record: int
    needed_grace: int
    settled: dict[int, int]


@dataclass(frozen=True, slots=True)
class Changes:
    """All that a shard has done since its last commit."""

    progress: Progress
    saved: Saved
    outgoing: list[Outgoing]
    faults: list[str]
    served: list[int]
    """The numbers of the requests that it has carried out."""


class ShardStore:
    """Loads and saves one shard of a stream.

    `commit` writes offsets, checkpoints, history and outgoing messages in one transaction, and only if the shard's row
    is still as this owner left it. So a worker gets FencedError if it has lost the shard or Postgres has lost its
    commits, and a crash leaves either all of a commit or none of it.
    """

    def __init__(self, database: Database, layout: Layout, shard: int) -> None:
        self._database = database
        self._layout = layout
        self._shard = shard
        self._stream = layout.stream
        self._epoch = -1
        self._commit_id = new_commit_id()
        self.is_first = shard == 0

    def claim(self) -> Progress:
        """Takes the shard over. From here on, no earlier owner can commit."""
        with self._database.takeover() as connection:
            claim = update(shards).where(*self._mine(shards))
            claim = claim.values(epoch=shards.c.epoch + 1, commit_id=self._commit_id, error=None)
            row = connection.execute(claim.returning(shards)).one_or_none()
            token = connection.scalar(select(streams.c.token).where(streams.c.stream == self._stream))
            if row is None or token != self._layout.token:
                raise UnregisteredError
        self._epoch, self._first_page = row.epoch, row.first_page
        self._bulk = BulkWriter(self._database, self._layout.plan, row.first_page)
        return Progress(
            next_block=row.next_block,
            offsets=({} if row.former_token else self._layout.starts) | by_partition(row.offsets),
            counted=by_partition(row.counted),
            fields=row.fields,
            records=row.records,
            events=row.events,
            rejected=Counter(row.rejected),
            epochs=by_partition(row.epochs),
            former_token=row.former_token,
            without_record=row.without_record,
            needed_grace=row.needed_grace,
            settled=by_partition(row.settled),
        )

    def is_as_left(self, row: Any) -> bool:
        """Of the shard's row as it is now."""
        return bool((row.epoch, row.commit_id) == (self._epoch, self._commit_id))

    def keys(self) -> StoredKeys:
        return read_keys(self._database, self._stream, self._shard)

    def journal(self) -> Iterator[Batch]:
        query = select(open_rows.c.data).where(*self._mine(open_rows)).order_by(open_rows.c.position)
        for (data,) in self._database.read(query):
            yield Batch.load(state.unpack(data, ROWS_VERSION, f"The open windows of stream {self._stream!r}"))

    def states(self, keys: Sequence[str]) -> dict[str, bytes]:
        return read_states(self._database, self._stream, keys)

    def log(self, pages: Integers, members: Integers) -> list[Entry]:
        entries = read_log(self._database, self._first_page, pages, members)
        # Another owner may have cleared it, which must not be taken for damage.
        if not any(map(self.is_as_left, self._database.read(select(shards).where(*self._mine(shards))))):
            raise FencedError
        return entries

    def settings(self, digest: str) -> dict[str, Any]:
        ((known,),) = self._database.read(select(streams.c.log_settings).where(streams.c.stream == self._stream))
        return dict(known[digest])

    def requests(self) -> Sequence[Any]:
        return actions.read_requests(self._database, self._stream, self._shard)

    def commit(self, changes: Changes) -> None:
        database, stream, saved, results = self._database, self._stream, changes.saved, changes.saved.results
        commit_id = new_commit_id()
        values = vars(changes.progress) | {"rejected": dict(changes.progress.rejected), "commit_id": commit_id}
        as_left = shards.c.epoch == self._epoch, shards.c.commit_id == self._commit_id
        fence = update(shards).where(*self._mine(shards), *as_left).values(values).returning(func.now())
        with database.transaction() as connection:
            if (now := connection.scalar(fence)) is None:
                raise FencedError
            for text in changes.faults:
                record_fault(connection, stream, text)
            self._write_journal(connection, *saved.journal)
            write_keys(database, connection, stream, self._shard, self._first_page, saved)
            write_results(database, connection, stream, results)
            if saved.regime_counts["key"]:
                add_to_regimes(database, connection, stream, saved.regime_counts)
            self._bulk.write(connection, now, results, saved.numbers, saved.newly_numbered)
            if results.changes:
                queues.add_changes(database, connection, stream, results.changes)
            if results.summaries:
                queues.add_summaries(database, connection, stream, results.summaries)
            actions.forget_requests(connection, changes.served)
            write_outgoing(database, connection, stream, self._shard, changes.outgoing)
        self._commit_id = commit_id

    def _write_journal(self, connection: Connection, anew: bool, parts: Sequence[Batch]) -> None:
        if anew:
            connection.execute(delete(open_rows).where(*self._mine(open_rows)))
        if parts:
            rows = (
                (self._stream, self._shard, state.compress(state.pack(part.dump(), ROWS_VERSION))) for part in parts
            )
            self._database.copy(connection, open_rows, {"stream": "text", "shard": "int4", "data": "bytea"}, rows)

    def _mine(self, table: Table) -> tuple[Any, Any]:
        return table.c.stream == self._stream, table.c.shard == self._shard


def read_shards(database: Database, stream: str) -> Sequence[Any]:
    return database.read(select(shards).where(shards.c.stream == stream).order_by(shards.c.shard))


def read_token(database: Database, stream: str) -> str | None:
    return next((token for (token,) in database.read(select(streams.c.token).where(streams.c.stream == stream))), None)


def record_error(database: Database, stream: str, error: str) -> None:
    """Why the stream has stopped. It stands until shard 0 is next claimed."""
    with database.transaction() as connection:
        connection.execute(update(shards).where(shards.c.stream == stream, shards.c.shard == 0).values(error=error))


def give_up_blocks(database: Database, layout: Layout) -> None:
    """The next worker to register the stream starts its blocks afresh, from the source topic."""
    with database.transaction() as connection:
        ours = streams.c.stream == layout.stream, streams.c.token == layout.token
        connection.execute(update(streams).where(*ours).values(blocks_id=""))


def stored_positions(rows: Sequence[Any], starts: Mapping[int, int] = MappingProxyType({})) -> dict[int, Position]:
    """For each partition of the present source topic, how far every shard has stored it."""
    positions = {partition: Position(start) for partition, start in starts.items()}
    if any(row.former_token for row in rows):
        return positions
    for partition in {partition for row in rows for partition in row.offsets}:
        offset = min(row.offsets.get(partition, starts.get(int(partition), 0)) for row in rows)
        # After a lost tail, a shard in the older epoch is behind, whatever its offset.
        epochs = [row.epochs.get(partition) for row in rows]
        positions[int(partition)] = Position(offset, None if None in epochs else min(epochs))
    return positions


def stored_offsets(rows: Sequence[Any], starts: Mapping[int, int] = MappingProxyType({})) -> dict[int, int]:
    return {partition: position.offset for partition, position in stored_positions(rows, starts).items()}


def by_partition(stored: Mapping[str, int]) -> dict[int, int]:
    """JSON has made text of the keys."""
    return {int(partition): number for partition, number in stored.items()}


def new_commit_id() -> int:
    return secrets.randbits(63)
