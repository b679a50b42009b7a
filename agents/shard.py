"""One shard of one stream, as its owner holds it: the engine, and how far it has read."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from regimewatch.agents.blocks import OFFSET_BITS, Block, place
from regimewatch.agents.gate import Ends, Gate
from regimewatch.agents.layout import Layout
from regimewatch.agents.letters import Letters
from regimewatch.agents.store.outbox import Outgoing
from regimewatch.agents.store.shards import Changes, ShardStore
from regimewatch.pipeline.batch import Reject
from regimewatch.pipeline.engine import Engine


class Shard:
    def __init__(self, layout: Layout, store: ShardStore, now: int) -> None:
        self.layout, self._store = layout, store
        self.progress = store.claim()
        self.engine = Engine(layout.plan, store.states)
        self.engine.windower.restore(store.marks(), store.journal(), now)
        self._gate = Gate(self.engine.windower, layout.plan.stream.window, layout.shards)
        self._rejects: list[Reject] = []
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
            fresh = self._unseen(block.rows.origin)
            self.engine.add(block.rows if fresh.all() else block.rows.take(fresh), now)
        if block.records is not None:
            self.progress.records += int(self._unseen(block.records).sum())
        for reject in block.rejects:
            partition, offset = place(reject.origin)
            if offset >= offsets.get(partition, 0):
                self._rejects.append(reject)
        for span in block.spans:
            seen = offsets.get(span.partition, 0)
            if span.next > seen:
                offsets[span.partition] = span.next
                if span.earliest is not None:
                    self._gate.heard(span.partition, span.earliest, now)
                if span.expired_from is not None and self._store.is_first:
                    self.progress.rejected["expired"] += span.next - max(span.expired_from, seen)
        if block.flush:
            self.engine.process(self.engine.windower.flush())
            self._flushed = True
        self.progress.next_block += 1
        self.changed = True

    def advance(self, ends: Callable[[], Ends], now: int) -> None:
        for closed in self._gate.release(self.progress.offsets, ends, now):
            self.engine.process(closed)
            self.changed |= bool(closed.keys) or self.engine.has_news

    def commit(self, letters: Letters) -> bool:
        """Says whether there are new messages to publish. After a failure the shard must be loaded afresh."""
        results = self.engine.take_results()
        # A record with several bad events is one dead letter.
        rejects = list({reject.origin: reject for reject in results.rejects + self._rejects}.values())
        self.progress.rejected.update(reject.cause for reject in rejects)
        outgoing = list(map(Outgoing.of, [*results.messages, *letters.write(self.layout, rejects)]))
        checkpoints, journal = list(self.engine.checkpoints()), self.engine.windower.buffer.journal()
        self._store.commit(Changes(self.progress, checkpoints, journal, results, outgoing))
        self._rejects, self._flushed, self.changed = [], False, False
        return bool(outgoing)

    def _unseen(self, origins: NDArray[np.int64]) -> NDArray[np.bool_]:
        partitions = origins >> OFFSET_BITS
        floors = [(n << OFFSET_BITS) + self.progress.offsets.get(n, 0) for n in range(partitions.max(initial=0) + 1)]
        unseen: NDArray[np.bool_] = origins >= np.array(floors, np.int64)[partitions]
        return unseen
