"""One key's history in Postgres. Every query reads a bounded number of rows, through an index."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from typing import Any

import numpy as np
from sqlalchemy import Table, and_, func, or_, select

from regimewatch.agents.store.database import Database
from regimewatch.agents.store.places import Relation
from regimewatch.agents.store.scores import SCORES
from regimewatch.agents.store.windows import WINDOWS, decode_windows
from regimewatch.console.web.answers import Episode, Part, Regime, Segment, Series
from regimewatch.console.web.history import Run, Span, start_of
from regimewatch.console.web.series import series
from regimewatch.console.web.similar import SIMILAR_CANDIDATES
from regimewatch.pipeline.core.time import from_datetime
from regimewatch.schemas.durations import spell
from regimewatch.schemas.streams import Stream
from regimewatch.schemas.tables import (
    alerts,
    labels,
    regime_components,
    regime_history,
    regimes,
)

MAX_SCORES = 100_000
"""Rows of scores that one request reads."""
MAX_RUNS = 3000
"""Rows of kept windows that one request reads."""
MAX_BYTES = 32 << 20
"""The size at which it stops reading those, with the other keys that share them."""

episodes = select(alerts, labels.c.verdict, labels.c.note).outerjoin_from(
    alerts,
    labels,
    and_(labels.c.stream == alerts.c.stream, labels.c.key == alerts.c.key, labels.c.subject == alerts.c.id),
)


def read_episodes(database: Database, query: Any) -> list[Episode]:
    return [Episode(**row._mapping) for row in database.read(query)]


@dataclass
class StoredHistory:
    """A KeyHistory that reads from Postgres."""

    database: Database
    name: str
    stream: Stream
    key: str

    def _own(self, table: Table) -> Any:
        return and_(table.c.stream == self.name, table.c.key == self.key)

    def extent(self) -> Span | None:
        def edge(table: Table, column: Any, order: Any) -> Any:
            return select(column).where(self._own(table)).order_by(order).limit(1).scalar_subquery()

        def end_of(relation: Relation, name: str, order: Callable[[Any], Any]) -> Any:
            return select(relation.of_key(self.name, self.key, order, 1).subquery().c[name]).scalar_subquery()

        alert = alerts.c
        first = func.least(
            end_of(SCORES, "window_start", lambda own: own.window_start),
            edge(regime_history, regime_history.c.started_at, regime_history.c.started_at),
            end_of(WINDOWS, "started_at", lambda own: own.ended_at),
            edge(alerts, alert.started_at, alert.started_at),
        )
        last = func.greatest(
            end_of(SCORES, "window_end", lambda own: own.window_start.desc()),
            edge(regimes, regimes.c.last_seen, regimes.c.last_seen.desc()),
            end_of(WINDOWS, "ended_at", lambda own: own.ended_at.desc()),
            edge(alerts, func.greatest(alert.raised_at, alert.ended_at), alert.started_at.desc()),
        )
        ((start, end),) = self.database.read(select(first, last))
        return Span(start, end) if start and end else None

    def regimes(self) -> list[Regime]:
        rows = self.database.read(select(regimes).where(self._own(regimes)).order_by(regimes.c.regime))
        return [Regime(**row._mapping) for row in rows]

    def parts(self, regime: int) -> list[Part]:
        own = regime_components.c
        query = select(regime_components).where(self._own(regime_components), own.regime == regime)
        rows = self.database.read(query.order_by(own.component, own.field, own.weight.desc()))
        return [Part(**row._mapping) for row in rows]

    def _segments(self, condition: Any, offset: int, limit: int) -> list[Segment]:
        query = select(regime_history).where(self._own(regime_history), condition)
        rows = self.database.read(query.order_by(regime_history.c.started_at.desc()).offset(offset).limit(limit))
        return [Segment(**row._mapping) for row in rows]

    def segments(self, span: Span, limit: int) -> list[Segment]:
        return self._segments(_touches(regime_history, span), 0, limit)

    def segments_in(self, numbers: Collection[int], offset: int, limit: int) -> list[Segment]:
        return self._segments(regime_history.c.regime.in_(numbers), offset, limit)

    def _alerts(self, limit: int, *conditions: Any) -> list[Episode]:
        query = episodes.where(*conditions).order_by(alerts.c.started_at.desc(), alerts.c.id.desc()).limit(limit)
        return read_episodes(self.database, query)

    def alerts(self, span: Span, limit: int) -> list[Episode]:
        return self._alerts(limit, self._own(alerts), _touches(alerts, span))

    def alerts_before(self, moment: datetime) -> list[Episode]:
        before = alerts.c.started_at < moment
        others = and_(alerts.c.stream == self.name, alerts.c.key != self.key)
        own = self._alerts(SIMILAR_CANDIDATES, before, self._own(alerts))
        return own + self._alerts(SIMILAR_CANDIDATES, before, others) if self.stream.key else own

    def scores(self, span: Span, points: int) -> tuple[list[Series], bool]:
        newest = partial(SCORES.of_key, self.name, self.key, lambda own: own.window_start.desc())
        # The window in which the span starts belongs to it.
        first = self.database.read(newest(1, lambda own: own.window_start <= span.start))
        since = first[0].window_start if first else span.start
        rows = newest(MAX_SCORES, lambda own: (own.window_start >= since) & (own.window_start < span.end)).subquery()
        # As packed bytes, many rows cost Python nothing.
        packed = func.float8send(func.date_part("epoch", rows.c.window_start)).op("||")(func.float8send(rows.c.score))
        query = select(rows.c.detector, func.count(), func.string_agg(packed, b"")).group_by(rows.c.detector)
        found = self.database.read(query.order_by(rows.c.detector))
        drawn = []
        for detector, _, data in found:
            if not data:
                continue
            pairs = np.frombuffer(data, ">f8").reshape(-1, 2).astype(np.float64)
            times, values = pairs[np.argsort(pairs[:, 0])].T
            drawn.append(series(detector, np.rint(times * 1e6).astype(np.int64), values, points))
        return drawn, sum(count for _, count, _ in found) == MAX_SCORES

    def windows(self, span: Span) -> tuple[list[Run], bool]:
        of_key = partial(WINDOWS.of_key, self.name, self.key)
        # Rows do not overlap, so the first to end after the span is the last that can touch it.
        last = self.database.read(of_key(lambda own: own.ended_at, 1, lambda own: own.ended_at >= span.end))
        until = last[0].ended_at if last else span.end
        newest = of_key(
            lambda own: own.ended_at.desc(),
            MAX_RUNS,
            lambda own: (own.ended_at > span.start) & (own.ended_at <= until) & (own.started_at < span.end),
        ).subquery()
        size = func.sum(newest.c.size).over(order_by=newest.c.ended_at.desc(), rows=(None, -1))
        rows = select(newest, func.coalesce(size, 0).label("before")).subquery()
        found = self.database.read(select(rows).where(rows.c.before < MAX_BYTES).order_by(rows.c.ended_at))
        runs = [decode_windows(row.data, row.member) for row in found]
        full = len(found) == MAX_RUNS or sum(row.size for row in found) >= MAX_BYTES
        return runs, full and start_of(runs) > from_datetime(span.start)

    def why_missing(self, what: str) -> str:
        keep = spell(getattr(self.database.settings, f"keep_{what}"))
        warmup = "A key has none during its warm-up. " if what == "scores" else ""
        return f"{warmup}They are deleted {keep} after they are stored; `keep_{what}` under [postgres] changes that."


def _touches(table: Table, span: Span) -> Any:
    return and_(table.c.started_at < span.end, or_(table.c.ended_at.is_(None), table.c.ended_at > span.start))
