"""What a receiver is sent, or spared, apart from its topic's messages: rises in severity, reminders and snoozes.

The table `deliveries` has what it has been told, so none of this is lost or begun again when a worker restarts.
"""

from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import Any, Protocol

from msgspec.structs import asdict
from sqlalchemy import and_, delete, exists, false, func, or_, select
from sqlalchemy.dialects.postgresql import insert

from regimewatch.agents.stages.delivery.wording import Dispatch, Notice
from regimewatch.agents.store.actions import SNOOZED_UNTIL
from regimewatch.agents.store.database import Database
from regimewatch.agents.store.history import alert_of_row
from regimewatch.agents.store.incidents import incident_of_row
from regimewatch.schemas.durations import NEVER
from regimewatch.schemas.messages import SEVERITIES
from regimewatch.schemas.receivers import Receiver
from regimewatch.schemas.tables import actions, alerts, deliveries, escalations, incidents

_MOST_DUE = 1000


class FollowUp(Protocol):
    def screen(self, notices: Sequence[Notice]) -> Sequence[Notice]:
        """Those of the topic's messages that are to be sent now."""

    def due(self) -> Sequence[Notice]:
        """What is to be sent although no message has come."""

    def still_open(self) -> Sequence[Notice]:
        """For a receiver that forgets what it has not heard of lately."""

    def record(self, sent: Sequence[Notice]) -> None: ...


class AlertFollowUp:
    """An alert that opened as a warning reaches a receiver of critical ones when it turns critical."""

    def __init__(self, database: Database, name: str, receiver: Receiver) -> None:
        self._database = database
        self._name = name
        self._streams = receiver.streams
        self._misses_warnings = receiver.min_severity == "critical"

    def screen(self, notices: Sequence[Notice]) -> Sequence[Notice]:
        return notices

    def due(self) -> Sequence[Notice]:
        if not self._misses_warnings:
            return []
        its_alert = and_(alerts.c.stream == escalations.c.stream, alerts.c.id == escalations.c.alert_id)
        is_sent = exists().where(deliveries.c.receiver == self._name, deliveries.c.id == alerts.c.id)
        query = (
            select(alerts).join_from(escalations, alerts, its_alert).where(~is_sent, alerts.c.severity == "critical")
        )
        query = query if self._streams is None else query.where(alerts.c.stream.in_(self._streams))
        return self._read(query.where(alerts.c.status == "open").limit(_MOST_DUE))

    def still_open(self) -> Sequence[Notice]:
        return self._read(select(alerts).where(alerts.c.status == "open"))

    def record(self, sent: Sequence[Notice]) -> None:
        if sent and self._misses_warnings:
            _record(self._database, self._name, sent)

    def _read(self, query: Any) -> Sequence[Notice]:
        return [alert_of_row(row._asdict()) for row in self._database.read(query)]


class IncidentFollowUp:
    """Holds back a snoozed incident until its time is up, and sends one again that nobody has acknowledged."""

    def __init__(self, database: Database, name: str, receiver: Receiver) -> None:
        self._database = database
        self._name = name
        self._reminder = receiver.reminder
        is_ours = and_(deliveries.c.receiver == name, deliveries.c.id == incidents.c.id)
        self._known = select(incidents).join_from(deliveries, incidents, is_ours)
        grave = SEVERITIES[SEVERITIES.index(receiver.min_severity) :]
        self._known = self._known.where(incidents.c.status == "open", incidents.c.severity.in_(grave))
        if receiver.streams is not None:
            self._known = self._known.where(incidents.c.stream.in_(receiver.streams))

    def screen(self, notices: Sequence[Notice]) -> Sequence[Notice]:
        """The end of an incident is sent even during a snooze, unless its start was not."""
        if not notices:
            return notices
        ids, own = list({each.id for each in notices}), deliveries.c
        with self._database.transaction() as connection:
            snoozed = set(
                connection.scalars(select(incidents.c.id).where(incidents.c.id.in_(ids), func.now() < SNOOZED_UNTIL))
            )
            if held := {each.id for each in notices if each.id in snoozed and each.status != "resolved"}:
                rows = [{"receiver": self._name, "id": each} for each in held]
                connection.execute(insert(deliveries).on_conflict_do_nothing(), rows)
            ended = [each.id for each in notices if each.status == "resolved"]
            never_sent = own.receiver == self._name, own.id.in_(ended), own.sent_at.is_(None)
            unsent = set(connection.scalars(delete(deliveries).where(*never_sent).returning(own.id)))
        sent = [each for each in notices if each.id not in (unsent if each.status == "resolved" else held | unsent)]
        return self._dispatches([(each, None) for each in sent])

    def due(self) -> Sequence[Notice]:
        sent_at, now = deliveries.c.sent_at, func.now()
        is_overdue = false() if self._reminder >= NEVER else sent_at < now - timedelta(microseconds=self._reminder)
        is_due = or_(
            sent_at.is_(None), sent_at < SNOOZED_UNTIL, and_(incidents.c.acknowledged_at.is_(None), is_overdue)
        )
        query = self._known.add_columns(sent_at).where(is_due, func.coalesce(now >= SNOOZED_UNTIL, True))
        rows = self._database.read(query.order_by(incidents.c.started_at).limit(_MOST_DUE))
        return self._dispatches([(incident_of_row(row._asdict()), row.sent_at) for row in rows])

    def still_open(self) -> Sequence[Notice]:
        rows = self._database.read(self._known.where(deliveries.c.sent_at.is_not(None)))
        return self._dispatches([(incident_of_row(row._asdict()), None) for row in rows])

    def record(self, sent: Sequence[Notice]) -> None:
        if sent:
            _record(self._database, self._name, sent)

    def _dispatches(self, found: Sequence[tuple[Notice, datetime | None]]) -> Sequence[Notice]:
        """Takes each with the time at which it was last sent, if it is a reminder."""
        own = actions.c
        noted = own.incident_id.in_({each.id for each, _ in found}), own.note.is_not(None)
        notes = dict(
            self._database.read(select(own.incident_id, own.note).where(*noted).order_by(own.number)) if found else ()
        )
        return [Dispatch(**asdict(each), note=notes.get(each.id), last_sent_at=last) for each, last in found]


def _record(database: Database, receiver: str, sent: Sequence[Notice]) -> None:
    ended = {each.id for each in sent if each.status == "resolved"}
    with database.transaction() as connection:
        if rows := [{"receiver": receiver, "id": each} for each in {each.id for each in sent} - ended]:
            statement = insert(deliveries).values(sent_at=func.now())
            connection.execute(
                statement.on_conflict_do_update(deliveries.primary_key, set_={"sent_at": func.now()}), rows
            )
        connection.execute(delete(deliveries).where(deliveries.c.receiver == receiver, deliveries.c.id.in_(ended)))
