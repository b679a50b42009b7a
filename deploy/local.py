"""Real Kafka and Postgres on this machine, with no Docker and no root."""

import os
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Self

from regimewatch.schemas.connections import BROKERS_VARIABLE, DATABASE_VARIABLE
from regimewatch.schemas.errors import ServiceError

from .files import lock, write_private
from .kafka import Kafka
from .postgres import Postgres


class LocalServices:
    """Runs Kafka and Postgres on loopback, with their data in `directory`.

    While they are up, `directory/env` names them. `kafka_properties` override the broker's settings, except that
    listeners are added to the plain one.

    Nothing runs until `start`, or a `with` block. Here `tmp_path` is any empty folder.

    >>> with LocalServices(tmp_path / "services") as services:
    ...     sorted(services.env)
    ...     services.brokers.startswith("127.0.0.1:")
    ['REGIMEWATCH_BROKERS', 'REGIMEWATCH_DATABASE_URL']
    True
    >>> services.kafka.running
    False
    """

    def __init__(
        self,
        directory: Path,
        progress: Callable[[str], None] = lambda _: None,
        *,
        kafka_properties: Mapping[str, str] | None = None,
    ) -> None:
        self.directory = directory.absolute()
        self.env_file = self.directory / "env"
        self.kafka = Kafka(self.directory / "kafka", progress, kafka_properties or {})
        self.postgres = Postgres(self.directory / "postgres", progress)
        self._progress = progress
        self._teardown: ExitStack | None = None

    @property
    def brokers(self) -> str:
        return self.kafka.brokers

    @property
    def database_url(self) -> str:
        """Holds the password: keep it out of logs."""
        return self.postgres.url

    @property
    def env(self) -> dict[str, str]:
        return {BROKERS_VARIABLE: self.brokers, DATABASE_VARIABLE: self.database_url}

    def start(self) -> None:
        """Returns when both take requests. On a failure or an interruption, nothing is left running."""
        if self._teardown is not None:
            return
        if os.name != "posix":
            raise ServiceError(
                "Local services need Linux or macOS. Use WSL, or set REGIMEWATCH_BROKERS and "
                "REGIMEWATCH_DATABASE_URL to a broker and a database of your own."
            )
        try:
            with ExitStack() as teardown:
                self._start(teardown)
                self._teardown = teardown.pop_all()
        except OSError as error:
            raise ServiceError(
                f"Cannot keep local services in {self.directory}: {error}. Choose a folder that you can write to."
            ) from error

    def _start(self, teardown: ExitStack) -> None:
        self.directory.mkdir(parents=True, exist_ok=True)
        if not lock(teardown.enter_context((self.directory / "lock").open("ab"))):
            raise ServiceError(
                f"Local services are already running in {self.directory}. "
                f"Use them through {self.env_file}, stop them, or choose another folder."
            )
        self.env_file.unlink(missing_ok=True)
        teardown.callback(self.postgres.stop)
        teardown.callback(self.kafka.stop)
        teardown.callback(self.env_file.unlink, missing_ok=True)

        self._progress("Starting Kafka and Postgres")
        # Kafka first: it is the slower, and Postgres comes up meanwhile.
        self.kafka.launch(may_move=True)
        self.postgres.launch(may_move=True)
        self.postgres.wait_until_ready()
        self.kafka.wait_until_ready()
        write_private(self.env_file, "".join(f"{name}={value}\n" for name, value in self.env.items()))

    def stop(self) -> None:
        """Removes the env file, then stops Kafka, then Postgres. The data stays."""
        teardown = self._teardown
        self._teardown = None
        if teardown is not None:
            teardown.close()

    def check(self) -> None:
        """Raises ServiceError, with the cause from its log, if either has died."""
        self.kafka.check()
        self.postgres.check()

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
