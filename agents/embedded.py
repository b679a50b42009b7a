"""A worker inside the user's own Faust app, and the topics that their agents read."""

import asyncio
from contextlib import ExitStack
from typing import Any

import faust
import msgspec
from faust.transport.drivers import aiokafka as driver
from faust.types import TopicT
from mode import Service

from regimewatch.agents.stages.stage import WorkerContext
from regimewatch.agents.worker import Worker
from regimewatch.schemas.config import Config
from regimewatch.schemas.errors import ConfigError


class WorkerService(Service):
    """Runs a worker for as long as the app does. If the worker fails, so does the app.

    It starts before the app's consumer, which so finds the output topics made, and stops before the app's agents.
    """

    def __init__(self, app: faust.App, config: Config, listen: str | None) -> None:
        super().__init__(beacon=app.beacon)
        self._app = app
        self._worker = Worker(app, config, listen=listen)
        self._connections = ExitStack()
        self._context: WorkerContext | None = None
        self._running: asyncio.Future[None] | None = None
        app.add_dependency(self)
        app.on_before_shutdown.connect(self._finish)

    async def on_start(self) -> None:
        if self._app.client_only or self._app.producer_only:  # as in `faust send`
            return
        _read_committed_only(self._app)
        self._context = await asyncio.to_thread(self._connections.enter_context, self._worker.connect())
        self._running = self.add_future(self._run(self._context))

    async def on_stop(self) -> None:
        await self._finish()
        await asyncio.to_thread(self._connections.close)

    async def _run(self, context: WorkerContext) -> None:
        agents: Any = self._app.agents
        while not agents._agents_started.is_set():
            if context.exiting.is_set():
                return
            await asyncio.sleep(0.05)
        with context.database.reporting():
            await self._worker.run(context)

    async def _finish(self, *_: Any, **__: Any) -> None:
        if self._context is not None and self._running is not None:
            self._context.shut_down()
            await asyncio.wait([self._running])


def _read_committed_only(app: faust.App) -> None:
    """Faust reads aborted transactions too, unless the app is `exactly_once`, and has no setting for that."""
    if not isinstance(app.consumer, driver.Consumer):
        raise ConfigError("`attach` needs Faust's default transport. Give the app a broker such as kafka://host:9092.")
    thread: Any = app.consumer._thread
    create = thread._create_worker_consumer

    def create_committed(*arguments: Any) -> Any:
        consumer = create(*arguments)
        consumer._isolation_level = "read_committed"  # aiokafka first looks at it when the consumer starts
        return consumer

    thread._create_worker_consumer = create_committed


class _MessageCodec(faust.Codec):
    """Decodes to our own message classes, so that a subscriber gets the same objects as a `Watcher` gives."""

    def __init__(self, kind: type) -> None:
        super().__init__(kind=kind)
        self._decoder: msgspec.json.Decoder[Any] = msgspec.json.Decoder(kind)

    def _loads(self, s: bytes) -> Any:
        return self._decoder.decode(s)

    def _dumps(self, s: Any) -> bytes:
        return msgspec.json.encode(s)


def typed_topic(app: faust.App, name: str, kind: type) -> TopicT:
    return app.topic(name, key_type=str, key_serializer="raw", value_serializer=_MessageCodec(kind))
