"""The maintenance stage: a stream's publisher also measures its lag, and deletes what is no longer needed."""

import time
from collections.abc import Sequence

from confluent_kafka import TopicPartition

from regimewatch.agents.kafka.clients import TIMEOUT
from regimewatch.agents.kafka.layout import Layout
from regimewatch.agents.observability import metrics
from regimewatch.agents.stages.stage import WorkerContext
from regimewatch.agents.store import outbox
from regimewatch.agents.store.retention import expire
from regimewatch.agents.store.shards import read_shards, stored_offsets

_EVERY_SECONDS = 5.0


class MaintenanceStage:
    """Runs every few seconds. It deletes stored blocks, and scores and windows that are past their retention."""

    def __init__(self, context: WorkerContext) -> None:
        self._context = context
        self._due = 0.0
        self._trimmed: dict[tuple[str, int], int] = {}

    def fetch(self) -> Sequence[Layout]:
        self._context.stopping.wait(self._due - time.monotonic())
        self._due = time.monotonic() + _EVERY_SECONDS
        return [] if self._context.stopping.is_set() else self._context.layouts

    def handle(self, batch: Sequence[Layout]) -> None:
        context = self._context
        for layout in batch:
            # Every worker asks both services, so that its readiness shows an outage even while it is idle.
            stream, lag, waiting = layout.stream, 0, 0
            shards, ends = read_shards(context.database, stream), context.cluster.ends(layout.source)
            if stream in context.led:
                lag = count_lag(stored_offsets(shards), context.cluster.beginnings(layout.source), ends)
                waiting = outbox.count_waiting(context.database, stream)
                self._trim(layout, {row.shard: row.next_block for row in shards})
                if expire(context.database, stream, context.config.postgres):
                    self._due = 0.0
            metrics.LAG.labels(stream).set(lag)
            metrics.OUTBOX.labels(stream).set(waiting)
            metrics.STOPPED.labels(stream).set(stream in context.stopped)

    def recover(self) -> None:
        self._due = 0.0

    def close(self) -> None:
        """It holds nothing open."""

    def _trim(self, layout: Layout, stored: dict[int, int]) -> None:
        moved = {shard: end for shard, end in stored.items() if end > self._trimmed.get((layout.blocks, shard), 0)}
        if moved:
            places = [TopicPartition(layout.blocks, shard, end) for shard, end in moved.items()]
            for answer in self._context.cluster.admin.delete_records(places, request_timeout=2 * TIMEOUT).values():
                answer.result()
            self._trimmed |= {(layout.blocks, shard): end for shard, end in moved.items()}


def count_lag(stored: dict[int, int], beginnings: dict[int, int], ends: dict[int, int]) -> int:
    return sum(
        max(end - max(stored.get(partition, 0), beginnings.get(partition, 0)), 0) for partition, end in ends.items()
    )
