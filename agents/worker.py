"""A worker: every stage, for every stream in the configuration."""

import logging
from contextlib import nullcontext

from regimewatch.agents.app import serve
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


def run_worker(config: Config, *, drain: bool = False, listen: str | None = None) -> None:
    cluster, database = Cluster(config.kafka), Database(config)
    try:
        shared = WorkerContext(config, cluster, database, prepare(config, cluster, database))
        stages: list[Stage] = [
            *(IngestStage(shared, layout) for layout in shared.layouts),
            DetectStage(shared),
            PublishStage(shared),
        ]
        with database.reporting():
            stages += [MaintenanceStage(shared), FeedbackStage(shared)]
        draining = DrainStage(shared)
        stages += [DeliveryStage(shared, name, lambda: draining.finished) for name in config.delivery]
        log.info("Watching %s", ", ".join(f"{layout.stream} (topic {layout.source})" for layout in shared.layouts))
        with database.reporting(), endpoints(shared, listen) if listen else nullcontext():
            serve(shared, [*stages, draining] if drain else stages)
        if drain and not draining.finished:
            raise RegimewatchError("Stopped before the input was drained. Run again to go on from here.")
    finally:
        database.close()
