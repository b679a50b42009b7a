"""The ingest stage: each fetch from a source topic becomes one block for each shard. It keeps no state."""

import logging
import time
from collections.abc import Iterator, Sequence
from itertools import compress
from typing import Any

import numpy as np
from confluent_kafka import OFFSET_BEGINNING, KafkaError, KafkaException, Message, TopicPartition
from numpy.typing import NDArray

from regimewatch.agents.kafka.backpressure import Backpressure
from regimewatch.agents.kafka.block_producer import BlockProducer
from regimewatch.agents.kafka.blocks import OFFSET_BITS, Block, Span, split
from regimewatch.agents.kafka.clients import MAX_MESSAGE_BYTES, is_lasting
from regimewatch.agents.kafka.dead_letters import attach
from regimewatch.agents.kafka.reader import Place, Reader
from regimewatch.agents.kafka.registry import open_registry
from regimewatch.agents.stages.stage import WorkerContext
from regimewatch.agents.store.shards import read_shards, stored_offsets
from regimewatch.pipeline.core.batch import Reject
from regimewatch.pipeline.formats.records.decoder import Records
from regimewatch.schemas.errors import StateError

log = logging.getLogger("regimewatch")

_MAX_FETCH_RECORDS = 20_000
_FETCH_BYTES = 2**23
"""What a fetch should hold, so that its blocks fit in Kafka messages."""
_FETCH_SECONDS = 0.02
_COMMIT_INTERVAL_SECONDS = 0.5


class IngestStage:
    """Decodes one stream's source records, and sends each shard its keys' rows.

    Producers may use any partitions and keys, so this is what brings all the rows of a key to one shard. An offset is
    committed only once its blocks are acknowledged.
    """

    def __init__(self, context: WorkerContext, stream: str) -> None:
        self._context = context
        self._layout = layout = next(each for each in context.layouts if each.stream == stream)
        self._decoder = Records(layout.plan.stream, open_registry(context.config.kafka))
        self._clients: tuple[Reader, BlockProducer] | None = None
        self._positions: dict[int, int] = {}  # for each own partition: all before this is in acknowledged blocks
        self._uncommitted: set[int] = set()
        self._committed_at = 0.0
        self._fetch_size = 100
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
        return reader.consume(self._fetch_size, _FETCH_SECONDS)

    def handle(self, batch: Sequence[Message]) -> None:
        if batch:
            try:
                self._forward(batch)
            except StateError as error:
                self._context.stop_stream(self._layout.stream, error)
        if self._uncommitted and time.monotonic() - self._committed_at > _COMMIT_INTERVAL_SECONDS:
            self._commit(wait=False)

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
            cluster, group = self._context.cluster, self._context.config.topic(f"ingest.{self._layout.stream}")
            reader = Reader(cluster, group, [self._layout.source], self._on_revoke, {"enable.partition.eof": True})
            self._clients = (
                reader,
                BlockProducer(cluster, self._layout.blocks, self._layout.token, self._context.stopping),
            )
        return self._clients

    def _take_up(self, reader: Reader, places: Sequence[Place]) -> None:
        committed = reader.committed(places)
        stored = stored_offsets(read_shards(self._context.database, self._layout.stream))
        for each in committed:
            # The group's offset only saves work: the shards drop whatever they have already seen.
            ours = each.offset if each.metadata == self._layout.token else OFFSET_BEGINNING
            offset = max(ours, stored.get(each.partition, OFFSET_BEGINNING))
            self._positions[each.partition] = offset
            self._backpressure.assigned(each.partition)
            reader.start((each.topic, each.partition), offset)

    def _on_revoke(self, places: Sequence[Place], still_ours: bool) -> None:
        if still_ours:
            self._commit(wait=True)
        for _, partition in places:
            self._positions.pop(partition, None)
            self._backpressure.revoked(partition)

    def _commit(self, *, wait: bool) -> None:
        source, token = self._layout.source, self._layout.token
        offsets = [
            TopicPartition(source, n, self._positions[n], token) for n in self._uncommitted & set(self._positions)
        ]
        self._uncommitted, self._committed_at = set(), time.monotonic()
        if offsets and self._clients is not None:
            self._clients[0].commit(offsets, wait=wait)

    def _forward(self, batch: Sequence[Any]) -> None:
        records, ends = batch, []
        errors = list(map(Message.error, batch))
        if any(errors):
            records = [message for message, error in zip(batch, errors, strict=True) if error is None]
            ends = [message for message, error in zip(batch, errors, strict=True) if error is not None]
        values = list(map(Message.value, records))
        partitions = np.fromiter(map(Message.partition, records), np.int64, len(records))
        offsets = np.fromiter(map(Message.offset, records), np.int64, len(records))
        if records:
            size = sum(map(len, filter(None, values[:: len(values) // 50 + 1]))) / min(len(values), 50)
            self._fetch_size = int(np.clip(_FETCH_BYTES // (size + 1), 8, _MAX_FETCH_RECORDS))

        reached = dict(self._positions)
        rounds = list(self._encode(values, partitions << OFFSET_BITS | offsets, records, reached)) if records else []
        if spans := [span for message in ends if (span := self._on_notice(message, reached))]:
            rounds.append([Block(spans).encode()] * self._layout.shards)
        _, producer = self._connect()
        if all(map(producer.send, rounds)):
            moved = {n: reached[n] for n, position in self._positions.items() if reached[n] > position}
            self._positions |= moved
            self._uncommitted |= moved.keys()

    def _pace(self, reader: Reader) -> None:
        pause, resume = self._backpressure.review()
        for partition in pause:
            reader.stop((self._layout.source, partition))
        for partition in resume:
            reader.start((self._layout.source, partition), self._positions[partition])

    def _encode(
        self,
        values: list[bytes | None],
        origin: NDArray[np.int64],
        messages: Sequence[Any],
        reached: dict[int, int],
    ) -> Iterator[list[bytes]]:
        """Rounds of one block for each shard. A fetch is halved until its blocks fit in a Kafka message."""
        decoded = self._decoder.decode(values, origin, messages)
        if decoded.rejects:
            rejected = np.isin(origin, [reject.origin for reject in decoded.rejects])
            bodies = dict(zip(origin[rejected].tolist(), compress(messages, rejected.tolist()), strict=True))
            for reject in decoded.rejects:
                attach(reject, bodies[reject.origin])
        spans = _spans(origin, decoded.batch.origin, decoded.batch.time)
        fields = self._decoder.presence(decoded, values, messages)
        blocks = [block.encode() for block in split(decoded, origin, spans, self._layout.shards, fields)]
        if max(map(len, blocks)) > MAX_MESSAGE_BYTES - 4096:
            if len(values) > 1:
                for half in (slice(len(values) // 2), slice(len(values) // 2, None)):
                    yield from self._encode(values[half], origin[half], messages[half], reached)
                return
            detail = f"its events take more than {MAX_MESSAGE_BYTES >> 20} MiB; send fewer in a record"
            reject = Reject(int(origin[0]), "too_large", detail)
            attach(reject, messages[0])
            blocks = [Block(spans, None, origin, [reject]).encode(), *[Block(spans).encode()] * (len(blocks) - 1)]
        for span in spans:
            reached[span.partition] = span.next
            if span.earliest is not None:
                self._backpressure.fetched(span.partition, span.earliest, span.rows)
        yield blocks

    def _on_notice(self, message: Any, reached: dict[int, int]) -> Span | None:
        """Handles what the consumer gives in place of a record."""
        error, partition = message.error(), message.partition()
        if error.fatal() or is_lasting(KafkaException(error)):
            raise KafkaException(error)
        if partition not in self._positions:
            return None
        if error.code() == KafkaError._PARTITION_EOF:
            self._backpressure.reached_end(partition)
        # The end of a partition may lie past its last record, behind transaction markers and aborted records.
        if error.code() == KafkaError._PARTITION_EOF and message.offset() > reached[partition]:
            reached[partition] = message.offset()
            return Span(partition, message.offset())
        if error.code() != KafkaError._AUTO_OFFSET_RESET:
            return None
        source, position = self._layout.source, reached[partition]
        first = self._context.cluster.beginnings(source)[partition]
        if position > self._context.cluster.ends(source)[partition]:
            raise StateError(
                f"Partition {partition} of {source} ends before offset {position}, which had been read. "
                "If the topic was made again, restart the worker; if it lost records, give the stream a new topic."
            )
        self._connect()[0].start((source, partition), max(first, position))
        if not 0 <= position < first:
            return None
        log.warning(
            "Kafka deleted offsets %d to %d of %s[%d] before they were read", position, first - 1, source, partition
        )
        reached[partition] = first
        return Span(partition, first, expired_from=position)


def _spans(records: NDArray[np.int64], rows: NDArray[np.int64], times: NDArray[np.int64]) -> list[Span]:
    spans = []
    of_record, of_row = records >> OFFSET_BITS, rows >> OFFSET_BITS
    for partition in np.flatnonzero(np.bincount(of_record)).tolist():
        last, own = int(records[of_record == partition].max()), times[of_row == partition]
        spans.append(
            Span(partition, last - (partition << OFFSET_BITS) + 1, int(own.min()) if len(own) else None, len(own))
        )
    return spans
