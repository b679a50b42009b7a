"""`run --drain`: waits for the input's end, has every shard close its windows, and waits for the outbox.

It goes by Kafka and Postgres alone, so it also works when other workers own some of the shards.
"""

from collections.abc import Sequence
from typing import Any

from regimewatch.agents.kafka.block_producer import BlockProducer
from regimewatch.agents.kafka.blocks import Block
from regimewatch.agents.kafka.layout import Layout
from regimewatch.agents.kafka.lookups import last_shared
from regimewatch.agents.stages.stage import WorkerContext
from regimewatch.agents.store.outbox import has_waiting
from regimewatch.agents.store.shards import read_shards, stored_offsets, stored_positions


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
            self._context.shut_down()

    def probe(self) -> None:
        """It only waits for the other stages."""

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
            if self._is_read(layout, shards):
                producer = BlockProducer(self._context.cluster, layout.blocks, layout.token)
                self._flushes[stream] = producer.send([Block(flush=True).encode()] * layout.shards) or {}
            return False
        flushed = all(row.next_block > self._flushes[stream][row.shard] for row in shards)
        return flushed and not has_waiting(database, stream)

    def _is_read(self, layout: Layout, shards: Sequence[Any]) -> bool:
        ends, stored = self._ends[layout.stream], stored_offsets(shards, layout.starts)
        if any(stored.get(partition, 0) < end for partition, end in ends.items()):
            return False
        # The records at the last offsets may be others than those that were read.
        group = self._context.config.topic("drain")
        return all(
            last_shared(self._context.cluster, group, layout.source, partition, position).offset
            >= ends.get(partition, 0)
            for partition, position in stored_positions(shards).items()
        )
