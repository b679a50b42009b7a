"""The life cycle that Kafka and Postgres share."""

import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from regimewatch.schemas.errors import ServiceError

from .ports import HOST, is_free, remembered_port
from .process import Process, claim

_START_SECONDS = 120
"""How long a server may take to be ready."""


class Server(ABC):
    """A server with a folder of its own. It starts again on the same port, with the same data."""

    name: str
    remedy: str

    def __init__(self, directory: Path) -> None:
        self.directory = directory
        self.log = directory / "server.log"
        self.port = 0  # Chosen at the first start.
        self._process: Process | None = None

    @abstractmethod
    def _spawn(self) -> Process:
        """Prepares the data folder if it is new, and runs the server."""

    @abstractmethod
    def _is_ready(self, process: Process) -> bool: ...

    @property
    def running(self) -> bool:
        return self._process is not None and self._process.running

    def start(self) -> None:
        """Returns when the server takes requests."""
        self.launch()
        self.wait_until_ready()

    def launch(self, *, may_move: bool = False) -> None:
        """Starts the server without waiting for it. With `may_move`, a port that is taken is given up for another."""
        if self.running:
            return
        with self._explained():
            self.directory.mkdir(mode=0o700, exist_ok=True)
            claim(self.log).close()
            if may_move or not self.port:
                self.port = remembered_port(self.directory / "port")
            elif not is_free(self.port):
                raise ServiceError(f"another program has taken {HOST}:{self.port}. End it first.")
            self._process = self._spawn()

    def wait_until_ready(self) -> None:
        process = self._process
        if process is None:
            raise RuntimeError("launch() comes first")
        deadline = time.monotonic() + _START_SECONDS
        with self._explained():
            while process.running and time.monotonic() < deadline:
                if self._is_ready(process):
                    return
                time.sleep(0.05)
            cause = f"it was not ready after {_START_SECONDS} s" if process.running else process.cause()
            raise ServiceError(f"{cause}\nIts log is {self.log}.")

    def stop(self) -> None:
        """Shuts the server down cleanly."""
        if self._process:
            self._process.stop()

    def kill(self) -> None:
        """Ends the server as a crash would."""
        if self._process:
            self._process.kill()

    def check(self) -> None:
        """Raises ServiceError unless the server is running."""
        if self._process is None:
            raise ServiceError(f"{self.name} has not been started.")
        if not self._process.running:
            raise ServiceError(
                f"{self.name} has stopped: {self._process.cause()}\n"
                f"Its log is {self.log}. Start again on the same folder to go on with the same data."
            )

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (ServiceError, OSError) as error:
            self.kill()
            raise ServiceError(f"{self.name} cannot start: {error}\n{self.remedy}") from error
