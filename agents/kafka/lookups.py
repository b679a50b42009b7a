"""Questions about a topic and its log, each asked afresh."""

import time
from collections.abc import Iterator, Mapping
from contextlib import closing
from typing import Any

from confluent_kafka import (
    Consumer,
    KafkaError,
    KafkaException,
    Message,
    TopicPartition,
)
from confluent_kafka.admin import ConfigResource, OffsetSpec  # type: ignore[attr-defined]

from regimewatch.agents.kafka.clients import TIMEOUT, Cluster, Position, timed_out

_DEFAULT_MESSAGE_BYTES = 1_048_588
"""Kafka's own default for a topic's `max.message.bytes`."""
_BATCH_OVERHEAD_BYTES = 1024
"""Kept free for the headers of a batch and a record, which count toward that limit."""
_READING = {"enable.partition.eof": True, "auto.offset.reset": "earliest", "fetch.wait.max.ms": 5}


def topic_settings(cluster: Cluster, topic: str) -> dict[str, str]:
    """Those in force, which an admin may have chosen. Empty if we may not see them."""
    resource = ConfigResource("topic", topic)
    try:
        entries = cluster.admin.describe_configs([resource], request_timeout=TIMEOUT)[resource].result()
    except KafkaException as error:
        if error.args[0].code() != KafkaError.TOPIC_AUTHORIZATION_FAILED:
            raise
        return {}
    return {name: entry.value for name, entry in entries.items()}


def largest_message(cluster: Cluster, topic: str) -> int:
    """The bytes of key and value that the topic takes from our producers."""
    limit = int(topic_settings(cluster, topic).get("max.message.bytes") or _DEFAULT_MESSAGE_BYTES)
    return min(limit, cluster.max_message_bytes) - _BATCH_OVERHEAD_BYTES


def offsets_since(cluster: Cluster, topic: str, seconds: float) -> dict[int, int]:
    """The first offset written in the last so many seconds, for the partitions that have one."""
    spec = OffsetSpec.for_timestamp(max(int((time.time() - seconds) * 1000), 0))
    return {partition: found.offset for partition, found in cluster.positions(topic, spec).items() if found.offset >= 0}


def read_between(
    cluster: Cluster, group: str, topic: str, starts: Mapping[int, int], ends: Mapping[int, int]
) -> Iterator[Message]:
    """Committed messages. An open transaction among them is waited for a while, and is then an outage."""
    left = {partition: end for partition, end in ends.items() if starts.get(partition, 0) < end}
    if not left:
        return
    with closing(cluster.consumer(group, _READING)) as consumer:
        consumer.assign([TopicPartition(topic, partition, starts.get(partition, 0)) for partition in left])
        while left:
            message = _next(consumer)
            partition, offset = message.partition(), message.offset()
            is_record = message.error() is None
            if is_record and offset < left.get(partition, 0):
                yield message
            if partition in left and offset + is_record >= left[partition]:
                del left[partition]


def last_shared(cluster: Cluster, group: str, topic: str, partition: int, position: Position) -> Position:
    """How much of a partition is still as it was when it was read up to `position`. Kafka may have lost its tail.

    The result is `position`, or else where the log now ends or its offsets were used again, with the epoch from there.
    """
    epoch, low = position.epoch, cluster.beginnings(topic)[partition]
    end = cluster.written(topic)[partition]
    high = min(position.offset, end)
    if epoch is None or high <= low:
        return Position(high, epoch)
    with closing(cluster.consumer(group, _READING | {"queued.min.messages": 1})) as consumer:

        def first_from(offset: int) -> Position | None:
            """The first record from there, if it is newer than what was read."""
            consumer.assign([TopicPartition(topic, partition, offset)])
            message = _next(consumer)
            if message.error() is None and (message.leader_epoch() or 0) <= epoch:
                return None
            return Position(message.offset(), epoch if message.error() else message.leader_epoch())

        found = first_from(high - 1)
        if found is None:
            return Position(high, epoch)
        last = high - 1
        while low < last:  # epochs only rise along a log
            middle = (low + last) // 2
            if newer := first_from(middle):
                last, found = middle, newer
            else:
                low = middle + 1
    return found if found.offset < high and found.epoch != epoch else Position(high, epoch)


def member_trouble(consumer: Consumer, group: str, topic: str) -> str | None:
    """A client can lose the cluster for good and not say so, so this makes it ask something.

    The admin client's `describe_consumer_groups` is no use here: librdkafka can abort the process when it times out.
    """
    try:
        brokers = consumer.list_topics(topic, TIMEOUT).brokers
    except KafkaException:
        brokers = {}
    if not brokers:
        return f"Its member of the group {group} finds no broker"
    return None if consumer.memberid() else f"It has not joined the group {group}"


def _next(consumer: Consumer) -> Any:
    """A record, or the end of a partition."""
    deadline = time.monotonic() + 2 * TIMEOUT
    while time.monotonic() < deadline:
        message = consumer.poll(0.5)
        if message is not None and ((error := message.error()) is None or error.code() == KafkaError._PARTITION_EOF):
            return message
    raise timed_out("Records that are there could not be read")
