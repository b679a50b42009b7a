"""What operators do: acknowledge, snooze, close and retire. Each is recorded, with its time and its note.

The first two only change what is delivered. The others change a key's models, so they wait as requests until the
worker that has the key carries them out, in a commit of its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, Literal

from sqlalchemy import Connection, and_, case, delete, exists, func, insert, literal, select, update

from regimewatch.agents.store.database import Database
from regimewatch.schemas.durations import spell
from regimewatch.schemas.errors import InputError, NotFoundError
from regimewatch.schemas.messages import PEERS
from regimewatch.schemas.tables import actions, alerts, checkpoints, incident_alerts, incidents, requests

Action = Literal["acknowledge", "snooze", "close"]

COORDINATOR = -1
"""Stands for the shard in a request about an alert of `peers`."""
MAX_NOTE_LENGTH = 2000
_REQUESTS_AT_ONCE = 2000


def _snoozed_until() -> Any:
    """A snooze also covers the same cause when it returns on the same keys, or a flapping device would defeat it."""
    earlier = incidents.alias("earlier")

    def cause(table: Any) -> tuple[Any, ...]:
        first = table.c.reasons[0]
        return first["field"], first["value"], first["observed"] > first["expected"]

    covers = and_(
        earlier.c.stream == incidents.c.stream,
        earlier.c.snoozed_until.is_not(None),
        earlier.c.ended_at <= incidents.c.started_at,
        earlier.c["keys"].contains(incidents.c["keys"]),
        earlier.c.key_count >= incidents.c.key_count,
        *(one == other for one, other in zip(cause(earlier), cause(incidents), strict=True)),
    )
    inherited = select(func.max(earlier.c.snoozed_until)).where(covers).correlate(incidents).scalar_subquery()
    return func.coalesce(incidents.c.snoozed_until, inherited)


SNOOZED_UNTIL = _snoozed_until()
"""Of a row of `incidents`. It may have passed."""


@dataclass(frozen=True, slots=True)
class Outcome:
    is_done: bool
    """False if there was nothing left to do."""
    text: str


def act(
    connection: Connection, streams: Sequence[str], action: Action, target: str, note: str | None, length: int = 0
) -> Outcome:
    """`target` is the id of an incident or an alert. `length` is a snooze's, in microseconds."""
    _check_text(target, note)
    alert = connection.execute(select(alerts).where(alerts.c.id == target, alerts.c.stream.in_(streams))).first()
    own, member = incidents.c, incident_alerts.c
    of_alert = select(member.incident_id).where(member.alert_id == target, member.stream.in_(streams))
    wanted = own.id.in_(of_alert) if alert else own.id == target
    incident = connection.execute(select(incidents).where(wanted, own.stream.in_(streams))).first()
    if not (subject := alert or incident):
        raise NotFoundError(
            f"There is no incident or alert {target!r:.80}. `regimewatch incidents` lists the open ones."
        )
    name = f"{'Alert' if alert else 'Incident'} {target}"
    if subject.status == "resolved":
        return Outcome(False, f"{name} is already resolved, so nothing was done.")
    row = {"stream": subject.stream, "action": action, "note": note or None, "incident_id": incident and incident.id}
    row |= {"alert_id": alert.id, "key": alert.key} if alert else {}

    if action == "close":
        of_incident = select(member.alert_id).where(member.incident_id == target, member.stream == subject.stream)
        _request_closing(connection, subject.stream, alerts.c.id == target if alert else alerts.c.id.in_(of_incident))
        text = f"{name} is being closed. A running worker resolves it within seconds, and takes it for the new normal."
    elif incident is None:
        raise InputError(f"{name} has no incident yet. Try again in a few seconds, with a worker running.")
    else:
        change = update(incidents).where(own.id == incident.id, own.stream == incident.stream)
        if action == "acknowledge":
            connection.execute(change.values(acknowledged_at=func.coalesce(own.acknowledged_at, func.now())))
            text = f"Incident {incident.id} is acknowledged, and is not sent again unless it gets worse."
        else:
            row["until"] = func.now() + timedelta(microseconds=length)
            connection.execute(change.values(snoozed_until=row["until"]))
            text = f"Incident {incident.id} is {f'snoozed for {spell(length)}' if length else 'no longer snoozed'}."
    connection.execute(insert(actions).values(row))
    return Outcome(True, text)


def retire(connection: Connection, stream: str, key: str, note: str | None) -> Outcome:
    _check_text(key, note)
    own = checkpoints.c
    found = connection.execute(select(own.shard, own.retired).where(own.stream == stream, own.key == key)).first()
    if found is None:
        raise NotFoundError(f"{stream} has no key {key!r:.80}. The page lists its keys.")
    if found.retired:
        return Outcome(False, f"The key {key!r} is already retired, so nothing was done.")
    connection.execute(insert(requests).values(stream=stream, shard=found.shard, key=key))
    connection.execute(insert(actions).values(stream=stream, action="retire", key=key, note=note or None))
    return Outcome(True, f"The key {key!r} is being retired. A running worker does that within seconds.")


def retire_forgotten(database: Database, stream: str, length: int) -> None:
    """A worker counts a silence only from its own start, and `retire_after` may be longer than any worker lives.

    So this asks it to retire the keys that have stood still for so long: by the wall clock, and against the stream.
    """
    own = checkpoints.c
    front = select(func.max(own.closed)).where(own.stream == stream).correlate(None).scalar_subquery()
    is_asked = exists().where(requests.c.stream == stream, requests.c.key == own.key, requests.c.alert_id.is_(None))
    is_still = own.closed < front - length, own.stored_at < func.now() - timedelta(microseconds=length)
    forgotten = select(own.stream, own.shard, own.key).where(own.stream == stream, ~own.retired, ~is_asked, *is_still)
    with database.transaction() as connection:
        connection.execute(insert(requests).from_select(["stream", "shard", "key"], forgotten))


def shards_with_requests(database: Database) -> set[tuple[str, int]]:
    return {(stream, shard) for stream, shard in database.read(select(*requests.c["stream", "shard"]).distinct())}


def read_requests(database: Database, stream: str, shard: int) -> Sequence[Any]:
    """The oldest."""
    own = requests.c
    query = select(requests).where(own.stream == stream, own.shard == shard).order_by(own.number)
    return database.read(query.limit(_REQUESTS_AT_ONCE))


def forget_requests(connection: Connection, numbers: Sequence[int]) -> None:
    if numbers:
        connection.execute(delete(requests).where(requests.c.number == func.any(list(numbers))))


def take_requests(connection: Connection, stream: str, shard: int) -> list[tuple[str, str | None]]:
    own = requests.c
    taken = delete(requests).where(own.stream == stream, own.shard == shard).returning(own.key, own.alert_id)
    return [(key, alert_id) for key, alert_id in connection.execute(taken)]


def _request_closing(connection: Connection, stream: str, chosen: Any) -> None:
    owner = case((alerts.c.detectors == [PEERS], COORDINATOR), else_=checkpoints.c.shard)
    its_key = and_(checkpoints.c.stream == alerts.c.stream, checkpoints.c.key == alerts.c.key)
    rows = select(literal(stream), owner, alerts.c.key, alerts.c.id).join_from(alerts, checkpoints, its_key)
    rows = rows.where(alerts.c.stream == stream, alerts.c.status == "open", chosen)
    connection.execute(insert(requests).from_select(["stream", "shard", "key", "alert_id"], rows))


def _check_text(name: str, note: str | None) -> None:
    if any(character == "\0" or "\ud800" <= character <= "\udfff" for character in name + (note or "")):
        raise InputError("The text holds a NUL, or bytes that are not UTF-8. Type it again without them.")
    if len(note or "") > MAX_NOTE_LENGTH:
        raise InputError(f"The note is longer than {MAX_NOTE_LENGTH:,} characters. Shorten it.")
