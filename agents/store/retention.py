"""Deletes rows that have been kept for their time."""

from datetime import timedelta
from typing import Any

from sqlalchemy import Table, delete, func, literal_column, select

from regimewatch.agents.store.database import Database
from regimewatch.agents.store.examples import has_verdict
from regimewatch.schemas.connections import Postgres
from regimewatch.schemas.durations import DAY
from regimewatch.schemas.tables import kept_windows, published, window_scores

_BATCH_ROWS = 50_000
"""Deleted in one transaction, so that a long backlog holds no locks for long."""
_KEEP_PUBLISHED = 30 * DAY
"""A lost message that has not been made again by then, such as a silence alert, never will be."""


def expire(database: Database, stream: str, settings: Postgres) -> bool:
    """Says whether more is left to delete."""
    _expire(database, published, stream, _KEEP_PUBLISHED)
    scores = _expire(database, window_scores, stream, settings.keep_scores)
    return _expire(database, kept_windows, stream, settings.keep_windows, ~has_verdict) or scores


def _expire(database: Database, table: Table, stream: str, keep: int, *conditions: Any) -> bool:
    place: Any = literal_column("ctid")
    # History that a replay has set aside is named <stream>@<n>.
    own = func.split_part(table.c.stream, "@", 1) == stream
    old = select(place).select_from(table).where(own, table.c.stored_at < func.now() - timedelta(microseconds=keep))
    chosen = func.array(old.where(*conditions).limit(_BATCH_ROWS).correlate(None).scalar_subquery())
    with database.transaction() as connection:
        return connection.execute(delete(table).where(place == func.any(chosen))).rowcount == _BATCH_ROWS
