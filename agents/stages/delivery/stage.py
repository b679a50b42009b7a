"""The delivery stage: a subscriber for one receiver. Its offset moves only past what was taken."""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import msgspec
from confluent_kafka import Consumer, KafkaException, TopicPartition

from regimewatch.agents.kafka.clients import TIMEOUT
from regimewatch.agents.kafka.lookups import member_trouble
from regimewatch.agents.kafka.topics import ALERTS, INCIDENTS
from regimewatch.agents.stages.delivery.follow_up import AlertFollowUp, FollowUp, IncidentFollowUp
from regimewatch.agents.stages.delivery.notifier import Notifier
from regimewatch.agents.stages.delivery.wording import Notice
from regimewatch.agents.stages.stage import WorkerContext
from regimewatch.agents.store.database import Database
from regimewatch.schemas.messages import Alert, Incident
from regimewatch.schemas.receivers import Receiver

_REMIND_SECONDS = 60  # Alertmanager resolves an alert that it has not heard of for five minutes
_FOLLOW_UP_SECONDS = 1
_PARTING_SECONDS = 20
# It does not poll while a receiver is down, and must not leave its group for that.
_SETTINGS = {"auto.offset.reset": "earliest", "max.poll.interval.ms": 86_400_000, "enable.partition.eof": True}
_SOURCES: dict[str, tuple[str, type[Notice], Callable[[Database, str, Receiver], FollowUp]]] = {
    "alerts": (ALERTS, Alert, AlertFollowUp),
    "incidents": (INCIDENTS, Incident, IncidentFollowUp),
}


class DeliveryStage:
    """Reads alerts or incidents in a consumer group of the receiver's own, and hands them to its `Notifier`."""

    def __init__(self, context: WorkerContext, name: str) -> None:
        self._context = context
        receiver = context.config.delivery[name]
        self._notifier = Notifier(name, receiver, context.config.page_url)
        suffix, kind, follow_up = _SOURCES[receiver.send]
        self._topic, self._group = context.config.topic(suffix), context.config.topic(f"delivery.{name}")
        self._decoder = msgspec.json.Decoder(kind)
        self._follow_up = follow_up(context.database, name, receiver)
        self._follow_up_at = 0.0
        self._consumer: Consumer | None = None
        self._read: dict[int, int] = {}
        self._probed: dict[int, int] = {}  # what had been read at the last probe
        self._committed: dict[int, int] = {}
        self._remind_at = 0.0 if receiver.kind == "alertmanager" else float("inf")
        self._start_from_now()

    def fetch(self) -> Sequence[Any]:
        if self._consumer is None:
            self._consumer = self._context.cluster.consumer(self._group, _SETTINGS)
            self._consumer.subscribe([self._topic], on_revoke=self._on_revoke, on_lost=self._on_revoke)
        # Nothing more is read while a group is undelivered, so the backlog waits in Kafka.
        if not self._notifier.idle or time.monotonic() < self._notifier.next_try:
            time.sleep(0.1)
            return []
        return self._consumer.consume(self._notifier.pace.most, 0.3)

    def handle(self, batch: Sequence[Any]) -> None:
        notices = []
        for message in batch:
            if message.error() is None:
                with suppress(msgspec.DecodeError, UnicodeError, TypeError):  # not ours
                    notices.append(self._decoder.decode(message.value()))
            if message.partition() is not None and (message.offset() or 0) >= 0:
                self._read[message.partition()] = (message.offset() or 0) + (message.error() is None)
        self._notifier.add(self._follow_up.screen(notices))
        # Only the member that has the first partition, and only when what it has read is delivered.
        if self._notifier.idle and 0 in self._read and time.monotonic() >= self._follow_up_at:
            self._add_follow_ups()
        self._follow_up.record(self._notifier.attempt(time.monotonic()))
        if self._notifier.idle and self._read != self._committed and self._consumer is not None:
            self._consumer.commit(offsets=self._places(self._read), asynchronous=False)
            self._committed = dict(self._read)

    def probe(self) -> str | None:
        """A receiver that is down is not this stage's stall. It has a log line and a metric of its own."""
        before, self._probed = self._probed, dict(self._read)
        if self._consumer is None or not self._notifier.idle or self._read != before:
            return None
        if trouble := member_trouble(self._consumer, self._group, self._topic):
            return trouble
        ends = self._context.cluster.ends(self._topic)
        if any(self._read.get(each.partition, -1) < ends[each.partition] for each in self._consumer.assignment()):
            return f"Messages are waiting in {self._topic}, but none is fetched"
        return None

    def recover(self) -> None:
        if self._consumer is not None:
            self._consumer.close()
        self._consumer = None
        self._on_revoke()

    def close(self) -> None:
        """After a drain it stays a while to finish. What is left then is delivered by the next worker."""
        try:
            deadline = time.monotonic() + _PARTING_SECONDS
            while self._context.drained.is_set() and not self._is_done() and time.monotonic() < deadline:
                self.handle(self.fetch())
            if self._context.drained.is_set() and 0 in self._read:
                self._add_follow_ups()
                while not self._notifier.idle and time.monotonic() < deadline:
                    self.handle(self.fetch())
        finally:
            self.recover()

    def _is_done(self) -> bool:
        committed = self._offsets()
        return all(
            committed.get(partition, 0) >= end for partition, end in self._context.cluster.ends(self._topic).items()
        )

    def _add_follow_ups(self) -> None:
        self._follow_up_at = time.monotonic() + _FOLLOW_UP_SECONDS
        self._notifier.add(self._follow_up.due())
        if time.monotonic() > self._remind_at:
            self._remind_at = time.monotonic() + _REMIND_SECONDS
            self._notifier.add(self._follow_up.still_open())

    def _start_from_now(self) -> None:
        """A new receiver is not sent the past. This runs before the worker can raise an alert."""
        ends = self._context.cluster.ends(self._topic)
        if new := {partition: ends[partition] for partition in ends.keys() - self._offsets().keys()}:
            consumer = self._context.cluster.consumer(self._group)
            with suppress(KafkaException):  # another worker is in the group, and so has done this
                consumer.commit(offsets=self._places(new), asynchronous=False)
            consumer.close()

    def _offsets(self) -> dict[int, int]:
        consumer = self._consumer or self._context.cluster.consumer(self._group)
        try:
            asked = [
                TopicPartition(self._topic, partition) for partition in self._context.cluster.partitions(self._topic)
            ]
            return {
                place.partition: place.offset for place in consumer.committed(asked, 2 * TIMEOUT) if place.offset >= 0
            }
        finally:
            if consumer is not self._consumer:
                consumer.close()

    def _places(self, offsets: dict[int, int]) -> list[TopicPartition]:
        return [TopicPartition(self._topic, partition, offset) for partition, offset in offsets.items()]

    def _on_revoke(self, *_: Any) -> None:
        """Polling only happens with nothing undelivered, so a rebalance loses nothing."""
        self._notifier.forget()
        self._read, self._committed = {}, {}
