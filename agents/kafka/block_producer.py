"""The one way in which blocks reach their topic."""

import threading
import time
from collections.abc import Sequence

from confluent_kafka import KafkaError, KafkaException, Message

from regimewatch.agents.kafka.clients import Cluster, timed_out

_ACK_SECONDS = 15.0
"""How long Kafka may take to acknowledge a block, before that counts as an outage."""


class BlockProducer:
    """Sends one block to each shard, and waits until Kafka has them all, so that no block overtakes a lost one.

    After a failure, make a new one and go on from the last blocks that were acknowledged.
    """

    def __init__(self, cluster: Cluster, topic: str, token: str, stopping: threading.Event | None = None) -> None:
        self._producer = cluster.producer({"message.timeout.ms": 0})
        self._topic = topic
        self._token = token.encode()
        self._stopping = stopping or threading.Event()

    def send(self, blocks: Sequence[bytes], seconds: float = _ACK_SECONDS) -> dict[int, int] | None:
        """Gives the offset of each shard's block, or None if the worker is stopped first."""
        offsets: dict[int, int] = {}
        errors: list[KafkaError] = []

        def on_delivery(error: KafkaError | None, message: Message) -> None:
            if error is None:
                offsets[message.partition() or 0] = message.offset() or 0
            else:
                errors.append(error)

        for shard, block in enumerate(blocks):
            self._producer.produce(self._topic, block, self._token, shard, on_delivery=on_delivery)
        deadline = time.monotonic() + seconds
        while self._producer.flush(0.5):
            if self._stopping.is_set():
                self._producer.purge()
                return None
            if time.monotonic() > deadline:
                self._producer.purge()
                raise timed_out("A block was not acknowledged")
        if errors:
            raise KafkaException(errors[0])
        return offsets
