"""`run --drain`: waits for the input's end, has every shard close its windows and judge its silent keys, has the
coordinator finish, and waits for the outbox.

It goes by Kafka and Postgres alone, so it also works when other workers own some of the shards.
"""

from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any

import numpy as np
from sqlalchemy import select

from regimewatch.agents.kafka.block_producer import BlockProducer
from regimewatch.agents.kafka.blocks import Block
from regimewatch.agents.kafka.layout import Layout
from regimewatch.agents.kafka.lookups import last_shared
from regimewatch.agents.stages.stage import WorkerContext
from regimewatch.agents.store.coordinator import Coordinator
from regimewatch.agents.store.outbox import has_waiting
from regimewatch.agents.store.shards import read_shards, stored_offsets, stored_positions
from regimewatch.pipeline.core.time import from_datetime
from regimewatch.pipeline.windows.ending import common_end
from regimewatch.schemas.tables import checkpoints


class DrainStage:
    """Takes each stream through those steps, and then stops the worker."""

    def __init__(self, context: WorkerContext) -> None:
        self._context = context
        self._ends: dict[str, dict[int, int]] = {}
        self._flushes: dict[str, dict[int, int]] = {}  # the offset of the last block sent, in each shard
        self._is_ended = set[str]()  # streams whose flush has been followed by their end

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
                self._send(layout, Block(flush=True))
            return False
        if not all(row.next_block > self._flushes[stream][row.shard] for row in shards):
            return False
        if stream not in self._is_ended:
            self._send(layout, Block(ends_at=self._end(layout)))
            self._is_ended.add(stream)
            return False
        with database.takeover() as connection:
            has_more = Coordinator(database, layout.plan).finish(connection)
        return not has_more and not has_waiting(database, stream)

    def _send(self, layout: Layout, block: Block) -> None:
        producer = BlockProducer(self._context.cluster, layout.blocks, layout.token)
        self._flushes[layout.stream] = producer.send([block.encode()] * layout.shards) or {}

    def _end(self, layout: Layout) -> int | None:
        """Where its last key has ended. One whose clock is ahead must not make all the others look silent."""
        rows = self._context.database.read(select(checkpoints.c.closed).where(checkpoints.c.stream == layout.stream))
        closed, window = np.array([row.closed for row in rows], np.int64), layout.plan.stream.window
        end, now = common_end(closed, window), from_datetime(datetime.now(UTC))
        return min(end, now) if end is not None and np.median(closed) <= now + window else end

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
