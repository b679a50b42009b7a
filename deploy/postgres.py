"""A real Postgres on loopback."""

import os
import secrets
import shutil
import signal
from collections.abc import Callable
from pathlib import Path

import psycopg

from regimewatch.schemas.errors import ServiceError

from .builds import Build, find_postgres
from .files import write_private
from .identity import Identity, choose_identity
from .ports import HOST
from .process import Process
from .server import Server

_USER = "regimewatch"
_DATABASE = "regimewatch"


class Postgres(Server):
    """The local database. Its first start runs initdb, and makes a random password."""

    name = "Postgres"
    remedy = "To use a database of your own instead, set REGIMEWATCH_DATABASE_URL=postgresql://user@host/database."

    def __init__(self, directory: Path, progress: Callable[[str], None] = lambda _: None) -> None:
        super().__init__(directory)
        self._data = directory / "data"
        self._password_file = directory / "password"
        self._password = ""
        self._progress = progress
        self._build: Build | None = None

    @property
    def url(self) -> str:
        return f"postgresql://{_USER}:{self._password}@{HOST}:{self.port}/{_DATABASE}"

    @property
    def build(self) -> Build:
        """The Postgres that runs this folder. It is chosen, and fetched if need be, on first use."""
        major = self._data_version()
        if self._build is None or major not in (None, self._build.major):
            self._build = find_postgres(self._progress, major)
        return self._build

    @property
    def binaries(self) -> Path:
        """The folder of the server's programs, with a `pg_dump` and a `psql` of the same version."""
        return self.build.program.parent

    def _data_version(self) -> int | None:
        if not self._data.exists():
            return None
        record = self._data / "PG_VERSION"
        try:
            return int(record.read_text())
        except (FileNotFoundError, ValueError):
            raise ServiceError(
                f"{record} is missing or damaged. Restore it, or delete {self.directory.parent} to start afresh."
            ) from None

    def _spawn(self) -> Process:
        binaries = self.binaries
        identity = choose_identity(binaries / "postgres", self.directory)
        if not self._data.exists():
            self._initialise(binaries, identity)
        identity.take(self._data)
        self._password = self._password_file.read_text().strip()
        settings = [f"--listen_addresses={HOST}", f"--port={self.port}", "--unix_socket_directories=", "--timezone=UTC"]
        return Process(
            [*identity.prefix, binaries / "postgres", "-D", self._data, *settings],
            self.log,
            stop_signal=signal.SIGINT,  # "Fast" shutdown; SIGTERM would wait for every client to leave.
            env=_environment(),
        )

    def _initialise(self, binaries: Path, identity: Identity) -> None:
        """Initialises under another name, so that an interruption leaves no half-made data folder."""
        draft = self.directory / "data.new"
        shutil.rmtree(draft, ignore_errors=True)
        draft.mkdir(mode=0o700)
        identity.take(draft)
        write_private(self._password_file, secrets.token_hex(16) + "\n")  # Hex needs no quoting in a URL or a shell.
        options = [f"--username={_USER}", f"--pwfile={self._password_file}", "--auth=scram-sha-256"]
        options += ["--encoding=UTF8", "--locale=C", "--no-sync", "--no-instructions"]
        initdb = Process([*identity.prefix, binaries / "initdb", "-D", draft, *options], self.log, env=_environment())
        if initdb.wait() != 0:
            raise ServiceError(f"{initdb.cause()}\nIts log is {self.log}.")
        draft.rename(self._data)

    def _is_ready(self, process: Process) -> bool:
        # Connecting any sooner would fill the log with refusals.
        if "ready to accept connections" not in process.output():
            return False
        try:
            with psycopg.connect(
                self.url, dbname="postgres", hostaddr=HOST, sslmode="disable", connect_timeout=10, autocommit=True
            ) as connection:
                if not connection.execute("SELECT 1 FROM pg_database WHERE datname = %s", [_DATABASE]).fetchone():
                    connection.execute(f"CREATE DATABASE {_DATABASE}")
        except psycopg.Error as error:
            raise ServiceError(f"{error}\nIts log is {self.log}, and its password {self._password_file}.") from error
        return True


def _environment() -> dict[str, str]:
    """Without the settings meant for the user's other databases, and with the log in English, as it is read here."""
    return {name: value for name, value in os.environ.items() if not name.startswith("PG")} | {"LC_ALL": "C"}
