"""One shard of one stream, as its owner holds it: the engine, and how far it has read."""

from collections import Counter
from collections.abc import Callable, Collection
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from regimewatch.agents.kafka.blocks import OFFSET_BITS, Block
from regimewatch.agents.kafka.dead_letters import DeadLetterWriter
from regimewatch.agents.kafka.layout import Layout
from regimewatch.agents.observability import metrics
from regimewatch.agents.store.outbox import Outgoing
from regimewatch.agents.store.shards import Changes, ShardStore
from regimewatch.pipeline.core.batch import Reject
from regimewatch.pipeline.engine.engine import Engine
from regimewatch.pipeline.windows.watermark import Ends, Watermark


class Shard:
    """Takes blocks, closes the windows that the watermark allows, and commits all that changed in one transaction."""

    def __init__(self, layout: Layout, store: ShardStore, now: int) -> None:
        self.layout, self._store = layout, store
        self.progress = store.claim()
        self.engine = Engine(layout.plan, store.states, forgiving=True)
        self.engine.windower.restore(store.marks(), store.journal(), now)
        self._watermark = Watermark(self.engine.windower, layout.plan.stream.window, layout.shards)
        self._rejects: list[Reject] = []
        self._causes = Counter[str]()
        self._records = 0
        self._flushed = False
        self.changed = False

    @property
    def urgent(self) -> bool:
        """Whether someone is waiting for the next commit."""
        return self.engine.has_news or self._flushed or bool(self._rejects)

    def accept(self, block: Block, now: int) -> None:
        """Takes the next block. Blocks may repeat source records, after a crash or a rebalance; those are dropped."""
        offsets = self.progress.offsets
        if block.rows is not None:
            fresh = _from(offsets if block.spans else {}, block.rows.origin)
            self.progress.events += int(fresh.sum())
            if not block.spans:
                self._watermark.heard(-1, 0, now)
            self.engine.add(block.rows if fresh.all() else block.rows.take(fresh), now)
        if block.records is not None:
            self._records += int((_from(offsets, block.records) & _from(self.progress.counted, block.records)).sum())
        self._rejects += _rejects_from(offsets, block.rejects)
        fields = self.progress.fields
        fields |= {name: hint for name, hint in block.fields.items() if fields.get(name, "") is not None}
        for span in block.spans:
            seen = offsets.get(span.partition, 0)
            if span.next > seen:
                offsets[span.partition] = span.next
                if span.earliest is not None:
                    self._watermark.heard(span.partition, span.earliest, now)
                if span.expired_from is not None and self._store.is_first:
                    self._causes["expired"] += span.next - max(span.expired_from, seen)
        if block.flush:
            self.engine.process(self.engine.windower.flush())
            self._flushed = True
        self.progress.next_block += 1
        self.changed = True

    def advance(self, ends: Callable[[], Ends], now: int) -> None:
        for closed in self._watermark.release(self.progress.offsets, ends, now):
            self.engine.process(closed)
            self.changed |= bool(closed.keys) or self.engine.has_news

    def commit(self, letters: DeadLetterWriter) -> bool:
        """Says whether there are new messages to publish. After a failure the shard must be loaded afresh."""
        results, stream = self.engine.take_results(), self.layout.stream
        # A record with several bad events is one dead letter.
        once = {reject.origin: reject for reject in results.rejects + self._rejects}
        rejects = _rejects_from(self.progress.counted, once.values())
        self._causes += Counter(reject.cause for reject in rejects) + Counter(detector_error=results.failures)
        self.progress.rejected.update(self._causes)
        self.progress.records += self._records
        outgoing = list(map(Outgoing.of, [*results.messages, *letters.write(self.layout, rejects)]))
        journal = self.engine.windower.buffer.journal()
        with metrics.COMMIT_SECONDS.labels(stream).time():
            self._store.commit(Changes(self.progress, self.engine.checkpoints(), journal, results, outgoing))

        metrics.RECORDS.labels(stream).inc(self._records)
        metrics.SCORES.labels(stream).inc(sum(len(run.scores) for run in results.scores))
        for cause, number in self._causes.items():
            metrics.REJECTED.labels(stream, cause).inc(number)
        for topic, number in Counter(message.topic for message in outgoing).items():
            metrics.MESSAGES.labels(stream, topic).inc(number)
        self._rejects, self._causes, self._records, self._flushed, self.changed = [], Counter(), 0, False, False
        return bool(outgoing)


def _from(offsets: Ends, origins: NDArray[np.int64]) -> NDArray[np.bool_]:
    """Which origins stand at or after their partition's offset."""
    partitions = origins >> OFFSET_BITS
    floors = [(n << OFFSET_BITS) + offsets.get(n, 0) for n in range(partitions.max(initial=0) + 1)]
    later: NDArray[np.bool_] = origins >= np.array(floors, np.int64)[partitions]
    return later


def _rejects_from(offsets: Ends, rejects: Collection[Reject]) -> list[Reject]:
    return list(compress(rejects, _from(offsets, np.array([reject.origin for reject in rejects], np.int64))))
