"""A worker's HTTP endpoints: /metrics, /healthz and /readyz."""

import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from regimewatch.schemas.addresses import parse_address
from regimewatch.schemas.errors import ServiceError

_STUCK_SECONDS = 300


@dataclass(slots=True)
class Heartbeat:
    """How one stage is doing. The stage's thread and the watchdog both write to it."""

    at: float = field(default_factory=time.monotonic)
    """When it last finished a step."""
    trouble: str = "starting"
    """The outage that it is waiting out, if any."""
    cause: str = ""
    """What last kept it from making progress."""
    hang: str = ""
    """Why its present step was interrupted, which says more than the error that this causes."""
    waited: float = 0.0
    """Seconds that its present step has spent waiting."""
    without_progress: float = 0.0
    """Seconds."""
    is_stalled: bool = False
    has_ended: bool = False
    thread: int | None = None
    _cpu_clock: int | None = None

    def attach(self) -> None:
        """Called on the stage's thread."""
        self.thread = threading.get_ident()
        if hasattr(time, "pthread_getcpuclockid"):
            self._cpu_clock = time.pthread_getcpuclockid(self.thread)

    def cpu_seconds(self) -> float:
        """Those of the stage's thread, or where the system cannot tell, of the process."""
        try:
            return time.process_time() if self._cpu_clock is None else time.clock_gettime(self._cpu_clock)
        except OSError:  # the thread has ended
            return 0.0

    def beat(self, trouble: str = "") -> None:
        self.at = time.monotonic()
        self.waited = 0.0
        self.has_ended = False
        self.trouble = trouble
        self.cause = self.hang or trouble or self.cause
        self.hang = ""

    def progress(self) -> None:
        self.without_progress = 0.0
        self.cause = ""


@dataclass(frozen=True, kw_only=True)
class WorkerState:
    """What a worker's health is judged by."""

    stopping: threading.Event = field(default_factory=threading.Event)
    """Set while the stages are ending, for good or to start again."""
    heartbeats: dict[str, Heartbeat] = field(default_factory=dict)
    """By stage."""
    stopped: dict[str, str] = field(default_factory=dict)
    """Why each stream that cannot go on has stopped."""


def liveness(worker: WorkerState) -> list[str]:
    """What a restart might cure. An outage is not among these."""
    now = time.monotonic()
    busy = (stage for stage, heartbeat in list(worker.heartbeats.items()) if now - heartbeat.at > _STUCK_SECONDS)
    return [f"the {stage} stage has been stuck for over {_STUCK_SECONDS} s" for stage in busy]


def readiness(worker: WorkerState) -> list[str]:
    problems = [
        f"{stage}: no progress. {heartbeat.cause}" if heartbeat.is_stalled else f"{stage}: {heartbeat.trouble}"
        for stage, heartbeat in list(worker.heartbeats.items())
        if heartbeat.trouble or heartbeat.is_stalled
    ]
    problems += [f"stream {stream} has stopped" for stream in list(worker.stopped)]
    problems += ["starting"] * (not worker.heartbeats)
    return problems + ["stopping"] * worker.stopping.is_set()


@contextmanager
def endpoints(worker: WorkerState, address: str) -> Iterator[None]:
    class Handler(BaseHTTPRequestHandler):
        timeout = 10

        def do_GET(self) -> None:
            path, kind = self.path.partition("?")[0], "text/plain; charset=utf-8"
            if path == "/metrics":
                status, body, kind = 200, generate_latest(), CONTENT_TYPE_LATEST
            elif check := {"/healthz": liveness, "/readyz": readiness}.get(path):
                problems = check(worker)
                status, body = 503 if problems else 200, "\n".join([*(problems or ["ok"]), ""]).encode()
            else:
                status, body = 404, b"Try /metrics, /healthz or /readyz.\n"
            self.send_response(status)
            self.send_header("Content-Type", kind)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, format: str, *args: Any) -> None:
            """Probes would fill the log."""

    host, port = parse_address(address)

    class Server(ThreadingHTTPServer):
        address_family = socket.AF_INET6 if ":" in host else socket.AF_INET

    try:
        server = Server((host, port), Handler)
    except OSError as error:
        raise ServiceError(f"Cannot listen on {address}: {error.strerror}. Choose another with --listen.") from None
    with server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()
