"""A stream's incidents in Postgres. Only those that some changes touch are loaded, so a storm takes little memory."""

from collections.abc import Mapping, Sequence
from typing import Any

import msgspec
from sqlalchemy import Connection, delete, exists, func, or_, select, update
from sqlalchemy.dialects.postgresql import insert

from regimewatch.agents.store.database import Database
from regimewatch.agents.store.history import fields_in_utc
from regimewatch.pipeline.alerts.changes import Change
from regimewatch.pipeline.core import state
from regimewatch.pipeline.core.time import from_datetime
from regimewatch.pipeline.engine.plan import Plan
from regimewatch.pipeline.fleet.incidents import Incidents, same_time
from regimewatch.pipeline.fleet.tally import Tally
from regimewatch.schemas.messages import Incident
from regimewatch.schemas.tables import incident_alerts, incidents, open_incidents

VERSION = 1
"""Of the stored form of `open_incidents`."""
_MEMBER_TYPES = dict.fromkeys(("stream", "alert_id", "incident_id", "key"), "text")
_TOLD_COLUMNS = [name for name in Incident.__struct_fields__ if name in incidents.c]
"""The other columns are the operators'."""


def apply_changes(database: Database, connection: Connection, plan: Plan, changes: Sequence[Change]) -> list[Incident]:
    """Gives the messages to publish."""
    stream, member, opened = plan.name, incident_alerts.c, open_incidents.c
    alerts = {change.alert.id: change.alert for change in changes}
    found = _blank(connection, plan)
    known = select(member.alert_id, member.incident_id).where(member.stream == stream, _among(member.alert_id, alerts))
    found.members.update((alert, incident) for alert, incident in connection.execute(known))
    new = [alert for alert in alerts.values() if alert.id not in found.members]

    needed = [_among(opened.id, set(found.members.values()))]
    if new:
        earliest = from_datetime(min(alert.started_at for alert in new))
        needed.append(opened.last_start >= earliest - same_time(plan.stream.window))
    _load(connection, found, stream, or_(*needed))
    if new:
        theirs = _among(member.incident_id, found.tallies), _among(member.key, {alert.key for alert in new})
        pairs = select(member.incident_id, member.key).where(member.stream == stream, *theirs)
        found.keys.update((incident, key) for incident, key in connection.execute(pairs))

    messages = list(found.update(changes))
    rows = ((stream, alert.id, found.members[alert.id], alert.key) for alert in new)
    database.copy(connection, incident_alerts, _MEMBER_TYPES, rows)
    touched = {found.members[alert] for alert in alerts}
    _save(connection, stream, [tally for tally in found.tallies.values() if tally.id in touched])
    return messages


def tell_growth(connection: Connection, plan: Plan) -> list[Incident]:
    """As at the end of a backtest, open incidents say how far they have grown."""
    found = _blank(connection, plan)
    _load(connection, found, plan.name, ~open_incidents.c.is_told_in_full)
    messages = list(found.finish())
    _save(connection, plan.name, list(found.tallies.values()))
    return messages


def abandon_incidents(connection: Connection, stream: str) -> list[Incident]:
    """Resolves the open ones as they were last stored, without reading their state."""
    own = incidents.c
    connection.execute(delete(open_incidents).where(open_incidents.c.stream == stream))
    ended = update(incidents).where(own.stream == stream, own.status == "open")
    ended = ended.values(status="resolved", resolution="reset", ended_at=own.raised_at)
    return [incident_of_row(row._asdict()) for row in connection.execute(ended.returning(incidents))]


def incident_of_row(row: Mapping[str, Any]) -> Incident:
    return msgspec.convert(fields_in_utc(row) | {"type": "incident"}, Incident)


def _among(column: Any, values: Any) -> Any:
    return column == func.any(list(values) or [""])  # an empty list would have no type


def _blank(connection: Connection, plan: Plan) -> Incidents:
    def is_stored(incident_id: str) -> bool:
        return bool(
            connection.scalar(select(exists().where(incidents.c.id == incident_id, incidents.c.stream == plan.name)))
        )

    return Incidents(plan.name, plan.stream.window, is_stored)


def _load(connection: Connection, found: Incidents, stream: str, condition: Any) -> None:
    own = open_incidents.c
    for data in connection.scalars(select(own.state).where(own.stream == stream, condition).order_by(own.id)):
        found.load(msgspec.convert(state.unpack(data, VERSION, f"An open incident of stream {stream!r}"), Tally))


def _save(connection: Connection, stream: str, tallies: Sequence[Tally]) -> None:
    if not tallies:
        return
    states = [tally.state(stream) for tally in tallies]
    statement = insert(incidents)
    changed = {name: statement.excluded[name] for name in _TOLD_COLUMNS}
    rows = [{name: getattr(each, name) for name in _TOLD_COLUMNS} for each in states]
    connection.execute(statement.on_conflict_do_update(incidents.primary_key, set_=changed), rows)

    own = open_incidents.c
    connection.execute(
        delete(open_incidents).where(own.stream == stream, _among(own.id, [each.id for each in tallies]))
    )
    rows = [
        {"stream": stream, "id": tally.id, "last_start": tally.last_start, "state": state.pack(tally, VERSION)}
        | {"is_told_in_full": tally.told_keys == tally.key_count}
        for tally in tallies
        if tally.open_alerts
    ]
    if rows:
        connection.execute(insert(open_incidents), rows)
