"""What the Faust app asks of each stage, and what the stages share."""

import logging
import threading
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

from regimewatch.agents.kafka.clients import Cluster
from regimewatch.agents.kafka.layout import Layout
from regimewatch.agents.observability import metrics
from regimewatch.agents.observability.health import WorkerState
from regimewatch.agents.stages.pacing import Idleness
from regimewatch.agents.store.database import Database
from regimewatch.agents.store.faults import record_fault
from regimewatch.agents.store.shards import record_error
from regimewatch.agents.store.wakeups import Wakeups
from regimewatch.schemas.config import Config

log = logging.getLogger("regimewatch")


class Stage(Protocol):
    """One step of the pipeline: `fetch` and `handle` are called in turn. They block, on a thread of the stage's own."""

    def fetch(self) -> Sequence[Any]:
        """The next batch, which may be empty. Returns within a moment."""

    def handle(self, batch: Sequence[Any]) -> None: ...

    def probe(self) -> str | None:
        """Called every few seconds. Asks the services whether there is work that it is not getting, and says what."""

    def recover(self) -> None:
        """After an outage: drop whatever may be half done, so that work resumes from what is stored."""

    def close(self) -> None:
        """Closes its clients. A later `fetch` makes new ones."""


@dataclass(frozen=True)
class WorkerContext(WorkerState):
    """What the stages of one worker share: its settings, its connections, and the signals between them."""

    config: Config
    cluster: Cluster
    database: Database
    layouts: list[Layout]
    wakeups: Wakeups = field(default_factory=Wakeups)
    idle: Idleness = field(default_factory=Idleness)
    drained: threading.Event = field(default_factory=threading.Event)
    """Set when `run --drain` has finished its input."""
    led: set[str] = field(default_factory=set)
    """The streams whose shard 0 this worker has, which makes it their publisher and their coordinator."""

    exiting: threading.Event = field(default_factory=threading.Event)
    """Set when the worker is to end. Without it, stages that stop are made again."""

    @property
    def is_working(self) -> bool:
        return not self.stopping.is_set() and len(self.stopped) < len(self.layouts)

    def shut_down(self) -> None:
        self.exiting.set()
        self.stopping.set()
        self.wakeups.announce()

    def restart(self, reason: str) -> None:
        """Has the worker close every stage, register its streams again, and go on from what is stored."""
        if not self.stopping.is_set():
            log.warning("%s, so the stages start again", reason)
            self.stopping.set()

    def report_fault(self, stream: str, kind: str, text: str) -> None:
        announce_fault(stream, kind, text)
        with self.database.transaction() as connection:
            record_fault(connection, stream, text)

    def stop_stream(self, stream: str, cause: Exception) -> None:
        """The worker goes on with its other streams."""
        if stream not in self.stopped:
            self.stopped[stream] = str(cause)
            if len(self.stopped) < len(self.layouts):
                log.error("Stream %r has stopped. %s", stream, cause)
            record_error(self.database, stream, str(cause))


def announce_fault(stream: str, kind: str, text: str) -> None:
    """In the log and the metrics."""
    log.warning("Stream %r: %s", stream, text)
    metrics.FAULTS.labels(stream, kind).inc()
