"""`run --drain`: waits for the input's end, has every shard close its windows, and waits for the outbox.

It goes by Kafka and Postgres alone, so it also works when other workers own some of the shards.
"""

from collections.abc import Sequence
from typing import Any

from regimewatch.agents.kafka.block_producer import BlockProducer
from regimewatch.agents.kafka.blocks import Block
from regimewatch.agents.kafka.layout import Layout
from regimewatch.agents.stages.stage import WorkerContext
from regimewatch.agents.store.outbox import has_waiting
from regimewatch.agents.store.shards import read_shards, stored_offsets


class DrainStage:
    """Takes each stream through those steps, and then stops the worker."""

    def __init__(self, context: WorkerContext) -> None:
        self._context = context
        self._ends: dict[str, dict[int, int]] = {}
        self._flushes: dict[str, dict[int, int]] = {}  # the offset of the request to flush, in each shard

    def fetch(self) -> Sequence[Any]:
        self._context.stopping.wait(0.05)
        return [layout for layout in self._context.layouts if layout.stream not in self._context.stopped]

    def handle(self, batch: Sequence[Any]) -> None:
        if all([self._is_drained(layout) for layout in batch]):  # noqa: C419 (every stream takes its step)
            self._context.drained.set()
            self._context.stopping.set()

    def recover(self) -> None:
        """Each step can simply be taken again."""

    def close(self) -> None:
        """It holds nothing open."""

    def _is_drained(self, layout: Layout) -> bool:
        stream, database = layout.stream, self._context.database
        if stream not in self._ends:
            self._ends[stream] = self._context.cluster.written(layout.source)
        shards = read_shards(database, stream)
        if stream not in self._flushes:
            stored = stored_offsets(shards)
            if all(stored.get(partition, 0) >= end for partition, end in self._ends[stream].items()):
                producer = BlockProducer(self._context.cluster, layout.blocks, layout.token)
                self._flushes[stream] = producer.send([Block(flush=True).encode()] * layout.shards) or {}
            return False
        flushed = all(row.next_block > self._flushes[stream][row.shard] for row in shards)
        return flushed and not has_waiting(database, stream)
