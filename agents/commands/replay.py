"""Dead letters: listing them, and trying them again after a fix.

They go straight to the blocks topic under their first origin, so that other readers of the source see no repeat.
"""

from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import islice
from typing import Any

import msgspec
import numpy as np
from confluent_kafka import KafkaException
from sqlalchemy import select
from sqlalchemy.dialects.postgresql import insert

from regimewatch.agents.commands.tail import read_topics
from regimewatch.agents.kafka.block_producer import BlockProducer
from regimewatch.agents.kafka.blocks import OFFSET_BITS, split
from regimewatch.agents.kafka.clients import TIMEOUT, Cluster, describe
from regimewatch.agents.kafka.registry import open_registry
from regimewatch.agents.kafka.topics import DEAD_LETTERS, blocks_topic
from regimewatch.agents.store.database import Database
from regimewatch.pipeline.formats.records.columns import Decoded
from regimewatch.pipeline.formats.records.decoder import Records
from regimewatch.pipeline.windows.clocks import NEVER
from regimewatch.schemas.config import Config
from regimewatch.schemas.errors import RegimewatchError, ServiceError
from regimewatch.schemas.messages import DeadLetter
from regimewatch.schemas.tables import checkpoints, replayed, streams

_AT_ONCE = 200
_CAUSES_BY_ROW = ("too_many_keys", "stray_time", "future_time")


@dataclass(frozen=True, slots=True)
class _Carrier:
    """A dead letter, with the methods of the Kafka record that it came from."""

    letter: DeadLetter

    def key(self) -> bytes | None:
        return self.letter.record_key

    def headers(self) -> Any:
        return self.letter.headers

    def timestamp(self) -> tuple[int, int]:
        return 1, -1 if self.letter.timestamp is None else self.letter.timestamp


def read_letters(config: Config, stream: str | None, cause: str | None) -> Iterator[DeadLetter]:
    decoder = msgspec.json.Decoder(DeadLetter)
    for value in read_topics(config, [DEAD_LETTERS], last=None, follow=False):
        letter = decoder.decode(value)
        if stream in (None, letter.stream) and cause in (None, letter.cause):
            yield letter


def replay_letters(config: Config, stream: str, cause: str | None) -> Counter[str]:
    """How many met each outcome."""
    decoder, outcomes = Records(config.streams[stream], open_registry(config.kafka)), Counter[str]()
    letters = (each for each in read_letters(config, stream, cause) if each.origin.topic == config.source(stream))
    cluster = Cluster(config.kafka).connect()
    with closing(Database(config)) as database, database.reporting():
        stored = next(iter(database.read(select(streams).where(streams.c.stream == stream))), None)
        if stored is None:
            raise RegimewatchError(f"Stream {stream!r} has never run, so it has no dead letters. Start a worker.")
        producer = BlockProducer(cluster, blocks_topic(config, stream), stored.token)
        try:
            while some := list(islice(letters, _AT_ONCE)):
                decoded = _usable(some, decoder, database, stream, outcomes)
                _send(decoded, database, producer, stored, outcomes)
        except KafkaException as error:
            raise ServiceError(f"The replay stopped: {describe(error)}. Run it again to go on.") from None
    return +outcomes


def _usable(
    letters: list[DeadLetter], decoder: Records, database: Database, stream: str, outcomes: Counter[str]
) -> Decoded:
    whole = {
        (each.origin.partition << OFFSET_BITS) + each.origin.offset: each for each in letters if not each.used_in_part
    }
    outcomes["used in part already"] += sum(each.used_in_part for each in letters)
    origin = np.array(list(whole), np.int64)
    decoded = decoder.decode([each.bytes for each in whole.values()], origin, list(map(_Carrier, whole.values())))
    outcomes["still unusable"] += len(decoded.rejects)
    rows = decoded.batch.take(~np.isin(decoded.batch.origin, [reject.origin for reject in decoded.rejects]))

    # Of a record with many keys, the shards may have refused some and used the rest.
    origins, sizes = np.unique(rows.origin, return_counts=True)
    mixed = [at for at in origins[sizes > 1].tolist() if whole[at].cause in _CAUSES_BY_ROW]
    outcomes["used in part already"] += len(mixed)
    rows = rows.take(~np.isin(rows.origin, mixed))

    own = checkpoints.c
    closed = dict(database.read(select(own.key, own.closed).where(own.stream == stream, own.key.in_(rows.key.values))))
    limits = np.array([closed.get(key, NEVER) for key in rows.key.values], np.int64)
    query = select(replayed.c.origin).where(replayed.c.stream == stream, replayed.c.origin.in_(list(whole)))
    done = np.intersect1d([row.origin for row in database.read(query)], rows.origin).astype(np.int64)
    late = np.setdiff1d(rows.origin[rows.time < limits[rows.key.codes]], done)
    outcomes["replayed before"] += len(done)
    outcomes["in windows that have closed"] += len(late)
    return Decoded(rows.take(~np.isin(rows.origin, [*done, *late])), [], set())


def _send(decoded: Decoded, database: Database, producer: BlockProducer, stored: Any, outcomes: Counter[str]) -> None:
    """Each is noted in a transaction that ends once Kafka has it, so that no second replay repeats it."""
    if not len(decoded.batch):
        return
    notes = [{"stream": stored.stream, "origin": origin} for origin in np.unique(decoded.batch.origin).tolist()]
    with database.transaction() as connection:
        fresh = connection.scalars(
            insert(replayed).values(notes).on_conflict_do_nothing().returning(replayed.c.origin)
        ).all()
        rows = Decoded(decoded.batch.take(np.isin(decoded.batch.origin, fresh)), [], set())
        producer.send([block.encode() for block in split(rows, None, (), stored.shards)], TIMEOUT)
    outcomes["replayed"] += len(fresh)
