"""The publish stage: relays the outbox to the output topics, exactly once.

Each Kafka transaction carries the messages and, as group offsets, how far each shard's outbox has been published.
"""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Any

from confluent_kafka import TopicPartition

from regimewatch.agents.kafka.clients import TIMEOUT, timed_out
from regimewatch.agents.kafka.layout import Layout
from regimewatch.agents.stages.stage import WorkerContext
from regimewatch.agents.store import outbox

_POLL_SECONDS = 0.1  # other workers' commits are not signalled


def _within(seconds: float, call: Callable[[], None]) -> None:
    """For a call that can outlast its own timeout after a broker's restart. The next relay fences what is left."""
    outcome: Future[None] = Future()

    def run() -> None:
        try:
            call()
            outcome.set_result(None)
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    try:
        outcome.result(seconds)
    except TimeoutError:
        raise timed_out("A transaction hangs") from None


class Relay:
    """The publisher of one stream. Making one fences any other, and settles its unfinished transaction."""

    def __init__(self, context: WorkerContext, layout: Layout) -> None:
        self._context, self._layout = context, layout
        name = context.config.topic(f"publish.{layout.stream}")
        self._producer = context.cluster.producer({"transactional.id": name, "transaction.timeout.ms": 30_000})
        self._producer.init_transactions(2 * TIMEOUT)
        consumer = context.cluster.consumer(name)
        try:
            places = consumer.committed([TopicPartition(layout.blocks, n) for n in range(layout.shards)], 2 * TIMEOUT)
            self._group = consumer.consumer_group_metadata()
        finally:
            consumer.close()
        self._positions = {place.partition: place.offset for place in places if place.metadata == layout.identity}

    def publish(self, rows: Sequence[Any]) -> None:
        layout, producer = self._layout, self._producer
        if fresh := [row for row in rows if row.position >= self._positions.get(row.shard, 0)]:
            reached = {row.shard: row.position + 1 for row in fresh}
            producer.begin_transaction()
            for row in fresh:
                producer.produce(self._context.config.topic(row.topic), row.value, row.key)
            offsets = [
                TopicPartition(layout.blocks, shard, offset, layout.identity) for shard, offset in reached.items()
            ]
            _within(3 * TIMEOUT, lambda: producer.send_offsets_to_transaction(offsets, self._group, 2 * TIMEOUT))
            producer.commit_transaction(2 * TIMEOUT)
            self._positions |= reached
        outbox.forget(self._context.database, layout.stream, self._positions)

    def close(self) -> None:
        self._producer.purge()


class PublishStage:
    """Keeps a `Relay` for each stream that this worker leads, and hands it the rows of the outbox."""

    def __init__(self, context: WorkerContext) -> None:
        self._context = context
        self._relays: dict[str, Relay] = {}

    def fetch(self) -> Sequence[tuple[str, Sequence[Any]]]:
        context = self._context
        context.news.wait(_POLL_SECONDS)
        context.news.clear()
        led = [layout for layout in context.layouts if layout.stream in context.led]
        for stream in self._relays.keys() - {layout.stream for layout in led}:
            self._relays.pop(stream).close()
        batch = []
        for layout in led:
            if layout.stream not in self._relays:
                self._relays[layout.stream] = Relay(context, layout)
            if outbox.has_waiting(context.database, layout.stream):
                batch.append((layout.stream, outbox.waiting(context.database, layout.stream)))
        return batch

    def handle(self, batch: Sequence[tuple[str, Sequence[Any]]]) -> None:
        for stream, rows in batch:
            if rows:
                self._relays[stream].publish(rows)
                self._context.news.set()  # there may be more

    def recover(self) -> None:
        self.close()

    def close(self) -> None:
        while self._relays:
            self._relays.popitem()[1].close()
