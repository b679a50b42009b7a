"""Lists across keys: the streams' health, keys with the worst first, and alerts."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import msgspec
from sqlalchemy import and_, case, exists, func, literal_column, or_, select, true, tuple_

from regimewatch.agents.commands.status import read_stream
from regimewatch.agents.store.database import Database
from regimewatch.agents.store.windows import WINDOWS, decode_windows
from regimewatch.console.web.answers import Episode, Health, KeyState, LastReading, Overview, Page
from regimewatch.console.web.stored import episodes, read_episodes
from regimewatch.console.web.timeline import last_reading
from regimewatch.pipeline.core.time import to_datetime
from regimewatch.pipeline.windows.clocks import NEVER
from regimewatch.schemas.config import Config
from regimewatch.schemas.errors import NotFoundError
from regimewatch.schemas.messages import SEVERITIES
from regimewatch.schemas.streams import Stream
from regimewatch.schemas.tables import (
    alerts,
    bulk_scores,
    checkpoints,
    incident_alerts,
    regime_history,
    regimes,
    single_scores,
)


def is_open(table: Any) -> Any:
    return table.c.status == literal_column("'open'")  # a prepared plan cannot use the partial index with a parameter


def gravity(table: Any) -> Any:
    """0 for the gravest severity."""
    return case({name: place for place, name in enumerate(reversed(SEVERITIES))}, value=table.c.severity)


def _worst_first(table: Any) -> tuple[Any, ...]:
    return gravity(table), -table.c.score, table.c.id


_OPEN = is_open(alerts)
WORST_FIRST = _worst_first(alerts)
_NEWEST = alerts.c.started_at.desc(), alerts.c.id.desc()
_EXPORT_BATCH_ROWS = 2000
"""Alerts that an export reads in one query."""
_MAX_UNCOUNTED_OFFSET = 1000
"""Past this offset, the keys are counted first, to see which end of their list is nearer."""
_Tier = tuple[Any, Any, bool]
"""A query, what it is ordered by, and whether that descends."""


def overview(config: Config, database: Database) -> Overview:
    streams = [
        Health(stream=name, **msgspec.structs.asdict(read_stream(config, database, name))) for name in config.streams
    ]
    newest = (select(func.max(table.c.stored_at)).scalar_subquery() for table in (bulk_scores, single_scores))
    ((idle,),) = database.read(select(func.now() - func.greatest(*newest)))
    streams.sort(key=lambda each: (not each.error, -each.open_alerts))
    return Overview(streams=streams, idle_seconds=None if idle is None else idle.total_seconds())


def matching(table: Any, streams: Sequence[str], search: str) -> Any:
    own = table.c.stream.in_(streams)
    return and_(own, table.c.key.icontains(search, autoescape=True)) if search else own


def list_keys(
    database: Database, streams: Mapping[str, Stream], search: str, offset: int, limit: int
) -> Page[KeyState]:
    """Those with an open alert, those with a past one, and the rest. In tiers, so that no query sorts every key.

    A key that is retired is left out.
    """
    # A key can have several alerts open, or started together. One of them stands for it, so that it is listed once.
    other = alerts.alias()
    has_other = exists().where(other.c.stream == alerts.c.stream, other.c.key == alerts.c.key)
    is_worse = tuple_(*_worst_first(other)) < tuple_(*WORST_FIRST)
    is_later = tuple_(other.c.started_at, other.c.id) > tuple_(alerts.c.started_at, alerts.c.id)
    own = checkpoints.c
    alerted = select(*alerts.c["stream", "key", "id"]).where(matching(alerts, list(streams), search))
    quiet = ~exists().where(alerts.c.stream == own.stream, alerts.c.key == own.key)
    is_retired = exists().where(own.stream == alerts.c.stream, own.key == alerts.c.key, own.retired)
    in_service = select(own.stream, own.key).where(matching(checkpoints, list(streams), search), ~own.retired)
    tiers: list[_Tier] = [
        (alerted.where(_OPEN, ~has_other.where(is_open(other), is_worse)), WORST_FIRST, False),
        (
            alerted.where(~_OPEN, ~is_retired, ~has_other.where(or_(is_open(other), is_later))),
            alerts.c["started_at", "id"],
            True,
        ),
        (in_service.where(quiet), own["stream", "key"], False),
    ]
    left = _count(database, in_service) - offset if offset > _MAX_UNCOUNTED_OFFSET else None
    if left is not None and left < offset:  # it is nearer to the end, so the list is read from there
        wanted = max(min(limit + 1, left), 0)
        backwards = [(query, order, not descending) for query, order, descending in reversed(tiers)]
        found = _read_tiers(database, backwards, left - wanted, wanted)[::-1]
    else:
        found = _read_tiers(database, tiers, offset, limit + 1)
    return Page[KeyState].of(_states(database, streams, found), offset, limit)


def _read_tiers(database: Database, tiers: Sequence[_Tier], skip: int, wanted: int) -> list[Any]:
    found: list[Any] = []
    for query, order, descending in tiers:
        if len(found) == wanted:
            break
        ordered = query.order_by(*(each.desc() if descending else each for each in order))
        if rows := database.read(ordered.offset(skip).limit(wanted - len(found))):
            found += rows
            skip = 0
        elif skip:
            skip = max(skip - _count(database, query), 0)
    return found


def _count(database: Database, query: Any) -> int:
    ((count,),) = database.read(select(func.count()).select_from(query.subquery()))
    return int(count)


def _states(database: Database, streams: Mapping[str, Stream], found: Sequence[Any]) -> list[KeyState]:
    if not found:
        return []
    segment = regime_history.c
    own = checkpoints.c

    def among(table: Any) -> Any:
        return and_(table.c.stream.in_({row.stream for row in found}), table.c.key.in_({row.key for row in found}))

    named = and_(regimes.c.stream == segment.stream, regimes.c.key == segment.key, regimes.c.regime == segment.regime)
    current = select(segment.stream, segment.key, segment.regime, regimes.c.name, segment.started_at).outerjoin(
        regimes, named
    )
    current = current.where(among(regime_history), segment.ended_at.is_(None))
    segments = {(stream, key): (regime, name, since) for stream, key, regime, name, since in database.read(current)}
    newest = WINDOWS.of_key(own.stream, own.key, lambda kept: kept.ended_at.desc(), 1).lateral()
    marks = select(*own["stream", "key", "warm", "warmup_left", "latest"], *newest.c["data", "member"])
    marks = marks.outerjoin_from(checkpoints, newest, true())
    stored = {(row.stream, row.key): row for row in database.read(marks.where(among(checkpoints)))}
    ids = [row.id for row in found if "id" in row._fields]
    latest = {(each.stream, each.key): each for each in read_episodes(database, episodes.where(alerts.c.id.in_(ids)))}
    counted = select(*alerts.c["stream", "key"], func.count()).where(among(alerts), _OPEN)
    counted = counted.group_by(*alerts.c["stream", "key"])
    open_alerts = {(stream, key): count for stream, key, count in database.read(counted)}
    states = []
    for row in found:
        pair = row.stream, row.key
        regime, name, since = segments.get(pair, (None, None, None))
        mark = stored.get(pair)
        states.append(
            KeyState(
                stream=row.stream,
                key=row.key,
                warmup_left=mark.warmup_left if mark and not mark.warm else 0,
                regime=regime,
                regime_name=name,
                regime_since=since,
                alert=latest.get(pair),
                open_alerts=open_alerts.get(pair, 0),
                last_reading=mark and _last_reading(streams[row.stream], mark.latest, mark.data, mark.member),
            )
        )
    return states


def _last_reading(stream: Stream, latest: int, data: bytes | None, member: int | None) -> LastReading | None:
    """The checkpoint keeps the time after the window itself has been deleted."""
    kept = last_reading(stream, decode_windows(data, member)) if data else None
    return kept if latest == NEVER else LastReading(at=to_datetime(latest), values=kept.values if kept else {})


def select_alerts(
    streams: Sequence[str], search: str, status: str | None, incident: str | None = None, **equal: str | None
) -> Any:
    """`equal` has the value that each of those columns must have, or None for any."""
    query = episodes.where(matching(alerts, streams, search))
    if incident is not None:
        query = query.where(
            alerts.c.id.in_(select(incident_alerts.c.alert_id).where(incident_alerts.c.incident_id == incident))
        )
    query = query.where(*(alerts.c[column] == value for column, value in equal.items() if value is not None))
    return query if status is None else query.where(_OPEN if status == "open" else ~_OPEN)


def list_alerts(database: Database, query: Any, offset: int, limit: int, *, worst_first: bool) -> Page[Episode]:
    page = query.order_by(*(WORST_FIRST if worst_first else _NEWEST)).offset(offset).limit(limit + 1)
    return Page[Episode].of(read_episodes(database, page), offset, limit)


def every_alert(database: Database, query: Any) -> Iterator[list[Episode]]:
    """Newest first, a batch at a time, with no transaction held between."""
    rest = query = query.order_by(*_NEWEST).limit(_EXPORT_BATCH_ROWS)
    while True:
        yield (batch := read_episodes(database, rest))
        if len(batch) < _EXPORT_BATCH_ROWS:
            return
        rest = query.where(tuple_(alerts.c.started_at, alerts.c.id) < (batch[-1].started_at, batch[-1].id))


def find_alert(database: Database, streams: Sequence[str], alert_id: str) -> Episode:
    if found := read_episodes(database, episodes.where(alerts.c.id == alert_id, alerts.c.stream.in_(streams))):
        return found[0]
    raise NotFoundError(f"There is no alert {alert_id!r:.80} in {', '.join(streams)}.")
