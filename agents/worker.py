"""A worker: every stage, for every stream in the configuration."""

import asyncio
import logging
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, nullcontext
from functools import partial

import faust
from confluent_kafka import KafkaException

from regimewatch.agents.app import StageAgent, StandaloneApp, run_stages
from regimewatch.agents.commands.drain import DrainStage
from regimewatch.agents.kafka.clients import Cluster, is_lasting, refusal
from regimewatch.agents.observability.health import endpoints
from regimewatch.agents.setup import prepare
from regimewatch.agents.stages.coordinate import CoordinateStage
from regimewatch.agents.stages.delivery.stage import DeliveryStage
from regimewatch.agents.stages.detect import DetectStage
from regimewatch.agents.stages.feedback import FeedbackStage
from regimewatch.agents.stages.ingest import IngestStage
from regimewatch.agents.stages.maintenance import MaintenanceStage
from regimewatch.agents.stages.publish import PublishStage
from regimewatch.agents.stages.stage import Stage, WorkerContext
from regimewatch.agents.store.database import Database
from regimewatch.agents.watchdog import Watchdog
from regimewatch.pipeline.core.progress import Progress
from regimewatch.schemas.config import Config
from regimewatch.schemas.errors import RegimewatchError, ServiceError, StateError

log = logging.getLogger("regimewatch")

_PARTING_SECONDS = 10
_RETRY_SECONDS = 2
_SETTLING_SECONDS = 15
"""A broker that has just started has no coordinator for groups yet."""

ShowProgress = Callable[[], AbstractContextManager[Progress]]


def _unseen() -> AbstractContextManager[Progress]:
    return nullcontext(lambda *_: None)


class Worker:
    """Puts the stages in a Faust app. `regimewatch run` and `regimewatch.attach` both use it.

    Making one only declares the agents. `connect` prepares Kafka and Postgres, and `run` feeds the started agents.
    """

    def __init__(self, app: faust.App, config: Config, *, drain: bool = False, listen: str | None = None) -> None:
        self._config = config
        self._listen = listen
        # The names are public, as the `stage` of metrics and logs.
        self._factories: dict[str, Callable[[WorkerContext], Stage]] = {
            **{f"ingest-{stream}": partial(IngestStage, stream=stream) for stream in config.streams},
            "detect": DetectStage,
            "coordinate": CoordinateStage,
            "publish": PublishStage,
            "upkeep": MaintenanceStage,
            "teaching": FeedbackStage,
            **{f"delivery-{name}": partial(DeliveryStage, name=name) for name in config.delivery},
            **({"drain": DrainStage} if drain else {}),
        }
        self._agents = {name: StageAgent(app, f"{config.name}.{name}") for name in self._factories}
        self._stages: dict[str, Stage] = {}

    @contextmanager
    def connect(self, show_progress: ShowProgress = _unseen) -> Iterator[WorkerContext]:
        """Blocks, and fails if a service cannot be used."""
        config = self._config
        cluster = Cluster(config.kafka)
        with ExitStack() as stack:
            database = stack.enter_context(closing(Database(config)))
            stack.enter_context(database.reporting())
            with show_progress() as progress:
                context = WorkerContext(config, cluster, database, prepare(config, cluster, database, progress))
            stack.enter_context(context.wakeups.listening(database))
            self._make_stages(context)
            if self._listen:
                stack.enter_context(endpoints(context, self._listen))
            log.info("Watching %s", ", ".join(f"{each.stream} (topic {each.source})" for each in context.layouts))
            yield context

    async def run(self, context: WorkerContext) -> None:
        """Until `context.shut_down` is called, a stage fails, every stream has stopped, or the watchdog gives up."""
        running = asyncio.ensure_future(self._run_stages(context))
        with Watchdog(context) as watchdog:
            while not running.done() and watchdog.failure is None:
                await asyncio.wait([running], timeout=0.5)
        if watchdog.failure is not None:
            context.shut_down()
            await asyncio.wait([running], timeout=_PARTING_SECONDS)  # the stalled stage may never end
            running.cancel()
            raise watchdog.failure
        running.result()
        if context.stopped:
            raise StateError(" ".join(f"Stream {name!r} has stopped. {why}" for name, why in context.stopped.items()))

    async def _run_stages(self, context: WorkerContext) -> None:
        await run_stages(context, self._stages, self._agents)
        while not context.exiting.is_set() and len(context.stopped) < len(context.layouts):
            if await asyncio.to_thread(self._register_again, context):
                context.stopping.clear()
                if not context.exiting.is_set():
                    await run_stages(context, self._stages, self._agents)

    def _register_again(self, context: WorkerContext) -> bool:
        """Unlike the first time, an outage is waited out."""
        try:
            with context.database.reporting():
                context.layouts[:] = prepare(self._config, context.cluster, context.database)
                context.led.clear()
                context.stopped.clear()
                self._make_stages(context)
        except ServiceError as error:
            log.warning("The stages cannot start yet. %s", error)
            for heartbeat in context.heartbeats.values():
                heartbeat.beat(str(error))
            context.cluster.renew()
            context.exiting.wait(_RETRY_SECONDS)
            return False
        return True

    def _make_stages(self, context: WorkerContext) -> None:
        deadline = time.monotonic() + _SETTLING_SECONDS
        while True:
            try:
                self._stages = {name: make(context) for name, make in self._factories.items()}
                return
            except KafkaException as error:
                if is_lasting(error) or time.monotonic() > deadline:
                    raise refusal(error) from None
                time.sleep(0.2)


def run_worker(
    config: Config, *, drain: bool = False, listen: str | None = None, show_progress: ShowProgress = _unseen
) -> None:
    """Runs until a signal comes, a stage fails, or with `drain` the input ends."""

    async def serve(context: WorkerContext) -> None:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                asyncio.get_running_loop().add_signal_handler(number, context.shut_down)
        await app.start()
        try:
            await worker.run(context)
        finally:
            await app.stop()

    with asyncio.Runner() as runner:
        runner.get_loop()  # Faust's objects take the current loop when they are made
        app = StandaloneApp(config.name)
        worker = Worker(app, config, drain=drain, listen=listen)
        with worker.connect(show_progress) as context:
            runner.run(serve(context))
    if drain and not context.drained.is_set():
        raise RegimewatchError("Stopped before the input was drained. Run again to go on from here.")
