"""The partitions of a table by `stored_at`. Each is made by the first commit that needs it, and named for its span."""

from dataclasses import dataclass
from datetime import UTC, datetime
from typing import NamedTuple

from sqlalchemy import Connection, Table, func, select, text

from regimewatch.schemas.durations import DAY, MINUTE, SECOND

PER_RETENTION = 32
"""So rows outlast their time by 3% at most, and a query for one key has few indexes to look in."""
_SHORTEST, _LONGEST = MINUTE, 30 * DAY
_CHILDREN = text(
    "SELECT relname FROM pg_inherits JOIN pg_class ON oid = inhrelid WHERE inhparent = to_regclass(:table)"
)


class Partition(NamedTuple):
    """Its bounds are in seconds since 1970."""

    start: int
    end: int

    def relation(self, table: Table) -> str:
        return f"{table.name}_{self.start}_{self.end}"

    def name(self, schema: str, table: Table) -> str:
        return f'"{schema}".{self.relation(table)}'  # the configuration allows no quote in a schema


def read_partitions(connection: Connection, schema: str, table: Table) -> list[Partition]:
    names = connection.scalars(_CHILDREN, {"table": f'"{schema}".{table.name}'})
    return sorted(Partition(*map(int, name.split("_")[-2:])) for name in names)


@dataclass
class Partitioner:
    """Sees to it that a transaction's rows have a partition."""

    schema: str
    table: Table
    keep: int
    _known: Partition = Partition(0, 0)  # noqa: RUF009

    def ensure(self, connection: Connection, now: datetime) -> None:
        """`now` is the transaction's. If that is rolled back, this object must not be used again."""
        second = int(now.timestamp())
        if self._known.start <= second < self._known.end:
            return
        connection.execute(select(func.pg_advisory_xact_lock(func.hashtext(f"regimewatch {self.schema} partitions"))))
        others = read_partitions(connection, self.schema, self.table)
        width = min(max(self.keep // PER_RETENTION, _SHORTEST), _LONGEST) // SECOND
        start = second - second % width
        wanted = Partition(
            max([start, *(each.end for each in others if each.end <= second)]),
            min([start + width, *(each.start for each in others if each.start > second)]),
        )
        self._known = next((each for each in others if each.start <= second < each.end), wanted)
        if self._known is wanted:
            # Unlike CREATE TABLE ... PARTITION OF, attaching waits for no query and holds up none.
            parent, name = f'"{self.schema}".{self.table.name}', wanted.name(self.schema, self.table)
            low, high = (datetime.fromtimestamp(bound, UTC).isoformat() for bound in wanted)
            connection.exec_driver_sql(f"CREATE TABLE {name} (LIKE {parent} INCLUDING ALL)")
            connection.exec_driver_sql(
                f"ALTER TABLE {parent} ATTACH PARTITION {name} FOR VALUES FROM ('{low}') TO ('{high}')"
            )
