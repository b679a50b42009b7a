"""Verdicts on alerts and on spans of time. A later verdict on the same thing replaces the earlier."""

from collections.abc import Sequence
from datetime import UTC
from typing import Any

import msgspec
from sqlalchemy import Connection, and_, delete, func, select
from sqlalchemy.dialects.postgresql import insert

from regimewatch.agents.store.database import Database
from regimewatch.pipeline.feedback.verdicts import JudgedAlert
from regimewatch.schemas.errors import InputError
from regimewatch.schemas.messages import Label, Reason
from regimewatch.schemas.tables import alerts, labels

MAX_JUDGED_ALERTS = 500
"""The latest verdicts of a stream that new alerts are compared with."""

_ALERT = and_(alerts.c.stream == labels.c.stream, alerts.c.id == labels.c.alert_id)

spans = (
    select(
        *labels.c["stream", "key", "alert_id", "verdict", "note", "started_at", "stored_at"],
        # A verdict on an open alert grows with it.
        func.greatest(labels.c.ended_at, alerts.c.ended_at).label("ended_at"),
    )
    .select_from(labels.outerjoin(alerts, _ALERT))
    .subquery("spans")
)
"""Every verdict, with the time that it covers."""


def record(connection: Connection, label: Label, streams: Sequence[str]) -> dict[str, Any]:
    """Stores a verdict on one of `streams`, or without one deletes it. Gives what it is about."""
    if label.stream is not None and label.stream not in streams:
        raise InputError(f"There is no stream {label.stream!r:.80}. Choose from: {', '.join(streams)}.")
    among = [label.stream] if label.stream else streams
    if label.alert_id is not None and label.verdict is None:  # a replay may have set its alert aside
        own = labels.c.alert_id == label.alert_id, labels.c.stream.in_(among)
        if gone := connection.execute(delete(labels).where(*own).returning(labels)).first():
            return gone._asdict()
    if label.alert_id is not None:
        alert = connection.execute(
            select(alerts).where(alerts.c.id == label.alert_id, alerts.c.stream.in_(among))
        ).first()
        if alert is None:
            raise InputError(
                f"There is no alert {label.alert_id!r:.80}. Take its id from `tail` or the table `alerts`."
            )
        row = {"stream": alert.stream, "key": alert.key, "alert_id": alert.id, "subject": alert.id}
        row |= {"started_at": alert.started_at, "ended_at": alert.ended_at or alert.raised_at}
    elif len(among) > 1:
        raise InputError(f"A verdict on a span must name its stream, one of: {', '.join(streams)}.")
    else:
        assert label.start is not None
        assert label.end is not None
        if label.start.year < 2 or label.end.year > 9998:  # in another time zone, Python could not read it back
            raise InputError("A span must lie in the years 2 to 9998. Check its start and end.")
        row = {"stream": among[0], "key": label.key, "alert_id": None, "started_at": label.start, "ended_at": label.end}
        row["subject"] = f"{label.start.timestamp()}/{label.end.timestamp()}"
    if label.verdict is None:
        connection.execute(delete(labels).where(*(column == row[column.name] for column in labels.primary_key)))
    else:
        changes = {"verdict": label.verdict, "note": label.note, "stored_at": func.now()}
        connection.execute(insert(labels).values(row | changes).on_conflict_do_update(labels.primary_key, set_=changes))
    return row


def read_spans(database: Database, stream: str) -> Sequence[Any]:
    """Oldest verdict first."""
    return database.read(select(spans).where(spans.c.stream == stream).order_by(spans.c.stored_at))


def read_judged_alerts(database: Database, stream: str) -> list[JudgedAlert]:
    """The alerts most recently judged, by their id or by a span that they lie in."""
    own = (
        select(labels)
        .where(labels.c.stream == stream)
        .order_by(labels.c.stored_at.desc())
        .limit(MAX_JUDGED_ALERTS)
        .subquery()
    )
    within = and_(alerts.c.started_at < own.c.ended_at, alerts.c.raised_at > own.c.started_at)
    judged = and_(
        alerts.c.stream == stream, alerts.c.key == own.c.key, func.coalesce(alerts.c.id == own.c.alert_id, within)
    )
    query = select(*alerts.c["id", "started_at", "reasons"], own.c.verdict).join_from(own, alerts, judged)
    rows = database.read(query.order_by(own.c.stored_at.desc()).limit(MAX_JUDGED_ALERTS))
    latest = {row.id: row for row in reversed(rows)}
    return [
        JudgedAlert(
            row.id, row.started_at.astimezone(UTC), row.verdict == "real", msgspec.convert(row.reasons, list[Reason])
        )
        for row in latest.values()
    ]
