"""Dead letters. A late record is only found out after its bytes were dropped, so they are read again from its topic."""

import time
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import msgspec
from confluent_kafka import Consumer, KafkaError, KafkaException, TopicPartition
from msgspec.structs import replace

from regimewatch.agents.kafka.blocks import place
from regimewatch.agents.kafka.clients import TIMEOUT, Cluster
from regimewatch.agents.kafka.layout import Layout
from regimewatch.pipeline.core.batch import Reject
from regimewatch.schemas.messages import DeadLetter, Origin

MAX_VALUE_BYTES = 2**20
"""A dead letter holds this much of its record."""
_SEEK_GAP = 20_000
"""Offsets. A record that is further ahead is sought, and a nearer one is read up to."""


def attach(reject: Reject, message: Any) -> None:
    """Keeps what it takes to read the record again."""
    key, headers, stamp = message.key(), message.headers() or [], message.timestamp()[1]
    reject.value = (value := message.value()) and value[: MAX_VALUE_BYTES + 1]
    reject.timestamp = stamp if stamp >= 0 else None
    if len(key or b"") + sum(len(name) + len(text or b"") for name, text in headers) <= MAX_VALUE_BYTES // 4:
        reject.record_key, reject.headers = key, headers


def cut_to_fit(value: bytes, limit: int) -> bytes:
    """A dead letter in JSON, with only as much of its record as lets it take `limit` bytes."""
    if len(value) <= limit:
        return value
    letter = msgspec.json.decode(value, type=DeadLetter)
    bare = replace(letter, bytes=b"", truncated=True)
    if len(msgspec.json.encode(bare)) > limit // 2:
        bare = replace(bare, record_key=None, headers=[])
    room = max(limit - len(msgspec.json.encode(bare)), 0) // 4 * 3  # base64 takes four bytes for three
    return msgspec.json.encode(replace(bare, bytes=letter.bytes and letter.bytes[:room]))


class DeadLetterWriter:
    """Makes dead letters of rejects, with each record's original bytes."""

    def __init__(self, cluster: Cluster, group: str) -> None:
        self._cluster, self._group = cluster, group
        self._consumer: Consumer | None = None

    def write(self, layout: Layout, rejects: Sequence[Reject], *, reread: bool = True) -> list[DeadLetter]:
        """`reread` is false for records of a topic that is gone."""
        wanted = defaultdict(list)
        for reject in rejects:
            if reread and reject.value is None and reject.cause != "tombstone":
                partition, offset = place(reject.origin)
                wanted[partition].append(offset)
        found = {partition: self._read(layout.source, partition, offsets) for partition, offsets in wanted.items()}
        letters = []
        for reject in rejects:
            partition, offset = place(reject.origin)
            if (message := found.get(partition, {}).get(offset)) is not None:
                attach(reject, message)
            value = reject.value
            letters.append(
                DeadLetter(
                    stream=layout.stream,
                    key=reject.key,
                    cause=reject.cause,
                    detail=reject.detail,
                    origin=Origin(layout.source, partition, offset),
                    bytes=value and value[:MAX_VALUE_BYTES],
                    truncated=len(value or b"") > MAX_VALUE_BYTES,
                    used_in_part=reject.used_in_part,
                    record_key=reject.record_key,
                    headers=reject.headers,
                    timestamp=reject.timestamp,
                )
            )
        return letters

    def close(self) -> None:
        if self._consumer is not None:
            self._consumer.close()
            self._consumer = None

    def _read(self, topic: str, partition: int, offsets: list[int]) -> dict[int, Any]:
        """Those of the records that Kafka still has."""
        if self._consumer is None:
            settings = {"enable.partition.eof": True, "auto.offset.reset": "earliest", "fetch.wait.max.ms": 5}
            self._consumer = self._cluster.consumer(self._group, settings | {"queued.min.messages": 2000})
        consumer, values, left = self._consumer, {}, sorted(set(offsets), reverse=True)
        position, deadline = -_SEEK_GAP - 1, time.monotonic() + 2 * TIMEOUT
        try:
            while left:
                if left[-1] - position > _SEEK_GAP:
                    consumer.incremental_unassign(consumer.assignment())
                    consumer.incremental_assign([TopicPartition(topic, partition, position := left[-1])])
                message = consumer.poll(0.5)
                error = KafkaError(KafkaError._TIMED_OUT) if message is None else message.error()
                if message is None or error is not None:
                    if error is not None and error.code() == KafkaError._PARTITION_EOF:
                        break
                    if time.monotonic() > deadline:
                        raise KafkaException(error)
                    continue
                position, deadline = message.offset() or 0, time.monotonic() + 2 * TIMEOUT
                while left and left[-1] <= position:
                    if left.pop() == position:
                        values[position] = message
        finally:
            consumer.incremental_unassign(consumer.assignment())
        return values
