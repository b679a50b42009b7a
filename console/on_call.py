"""`incidents`, and the commands that act on one: `acknowledge`, `snooze`, `close` and `retire`."""

from contextlib import closing
from datetime import UTC, datetime
from typing import Any

import msgspec
from sqlalchemy import select

from regimewatch.agents.store import actions
from regimewatch.agents.store.database import Database
from regimewatch.agents.store.incidents import incident_of_row
from regimewatch.console.summary import Calendar, table
from regimewatch.console.terminal import printable
from regimewatch.schemas.config import Config
from regimewatch.schemas.durations import Duration
from regimewatch.schemas.errors import UsageError
from regimewatch.schemas.tables import incidents
from regimewatch.schemas.text import printable_json

_MAX_ROWS = 100


def list_incidents(config: Config, *, jsonl: bool) -> None:
    own = incidents.c
    query = select(incidents, actions.SNOOZED_UNTIL.label("quiet_until"))
    query = query.where(own.status == "open", own.stream.in_(config.streams))
    query = query.order_by(own.severity != "critical", own.started_at.desc(), own.id)
    with closing(Database(config)) as database, database.reporting():
        rows = database.read(query if jsonl else query.limit(_MAX_ROWS + 1))
    if jsonl:
        for row in rows:
            print(printable_json(msgspec.json.encode(incident_of_row(row._asdict()))))
    elif not rows:
        print("No incident is open.")
    else:
        headings = "id", "since", "stream", "keys", "severity", "state", "why"
        print(*table([headings, *(_cells(config, row) for row in rows[:_MAX_ROWS])]), sep="\n")
        if rows[_MAX_ROWS:]:
            print("  and more; --jsonl prints all")


def _cells(config: Config, row: Any) -> tuple[str, ...]:
    incident = incident_of_row(row._asdict())
    is_snoozed = row.quiet_until and row.quiet_until > datetime.now(UTC)
    return (
        incident.id,
        Calendar(config.streams[incident.stream]).at(incident.started_at),
        incident.stream,
        incident.keys[0] if incident.key_count == 1 else f"{incident.key_count:,}",
        incident.severity,
        "snoozed" if is_snoozed else "acknowledged" if row.acknowledged_at else "",
        incident.reasons[0].text if incident.reasons else "",
    )


def run_action(config: Config, action: actions.Action, target: str, note: str | None, length: str = "0s") -> None:
    try:
        duration = Duration.parse(length)
    except ValueError as error:
        raise UsageError(f"--for: {error}.") from None
    with closing(Database(config)) as database, database.reporting(), database.transaction() as connection:
        outcome = actions.act(connection, list(config.streams), action, target, note, duration)
    print(printable(outcome.text))


def run_retire(config: Config, stream: str, keys: list[str], note: str | None) -> None:
    """All of the keys or, if one is unknown, none."""
    with closing(Database(config)) as database, database.reporting(), database.transaction() as connection:
        outcomes = [actions.retire(connection, stream, key, note) for key in keys]
    print(*(printable(outcome.text) for outcome in outcomes), sep="\n")
