"""The publish stage: relays the outbox to the output topics, exactly once."""

import time
from collections import Counter
from collections.abc import Sequence
from contextlib import closing, suppress
from typing import Any

import msgspec
from confluent_kafka import KafkaError, Message, TopicPartition

from regimewatch.agents.kafka.clients import TIMEOUT
from regimewatch.agents.kafka.dead_letters import cut_to_fit
from regimewatch.agents.kafka.layout import Layout
from regimewatch.agents.kafka.lookups import largest_message, read_between
from regimewatch.agents.kafka.topics import DEAD_LETTERS, OUTPUTS
from regimewatch.agents.stages.stage import WorkerContext
from regimewatch.agents.store import outbox
from regimewatch.agents.store.outbox import Mark, OutboxMovedError, PublisherStore
from regimewatch.agents.store.wakeups import Watch
from regimewatch.schemas import tables

_POLL_SECONDS = 0.1
_IDLE_MARK_SECONDS = 60
"""A quiet stream moves its marks this often, so that its next publisher has few of the others' messages to read."""
_BATCH_BYTES = 1_000_000
"""librdkafka's default `batch.size`."""


class Relay:
    """The publisher of one stream. Making one fences any other, and settles its unfinished transaction.

    Postgres keeps a mark for each output topic. A new relay reads the topics on from there, and so learns what was
    published but not recorded: after a crash, or when Postgres has lost commits. It does not publish those again.
    """

    def __init__(self, context: WorkerContext, layout: Layout) -> None:
        self._context = context
        self._layout = layout
        self._name = context.config.topic(f"publish.{layout.stream}")
        self._topics = {suffix: context.config.topic(suffix) for suffix in OUTPUTS}
        self._limits = {suffix: largest_message(context.cluster, topic) for suffix, topic in self._topics.items()}
        settings: dict[str, Any] = {"transactional.id": self._name}
        if (smallest := min(self._limits.values())) < _BATCH_BYTES:  # the broker's limit is on a whole batch
            settings["batch.size"] = smallest
        self._producer = context.cluster.producer(settings)
        self._producer.init_transactions(2 * TIMEOUT)
        self._store = PublisherStore(context.database, layout.stream)
        self._has_read_back = False

    def waiting(self) -> Sequence[Any]:
        if not self._has_read_back:
            self._read_back()
            self._has_read_back = True
        if outbox.has_waiting(self._context.database, self._layout.stream):
            return self._store.waiting()
        if time.monotonic() - self._store.settled_at > _IDLE_MARK_SECONDS:
            self._store.settle(self._ends(), [])
        return []

    def publish(self, rows: Sequence[Any]) -> None:
        identities = [outbox.identity(row.value) for row in rows]
        before = self._store.published_before(identities)
        fresh, used = [], []
        for row, identity in zip(rows, identities, strict=True):
            if before.get(identity):
                used.append(before[identity].pop())
            else:
                fresh.append(row)
        if fresh:
            self._send(fresh)
        self._store.settle(self._store.marks, rows, used)

    def close(self) -> None:
        self._producer.purge()

    def _send(self, rows: Sequence[Any]) -> None:
        marks = {topic: self._store.marks[suffix].offsets for suffix, topic in self._topics.items()}

        def on_delivery(error: KafkaError | None, message: Any) -> None:
            if error is None:  # or the commit fails
                offsets = marks[message.topic()]
                offsets[message.partition()] = max(offsets.get(message.partition(), 0), (message.offset() or 0) + 1)

        self._producer.begin_transaction()
        for row in rows:
            value = row.value
            if row.topic == DEAD_LETTERS:
                value = cut_to_fit(value, self._limits[DEAD_LETTERS] - len(row.key))
            self._producer.produce(self._topics[row.topic], value, row.key, on_delivery=on_delivery)
        self._producer.commit_transaction(2 * TIMEOUT)

    def _read_back(self) -> None:
        ends = self._ends()
        if not self._store.marks:
            self._store.forget_before(self._released_positions())
        found = Counter[bytes]()
        for suffix, end in ends.items():
            mark = self._store.marks.get(suffix, end)
            starts = mark.offsets if mark.topic_id == end.topic_id else {}
            for message in read_between(self._context.cluster, self._name, self._topics[suffix], starts, end.offsets):
                if identity := self._identity_if_ours(message):
                    found[identity] += 1
        settled = []
        for row in self._store.waiting() if found else ():
            if found[identity := outbox.identity(row.value)]:
                found[identity] -= 1
                settled.append(row)
        self._store.settle(ends, settled, unknown=+found)
        if count := found.total():
            self._context.report_fault(
                self._layout.stream,
                "lost_commits",
                f"Postgres has lost commits, with {count:,} published messages. That work is done again, and they are "
                "not repeated.",
            )

    def _identity_if_ours(self, message: Message) -> bytes | None:
        if (message.key() or b"").startswith(f"{self._layout.stream}/".encode()):
            with suppress(msgspec.DecodeError, UnicodeError):
                return outbox.identity(message.value() or b"")
        return None

    def _ends(self) -> dict[str, Mark]:
        cluster = self._context.cluster
        return {suffix: Mark(cluster.topic_id(topic), cluster.written(topic)) for suffix, topic in self._topics.items()}

    def _released_positions(self) -> dict[int, int]:
        """The first release recorded how far it had published each shard's outbox as a group's offsets."""
        layout = self._layout
        with closing(self._context.cluster.consumer(self._name)) as consumer:
            places = consumer.committed([TopicPartition(layout.blocks, n) for n in range(layout.shards)], 2 * TIMEOUT)
        return {place.partition: place.offset for place in places if place.metadata == layout.identity}


class PublishStage:
    """Keeps a `Relay` for each stream that this worker leads, and hands it the rows of the outbox."""

    def __init__(self, context: WorkerContext) -> None:
        self._context = context
        self._relays: dict[str, Relay] = {}
        self._watch = Watch(context.wakeups, tables.outbox, poll=_POLL_SECONDS)

    def fetch(self) -> Sequence[tuple[str, Sequence[Any]]]:
        context = self._context
        if not self._watch.wait(context.idle.seconds) and self._relays.keys() == context.led:
            return []
        led = {layout.stream: layout for layout in context.layouts if layout.stream in context.led}
        for stream in self._relays.keys() - led.keys():
            self._drop(stream)
        # All are made before any reads back, since one stream's unfinished transaction holds up the others' reading.
        for stream in led.keys() - self._relays.keys():
            self._relays[stream] = Relay(context, led[stream])
        batch = []
        for stream, relay in list(self._relays.items()):
            try:
                if rows := relay.waiting():
                    batch.append((stream, rows))
            except OutboxMovedError:
                self._drop(stream)
        return batch

    def handle(self, batch: Sequence[tuple[str, Sequence[Any]]]) -> None:
        for stream, rows in batch:
            try:
                self._relays[stream].publish(rows)
            except OutboxMovedError:
                self._drop(stream)
            self._watch.again()  # there may be more

    def probe(self) -> None:
        """Each of its calls either makes progress or fails."""

    def recover(self) -> None:
        self.close()

    def close(self) -> None:
        for stream in list(self._relays):
            self._drop(stream)

    def _drop(self, stream: str) -> None:
        self._relays.pop(stream).close()
