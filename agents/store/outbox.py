"""Messages that are stored but not yet known to be published."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import msgspec
from sqlalchemy import bindparam, delete, func, select

from regimewatch.agents.kafka.topics import ALERTS, DEAD_LETTERS, SHIFTS
from regimewatch.agents.store.database import Database
from regimewatch.schemas.messages import Alert, DeadLetter, RegimeShift
from regimewatch.schemas.tables import outbox

_TOPICS = {RegimeShift: SHIFTS, Alert: ALERTS, DeadLetter: DEAD_LETTERS}
_BATCH_ROWS = 5000
"""The most messages that are read for one Kafka transaction."""
_BATCH_BYTES = 2**24
"""Such a batch ends with the message that passes this size."""


class Outgoing(NamedTuple):
    """A message as it goes to Kafka."""

    topic: str
    """Without the pipeline's name."""
    key: bytes
    value: bytes

    @classmethod
    def of(cls, message: RegimeShift | Alert | DeadLetter) -> "Outgoing":
        return cls(_TOPICS[type(message)], f"{message.stream}/{message.key}".encode(), msgspec.json.encode(message))


def waiting(database: Database, stream: str) -> Sequence[Any]:
    """The oldest rows, bounded in count and size. A shard commits in turn, so its rows have no holes."""
    size = func.octet_length(outbox.c.value)
    before = (func.sum(size).over(order_by=outbox.c.position) - size).label("before")
    oldest = select(outbox, before).where(outbox.c.stream == stream).order_by(outbox.c.position).limit(_BATCH_ROWS)
    rows = oldest.subquery()
    return database.read(select(rows).where(rows.c.before < _BATCH_BYTES).order_by(rows.c.position))


def has_waiting(database: Database, stream: str) -> bool:
    return bool(database.read(_ANY.params(stream=stream)))


def count_waiting(database: Database, stream: str) -> int:
    ((count,),) = database.read(select(func.count()).where(outbox.c.stream == stream))
    return int(count)


def forget(database: Database, stream: str, positions: Mapping[int, int]) -> None:
    """Deletes each shard's rows before its position."""
    own = outbox.c
    statement = delete(outbox).where(own.stream == stream, own.shard == bindparam("of"), own.position < bindparam("to"))
    with database.transaction() as connection:
        connection.execute(statement, [{"of": shard, "to": position} for shard, position in positions.items()])


_ANY = select(outbox.c.position).where(outbox.c.stream == bindparam("stream")).limit(1)
