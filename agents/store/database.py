"""The connection to Postgres, and its migrations."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import msgspec
import psycopg
from psycopg import sql
from psycopg.conninfo import conninfo_to_dict
from sqlalchemy import ARRAY, Connection, Table, Text, cast, create_engine, exc, func, literal, select, text
from sqlalchemy.types import NullType

from regimewatch.agents.store import wire
from regimewatch.agents.store.frozen import FROZEN_AFTER_SECONDS, ending_frozen_blockers
from regimewatch.agents.store.interrupts import Interrupter
from regimewatch.schemas import migrations
from regimewatch.schemas.config import Config
from regimewatch.schemas.connections import DATABASE_VARIABLE, reveal
from regimewatch.schemas.errors import ConfigError, ServiceError, StateError
from regimewatch.schemas.tables import REVISION

OUTAGES = (
    exc.OperationalError,
    exc.InterfaceError,
    psycopg.OperationalError,
    psycopg.InterfaceError,
    psycopg.errors.IdleInTransactionSessionTimeout,
    psycopg.errors.ReadOnlySqlTransaction,  # a primary that has just become a standby
)
"""The errors that mean that Postgres is away for now, so that trying again may work."""

_REMEDY = f"Start one with `regimewatch up`, or set {DATABASE_VARIABLE} or `url` under [postgres]."
_CONNECTION_DEFAULTS = {
    "connect_timeout": 5,
    "application_name": "regimewatch",
    "keepalives_idle": 10,
    "keepalives_interval": 5,
    "tcp_user_timeout": 30_000,
    "client_encoding": "UTF8",
}
"""libpq's settings, unless the URL has its own. Times are in seconds, but `tcp_user_timeout` in milliseconds."""


def is_outage(error: BaseException) -> bool:
    return isinstance(error, OUTAGES) or isinstance(getattr(error, "orig", None), OUTAGES)


def first_line(error: BaseException) -> str:
    return " ".join(str(getattr(error, "orig", None) or error).partition("\n")[0].split())


def is_among(column: Any, texts: Sequence[str]) -> Any:
    """For long lists, which it sends as one parameter."""
    return column == func.any(cast(literal(wire.array("TEXT", texts), NullType()), ARRAY(Text)))


class Database:
    """A pool of connections to the pipeline's schema in Postgres.

    Tables are declared without a schema, and each statement is mapped to the one that the configuration names. Nothing
    connects until the first use. `read` runs one query, `transaction` groups writes, and `exclusively` also takes an
    advisory lock, for set-up and migrations. `copy` and `upsert` go straight to psycopg, for speed.

    Nothing may outlast a transaction, so that PgBouncer's transaction mode works: use `SET LOCAL` and `xact` locks.
    """

    def __init__(self, config: Config) -> None:
        self.schema = config.name
        self.settings = config.postgres
        try:
            settings: dict[str, Any] = _CONNECTION_DEFAULTS | conninfo_to_dict(
                reveal(config.postgres.url, "The database URL")
            )
        except psycopg.ProgrammingError:  # its message may quote the password
            raise ConfigError("The database URL is malformed. Write it as postgresql://user@host:5432/name.") from None
        if "@" in str(settings.get("host", "")) or not set(str(settings.get("port", ""))) <= set("0123456789,"):
            raise ConfigError("The database URL is malformed. In a password, write @ as %40 and / as %2F.")
        # A prepared statement belongs to a session, and a pooler may give each transaction another.
        self._connect_args: dict[str, Any] = settings | {"prepare_threshold": None}
        self._engine = create_engine(
            "postgresql+psycopg://",
            connect_args=self._connect_args,
            json_serializer=lambda value: msgspec.json.encode(value).decode(),
            hide_parameters=True,
            execution_options={"schema_translate_map": {None: self.schema}},
        )
        self.interrupt = Interrupter(self._engine).interrupt

    @contextmanager
    def transaction(self) -> Iterator[Connection]:
        with self._engine.begin() as connection:
            # A frozen worker must not hold its locks against its successor.
            connection.exec_driver_sql(f"SET LOCAL idle_in_transaction_session_timeout = '{FROZEN_AFTER_SECONDS}s'")
            yield connection

    @contextmanager
    def takeover(self) -> Iterator[Connection]:
        """A transaction that takes rows from their former owner, who may have frozen in the middle of a statement."""
        with self.transaction() as connection, ending_frozen_blockers(self._engine, connection):
            yield connection

    def session(self) -> psycopg.Connection:
        """A connection outside the pool, without transactions."""
        return psycopg.connect(**self._connect_args, autocommit=True)

    def read(self, query: Any) -> Sequence[Any]:
        with self._engine.connect().execution_options(isolation_level="AUTOCOMMIT") as connection:
            return connection.execute(query).all()

    def read_bytes(self, query: str, table: Table, *parameters: Any) -> list[tuple[Any, ...]]:
        """For large `bytea` values, which otherwise travel as hexadecimal text. `{}` in the query is the table."""
        statement = sql.SQL(query).format(sql.Identifier(self.schema, table.name))
        with self._engine.connect().execution_options(isolation_level="AUTOCOMMIT") as connection:
            driver: Any = connection.connection.driver_connection
            try:
                return list(driver.execute(statement, parameters, binary=True).fetchall())
            finally:
                if driver.broken:  # SQLAlchemy has not seen that, and would log its failure to roll back
                    connection.invalidate()

    @contextmanager
    def exclusively(self) -> Iterator[Connection]:
        """A transaction that no other worker's set-up overlaps. Failures are reported, not waited out."""
        with self.reporting(), self.takeover() as connection:
            connection.exec_driver_sql("SET LOCAL idle_in_transaction_session_timeout = '60s'")
            connection.execute(select(func.pg_advisory_xact_lock(func.hashtext(f"regimewatch {self.schema}"))))
            yield connection

    @contextmanager
    def reporting(self) -> Iterator[None]:
        """Turns what the user can mend into a ServiceError."""
        try:
            yield
        except exc.DBAPIError as error:
            if isinstance(error.orig, psycopg.errors.InsufficientPrivilege):
                remedy = f"Grant this user CREATE on the database, or make it the owner of the schema {self.schema!r}."
            elif isinstance(error.orig, psycopg.errors.UndefinedTable | psycopg.errors.UndefinedColumn):
                remedy = "Start a worker with `regimewatch run`, which makes or upgrades the tables."
            elif is_outage(error):
                remedy = _REMEDY
            else:
                raise
            raise ServiceError(f"Cannot use Postgres: {first_line(error)}. {remedy}") from None

    def copy(self, connection: Connection, table: Table, types: dict[str, str], rows: Iterable[Sequence[Any]]) -> None:
        """COPY, which SQLAlchemy lacks, in its transaction. `types` gives each column's wire type."""
        columns = sql.SQL(", ").join(map(sql.Identifier, types))
        statement = sql.SQL("COPY {} ({}) FROM STDIN (FORMAT BINARY)")
        driver: Any = connection.connection.driver_connection
        with driver.cursor().copy(statement.format(sql.Identifier(self.schema, table.name), columns)) as copy:
            copy.set_types(list(types.values()))
            for row in rows:
                copy.write_row(row)

    def upsert(
        self,
        connection: Connection,
        table: Table,
        columns: Mapping[str, Any],
        shared: Mapping[str, Any],
        replaced: Iterable[str],
        added: Iterable[str] = (),
    ) -> None:
        """Many rows in one statement, given as `wire.array` takes them, and the values that all of them share.

        A row that is there already has some columns `replaced`, and others `added` to.
        """
        kinds = {name: table.c[name].type.compile(connection.dialect) for name in (*shared, *columns)}
        changes = [sql.SQL("{0} = excluded.{0}").format(sql.Identifier(name)) for name in replaced]
        changes += [sql.SQL("{0} = old.{0} + excluded.{0}").format(sql.Identifier(name)) for name in added]
        statement = sql.SQL("INSERT INTO {} AS old ({}) SELECT {} * FROM unnest({}) ON CONFLICT ({}) DO UPDATE SET {}")
        composed = statement.format(
            sql.Identifier(self.schema, table.name),
            sql.SQL(", ").join(map(sql.Identifier, kinds)),
            sql.SQL("".join(f"%s::{kinds[name]}, " for name in shared)),
            sql.SQL(", ".join(f"%b::{kinds[name]}[]" for name in columns)),
            sql.SQL(", ").join(sql.Identifier(column.name) for column in table.primary_key),
            sql.SQL(", ").join(changes),
        )
        driver: Any = connection.connection.driver_connection
        driver.execute(composed, [*shared.values(), *(wire.array(kinds[name], own) for name, own in columns.items())])

    @property
    def quoted_schema(self) -> str:
        return f'"{self.schema}"'  # the configuration allows no quote in a name

    def revision(self, connection: Connection) -> str | None:
        """None before the tables are made. One that is too new is an error."""
        revision: str | None = None
        if connection.scalar(select(func.to_regclass(f"{self.quoted_schema}.alembic_version"))):
            revision = connection.scalar(text(f"SELECT version_num FROM {self.quoted_schema}.alembic_version"))
        if revision is not None and revision > REVISION:
            raise StateError(
                f"The schema {self.schema!r} has revision {revision}, from a newer Regimewatch; "
                f"this one knows {REVISION}. Upgrade it."
            )
        return revision

    def migrate(self, connection: Connection) -> None:
        if self.revision(connection) == REVISION:
            return
        from alembic import command  # slow to import, and rarely needed
        from alembic.config import Config as Alembic

        if not connection.scalar(select(func.to_regnamespace(self.quoted_schema))):
            connection.exec_driver_sql(f"CREATE SCHEMA {self.quoted_schema}")
        connection.exec_driver_sql(f"SET LOCAL search_path = {self.quoted_schema}")
        alembic = Alembic(attributes={"connection": connection, "schema": self.schema})
        alembic.set_main_option("script_location", str(Path(migrations.__file__).parent).replace("%", "%%"))
        command.upgrade(alembic, "head")

    def close(self) -> None:
        """Drops the pooled connections; later use opens new ones."""
        self._engine.dispose()
