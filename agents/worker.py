"""A worker: every stage, for every stream in the configuration."""

import logging
from contextlib import nullcontext

from regimewatch.agents.app import serve
from regimewatch.agents.commands.drain import Drain
from regimewatch.agents.kafka.clients import Cluster
from regimewatch.agents.observability.health import endpoints
from regimewatch.agents.setup import prepare
from regimewatch.agents.stages.delivery.stage import Delivery
from regimewatch.agents.stages.detect import Detect
from regimewatch.agents.stages.feedback import Teaching
from regimewatch.agents.stages.ingest import Ingest
from regimewatch.agents.stages.maintenance import Upkeep
from regimewatch.agents.stages.publish import Publish
from regimewatch.agents.stages.stage import Shared, Stage
from regimewatch.agents.store.database import Database
from regimewatch.schemas.config import Config
from regimewatch.schemas.errors import RegimewatchError

log = logging.getLogger("regimewatch")


def run_worker(config: Config, *, drain: bool = False, listen: str | None = None) -> None:
    cluster, database = Cluster(config.kafka), Database(config)
    try:
        shared = Shared(config, cluster, database, prepare(config, cluster, database))
        stages: list[Stage] = [*(Ingest(shared, layout) for layout in shared.layouts), Detect(shared), Publish(shared)]
        with database.reporting():
            stages += [Upkeep(shared), Teaching(shared)]
        draining = Drain(shared)
        stages += [Delivery(shared, name, lambda: draining.finished) for name in config.delivery]
        log.info("Watching %s", ", ".join(f"{layout.stream} (topic {layout.source})" for layout in shared.layouts))
        with database.reporting(), endpoints(shared, listen) if listen else nullcontext():
            serve(shared, [*stages, draining] if drain else stages)
        if drain and not draining.finished:
            raise RegimewatchError("Stopped before the input was drained. Run again to go on from here.")
    finally:
        database.close()
