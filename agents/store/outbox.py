"""Messages that are stored but not yet known to be published, and what the output topics are known to hold."""

import secrets
import time
from collections import Counter
from collections.abc import Iterable, Sequence
from hashlib import blake2b
from typing import Any, NamedTuple

import msgspec
from sqlalchemy import BigInteger, Connection, bindparam, delete, func, insert, literal, select, update
from sqlalchemy.dialects.postgresql import ARRAY

from regimewatch.agents.kafka.topics import ALERTS, DEAD_LETTERS, INCIDENTS, SHIFTS
from regimewatch.agents.store.database import Database
from regimewatch.schemas.messages import Alert, DeadLetter, Incident, Origin, RegimeShift
from regimewatch.schemas.tables import outbox, published, publishers

_TOPICS = {RegimeShift: SHIFTS, Alert: ALERTS, Incident: INCIDENTS, DeadLetter: DEAD_LETTERS}
_TYPES = {"stream": "text", "shard": "int4", "topic": "text", "key": "bytea", "value": "bytea"}
_BATCH_ROWS = 5000
"""The most messages that are read for one Kafka transaction."""
_BATCH_BYTES = 2**24
"""Such a batch ends with the message that passes this size."""
_ANY = select(outbox.c.position).where(outbox.c.stream == bindparam("stream")).limit(1)


class Outgoing(NamedTuple):
    """A message as it goes to Kafka."""

    topic: str
    """Without the pipeline's name."""
    key: bytes
    value: bytes

    @classmethod
    def of(cls, message: RegimeShift | Alert | Incident | DeadLetter) -> "Outgoing":
        key = message.id if isinstance(message, Incident) else message.key
        return cls(_TOPICS[type(message)], f"{message.stream}/{key}".encode(), msgspec.json.encode(message))


def write_outgoing(
    database: Database, connection: Connection, stream: str, shard: int, messages: Sequence[Outgoing]
) -> None:
    if messages:
        database.copy(connection, outbox, _TYPES, ((stream, shard, *message) for message in messages))


class _Identity(msgspec.Struct):
    """The fields that are the same when a message is made again."""

    type: str
    id: str | None = None
    status: str | None = None
    origin: Origin | None = None
    timestamp: int | None = None


def identity(value: bytes) -> bytes:
    """Of a message in JSON."""
    return blake2b(msgspec.json.encode(msgspec.json.decode(value, type=_Identity)), digest_size=16).digest()


class Mark(msgspec.Struct):
    """How far an output topic is accounted for: a stream's earlier messages are never in its outbox."""

    topic_id: str
    offsets: dict[int, int]


class OutboxMovedError(Exception):
    """Another publisher has taken over, or Postgres has lost commits."""


class PublisherStore:
    """One publisher's hold on a stream's outbox.

    Every write replaces a random `turn`, and needs the former one. So it fails if another publisher has claimed the
    stream, and also if the database has gone back to an earlier state.
    """

    def __init__(self, database: Database, stream: str) -> None:
        self._database = database
        self._stream = stream
        self._turn = secrets.randbits(63)
        with database.takeover() as connection:
            claim = update(publishers).where(publishers.c.stream == stream).values(turn=self._turn)
            stored = connection.scalar(claim.returning(publishers.c.marks))
        self.marks = msgspec.convert(stored, dict[str, Mark] | None, str_keys=True) or {}
        """By topic. Empty for a stream that only the first release has published."""
        self.settled_at = time.monotonic()

    def waiting(self) -> Sequence[Any]:
        """The oldest rows, bounded in count and size."""
        own, size = outbox.c, func.octet_length(outbox.c.value)
        before = (func.sum(size).over(order_by=own.position) - size).label("before")
        oldest = select(outbox, before).where(own.stream == self._stream).order_by(own.position).limit(_BATCH_ROWS)
        batch = oldest.subquery()
        rows = self._database.read(select(batch).where(batch.c.before < _BATCH_BYTES).order_by(batch.c.position))
        # After the rows, so that they cannot come from a database that has gone back unnoticed.
        if not self._database.read(select(publishers.c.turn).where(*self._is_ours())):
            raise OutboxMovedError
        return rows

    def published_before(self, identities: Iterable[bytes]) -> dict[bytes, list[int]]:
        """The rows of `published` for each of these that has any."""
        own, found = published.c, dict[bytes, list[int]]()
        wanted = own.stream == self._stream, own.identity == func.any(list(identities))
        for each, number in self._database.read(select(own.identity, own.number).where(*wanted)):
            found.setdefault(each, []).append(number)
        return found

    def settle(
        self,
        marks: dict[str, Mark],
        rows: Sequence[Any],
        used: Sequence[int] = (),
        unknown: Counter[bytes] | None = None,
    ) -> None:
        """Deletes outbox `rows`, and the `used` rows of `published`. `unknown` messages are added to that table."""
        turn = secrets.randbits(63)
        with self._database.transaction() as connection:
            advance = update(publishers).where(*self._is_ours()).values(turn=turn, marks=marks)
            if not connection.execute(advance).rowcount or not self._delete(connection, rows):
                raise OutboxMovedError
            if used:
                connection.execute(delete(published).where(published.c.number == _any_of(used)))
            if unknown:
                connection.execute(
                    insert(published), [{"stream": self._stream, "identity": each} for each in unknown.elements()]
                )
        self._turn = turn
        self.marks = marks
        self.settled_at = time.monotonic()

    def forget_before(self, positions: dict[int, int]) -> None:
        """Deletes each shard's rows before its position."""
        own = outbox.c
        with self._database.transaction() as connection:
            for shard, position in positions.items():
                connection.execute(
                    delete(outbox).where(own.stream == self._stream, own.shard == shard, own.position < position)
                )

    def _delete(self, connection: Connection, rows: Sequence[Any]) -> bool:
        """Says whether they were all there. A position is given out again when the database goes back."""
        if not rows:
            return True
        own = outbox.c
        chosen = delete(outbox).where(
            own.stream == self._stream, own.position == _any_of([row.position for row in rows])
        )
        deleted = connection.execute(chosen.returning(own.position, own.value))
        return set(map(tuple, deleted)) == {(row.position, row.value) for row in rows}

    def _is_ours(self) -> tuple[Any, Any]:
        return publishers.c.stream == self._stream, publishers.c.turn == self._turn


def has_waiting(database: Database, stream: str) -> bool:
    return bool(database.read(_ANY.params(stream=stream)))


def count_waiting(database: Database, stream: str) -> int:
    ((count,),) = database.read(select(func.count()).where(outbox.c.stream == stream))
    return int(count)


def _any_of(numbers: Sequence[int]) -> Any:
    return func.any(literal(list(numbers), ARRAY(BigInteger)))
