"""The coordinate stage: has a stream's coordinator take what the shards have found, once they have all caught up."""

import logging
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from regimewatch.agents.kafka.layout import Layout
from regimewatch.agents.observability import metrics
from regimewatch.agents.stages.stage import WorkerContext
from regimewatch.agents.store.coordinator import Coordinator
from regimewatch.agents.store.queues import newest_due
from regimewatch.agents.store.shards import read_shards
from regimewatch.agents.store.wakeups import Watch
from regimewatch.schemas import tables
from regimewatch.schemas.errors import StateError

log = logging.getLogger("regimewatch")

GATHER_SECONDS = 2.0
"""How long the first alerts of a storm wait for the others of their window."""
PATIENCE_SECONDS = 60.0
"""A shard that is behind, and has not moved for so long, no longer holds up the others' incidents."""
_POLL_SECONDS = 0.5


@dataclass(slots=True)
class Barrier:
    """Says when everything that is due by a time has been found, on every shard.

    Shards reach an event time in any order. But what one has found came from records that were in Kafka by then, and
    so did anything earlier. So it is enough that all have settled up to the offsets that the furthest had read.
    """

    due: int
    noted_at: float
    offsets: dict[str, int] | None = None
    behind: Any = None
    moved_at: float = 0.0

    def is_passed(self, shards: Sequence[Any], now: float) -> bool:
        """It takes the rows of `shards`."""
        if self.offsets is None:
            partitions = {partition for row in shards for partition in row.offsets}
            self.offsets = {each: max(row.offsets.get(each, 0) for row in shards) for each in partitions}
        behind = [
            (row.shard, row.next_block)
            for row in shards
            if any(row.settled.get(partition, 0) < offset for partition, offset in self.offsets.items())
        ]
        if behind != self.behind:
            self.behind, self.moved_at = behind, now
        return not behind or now - self.moved_at >= PATIENCE_SECONDS


class CoordinateStage:
    """Works for the streams that this worker leads."""

    def __init__(self, context: WorkerContext) -> None:
        self._context = context
        self._barriers: dict[str, Barrier] = {}
        self._passed: dict[str, int] = {}  # the time up to which each stream's work may be done
        self._watch = Watch(context.wakeups, tables.alert_changes, tables.peer_windows, poll=_POLL_SECONDS)

    def fetch(self) -> Sequence[Layout]:
        context = self._context
        if self._barriers and not self._passed:
            context.stopping.wait(_POLL_SECONDS)
        elif not self._passed and not self._watch.wait(context.idle.seconds):
            return []
        led = [each for each in context.layouts if each.stream in context.led and each.stream not in context.stopped]
        self._barriers = {each.stream: self._barriers[each.stream] for each in led if each.stream in self._barriers}
        self._passed = {each.stream: due for each in led if (due := self._ready_until(each.stream)) is not None}
        return [each for each in led if each.stream in self._passed]

    def handle(self, batch: Sequence[Layout]) -> None:
        context = self._context
        for layout in batch:
            coordinator = Coordinator(context.database, layout.plan)
            try:
                with context.database.takeover() as connection:
                    has_more = coordinator.step(connection, self._passed[layout.stream])
            except StateError as error:
                context.stop_stream(layout.stream, error)
                continue
            for topic, number in coordinator.written.items():
                metrics.MESSAGES.labels(layout.stream, topic).inc(number)
            if not has_more:
                del self._passed[layout.stream]
            self._watch.again()
            context.wakeups.wrote(tables.outbox)

    def probe(self) -> None:
        """Each of its calls either makes progress or fails."""

    def recover(self) -> None:
        self._barriers.clear()
        self._passed.clear()
        self._watch.again()

    def close(self) -> None:
        """It holds nothing open."""

    def _ready_until(self, stream: str) -> int | None:
        database, now = self._context.database, time.monotonic()
        if stream in self._passed:
            return self._passed[stream]
        if (barrier := self._barriers.get(stream)) is None:
            if (due := newest_due(database, stream)) is not None:
                self._barriers[stream] = Barrier(due, now)
            return None
        if now - barrier.noted_at < GATHER_SECONDS or not barrier.is_passed(read_shards(database, stream), now):
            return None
        if barrier.behind:
            log.warning("Shard %d of %r is not moving, so incidents go on without it", barrier.behind[0][0], stream)
        return self._barriers.pop(stream).due
