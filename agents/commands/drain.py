"""`run --drain`: waits for the input's end, has every shard close its windows, and waits for the outbox.

It goes by Kafka and Postgres alone, so it also works when other workers own some of the shards.
"""

from collections.abc import Sequence
from typing import Any

from confluent_kafka import KafkaError, KafkaException

from regimewatch.agents.kafka.blocks import Block
from regimewatch.agents.kafka.clients import TIMEOUT
from regimewatch.agents.kafka.layout import Layout
from regimewatch.agents.stages.stage import WorkerContext
from regimewatch.agents.store.outbox import has_waiting
from regimewatch.agents.store.shards import read_shards, stored_offsets


class DrainStage:
    name = "drain"

    def __init__(self, shared: WorkerContext) -> None:
        self._shared = shared
        self._ends: dict[str, dict[int, int]] = {}
        self._flushes: dict[str, dict[int, int]] = {}
        self.finished = False

    def fetch(self) -> Sequence[Any]:
        self._shared.stopping.wait(0.05)
        return [layout for layout in self._shared.layouts if layout.stream not in self._shared.stopped]

    def handle(self, batch: Sequence[Any]) -> None:
        if all([self._is_drained(layout) for layout in batch]):  # noqa: C419 (every stream takes its step)
            self.finished = True
            self._shared.stopping.set()

    def recover(self) -> None:
        """Each step can simply be taken again."""

    def close(self) -> None:
        """It holds nothing open."""

    def _is_drained(self, layout: Layout) -> bool:
        stream, database = layout.stream, self._shared.database
        if stream not in self._ends:
            self._ends[stream] = self._shared.cluster.written(layout.source)
        shards = read_shards(database, stream)
        if stream not in self._flushes:
            stored = stored_offsets(shards)
            if all(stored.get(partition, 0) >= end for partition, end in self._ends[stream].items()):
                self._flushes[stream] = self._flush(layout)
            return False
        flushed = all(row.next_block > self._flushes[stream][row.shard] for row in shards)
        return flushed and not has_waiting(database, stream)

    def _flush(self, layout: Layout) -> dict[int, int]:
        """The offset of the request in each shard."""
        offsets: dict[int, int] = {}

        def note(error: KafkaError | None, message: Any) -> None:
            if error is None:
                offsets[message.partition()] = message.offset()

        producer = self._shared.cluster.producer()
        for shard in range(layout.shards):
            producer.produce(layout.blocks, Block(flush=True).encode(), layout.token.encode(), shard, on_delivery=note)
        producer.flush(2 * TIMEOUT)
        if len(offsets) < layout.shards:
            producer.purge()
            raise KafkaException(KafkaError(KafkaError._TIMED_OUT))
        return offsets
