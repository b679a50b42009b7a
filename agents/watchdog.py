"""Watches that each stage makes progress, and acts when one does not."""

import logging
import os
import socket
import threading
import time
from contextlib import closing, suppress
from typing import Any

from confluent_kafka import KafkaException
from numba.core import event
from sqlalchemy.exc import DBAPIError

from regimewatch.agents.kafka.clients import Cluster
from regimewatch.agents.observability import metrics
from regimewatch.agents.observability.health import Heartbeat
from regimewatch.agents.stages.stage import WorkerContext
from regimewatch.agents.store.database import Database
from regimewatch.agents.store.faults import record_stalls
from regimewatch.schemas.durations import SECOND
from regimewatch.schemas.errors import RegimewatchError, ServiceError

log = logging.getLogger("regimewatch")

_TICK_SECONDS = 0.5
# In multiples of `stall_after`.
_NOT_READY_AFTER = 2
_EXIT_AFTER = 4
_LONGEST_COMPUTATION = 30
_BUSY_SHARE = 0.02
"""A step that uses this much of a core is computing, and not waiting."""


class _Compilations(event.Listener):
    """While numba compiles on one thread, the others may wait minutes for its lock."""

    def __init__(self) -> None:
        self.running: list[None] = []

    def on_start(self, _: Any) -> None:
        self.running.append(None)

    def on_end(self, _: Any) -> None:
        with suppress(IndexError):  # it began before we listened
            self.running.pop()


class Watchdog:
    """Counts how long each stage has gone without progress, on a thread of its own.

    After `stall_after`, a step that hangs in Postgres is interrupted, which restarts its stage. After twice that, the
    worker is not ready and says why. After four times that, if new clients reach both services, it gives up:
    the fault is then not an outage, and a new process may cure it.
    """

    def __init__(self, context: WorkerContext) -> None:
        self.failure: ServiceError | None = None
        """Set when the worker should exit."""
        self._context = context
        self._limit = context.config.stall_after / SECOND
        self._worker = f"{socket.gethostname()} (process {os.getpid()})"
        self._ended = threading.Event()
        self._compilations = _Compilations()
        self._cpu_seconds: dict[str, float] = {}
        self._is_recorded = False
        self._reachable_since: float | None = None
        self._next_report = 0.0

    def __enter__(self) -> "Watchdog":
        event.register("numba:compiler_lock", self._compilations)  # type: ignore[no-untyped-call]
        threading.Thread(target=self._run, name="watchdog", daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._ended.set()
        event.unregister("numba:compiler_lock", self._compilations)  # type: ignore[no-untyped-call]

    def _run(self) -> None:
        last = time.monotonic()
        while not self._ended.wait(_TICK_SECONDS):
            # Time in which the whole process was frozen is no stage's fault.
            elapsed = min(time.monotonic() - last, 2 * _TICK_SECONDS)
            last = time.monotonic()
            causes = {}
            for stage, heartbeat in list(self._context.heartbeats.items()):
                if cause := self._watch(stage, heartbeat, elapsed):
                    causes[stage] = cause
            if (causes or self._is_recorded) and time.monotonic() >= self._next_report:
                self._report(causes)

    def _watch(self, stage: str, heartbeat: Heartbeat, elapsed: float) -> str:
        """Gives the cause, if the stage counts as stalled."""
        if not (heartbeat.has_ended or self._is_computing(stage, heartbeat, elapsed)):
            heartbeat.without_progress += elapsed
            heartbeat.waited += elapsed
        metrics.WITHOUT_PROGRESS.labels(stage).set(heartbeat.without_progress)
        if heartbeat.waited > self._limit:
            heartbeat.waited = 0
            hang = f"One of its steps has hung for {self._limit:g} s"
            heartbeat.hang = in_postgres = f"{hang}, waiting for Postgres"
            if self._context.database.interrupt(heartbeat.thread):
                metrics.RESTARTS.labels(stage).inc()
                log.warning("The %s stage is restarted. %s", stage, in_postgres)
            else:
                heartbeat.hang = heartbeat.cause = hang
        was_stalled = heartbeat.is_stalled
        heartbeat.is_stalled = heartbeat.without_progress > _NOT_READY_AFTER * self._limit
        metrics.STALLED.labels(stage).set(heartbeat.is_stalled)
        if heartbeat.is_stalled and not was_stalled:
            log.error("The %s stage makes no progress, and the worker is not ready. %s", stage, heartbeat.cause)
        if was_stalled and not heartbeat.is_stalled:
            log.info("The %s stage makes progress again", stage)
        return (heartbeat.cause or "It does not say why") if heartbeat.is_stalled else ""

    def _is_computing(self, stage: str, heartbeat: Heartbeat, elapsed: float) -> bool:
        """Whether it is in a long step of real work."""
        before = self._cpu_seconds.get(stage, 0.0)
        self._cpu_seconds[stage] = now = heartbeat.cpu_seconds()
        in_step = time.monotonic() - heartbeat.at
        is_busy = bool(self._compilations.running) or now - before > _BUSY_SHARE * elapsed
        return is_busy and _TICK_SECONDS < in_step < _LONGEST_COMPUTATION * self._limit

    def _report(self, causes: dict[str, str]) -> None:
        """With new clients, which also shows whether the services are up."""
        config = self._context.config
        self._next_report = time.monotonic() + self._limit / 6
        try:
            with closing(Database(config)) as database:
                record_stalls(database, self._worker, causes)
            self._is_recorded = bool(causes)
            if causes:
                Cluster(config.kafka).connect()
        except (DBAPIError, KafkaException, RegimewatchError):
            causes = {}
        if not causes:
            self._reachable_since = None
        elif self._reachable_since is None:
            self._reachable_since = time.monotonic()
        elif time.monotonic() - self._reachable_since > (_EXIT_AFTER - _NOT_READY_AFTER) * self._limit:
            stalled = " ".join(f"The {stage} stage makes no progress. {cause}." for stage, cause in causes.items())
            self.failure = ServiceError(
                f"{stalled} Kafka and Postgres answer, and restarting it did not help. Mend that cause, or raise "
                "`stall_after` if the step is just slow, and start the worker again. Nothing is lost."
            )
