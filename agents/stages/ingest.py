"""The ingest stage: each fetch from a source topic becomes one block for each shard. It keeps no state."""

import logging
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
from confluent_kafka import KafkaError, KafkaException, Message, TopicPartition
from numpy.typing import NDArray

from regimewatch.agents.kafka.backpressure import Backpressure
from regimewatch.agents.kafka.block_producer import BlockProducer
from regimewatch.agents.kafka.blocks import OFFSET_BITS, Block, Span
from regimewatch.agents.kafka.clients import Position, is_lasting
from regimewatch.agents.kafka.lookups import largest_message, last_shared
from regimewatch.agents.kafka.reader import Place, Reader
from regimewatch.agents.kafka.registry import open_registry
from regimewatch.agents.stages.encoder import BlockEncoder, origins
from regimewatch.agents.stages.pacing import SHORTEST_SECONDS, Linger
from regimewatch.agents.stages.stage import WorkerContext
from regimewatch.agents.store.shards import read_shards, stored_offsets, stored_positions
from regimewatch.pipeline.formats.records.decoder import Records
from regimewatch.schemas.errors import StateError

log = logging.getLogger("regimewatch")

_MAX_FETCH_RECORDS = 20_000
_FETCH_BYTES = 2**23
"""What a fetch should hold, so that its blocks fit in Kafka messages."""
_SETTINGS = {"enable.partition.eof": True, "fetch.min.bytes": 65_536, "fetch.wait.max.ms": 100}
"""Otherwise the broker answers for every small batch of every producer."""
_COMMIT_INTERVAL_SECONDS = 0.5
_OUT_OF_PLACE = (KafkaError._AUTO_OFFSET_RESET, KafkaError._LOG_TRUNCATION)


class IngestStage:
    """Decodes one stream's source records, and sends each shard its keys' rows.

    Producers may use any partitions and keys, so this is what brings all the rows of a key to one shard. An offset is
    committed only once its blocks are acknowledged. An offset alone does not name a record, so each fetch is checked
    against the topic's id and the partition's leader epoch.
    """

    def __init__(self, context: WorkerContext, stream: str) -> None:
        self._context = context
        self._layout = layout = next(each for each in context.layouts if each.stream == stream)
        decoder = Records(layout.plan.stream, open_registry(context.config.kafka))
        self._encoder = BlockEncoder(decoder, layout.shards, largest_message(context.cluster, layout.blocks))
        self._group = context.config.topic(f"ingest.{stream}")
        self._clients: tuple[Reader, BlockProducer] | None = None
        self._positions: dict[int, Position] = {}  # for each own partition: all before this is in acknowledged blocks
        self._probed: dict[int, Position] = {}  # the same, at the last probe
        self._uncommitted: set[int] = set()
        self._committed_at = 0.0
        self._fetch_size = 100
        self._linger = Linger(layout.plan.stream.window)
        self._backpressure = Backpressure()

    def fetch(self) -> Sequence[Message]:
        if self._layout.stream in self._context.stopped:
            self.close()
            self._context.stopping.wait(1)
            return []
        reader, _ = self._connect()
        if new := sorted(place for place in reader.owned if place[1] not in self._positions):
            self._take_up(reader, new)
        self._pace(reader)  # also after an empty fetch: the partition that the others wait for may have been revoked
        seconds = SHORTEST_SECONDS if self._backpressure.paused else self._context.idle.seconds
        return reader.consume(self._fetch_size, seconds, self._linger.seconds)

    def handle(self, batch: Sequence[Message]) -> None:
        # After the fetch, since the client follows a topic that is made again and keeps its old offsets.
        if batch and self._context.cluster.topic_id(self._layout.source) != self._layout.source_id:
            self._context.restart(f"The topic {self._layout.source} has been made again")
        elif batch:
            try:
                self._forward(batch)
            except StateError as error:
                self._context.stop_stream(self._layout.stream, error)
        if self._uncommitted and time.monotonic() - self._committed_at > _COMMIT_INTERVAL_SECONDS:
            self._commit(wait=False)

    def probe(self) -> str | None:
        if self._clients is None:
            return None
        reader, producer = self._clients
        # A shard sees that blocks are missing when the next one comes, and on a quiet topic none would.
        quiet = {partition: at for partition, at in self._positions.items() if self._probed.get(partition) == at}
        self._probed = dict(self._positions)
        if quiet:
            shards = read_shards(self._context.database, self._layout.stream)
            stored = stored_offsets(shards, self._layout.starts)
            ahead = [_span_to(n, at, at.offset) for n, at in quiet.items() if at.offset > stored.get(n, 0)]
            if ahead or any(row.former_token for row in shards):
                producer.send([Block(ahead).encode()] * self._layout.shards)
        return reader.probe()

    def recover(self) -> None:
        self.close()

    def close(self) -> None:
        if self._clients is not None:
            reader, _ = self._clients
            reader.close()  # revokes, and so commits
        self._clients = None
        self._backpressure = Backpressure()
        self._positions.clear()
        self._uncommitted.clear()

    def _connect(self) -> tuple[Reader, BlockProducer]:
        if self._clients is None:
            cluster, layout = self._context.cluster, self._layout
            reader = Reader(cluster, self._group, [layout.source], self._on_revoke, _SETTINGS)
            self._clients = reader, BlockProducer(cluster, layout.blocks, layout.token, self._context.stopping)
        return self._clients

    def _take_up(self, reader: Reader, places: Sequence[Place]) -> None:
        committed = reader.committed(places)
        stored = stored_positions(read_shards(self._context.database, self._layout.stream), self._layout.starts)
        for each in committed:
            position = stored.get(each.partition, Position(0))
            # The group's offset only saves work: the shards drop whatever they have already seen.
            if each.metadata == self._layout.token and each.offset > position.offset:
                position = Position(each.offset, _known(each.leader_epoch))
            self._backpressure.assigned(each.partition)
            self._seek(each.partition, position)

    def _seek(self, partition: int, position: Position) -> None:
        self._positions[partition] = position
        if partition not in self._backpressure.paused:
            self._connect()[0].start((self._layout.source, partition), position.offset)

    def _on_revoke(self, places: Sequence[Place], still_ours: bool) -> None:
        if still_ours:
            self._commit(wait=True)
        for _, partition in places:
            self._positions.pop(partition, None)
            self._backpressure.revoked(partition)

    def _commit(self, *, wait: bool) -> None:
        source, token = self._layout.source, self._layout.token
        offsets = [
            TopicPartition(source, partition, at.offset, token, -1 if at.epoch is None else at.epoch)
            for partition, at in self._positions.items()
            if partition in self._uncommitted
        ]
        self._uncommitted = set()
        self._committed_at = time.monotonic()
        if offsets and self._clients is not None:
            self._clients[0].commit(offsets, wait=wait)

    def _pace(self, reader: Reader) -> None:
        pause, resume = self._backpressure.review()
        for partition in pause:
            reader.stop((self._layout.source, partition))
        for partition in resume:
            reader.start((self._layout.source, partition), self._positions[partition].offset)

    def _forward(self, batch: Sequence[Any]) -> None:
        records, notices = batch, []
        errors = list(map(Message.error, batch))
        if any(errors):
            records = [message for message, error in zip(batch, errors, strict=True) if error is None]
            notices = [message for message, error in zip(batch, errors, strict=True) if error is not None]
        origin = origins(records)
        # A span has one epoch, so a partition's records from a change on are fetched again, once it has been checked.
        changes = self._epoch_changes(records, origin)
        if changes:
            kept = [
                at
                for at, each in enumerate(records)
                if each.partition() not in changes or each.offset() < changes[each.partition()].offset()
            ]
            records, origin = [records[at] for at in kept], origin[kept]
        if records and not self._send_records(records, origin):
            return
        for partition, first in changes.items():
            self._follow_epoch(partition, first.leader_epoch())
        for notice in notices:
            if notice.partition() not in changes and not self._on_notice(notice):
                return

    def _epoch_changes(self, records: Sequence[Any], origin: NDArray[np.int64]) -> dict[int, Any]:
        """The first record of each partition whose leader epoch is not the one that reading stands in."""
        changes = {}
        partitions = origin >> OFFSET_BITS
        for partition in np.flatnonzero(np.bincount(partitions)).tolist():
            own = np.flatnonzero(partitions == partition)
            position = self._positions[partition]
            if position.epoch is None:
                position = position._replace(epoch=_known(records[own[0]].leader_epoch()))
                self._positions[partition] = position
            if _known(records[own[-1]].leader_epoch()) not in (None, position.epoch):
                changes[partition] = next(
                    records[at] for at in own.tolist() if records[at].leader_epoch() != position.epoch
                )
        return changes

    def _follow_epoch(self, partition: int, epoch: int | None) -> None:
        """A new leader may have lacked the last records, and have used their offsets for others."""
        position = self._positions[partition]
        if epoch is not None and position.epoch is not None and epoch < position.epoch:
            raise self._unaccountable(partition, "has gone back to an earlier leader epoch")
        shared = last_shared(self._context.cluster, self._group, self._layout.source, partition, position)
        self._seek(partition, shared if shared.offset < position.offset else Position(position.offset, epoch))

    def _send_records(self, records: Sequence[Any], origin: NDArray[np.int64]) -> bool:
        values = list(map(Message.value, records))
        size = sum(map(len, filter(None, values[:: len(values) // 50 + 1]))) / min(len(values), 50)
        self._fetch_size = int(np.clip(_FETCH_BYTES // (size + 1), 8, _MAX_FETCH_RECORDS))
        for spans, blocks in self._encoder.rounds(records, values, origin, dict(self._positions)):
            if not self._send(spans, blocks):
                return False
            self._linger.fetched(len(records), [span.earliest for span in spans], time.monotonic())
        return True

    def _send(self, spans: Sequence[Span], blocks: Sequence[bytes] = ()) -> bool:
        """Without `blocks`, the shards are only told the spans. False if the worker is stopped first."""
        _, producer = self._connect()
        if not producer.send(blocks or [Block(spans).encode()] * self._layout.shards):
            return False
        for span in spans:
            self._positions[span.partition] = Position(span.next, span.epoch)
            self._uncommitted.add(span.partition)
            if span.earliest is not None:
                self._backpressure.fetched(span.partition, span.earliest, span.rows)
        return True

    def _on_notice(self, message: Any) -> bool:
        """Handles what the consumer gives in place of a record. False if the worker is stopped first."""
        error, partition = message.error(), message.partition()
        if error.fatal() or is_lasting(KafkaException(error)):
            raise KafkaException(error)
        if (position := self._positions.get(partition)) is None:
            return True
        if error.code() == KafkaError._PARTITION_EOF:
            self._backpressure.reached_end(partition)
            # The end of a partition may lie past its last record, behind transaction markers and aborted records.
            return message.offset() <= position.offset or self._send([_span_to(partition, position, message.offset())])
        if error.code() not in _OUT_OF_PLACE:
            return True
        source, cluster = self._layout.source, self._context.cluster
        if position.offset < (first := cluster.beginnings(source)[partition]):
            log.warning(
                "Kafka deleted offsets %d to %d of %s[%d] unread", position.offset, first - 1, source, partition
            )
            if not self._send([_span_to(partition, position, first)._replace(expired_from=position.offset)]):
                return False
            self._seek(partition, self._positions[partition])
            return True
        shared = last_shared(cluster, self._group, source, partition, position)
        if shared.offset < position.offset and position.epoch is None:
            raise self._unaccountable(partition, f"ends before offset {position.offset}, which had been read")
        self._seek(partition, shared)
        return True

    def _unaccountable(self, partition: int, what: str) -> StateError:
        return StateError(
            f"Partition {partition} of {self._layout.source} {what}, so its new records cannot be told from those that "
            "were used. Give the stream a new topic, or run `regimewatch reset --replay`."
        )


def _span_to(partition: int, position: Position, end: int) -> Span:
    """Over offsets that hold no record."""
    return Span(partition, end, first=position.offset, epoch=position.epoch)


def _known(epoch: int | None) -> int | None:
    return None if epoch is None or epoch < 0 else epoch
