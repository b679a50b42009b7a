"""The detect stage: owns the shards that Kafka assigns it, feeds them blocks, and commits them."""

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache, partial
from typing import Any

from confluent_kafka import KafkaError, KafkaException

from regimewatch.agents.kafka.blocks import Block
from regimewatch.agents.kafka.clients import is_lasting
from regimewatch.agents.kafka.dead_letters import DeadLetterWriter
from regimewatch.agents.kafka.reader import Place, Reader
from regimewatch.agents.kafka.tails import TailCheck
from regimewatch.agents.observability import metrics
from regimewatch.agents.stages.pacing import IDLE_AFTER, CommitSchedule
from regimewatch.agents.stages.shard import Shard
from regimewatch.agents.stages.source_progress import MissingBlocksError
from regimewatch.agents.stages.stage import WorkerContext
from regimewatch.agents.store.actions import shards_with_requests
from regimewatch.agents.store.shards import FencedError, ShardStore, UnregisteredError, give_up_blocks, read_shards
from regimewatch.agents.store.wakeups import Watch
from regimewatch.schemas import tables
from regimewatch.schemas.errors import StateError

log = logging.getLogger("regimewatch")

_REQUESTS_POLL_SECONDS = 1.0
_SHORT_WAIT_SECONDS = 0.02
_LINGER_SECONDS = 0.004
"""The blocks of one fetch, one for each shard, come together."""
_MAX_UNSAVED_KEYS = 8192
_ROW_BYTES = 200
"""About what a row takes while it waits for its window to close."""
_MEMORY_SLACK = 1.03
"""A model can only be evicted once it is stored, so a shard that is this far over its share commits."""


def wall_clock() -> int:
    return time.monotonic_ns() // 1000


class DetectStage:
    """Runs the engine of each shard that Kafka assigns to this worker.

    A shard is one partition of a stream's blocks topic. Its position is kept in Postgres with its models, so after any
    failure the shard is dropped from memory and loaded again.
    """

    def __init__(self, context: WorkerContext, clock: Callable[[], int] = wall_clock) -> None:
        self._context = context
        self._clock = clock
        self._layouts = {layout.blocks: layout for layout in context.layouts}
        self._dead_letters = DeadLetterWriter(context.cluster, context.config.topic("letters"))
        group = context.config.topic("detect")
        self._tails = {each.stream: TailCheck(context.cluster, group, each.source) for each in context.layouts}
        self._committed_blocks: dict[Place, int] = {}  # kept through outages, to notice a database that has gone back
        self._reader: Reader | None = None
        self._shards: dict[Place, Shard] = {}
        self._schedule = CommitSchedule[Place]()
        self._heard_at = 0
        self._requests = Watch(context.wakeups, tables.requests, poll=_REQUESTS_POLL_SECONDS)
        self._broken = False

    def fetch(self) -> Sequence[Any]:
        context = self._context
        if self._reader is None:
            self._reader = Reader(context.cluster, context.config.topic("detect"), list(self._layouts), self._on_revoke)
        for place in sorted(self._reader.owned - self._shards.keys()):
            with self._guard(place):
                self._load(self._reader, place)
        if any(shard.is_closing for shard in self._shards.values()):
            return self._reader.stay_in_group()
        is_waiting = any(shard.is_waiting or shard.urgent for shard in self._shards.values())
        seconds = _SHORT_WAIT_SECONDS if is_waiting else context.idle.seconds
        return self._reader.consume(64, seconds, _LINGER_SECONDS)

    def handle(self, batch: Sequence[Any]) -> None:
        now = self._clock()
        if batch:
            self._heard_at = now
            self._context.idle.note_work()
        for message in batch:
            place = message.topic(), message.partition()
            with self._guard(place):
                self._accept(place, message, now)
        ends = cache(self._context.cluster.log_ends)
        allows_urgent = self._schedule.allows_urgent(now)
        for place, shard in list(self._shards.items()):
            with self._guard(place):
                shard.advance(partial(ends, shard.layout.source), self._tails[shard.layout.stream], now)
                if allows_urgent and shard.engine.has_new_alert:  # it waits for no other shard's windows or news
                    self._store(place, shard)
        if self._shards and self._requests.wait():
            self._serve_requests()

        shards = self._shards
        if not self._schedule.gives_way(self._clock(), to_windows=any(shard.is_waiting for shard in shards.values())):
            self._commit([place for place, shard in shards.items() if allows_urgent and shard.urgent])
            now = self._clock()
            is_idle = now - self._heard_at >= IDLE_AFTER and not any(shard.is_closing for shard in shards.values())
            changed = [place for place, shard in shards.items() if shard.changed]
            self._commit(self._schedule.due(changed, len(shards), now, is_idle=is_idle))
        metrics.SHARDS.set(len(shards))
        metrics.MODELS.set(sum(len(shard.engine.judge) for shard in shards.values()))
        metrics.WAITING_ROWS.set(sum(shard.engine.windower.buffer.size for shard in shards.values()))

    def probe(self) -> str | None:
        """An idle shard makes no commit that would show that the database has gone back, so this looks."""
        for layout in self._layouts.values():
            rows = read_shards(self._context.database, layout.stream) if self._shards else ()
            held = [(row, shard.store) for row in rows if (shard := self._shards.get((layout.blocks, row.shard)))]
            for row, store in held:
                if not store.is_as_left(row):
                    del self._shards[layout.blocks, row.shard]
        return self._reader.probe() if self._reader else None

    def recover(self) -> None:
        self._shards.clear()
        self._dead_letters.close()
        if self._broken:
            self.close()

    def close(self) -> None:
        if self._reader is not None:
            self._reader.close()  # revokes, and so commits
        self._reader, self._broken = None, False
        self._dead_letters.close()

    def _load(self, reader: Reader, place: Place) -> None:
        layout = self._layouts[place[0]]
        reader.stop(place)
        if place[1] == 0:
            self._context.led.add(layout.stream)
        self._context.wakeups.announce()  # what came before was for another worker
        if layout.stream not in self._context.stopped and place[1] < layout.shards:
            store = ShardStore(self._context.database, layout, place[1])
            shard = Shard(layout, store, self._clock(), partial(self._relieve, place))
            self._shards[place] = shard
            if (lost := self._committed_blocks.pop(place, 0) - shard.progress.next_block) > 0:
                text = f"Postgres has lost commits. Shard {place[1]} takes its last {lost:,} blocks again."
                self._context.report_fault(layout.stream, "lost_commits", text)
            reader.start(place, shard.progress.next_block)

    def _accept(self, place: Place, message: Any, now: int) -> None:
        shard, error = self._shards.get(place), message.error()
        if error is not None and (error.fatal() or is_lasting(KafkaException(error))):
            self._broken = True
            raise KafkaException(error)
        if shard is None:
            return
        wanted = shard.progress.next_block
        if error is not None:
            if error.code() in (KafkaError._AUTO_OFFSET_RESET, KafkaError._LOG_TRUNCATION):
                cluster = self._context.cluster
                first, end = cluster.beginnings(place[0])[place[1]], cluster.written(place[0])[place[1]]
                if not first <= wanted <= end:
                    raise MissingBlocksError(f"{max(first - wanted, wanted - end):,} blocks that Kafka no longer has")
                del self._shards[place]  # the client has stopped, and loading the shard starts it again
        elif message.offset() > wanted:
            if not shard.has_accepted:
                raise MissingBlocksError(f"{message.offset() - wanted:,} blocks that Kafka no longer has")
            del self._shards[place]  # never skip a block: load again, which seeks
        elif message.offset() == wanted:
            self._take_block(place, shard, message, now)

    def _take_block(self, place: Place, shard: Shard, message: Any, now: int) -> None:
        token = (message.key() or b"").decode(errors="replace")
        if shard.progress.former_token and token == shard.layout.token:
            self._store(place, shard)
            shard.leave_former_topic()
        is_ours = token == (shard.progress.former_token or shard.layout.token)
        what = f"Block {message.offset()} of {place[0]}[{place[1]}]"
        shard.accept(Block.decode(message.value(), what) if is_ours else Block(), now)

    def _serve_requests(self) -> None:
        asked = shards_with_requests(self._context.database)
        places = [place for place, shard in self._shards.items() if (shard.layout.stream, place[1]) in asked]
        for place in places:
            with self._guard(place):
                if shard := self._shards.get(place):
                    shard.serve_requests()
                    self._store(place, shard)
        if places:
            self._requests.again()  # there may be more

    def _relieve(self, place: Place, shard: Shard) -> None:
        engine, now = shard.engine, self._clock()
        # A short round of closes is committed at its end.
        is_awaited = engine.has_news and now - self._heard_at >= IDLE_AFTER and self._schedule.allows_urgent(now)
        is_full = engine.unsaved >= _MAX_UNSAVED_KEYS or engine.judge.size > _MEMORY_SLACK * self._memory_share(shard)
        if is_awaited or (is_full and engine.unsaved):
            self._store(place, shard)
        elif is_full:  # judging a silence loads models without changing them
            engine.evict(self._memory_share(shard))

    def _memory_share(self, shard: Shard) -> int:
        """For its models. They make room for the rows of a backlog, with up to a quarter of it."""
        share = self._context.config.model_memory_mb * 2**20 // max(len(self._shards), 1)
        return share - min(shard.engine.windower.buffer.size * _ROW_BYTES, share // 4)

    def _commit(self, places: Sequence[Place]) -> None:
        for place in places:
            with self._guard(place):
                if shard := self._shards.get(place):
                    self._store(place, shard)

    def _store(self, place: Place, shard: Shard) -> None:
        started, was_urgent = self._clock(), shard.urgent
        if shard.commit(self._dead_letters):
            self._context.wakeups.wrote(tables.outbox)
        self._schedule.committed(place, started, self._clock(), was_urgent=was_urgent)
        self._committed_blocks[place] = shard.progress.next_block
        shard.engine.evict(self._memory_share(shard))

    @contextmanager
    def _guard(self, place: Place) -> Iterator[None]:
        """Keeps one shard's trouble from the others. Whatever fails, the shard's state in memory is not kept."""
        try:
            yield
        except FencedError:
            log.info("The stored state of %s[%d] is no longer this worker's, and is loaded again if need be", *place)
            self._shards.pop(place, None)
        except UnregisteredError:
            self._context.restart(
                f"Stream {self._layouts[place[0]].stream!r} has been reset, restored or registered again"
            )
        except MissingBlocksError as error:
            self._shards.pop(place, None)
            self._rebuild_blocks(place, str(error))
        except StateError as error:
            layout = self._layouts[place[0]]
            self._shards = {other: shard for other, shard in self._shards.items() if shard.layout is not layout}
            self._context.stop_stream(layout.stream, error)
        except BaseException:
            self._shards.pop(place, None)
            raise

    def _rebuild_blocks(self, place: Place, missing: str) -> None:
        context, layout = self._context, self._layouts[place[0]]
        if not context.stopping.is_set():
            text = f"Shard {place[1]} lacks {missing}. The blocks are made again from the source topic."
            context.report_fault(layout.stream, "missing_blocks", text)
            give_up_blocks(context.database, layout)
            context.restart(f"Blocks of {layout.stream!r} are missing")

    def _on_revoke(self, places: Sequence[Place], still_ours: bool) -> None:
        for place in places:
            if still_ours and place in self._shards and self._shards[place].changed:
                with suppress(Exception):  # it only saves the next owner some work
                    self._commit([place])
            self._shards.pop(place, None)
            if place[1] == 0:
                self._context.led.discard(self._layouts[place[0]].stream)
