"""The stages as Faust agents, in an app of our own or in the user's.

Each agent is fed whole batches through a channel. Faust's Kafka transport hands over one record at a time, and
acknowledges a record even when the agent fails on it, so the stages use confluent-kafka and keep their own offsets.
"""

import asyncio
import logging
import time
from collections.abc import AsyncIterable, Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import faust
import faust.app
from confluent_kafka import KafkaException
from mode.utils.queues import FlowControlEvent, ThrowableQueue

from regimewatch.agents.kafka.clients import describe, is_lasting, refusal
from regimewatch.agents.observability import metrics
from regimewatch.agents.observability.health import Heartbeat
from regimewatch.agents.stages.stage import Stage, WorkerContext
from regimewatch.agents.stages.thread import StageThread
from regimewatch.agents.store.database import first_line, is_outage
from regimewatch.schemas.durations import SECOND

log = logging.getLogger("regimewatch")

_MAX_BACKOFF_SECONDS = 2.0
_WARNING_INTERVAL_SECONDS = 10.0
_PROBES_PER_STALL = 6
"""Within `stall_after`. Two in a row that find stuck work restart the stage."""


class StandaloneApp(faust.App):
    """The app of `regimewatch run`. It has no agents but the stages, so Faust's own transport and server are off."""

    class BootStrategy(faust.app.BootStrategy):
        enable_kafka = False
        enable_web = False
        enable_sensors = False

    def __init__(self, name: str) -> None:
        logging.getLogger(__name__).setLevel(logging.WARNING)  # Faust logs the app's every step under this name
        super().__init__(name, web_enabled=False, topic_disable_leader=True, store="memory://")

    async def on_first_start(self) -> None:
        """Makes no data folder: all state is in Postgres."""

    async def on_start(self) -> None:
        self.finalize()

    async def on_started(self) -> None:
        """There are no tables to recover."""


class _BatchChannel(faust.Channel[Any]):
    """A channel outside the app's flow control, which empties every queue when the app's own consumer rebalances."""

    @property
    def queue(self) -> "ThrowableQueue[Any]":
        if self._queue is None:
            self._queue = ThrowableQueue(maxsize=1, flow_control=FlowControlEvent(initially_suspended=False))
        return self._queue


@dataclass
class _Handover:
    batch: Sequence[Any]
    handle: Callable[[Sequence[Any]], "asyncio.Future[Any]"]
    handled: "asyncio.Future[None]"


class StageAgent:
    """The Faust agent of one stage. It exists before the stage does, since an app's agents are declared up front."""

    def __init__(self, app: faust.App, name: str) -> None:
        self._channel = _BatchChannel(app)

        async def process(handovers: AsyncIterable[_Handover]) -> None:
            async for handover in handovers:
                try:
                    await handover.handle(handover.batch)
                    handover.handled.set_result(None)
                except Exception as error:  # Faust would restart the agent and go on without the batch
                    handover.handled.set_exception(error)
                handover.batch = ()

        process.__module__, _, process.__name__ = name.rpartition(".")  # Faust's log calls an agent by these
        app.agent(self._channel, name=name)(process)

    async def feed(self, runner: "_Runner", context: WorkerContext) -> None:
        """Fetches a batch, waits until the agent has handled it, and so on until the worker stops."""
        try:
            while context.is_working:
                if (batch := await runner.fetch()) is None:
                    continue
                handover: Any = _Handover(batch, runner.handle, asyncio.get_running_loop().create_future())
                await self._channel.put(handover)
                # The next fetch may rebalance, which must not overlap a batch.
                while not (await asyncio.wait([handover.handled], timeout=1))[0]:
                    if context.stopping.is_set() and self._channel.app.crashed:  # the agent has ended
                        return
                handover.handled.result()
        finally:
            context.stopping.set()
            await runner.close()


class _Runner:
    """Takes a stage's blocking steps on a thread of its own, and waits out outages."""

    def __init__(self, context: WorkerContext, name: str, stage: Stage) -> None:
        self._context = context
        self._name = name
        self._stage = stage
        self._heartbeat = context.heartbeats.setdefault(name, Heartbeat())
        self._thread = StageThread(name)
        self._thread.submit(self._heartbeat.attach)
        self._probe_interval = context.config.stall_after / SECOND / _PROBES_PER_STALL
        self._next_probe = time.monotonic() + self._probe_interval
        self._heartbeat.has_ended = False
        self._is_suspect = False
        self._backoff = 0.0
        self._next_warning = 0.0

    def fetch(self) -> "asyncio.Future[Sequence[Any] | None]":
        """An empty batch is handled at once: to hand it to the agent would be most of what an idle worker does."""

        def step() -> Sequence[Any] | None:
            while self._context.is_working:
                if batch := self._stage.fetch():
                    return batch
                self._handle(batch)
            return None

        return self._submit(step)

    def handle(self, batch: Sequence[Any]) -> "asyncio.Future[None]":
        return self._submit(partial(self._handle, batch))

    async def close(self) -> None:
        await self._submit(self._stage.close)
        self._thread.close()
        self._heartbeat.has_ended = True

    def _handle(self, batch: Sequence[Any]) -> None:
        self._stage.handle(batch)
        self._backoff /= 2
        self._heartbeat.beat()
        if time.monotonic() >= self._next_probe and not self._context.stopping.is_set():
            self._probe()

    def _probe(self) -> None:
        """Progress is a while without a failure, after which no work is stuck. A client can be stuck and not fail."""
        trouble = self._stage.probe()
        if trouble is None:
            self._heartbeat.progress()
        else:
            self._heartbeat.cause = trouble
        if trouble and self._is_suspect:
            log.warning("The %s stage is restarted. %s", self._name, trouble)
            metrics.RESTARTS.labels(self._name).inc()
            self._stage.close()
            self._stage.recover()
        self._is_suspect = bool(trouble) and not self._is_suspect
        interval = self._probe_interval if trouble else self._context.idle.stretched(self._probe_interval)
        self._next_probe = time.monotonic() + interval

    def _submit(self, step: Callable[[], Any]) -> "asyncio.Future[Any]":
        return asyncio.wrap_future(self._thread.submit(partial(self._attempt, step)))

    def _attempt(self, step: Callable[[], Any]) -> Any:
        """The step's result, or None after an outage."""
        try:
            return step()
        except KafkaException as error:
            if is_lasting(error):
                raise refusal(error) from None
            cause = f"Kafka: {describe(error)}"
            self._context.cluster.renew()
        except Exception as error:
            if not is_outage(error):
                raise
            cause = f"Postgres: {first_line(error)}"
            self._context.database.close()
        self._heartbeat.beat(cause)
        metrics.OUTAGES.labels(self._name).inc()
        if time.monotonic() > self._next_warning:
            self._next_warning = time.monotonic() + _WARNING_INTERVAL_SECONDS
            log.warning("The %s stage will try again. %s", self._name, cause)
        self._stage.recover()
        self._backoff = min(2 * self._backoff + 0.1, _MAX_BACKOFF_SECONDS)
        self._context.stopping.wait(self._backoff)
        self._next_probe = time.monotonic() + self._probe_interval
        return None


async def run_stages(context: WorkerContext, stages: Mapping[str, Stage], agents: Mapping[str, StageAgent]) -> None:
    """Runs until `context.stopping` is set or a stage fails. The agents must have started."""
    feeds = [agents[name].feed(_Runner(context, name, stage), context) for name, stage in stages.items()]
    for outcome in await asyncio.gather(*feeds, return_exceptions=True):
        if outcome is not None:
            raise outcome
