"""Incidents in Postgres, for the page: lists of them, and all that is known of one."""

from collections.abc import Mapping, Sequence
from typing import Any

from sqlalchemy import case, exists, func, select

from regimewatch.agents.store.actions import SNOOZED_UNTIL
from regimewatch.agents.store.database import Database
from regimewatch.console.web import listings
from regimewatch.console.web.answers import ActionTaken, IncidentDetail, IncidentState, Page
from regimewatch.console.web.evidence import evidence
from regimewatch.console.web.similar import SIMILAR_CANDIDATES, similar_incidents
from regimewatch.console.web.stored import StoredHistory
from regimewatch.schemas.errors import NotFoundError
from regimewatch.schemas.streams import Stream
from regimewatch.schemas.tables import actions, incident_alerts, incidents

_OWN = incidents.c
_OPEN = listings.is_open(incidents)
_SNOOZE = case((_OPEN & (func.now() < SNOOZED_UNTIL), SNOOZED_UNTIL)).label("snoozed_until")
_STATES = select(*(column for column in _OWN if column.name != "snoozed_until"), _SNOOZE)
_NEWEST = _OWN.started_at.desc(), _OWN.id.desc()
_WORST = ~_OPEN, listings.gravity(incidents), -_OWN.key_count, -_OWN.score, _OWN.id
_MAX_ACTIONS = 50


def list_incidents(
    database: Database,
    streams: Sequence[str],
    filters: Mapping[str, str | None],
    search: str,
    offset: int,
    limit: int,
    *,
    worst_first: bool,
) -> Page[IncidentState]:
    """`filters` has the value that each of those columns must have, or None for any."""
    query = _STATES.where(_OWN.stream.in_(streams))
    for column, value in filters.items():
        if value is not None:
            query = query.where(_OPEN if (column, value) == ("status", "open") else _OWN[column] == value)
    if search:
        member = incident_alerts.c
        query = query.where(
            exists().where(member.incident_id == _OWN.id, listings.matching(incident_alerts, streams, search))
        )
    page = query.order_by(*(_WORST if worst_first else _NEWEST)).offset(offset).limit(limit + 1)
    return Page[IncidentState].of(_read(database, page), offset, limit)


def incident_detail(database: Database, streams: Mapping[str, Stream], incident_id: str) -> IncidentDetail:
    if not (found := _read(database, _STATES.where(_OWN.id == incident_id, _OWN.stream.in_(streams)))):
        raise NotFoundError(f"There is no incident {incident_id!r:.80} in {', '.join(streams)}.")
    incident, name = found[0], found[0].stream
    worst = listings.find_alert(database, [name], incident.worst_alert)
    earlier = _STATES.where(_OWN.stream == name, _OWN.started_at < incident.started_at).order_by(*_NEWEST)
    taken = select(actions).where(actions.c.incident_id == incident.id, actions.c.stream == name)
    rows = database.read(taken.order_by(actions.c.number.desc()).limit(_MAX_ACTIONS))
    return IncidentDetail(
        incident=incident,
        evidence=evidence(StoredHistory(database, name, streams[name], worst.key), worst),
        earlier=similar_incidents(incident, _read(database, earlier.limit(SIMILAR_CANDIDATES))),
        actions=[ActionTaken(**row._mapping) for row in rows],
    )


def incident_of_alert(database: Database, stream: str, alert_id: str) -> IncidentState | None:
    member = incident_alerts.c
    own = select(member.incident_id).where(member.alert_id == alert_id, member.stream == stream)
    return next(iter(_read(database, _STATES.where(_OWN.stream == stream, _OWN.id.in_(own)))), None)


def _read(database: Database, query: Any) -> list[IncidentState]:
    return [IncidentState(**row._mapping) for row in database.read(query)]
