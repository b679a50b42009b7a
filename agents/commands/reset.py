"""Starts one stream's models afresh, from where it stands or from the start of its topic. Its history is kept."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import starmap
from typing import Any

import numpy as np
from sqlalchemy import Connection, delete, func, insert, select, union, update

from regimewatch.agents.kafka.blocks import OFFSET_BITS, shards_of
from regimewatch.agents.kafka.layout import next_token, shard_count
from regimewatch.agents.store.checkpoints import in_columns
from regimewatch.agents.store.coordinator import Coordinator
from regimewatch.agents.store.database import Database
from regimewatch.agents.store.history import alert_of_row
from regimewatch.agents.store.shards import ROWS_VERSION, stored_offsets
from regimewatch.pipeline.alerts.changes import Change, Step
from regimewatch.pipeline.core import state
from regimewatch.pipeline.core.batch import Batch
from regimewatch.pipeline.core.time import from_datetime, to_datetime
from regimewatch.pipeline.engine.engine import Checkpoint
from regimewatch.pipeline.engine.monitor import Monitor
from regimewatch.pipeline.engine.plan import Plan
from regimewatch.pipeline.windows.clocks import FOREVER, NEVER
from regimewatch.schemas import tables
from regimewatch.schemas.config import Config
from regimewatch.schemas.errors import RegimewatchError, StateError
from regimewatch.schemas.tables import (
    SHARD_PAGES,
    alerts,
    checkpoints,
    open_rows,
    regime_history,
    regimes,
    shards,
    streams,
    window_log,
)

_TOTALS = ("records", "rejected", "without_record")


@dataclass(frozen=True, slots=True)
class ResetOutcome:
    """What a reset did."""

    keys: int
    archive: str | None
    """The stream name under which a replay has set the history aside."""


def reset_stream(config: Config, stream: str, *, replay: bool) -> ResetOutcome:
    plan, database = Plan.of(stream, config.streams[stream]), Database(config)
    try:
        with database.exclusively() as connection:
            database.migrate(connection)
            return _reset(database, connection, plan, shard_count(config, stream), replay)
    finally:
        database.close()


def _reset(database: Database, connection: Connection, plan: Plan, count: int, replay: bool) -> ResetOutcome:
    stream = plan.name
    stored = connection.execute(select(streams).where(streams.c.stream == stream)).one_or_none()
    if stored is None:
        raise RegimewatchError(f"Stream {stream!r} has never run, so there is nothing to reset. Start a worker.")
    # This waits for running commits, and fences those to come.
    old = connection.execute(delete(shards).where(shards.c.stream == stream).returning(shards)).all()
    for row in old:
        connection.execute(
            delete(window_log).where(window_log.c.page.between(row.first_page, row.first_page + SHARD_PAGES - 1))
        )
    own = checkpoints.c
    marks = connection.execute(delete(checkpoints).where(own.stream == stream).returning(own.key, own.closed)).all()
    journal = connection.scalars(
        delete(open_rows).where(open_rows.c.stream == stream).returning(open_rows.c.data)
    ).all()
    closed = {row.key: row.closed for row in marks}
    _end_segments(connection, stream, closed)
    _end_alerts(database, connection, plan, closed)

    count = max(count, len(old))  # a topic cannot lose partitions
    fresh: dict[str, Any] = {"stream": stream, "epoch": max(row.epoch for row in old) + 1}
    fresh |= {"offsets": {}, "counted": {}, "records": 0, "events": 0, "rejected": {}, "fields": {}}
    fresh |= {"without_record": 0}
    archive = _set_history_aside(connection, stream) if replay else None
    if not replay:
        # The open windows are read again, under the new settings. What was counted is not counted twice.
        counted: dict[str, int] = {}
        for offsets in (each for row in old if not row.former_token for each in (row.offsets, row.counted)):
            counted |= {partition: max(offset, counted.get(partition, 0)) for partition, offset in offsets.items()}
        fresh |= {"offsets": _rewind(stored_offsets(old), journal), "counted": counted}
        _write_blank_models(database, connection, plan, marks, count)
    totals = {row.shard: {name: getattr(row, name) for name in _TOTALS} for row in old if not replay}
    rows = [fresh | {"shard": shard, "next_block": 0} | totals.get(shard, {}) for shard in range(count)]
    connection.execute(insert(shards), rows)
    # Without the id of its blocks topic, the next worker to start sets the shards to that topic's end.
    changes = {"token": next_token(stored.token), "shards": count, "shape": plan.shape(), "blocks_id": ""}
    connection.execute(update(streams).where(streams.c.stream == stream).values(**changes, convert_from=None))
    return ResetOutcome(len(marks), archive)


def _rewind(offsets: dict[int, int], journal: Sequence[bytes]) -> dict[int, int]:
    """The offsets of the earliest rows that were waiting; none, where they cannot be told."""
    offsets = dict(offsets)
    for data in journal:
        try:
            rows = Batch.load(state.unpack(data, ROWS_VERSION, "The open windows"))
        except StateError:
            return {}
        if (rows.count > 1).any():  # merged rows keep only one origin
            return {}
        partitions = rows.origin >> OFFSET_BITS
        for partition in set(np.unique(partitions).tolist()) & offsets.keys():
            first = int(rows.origin[partitions == partition].min()) - (partition << OFFSET_BITS)
            offsets[partition] = min(offsets[partition], first)
    return offsets


def _end_segments(connection: Connection, stream: str, closed: dict[str, int]) -> None:
    """Ends each key's stay in its regime where its closed windows end."""
    stay = regime_history.c
    current = stay.stream == stream, stay.ended_at.is_(None)
    for key in connection.scalars(select(stay.key).where(*current)).all():
        end = func.greatest(stay.started_at, to_datetime(closed[key])) if key in closed else stay.started_at
        connection.execute(update(regime_history).where(*current, stay.key == key).values(ended_at=end))


def _end_alerts(database: Database, connection: Connection, plan: Plan, closed: dict[str, int]) -> None:
    """Resolves each open alert where its key's closed windows end, and so each incident."""
    stream = plan.name
    connection.execute(delete(tables.requests).where(tables.requests.c.stream == stream))
    changes = []
    for row in connection.execute(select(alerts).where(alerts.c.stream == stream, alerts.c.status == "open")).all():
        ended_at = max(to_datetime(max(closed.get(row.key, 0), 0)), row.raised_at)
        alert = alert_of_row(row._asdict() | {"status": "resolved", "ended_at": ended_at, "resolution": "reset"})
        changes.append(Change(Step.RESOLVED, alert, from_datetime(ended_at), FOREVER))
    Coordinator(database, plan).reset(connection, changes)


def _set_history_aside(connection: Connection, stream: str) -> str:
    """A replay gives the same times and ids again, so the old rows need another stream name."""
    of_windows = tables.key_places, tables.single_scores
    names = union(*(select(table.c.stream) for table in (regimes, alerts, *of_windows)))
    connection.execute(delete(tables.published).where(tables.published.c.stream == stream))
    taken = set(connection.scalars(names))
    archive = next(name for number in range(1, len(taken) + 2) if (name := f"{stream}@{number}") not in taken)
    of_keys = regime_history, regimes, tables.regime_components, alerts, *of_windows, tables.kept_windows
    for table in (*of_keys, tables.incidents, tables.incident_alerts, tables.actions):
        connection.execute(update(table).where(table.c.stream == stream).values(stream=archive))
    return archive


def _write_blank_models(
    database: Database, connection: Connection, plan: Plan, marks: Sequence[Any], count: int
) -> None:
    """Each key keeps how far it had closed, and the regime numbers that it has used."""
    used = (
        select(regimes.c.key, func.max(regimes.c.regime)).where(regimes.c.stream == plan.name).group_by(regimes.c.key)
    )
    highest = {key: number for key, number in connection.execute(used)}  # noqa: C416

    def blank(key: str, closed: int) -> Checkpoint:
        monitor = Monitor(plan, key, regimes_used=highest.get(key, 0))
        return Checkpoint(key, closed, NEVER, 0, False, monitor.warmup.left, False, monitor.dump())

    for columns in in_columns(starmap(blank, marks)):
        columns["shard"] = shards_of(columns["key"], count)
        database.upsert(connection, checkpoints, columns, {"stream": plan.name}, ["state"])
