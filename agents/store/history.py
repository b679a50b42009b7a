"""Writes the engine's results to the tables that users query."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from operator import attrgetter
from typing import Any

import msgspec
from sqlalchemy import Connection, bindparam, delete, func, update
from sqlalchemy.dialects.postgresql import insert

from regimewatch.agents.store.database import Database, is_among
from regimewatch.pipeline.alerts.changes import Change, Step
from regimewatch.pipeline.engine.history import RegimeCount
from regimewatch.pipeline.engine.results import Results
from regimewatch.schemas.messages import Alert, RegimeShift
from regimewatch.schemas.tables import alerts, escalations, regime_components, regime_history, regimes

_PART_TYPES = {
    **{"stream": "text", "key": "text", "regime": "int4", "component": "int4"},
    **{"share": "float8", "field": "text", "value": "text", "weight": "float8"},
}


def write_results(database: Database, connection: Connection, stream: str, results: Results) -> None:
    if shifts := [message for message in results.messages if isinstance(message, RegimeShift)]:
        _write_segments(connection, stream, shifts)
    if results.changes:
        write_alerts(connection, stream, results.changes)
    if results.regime_counts:
        _write_regimes(database, connection, stream, results.regime_counts)
    for shift in shifts:
        if shift.merged:
            _write_merge(connection, stream, shift)


def add_to_regimes(database: Database, connection: Connection, stream: str, counts: Mapping[str, Any]) -> None:
    """`counts` are columns of `regimes`. Without `first_seen`, they must be of regimes that are stored."""
    columns = {"first_seen": counts["last_seen"], **counts}
    database.upsert(connection, regimes, columns, {"stream": stream}, replaced=["last_seen"], added=["windows"])


def write_alerts(connection: Connection, stream: str, changes: Sequence[Change]) -> None:
    latest = {change.alert.id: change for change in changes}
    statement = insert(alerts)
    changed = {column.name: statement.excluded[column.name] for column in alerts.c if not column.primary_key}
    rows = [{column.name: getattr(each.alert, column.name) for column in alerts.c} for each in latest.values()]
    connection.execute(statement.on_conflict_do_update(alerts.primary_key, set_=changed), rows)
    if risen := [{"stream": stream, "alert_id": own} for own, each in latest.items() if each.step == Step.ESCALATED]:
        connection.execute(insert(escalations).on_conflict_do_nothing(), risen)
    if ended := [own for own, each in latest.items() if each.step == Step.RESOLVED]:
        gone = escalations.c.stream == stream, escalations.c.alert_id == func.any(ended)
        connection.execute(delete(escalations).where(*gone))


def fields_in_utc(row: Mapping[str, Any]) -> dict[str, Any]:
    return {str(name): value.astimezone(UTC) if isinstance(value, datetime) else value for name, value in row.items()}


def alert_of_row(row: Mapping[str, Any]) -> Alert:
    return msgspec.convert(fields_in_utc(row) | {"type": "alert"}, Alert)


def _write_segments(connection: Connection, stream: str, shifts: Sequence[RegimeShift]) -> None:
    rows = []
    latest = dict[str, dict[str, Any]]()
    ended = []
    for shift in shifts:
        if shift.key in latest:
            latest[shift.key]["ended_at"] = shift.at
        elif shift.from_regime is not None:
            ended.append({"of": shift.key, "at": shift.at})
        row = {"stream": stream, "key": shift.key, "regime": shift.to_regime, "reasons": shift.reasons}
        latest[shift.key] = row | {"started_at": shift.at, "ended_at": None}
        rows.append(latest[shift.key])
    if ended:
        segment = regime_history.c
        current = update(regime_history).where(
            segment.stream == stream, segment.key == bindparam("of"), segment.ended_at.is_(None)
        )
        connection.execute(current.values(ended_at=bindparam("at")), ended)
    # After a reset to longer windows, the first may start where an old segment did.
    statement = insert(regime_history)
    changes = {name: statement.excluded[name] for name in ("regime", "ended_at", "reasons")}
    connection.execute(statement.on_conflict_do_update(regime_history.primary_key, set_=changes), rows)


def _write_regimes(database: Database, connection: Connection, stream: str, tallies: Sequence[RegimeCount]) -> None:
    merged: dict[tuple[str, int], RegimeCount] = {}
    for count in tallies:
        if before := merged.get((count.key, count.regime)):
            windows = before.windows + count.windows
            parts = count.parts or before.parts
            count = replace(count, first_seen=before.first_seen, windows=windows, parts=parts)
        merged[count.key, count.regime] = count

    names = "key", "regime", "first_seen", "last_seen", "windows"
    add_to_regimes(database, connection, stream, {name: list(map(attrgetter(name), merged.values())) for name in names})

    if described := [count for count in merged.values() if count.parts]:
        own = regime_components.c
        for regime in {count.regime for count in described}:
            keys = [count.key for count in described if count.regime == regime]
            connection.execute(
                delete(regime_components).where(own.stream == stream, is_among(own.key, keys), own.regime == regime)
            )
        components = (
            (stream, count.key, count.regime, part.component, part.share, part.field, part.value, part.weight)
            for count in described
            for part in count.parts or ()
        )
        database.copy(connection, regime_components, _PART_TYPES, components)


def _write_merge(connection: Connection, stream: str, shift: RegimeShift) -> None:
    """The merged regime keeps its rows and its name, and lends the name to the other if that has none."""
    own = regimes.c
    of_key = update(regimes).where(own.stream == stream, own.key == shift.key)
    earlier = of_key.where(own.merged_into == shift.from_regime)
    connection.execute(earlier.values(merged_into=shift.to_regime))
    merged = of_key.where(own.regime == shift.from_regime)
    if name := connection.scalar(merged.values(merged_into=shift.to_regime).returning(own.name)):
        connection.execute(of_key.where(own.regime == shift.to_regime, own.name.is_(None)).values(name=name))
