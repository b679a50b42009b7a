"""What the Faust app asks of each stage, and what the stages share."""

import logging
import threading
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

from regimewatch.agents.kafka.clients import Cluster
from regimewatch.agents.kafka.layout import Layout
from regimewatch.agents.observability.health import WorkerState
from regimewatch.agents.store.database import Database
from regimewatch.schemas.config import Config


class Stage(Protocol):
    """One step of the pipeline: `fetch` and `handle` are called in turn. They block, on a thread of the stage's own."""

    def fetch(self) -> Sequence[Any]:
        """The next batch, which may be empty. Returns within a moment."""

    def handle(self, batch: Sequence[Any]) -> None: ...

    def recover(self) -> None:
        """After an outage: drop whatever may be half done, so that work resumes from what is stored."""

    def close(self) -> None: ...


@dataclass(frozen=True)
class WorkerContext(WorkerState):
    """What the stages of one worker share: its settings, its connections, and the signals between them."""

    config: Config
    cluster: Cluster
    database: Database
    layouts: list[Layout]
    news: threading.Event = field(default_factory=threading.Event)
    """Set when messages have been put in the outbox."""
    drained: threading.Event = field(default_factory=threading.Event)
    """Set when `run --drain` has finished its input."""
    led: set[str] = field(default_factory=set)
    """The streams whose shard 0 this worker has, which makes it their publisher."""

    def stop_stream(self, stream: str, cause: Exception) -> None:
        """The worker goes on with its other streams."""
        if stream not in self.stopped:
            self.stopped[stream] = str(cause)
            if len(self.stopped) < len(self.layouts):
                logging.getLogger("regimewatch").error("Stream %r has stopped. %s", stream, cause)
