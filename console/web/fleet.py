"""The heatmap of a stream in Postgres. The database does the counting, since there may be very many alerts."""

from datetime import UTC, datetime, timedelta

from sqlalchemy import Integer, and_, cast, func, or_, select

from regimewatch.agents.store.database import Database
from regimewatch.console.web.answers import Heatmap
from regimewatch.console.web.heatmap import MOST_ROWS, Columns, heatmap
from regimewatch.console.web.history import EARLIEST, Span
from regimewatch.console.web.listings import WORST_FIRST, matching
from regimewatch.console.web.stored import episodes, read_episodes
from regimewatch.console.web.timeline import DEFAULT_WINDOWS
from regimewatch.pipeline.core.time import to_datetime
from regimewatch.pipeline.windows.clocks import NEVER
from regimewatch.schemas.streams import Stream
from regimewatch.schemas.tables import alerts, checkpoints

_MOST_ALERTS = 5000
"""Of the keys that are drawn. Past this, the mildest are left out."""


def stored_heatmap(database: Database, name: str, stream: Stream, search: str, hours: float | None) -> Heatmap:
    columns = Columns.over(_latest_span(database, name, stream, hours), stream)
    own = alerts.c
    wanted = and_(matching(alerts, [name], search), or_(own.ended_at.is_(None), own.ended_at > columns.start))

    def place(moment: object) -> object:
        return (func.date_part("epoch", moment) - columns.start.timestamp()) / columns.step.total_seconds()

    # As `Columns.of`. Postgres's `least` leaves out the null of an open alert.
    first = cast(func.least(func.greatest(func.floor(place(own.started_at)), 0), columns.count - 1), Integer)
    stop = cast(func.least(func.ceil(place(own.ended_at)), columns.count), Integer)
    touched = select(first.label("first"), stop.label("stop")).where(wanted).subquery()
    every = database.read(select(touched, func.count()).group_by(*touched.c))

    gravity, score, _ = WORST_FIRST
    ranked = select(own.key, func.count().over()).where(wanted).group_by(own.key)
    worst = database.read(ranked.order_by(func.min(gravity), func.min(score), own.key).limit(MOST_ROWS))
    query = episodes.where(wanted, own.key.in_([key for key, _ in worst])).order_by(*WORST_FIRST)
    drawn = read_episodes(database, query.limit(_MOST_ALERTS))
    counted = ((range(low, high), count) for low, high, count in every)
    return heatmap(name, columns, drawn, counted, worst[0][1] if worst else 0)


def _latest_span(database: Database, name: str, stream: Stream, hours: float | None) -> Span:
    """It ends with the stream's latest closed window, since event time may be far from the wall clock."""
    own = checkpoints.c
    ((closed, windows),) = database.read(select(func.max(own.closed), func.max(own.windows)).where(own.stream == name))
    end = datetime.now(UTC) if closed in (None, NEVER) else to_datetime(closed)
    if hours is None:
        length = timedelta(microseconds=min(windows or 1, DEFAULT_WINDOWS) * stream.window)
    else:
        length = timedelta(hours=hours)
    return Span(end - min(length, (end - to_datetime(EARLIEST)) / 2), end)
