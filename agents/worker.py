"""A worker: every stage, for every stream in the configuration."""

import asyncio
import logging
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial

import faust

from regimewatch.agents.app import StageAgent, StandaloneApp, run_stages
from regimewatch.agents.commands.drain import DrainStage
from regimewatch.agents.kafka.clients import Cluster
from regimewatch.agents.observability.health import endpoints
from regimewatch.agents.setup import prepare
from regimewatch.agents.stages.delivery.stage import DeliveryStage
from regimewatch.agents.stages.detect import DetectStage
from regimewatch.agents.stages.feedback import FeedbackStage
from regimewatch.agents.stages.ingest import IngestStage
from regimewatch.agents.stages.maintenance import MaintenanceStage
from regimewatch.agents.stages.publish import PublishStage
from regimewatch.agents.stages.stage import Stage, WorkerContext
from regimewatch.agents.store.database import Database
from regimewatch.schemas.config import Config
from regimewatch.schemas.errors import RegimewatchError

log = logging.getLogger("regimewatch")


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
            "publish": PublishStage,
            "upkeep": MaintenanceStage,
            "teaching": FeedbackStage,
            **{f"delivery-{name}": partial(DeliveryStage, name=name) for name in config.delivery},
            **({"drain": DrainStage} if drain else {}),
        }
        self._agents = {name: StageAgent(app, f"{config.name}.{name}") for name in self._factories}
        self._stages: dict[str, Stage] = {}

    @contextmanager
    def connect(self) -> Iterator[WorkerContext]:
        """Blocks, and fails if a service cannot be used."""
        config = self._config
        cluster = Cluster(config.kafka)
        with ExitStack() as stack:
            database = stack.enter_context(closing(Database(config)))
            stack.enter_context(database.reporting())
            context = WorkerContext(config, cluster, database, prepare(config, cluster, database))
            self._stages = {name: make(context) for name, make in self._factories.items()}
            if self._listen:
                stack.enter_context(endpoints(context, self._listen))
            log.info("Watching %s", ", ".join(f"{each.stream} (topic {each.source})" for each in context.layouts))
            yield context

    async def run(self, context: WorkerContext) -> None:
        await run_stages(context, self._stages, self._agents)


def run_worker(config: Config, *, drain: bool = False, listen: str | None = None) -> None:
    """Runs until a signal comes, a stage fails, or with `drain` the input ends."""

    async def serve(context: WorkerContext) -> None:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                asyncio.get_running_loop().add_signal_handler(number, context.stopping.set)
        await app.start()
        try:
            await worker.run(context)
        finally:
            await app.stop()

    with asyncio.Runner() as runner:
        runner.get_loop()  # Faust's objects take the current loop when they are made
        app = StandaloneApp(config.name)
        worker = Worker(app, config, drain=drain, listen=listen)
        with worker.connect() as context:
            runner.run(serve(context))
    if drain and not context.drained.is_set():
        raise RegimewatchError("Stopped before the input was drained. Run again to go on from here.")
