"""One shard of one stream, as its owner holds it: the engine, and how far it has read."""

import logging
import time
from collections import ChainMap, Counter
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import replace
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from regimewatch.agents.kafka.blocks import OFFSET_BITS, Block
from regimewatch.agents.kafka.clients import Position
from regimewatch.agents.kafka.dead_letters import DeadLetterWriter
from regimewatch.agents.kafka.layout import Layout
from regimewatch.agents.kafka.tails import TailCheck
from regimewatch.agents.observability import metrics
from regimewatch.agents.stages.source_progress import Admission, admit
from regimewatch.agents.stages.stage import announce_fault
from regimewatch.agents.store.outbox import Outgoing
from regimewatch.agents.store.shards import Changes, ShardStore
from regimewatch.pipeline.core.batch import BY_CHOICE, Reject
from regimewatch.pipeline.engine.logged import LoggedEngine
from regimewatch.pipeline.windows.watermark import Ends, Watermark
from regimewatch.pipeline.windows.windower import Closed

log = logging.getLogger("regimewatch")

_BULK_KEYS_AT_ONCE, _KEYS_AT_ONCE = 1024, 256
_TURN_SECONDS = 1.0
"""A fleet's windows may take minutes, in which the stage must stay in its group and be able to stop."""
_WARNING_INTERVAL_SECONDS = 600


class Shard:
    """Takes blocks, closes the windows that the watermark allows, and commits all that changed in one transaction.

    A fleet's windows close a few keys at a time. `relieve` is called in between, and may commit and evict.
    """

    def __init__(self, layout: Layout, store: ShardStore, now: int, relieve: Callable[["Shard"], None]) -> None:
        self.layout = layout
        self.store = store
        self.progress = store.claim()
        self.engine = LoggedEngine(layout.plan, store, now)
        self._relieve = relieve
        self._at_once = _BULK_KEYS_AT_ONCE if layout.plan.has_bulk_path else _KEYS_AT_ONCE
        self._watermark = Watermark(self.engine.windower, layout.plan.stream.window, layout.shards, self._at_once)
        self._closing: Iterator[Closed] | None = None
        self._warn_at = 0.0
        self._rejects: list[Reject] = []
        self._has_dead_letters = False
        self._causes = Counter[str]()
        self._records = 0
        self._losses: list[str] = []
        self._served: list[int] = []
        self._reused: dict[int, int] = {}  # partitions that must be read again from there, before windows close
        self._flushed = False
        self.changed = False
        self.has_accepted = False

    @property
    def urgent(self) -> bool:
        """Whether someone is waiting for the next commit."""
        return self.engine.has_news or self._flushed or self._has_dead_letters

    @property
    def is_closing(self) -> bool:
        """Whether `advance` has left work for its next turn. Until that is done, it must be given no block."""
        return self._closing is not None

    @property
    def is_waiting(self) -> bool:
        """Whether it has more to do although no block comes."""
        return self._watermark.is_waiting and not self.progress.former_token

    def leave_former_topic(self) -> None:
        """Offsets start again in the new source topic. All from the former one must have been committed."""
        progress = self.progress
        progress.former_token = None
        progress.offsets = dict(self.layout.starts)
        progress.counted, progress.epochs = {}, {}

    def accept(self, block: Block, now: int) -> None:
        """Takes the next block, without the records that it has had before."""
        progress = self.progress
        admission = admit(progress, block)
        for partition, _, _ in admission.reused:
            self._reused.pop(partition, None)
        if block.rows is not None:
            fresh = _from(admission.floors if block.spans else {}, block.rows.origin)
            progress.events += int(fresh.sum())
            if not block.spans:
                self._watermark.heard(-1, 0, now)
            self.engine.add(block.rows if fresh.all() else block.rows.take(fresh), now)
        rejects = _rejects_from(admission.floors, block.rejects)
        self._rejects += rejects
        self._has_dead_letters |= any(each.cause not in BY_CHOICE for each in rejects)
        progress.fields |= {
            name: hint for name, hint in block.fields.items() if progress.fields.get(name, "") is not None
        }
        for span in admission.spans:
            if span.earliest is not None:
                self._watermark.heard(span.partition, span.earliest, now)
        if self.store.is_first:
            self._count(block, admission)
        if block.flush:
            for closed in self.engine.windower.flushes(self._at_once):
                self._process(closed)
            self._flushed = True
        if block.ends_at is not None:
            ended = self.engine.windower.end(block.ends_at)
            for low in range(0, len(ended.silences), self._at_once):
                self._process(replace(ended, silences=ended.silences[low : low + self._at_once]))
            self._flushed = True
        self.progress.next_block += 1
        self.changed = self.has_accepted = True

    def _count(self, block: Block, admission: Admission) -> None:
        """Every shard is told of every source offset, and the first keeps the books."""
        records = 0
        if block.records is not None:
            records = int((_from(admission.floors, block.records) & _from(self.progress.counted, block.records)).sum())
        self._records += records
        self.progress.without_record += admission.offsets - admission.expired - records
        self._causes += Counter(expired=admission.expired)
        self._losses += [
            f"Partition {partition} of {self.layout.source} lost {last - first + 1:,} offsets from {first:,} on, after "
            "they had been used. The new records at those offsets are used too."
            for partition, first, last in admission.reused
        ]

    def advance(self, log_ends: Callable[[], Mapping[int, Position]], tails: TailCheck, now: int) -> None:
        progress = self.progress

        def ends() -> Ends:
            found = log_ends()
            read = {
                partition: Position(progress.offsets[partition], epoch) for partition, epoch in progress.epochs.items()
            }
            self._reused.clear()
            self._reused |= tails.reused_from(read, found)
            return {partition: end.offset for partition, end in found.items()}

        if progress.former_token:  # its offsets say nothing of the present topic
            return
        self._closing = self._closing or self._watermark.release(ChainMap(self._reused, progress.offsets), ends, now)
        deadline = time.monotonic() + _TURN_SECONDS
        for closed in self._closing:
            self._process(closed)
            if time.monotonic() > deadline:
                return
        self._closing = None
        if self._watermark.settled and self._watermark.settled != progress.settled:
            progress.settled = dict(self._watermark.settled)
            self.changed = True

    def _process(self, closed: Closed) -> None:
        self.engine.process(closed)
        self.changed |= self.engine.unsaved > 0
        self._relieve(self)

    def serve_requests(self) -> None:
        """Closes alerts and retires keys for operators. It must be committed before it is asked again."""
        requests = self.store.requests()
        self.engine.act([(row.key, row.alert_id) for row in requests])
        self._served = [row.number for row in requests]
        self.changed = True

    def commit(self, letters: DeadLetterWriter) -> bool:
        """Says whether there are new messages to publish. After a failure the shard must be loaded afresh."""
        saved = self.engine.save()
        results, stream = saved.results, self.layout.stream
        # A record with several bad events is one dead letter.
        every = sorted(results.rejects + self._rejects, key=lambda reject: reject.cause not in BY_CHOICE)
        once = {reject.origin: reject for reject in every}
        rejects = _rejects_from(self.progress.counted, once.values())
        self._causes += Counter(reject.cause for reject in rejects) + Counter(detector_error=results.failures)
        self.progress.rejected.update(self._causes)
        self.progress.records += self._records
        self.progress.needed_grace = max([self.progress.needed_grace, *(each.needed_grace or 0 for each in rejects)])
        is_current = self.progress.former_token is None
        dead = letters.write(self.layout, [each for each in rejects if each.cause not in BY_CHOICE], reread=is_current)
        outgoing = list(map(Outgoing.of, [*results.messages, *dead]))
        with metrics.COMMIT_SECONDS.labels(stream).time():
            self.store.commit(Changes(self.progress, saved, outgoing, self._losses, self._served))

        metrics.RECORDS.labels(stream).inc(self._records)
        scores = [*(run.scores for run in results.scores), *(runs.scores for runs in results.scored)]
        metrics.SCORES.labels(stream).inc(sum(each.size for each in scores))
        for cause, number in self._causes.items():
            metrics.REJECTED.labels(stream, cause).inc(number)
        for topic, number in Counter(message.topic for message in outgoing).items():
            metrics.MESSAGES.labels(stream, topic).inc(number)
        for text in self._losses:
            announce_fault(stream, "lost_tail", text)
        if self._causes["too_many_keys"]:
            self._warn_of_limit()
        self._rejects, self._losses, self._served = [], [], []
        self._causes.clear()
        self._records = 0
        self._flushed = self._has_dead_letters = self.changed = False
        return bool(outgoing)

    def _warn_of_limit(self) -> None:
        if time.monotonic() >= self._warn_at:
            self._warn_at = time.monotonic() + _WARNING_INTERVAL_SECONDS
            log.warning(
                "Stream %r: a shard has reached `max_keys` (%s), and has refused %s records of further keys. The keys "
                "that it has are still watched. Check that `key` names a device, or raise `max_keys`",
                self.layout.stream,
                f"{self.layout.plan.stream.max_keys:,}",
                f"{self.progress.rejected['too_many_keys']:,}",
            )


def _from(offsets: Ends, origins: NDArray[np.int64]) -> NDArray[np.bool_]:
    """Which origins stand at or after their partition's offset."""
    partitions = origins >> OFFSET_BITS
    floors = [(n << OFFSET_BITS) + offsets.get(n, 0) for n in range(partitions.max(initial=0) + 1)]
    later: NDArray[np.bool_] = origins >= np.array(floors, np.int64)[partitions]
    return later


def _rejects_from(offsets: Ends, rejects: Collection[Reject]) -> list[Reject]:
    return list(compress(rejects, _from(offsets, np.array([reject.origin for reject in rejects], np.int64))))
