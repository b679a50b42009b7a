"""The maintenance stage: checks each stream's registration, measures its lag, and deletes what is no longer needed."""

import time
from collections.abc import Sequence

from confluent_kafka import KafkaError, KafkaException, TopicPartition

from regimewatch.agents.kafka.clients import TIMEOUT
from regimewatch.agents.kafka.layout import Layout
from regimewatch.agents.kafka.lookups import offsets_since
from regimewatch.agents.observability import metrics
from regimewatch.agents.stages.stage import WorkerContext
from regimewatch.agents.store import outbox
from regimewatch.agents.store.actions import retire_forgotten
from regimewatch.agents.store.retention import expire
from regimewatch.agents.store.shards import read_shards, read_token, stored_offsets
from regimewatch.schemas.durations import NEVER, SECOND

_EVERY_SECONDS = 5.0
_EXPIRE_EVERY_SECONDS = 15.0
_RETIRE_EVERY_SECONDS = 60.0


class MaintenanceStage:
    """Runs every few seconds in every worker. A stream's publisher also deletes its old blocks, scores and windows."""

    def __init__(self, context: WorkerContext) -> None:
        self._context = context
        self._due = 0.0
        self._expire_at: dict[str, float] = {}
        self._retire_at: dict[str, float] = {}
        self._trimmed: dict[tuple[str, int], int] = {}

    def fetch(self) -> Sequence[Layout]:
        self._context.stopping.wait(min(self._due - time.monotonic(), self._context.idle.seconds))
        if self._context.stopping.is_set() or time.monotonic() < self._due:
            return []
        self._due = time.monotonic() + self._context.idle.stretched(_EVERY_SECONDS)
        return self._context.layouts

    def handle(self, batch: Sequence[Layout]) -> None:
        context = self._context
        for layout in batch:
            # Every worker asks both services, so that its readiness shows an outage even while it is idle.
            if change := self._change(layout):
                context.restart(change)
                return
            stream, lag, waiting = layout.stream, 0, 0
            if stream in context.led:
                shards = read_shards(context.database, stream)
                stored, ends = stored_offsets(shards), context.cluster.ends(layout.source)
                # What has expired is no lag, but only a lag is worth asking where the partitions begin.
                lag = count_lag(stored, {}, ends) and count_lag(stored, context.cluster.beginnings(layout.source), ends)
                waiting = outbox.count_waiting(context.database, stream)
                self._trim(layout, {row.shard: row.next_block for row in shards})
                self._retire_forgotten(layout)
                self._expire(stream)
            metrics.LAG.labels(stream).set(lag)
            metrics.OUTBOX.labels(stream).set(waiting)
            metrics.STOPPED.labels(stream).set(stream in context.stopped)

    def probe(self) -> None:
        """Each of its calls either makes progress or fails."""

    def recover(self) -> None:
        self._due = 0.0

    def close(self) -> None:
        """It holds nothing open."""

    def _change(self, layout: Layout) -> str | None:
        """What no longer is as it was when the stages were made."""
        if read_token(self._context.database, layout.stream) != layout.token:
            return f"Stream {layout.stream!r} has been reset, restored or registered again"
        for topic, known in ((layout.source, layout.source_id), (layout.blocks, layout.blocks_id)):
            try:
                if self._context.cluster.topic_id(topic) != known:
                    return f"The topic {topic} has been made again"
            except KafkaException as error:
                # A source is waited for, since its owner chooses its settings.
                if topic == layout.source or error.args[0].code() != KafkaError.UNKNOWN_TOPIC_OR_PART:
                    raise
                return f"The topic {topic} is gone"
        return None

    def _expire(self, stream: str) -> None:
        if time.monotonic() >= self._expire_at.get(stream, 0):
            if expire(self._context.database, stream, self._context.config.postgres):
                self._due = 0.0
            else:
                self._expire_at[stream] = time.monotonic() + _EXPIRE_EVERY_SECONDS

    def _retire_forgotten(self, layout: Layout) -> None:
        stream = layout.plan.stream
        if stream.retirement < NEVER and time.monotonic() >= self._retire_at.get(layout.stream, 0):
            self._retire_at[layout.stream] = time.monotonic() + _RETIRE_EVERY_SECONDS
            retire_forgotten(self._context.database, layout.stream, stream.retirement + stream.window + stream.grace)

    def _trim(self, layout: Layout, stored: dict[int, int]) -> None:
        """Recent blocks stay although they are stored, since Postgres may yet lose those commits."""
        cluster = self._context.cluster
        if all(end <= self._trimmed.get((layout.blocks, shard), 0) for shard, end in stored.items()):
            return
        recent = offsets_since(cluster, layout.blocks, self._context.config.keep_blocks / SECOND)
        written = cluster.written(layout.blocks)
        cuts = {shard: min(end, recent.get(shard, written[shard])) for shard, end in stored.items()}
        if moved := {shard: cut for shard, cut in cuts.items() if cut > self._trimmed.get((layout.blocks, shard), 0)}:
            places = [TopicPartition(layout.blocks, shard, cut) for shard, cut in moved.items()]
            for answer in cluster.admin.delete_records(places, request_timeout=2 * TIMEOUT).values():
                answer.result()
            self._trimmed |= {(layout.blocks, shard): cut for shard, cut in moved.items()}


def count_lag(stored: dict[int, int], beginnings: dict[int, int], ends: dict[int, int]) -> int:
    return sum(
        max(end - max(stored.get(partition, 0), beginnings.get(partition, 0)), 0) for partition, end in ends.items()
    )
