"""Deletes rows that have been kept for their time: whole partitions where it can, and otherwise single rows."""

from datetime import datetime, timedelta
from typing import Any

import psycopg
from sqlalchemy import Connection, Table, column, delete, exc, func, insert, literal_column, select, table

from regimewatch.agents.store.database import Database
from regimewatch.agents.store.examples import has_verdict, judged_rows
from regimewatch.agents.store.partitions import PER_RETENTION, Partition, read_partitions
from regimewatch.schemas.connections import Postgres
from regimewatch.schemas.durations import DAY, MINUTE, SECOND
from regimewatch.schemas.tables import bulk_scores, bulk_windows, kept_windows, published, single_scores

_BATCH_ROWS = 50_000
"""Deleted in one transaction, so that a long backlog holds no locks for long."""
_BULK_BATCH_ROWS = 2000
_KEEP_PUBLISHED = 30 * DAY
"""A lost message that has not been made again by then, such as a silence alert, never will be."""
_LOCK_TIMEOUT = "200ms"
"""While a drop waits for a running query, every commit waits for the drop."""
_PLACE: Any = literal_column("ctid")


def expire(database: Database, stream: str, settings: Postgres) -> bool:
    """Says whether more is left to delete. Rows in bulk are deleted for all streams."""
    _expire(database, published, stream, _KEEP_PUBLISHED)
    has_more = _expire(database, single_scores, stream, settings.keep_scores)
    has_more |= _expire_bulk(database, bulk_scores, settings.keep_scores)
    has_more |= _expire_bulk(database, bulk_windows, settings.keep_windows)
    return _expire(database, kept_windows, stream, settings.keep_windows, ~has_verdict(kept_windows)) or has_more


def _expire(database: Database, rows: Table, stream: str, keep: int, *conditions: Any) -> bool:
    # History that a replay has set aside is named <stream>@<n>.
    own = func.split_part(rows.c.stream, "@", 1) == stream
    with database.transaction() as connection:
        return connection.execute(_delete_old(rows, keep, _BATCH_ROWS, own, *conditions)).rowcount == _BATCH_ROWS


def _delete_old(rows: Any, keep: int, limit: int, *conditions: Any) -> Any:
    old = select(_PLACE).select_from(rows).where(rows.c.stored_at < func.now() - timedelta(microseconds=keep))
    chosen = func.array(old.where(*conditions).limit(limit).correlate(None).scalar_subquery())
    return delete(rows).where(_PLACE.op("=")(func.any(chosen)))


def _expire_bulk(database: Database, parent: Table, keep: int) -> bool:
    with database.transaction() as connection:
        lock = func.pg_try_advisory_xact_lock(func.hashtext(f"regimewatch {database.schema} retention"))
        now: datetime
        is_ours, now = connection.execute(select(lock, func.now())).one()
        cutoff = now.timestamp() - keep / SECOND
        for partition in read_partitions(connection, database.schema, parent) if is_ours else ():
            # A commit that began before the partition's end may still be running.
            is_over = partition.end <= min(cutoff, now.timestamp() - MINUTE / SECOND)
            if is_over and _drop(database, connection, parent, partition):
                return True
            # It was made when more was kept, or it could not be dropped.
            is_overdue = partition.start < cutoff - 2 * keep / SECOND / PER_RETENTION
            if is_overdue and _thin(connection, parent, _relation(database, parent, partition), keep):
                return True
    return False


def _drop(database: Database, connection: Connection, parent: Table, partition: Partition) -> bool:
    try:
        with connection.begin_nested():
            if parent is bulk_windows:
                connection.execute(_keep_judged(_relation(database, parent, partition)))
            connection.exec_driver_sql(f"SET LOCAL lock_timeout = '{_LOCK_TIMEOUT}'")
            connection.exec_driver_sql(f"DROP TABLE {partition.name(database.schema, parent)}")
    except exc.OperationalError as error:
        if not isinstance(error.orig, psycopg.errors.LockNotAvailable):
            raise
        return False
    return True


def _thin(connection: Connection, parent: Table, rows: Any, keep: int) -> bool:
    """Deletes old rows of a partition, and says whether more are left."""
    gone = _delete_old(rows, keep, _BULK_BATCH_ROWS).returning(*rows.c).cte("gone")
    count = select(func.count()).select_from(gone)
    if parent is bulk_windows:
        count = count.add_cte(_keep_judged(gone).cte("kept"))
    return connection.scalar(count) == _BULK_BATCH_ROWS


def _keep_judged(rows: Any) -> Any:
    judged = judged_rows(rows)
    return insert(kept_windows).from_select(judged.selected_columns.keys(), judged)


def _relation(database: Database, parent: Table, partition: Partition) -> Any:
    columns = (column(each.name, each.type) for each in parent.c)
    return table(partition.relation(parent), *columns, schema=database.schema)
