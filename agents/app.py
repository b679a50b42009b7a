"""The Faust app: one agent for each stage, fed whole batches through a channel.

Faust's own Kafka transport stays off. It hands over one record at a time, and acknowledges a record even when the agent
fails on it, so the stages use confluent-kafka and keep their own offsets.
"""

import asyncio
import logging
import signal
import threading
import time
from collections.abc import AsyncIterable, Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import faust
import faust.app
from confluent_kafka import KafkaException

from regimewatch.agents.kafka import clients as kafka
from regimewatch.agents.observability import metrics
from regimewatch.agents.observability.health import Heartbeat
from regimewatch.agents.stages.stage import Stage, WorkerContext
from regimewatch.agents.store.database import first_line, is_outage
from regimewatch.schemas.errors import StateError

log = logging.getLogger("regimewatch")

logging.getLogger(__name__).setLevel(logging.WARNING)  # Faust logs the app's every step under this module's name

_LONGEST_PAUSE = 2.0


class _App(faust.App):
    class BootStrategy(faust.app.BootStrategy):
        enable_kafka = False
        enable_web = False
        enable_sensors = False

    async def on_first_start(self) -> None:
        """Makes no data folder: all state is in Postgres."""

    async def on_start(self) -> None:
        self.finalize()

    async def on_started(self) -> None:
        """There are no tables to recover."""


class _Runner:
    """Runs one stage on its own thread, a batch at a time, and waits out outages."""

    def __init__(self, app: faust.App, shared: WorkerContext, stage: Stage) -> None:
        self._shared, self._stage = shared, stage
        self._thread = ThreadPoolExecutor(1, stage.name)
        self._channel: Any = app.channel(maxsize=1)
        self._heartbeat = shared.heartbeats[stage.name] = Heartbeat(time.monotonic())
        self._pause = 0.0
        self._warned_at = -60.0
        app.agent(self._channel, name=stage.name)(self._agent)

    async def run(self) -> None:
        shared = self._shared
        try:
            while not shared.stopping.is_set() and len(shared.stopped) < len(shared.layouts):
                batch = await self._call(self._stage.fetch)
                if batch is not None:
                    handled = asyncio.get_running_loop().create_future()
                    await self._channel.put(_Delivery(batch, handled))
                    await handled  # the next fetch may rebalance, which must not overlap a batch
        finally:
            shared.stopping.set()
            await self._call(self._stage.close)
            self._thread.shutdown()

    async def _agent(self, deliveries: AsyncIterable["_Delivery"]) -> None:
        async for delivery in deliveries:
            try:
                await self._call(self._handle, delivery.batch)
                delivery.handled.set_result(None)
            except Exception as error:  # Faust would restart the agent and go on without the batch
                delivery.handled.set_exception(error)
            delivery.batch = ()

    def _handle(self, batch: Sequence[Any]) -> None:
        self._stage.handle(batch)
        self._pause /= 2
        self._heartbeat.at, self._heartbeat.trouble = time.monotonic(), ""

    async def _call(self, step: Callable[..., Any], *arguments: Any) -> Any:
        return await asyncio.get_running_loop().run_in_executor(self._thread, self._attempt, step, *arguments)

    def _attempt(self, step: Callable[..., Any], *arguments: Any) -> Any:
        """The step's result, or None after an outage."""
        try:
            return step(*arguments)
        except KafkaException as error:
            if kafka.is_lasting(error):
                raise kafka.refusal(error) from None
            cause = f"Kafka: {kafka.describe(error)}"
            self._shared.cluster.renew()
        except Exception as error:
            if not is_outage(error):
                raise
            cause = f"Postgres: {first_line(error)}"
            self._shared.database.close()
        self._heartbeat.at, self._heartbeat.trouble = time.monotonic(), cause
        metrics.OUTAGES.labels(self._stage.name).inc()
        if time.monotonic() - self._warned_at > 10:
            self._warned_at = time.monotonic()
            log.warning("The %s stage will try again. %s", self._stage.name, cause)
        self._stage.recover()
        self._pause = min(2 * self._pause + 0.1, _LONGEST_PAUSE)
        self._shared.stopping.wait(self._pause)
        return None


class _Delivery:
    def __init__(self, batch: Sequence[Any], handled: "asyncio.Future[None]") -> None:
        self.batch, self.handled = batch, handled


def serve(shared: WorkerContext, stages: Sequence[Stage]) -> None:
    """Runs until `shared.stopping` is set, a signal comes, or a stage fails."""
    asyncio.run(_serve(shared, stages))
    if shared.stopped:
        raise StateError(" ".join(f"Stream {stream!r} has stopped. {why}" for stream, why in shared.stopped.items()))


async def _serve(shared: WorkerContext, stages: Sequence[Stage]) -> None:
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, shared.stopping.set)
    app = _App(shared.config.name, web_enabled=False, topic_disable_leader=True, store="memory://")
    runners = [_Runner(app, shared, stage) for stage in stages]
    await app.start()
    app.flow_control.resume()  # Faust's transport would do this on its first assignment
    try:
        outcomes = await asyncio.gather(*(runner.run() for runner in runners), return_exceptions=True)
    finally:
        await app.stop()
    for outcome in outcomes:
        if outcome is not None:
            raise outcome
