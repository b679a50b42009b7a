"""A training set from kept windows and verdicts."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from sqlalchemy import exists, func, select

from regimewatch.agents.store.database import Database
from regimewatch.agents.store.labels import read_spans, spans
from regimewatch.agents.store.windows import decode_windows
from regimewatch.pipeline.learning.protocol import ANOMALOUS, NORMAL, UNKNOWN, Example
from regimewatch.pipeline.moments import from_datetime
from regimewatch.pipeline.windows.clocks import FOREVER
from regimewatch.schemas.tables import alerts, kept_windows

UNLABELLED_BYTES = 64 * 2**20
"""The newest windows without a verdict are taken up to this size."""

_own = kept_windows.c
has_verdict = exists().where(
    spans.c.stream == func.split_part(_own.stream, "@", 1),
    spans.c.key == _own.key,
    spans.c.started_at < _own.ended_at,
    spans.c.ended_at > _own.started_at,
)


def stored_examples(database: Database, stream: str, channels: Sequence[str]) -> Iterator[Example]:
    """A window is anomalous under a verdict of real, unknown under an alert with none, and otherwise normal."""
    marks: dict[str, list[tuple[int, int, int]]] = defaultdict(list)
    for row in database.read(select(*alerts.c["key", "started_at", "ended_at"]).where(alerts.c.stream == stream)):
        marks[row.key].append(
            (from_datetime(row.started_at), from_datetime(row.ended_at) if row.ended_at else FOREVER, UNKNOWN)
        )
    for row in read_spans(database, stream):
        label = ANOMALOUS if row.verdict == "real" else NORMAL
        marks[row.key].append((from_datetime(row.started_at), from_datetime(row.ended_at), label))

    newer: Any = func.sum(func.octet_length(_own.data)).over(order_by=_own.ended_at.desc(), rows=(None, 0))
    rows = (
        select(_own.key, _own.data, newer.label("newer"), has_verdict.label("judged"))
        .where(_own.stream == stream)
        .subquery()
    )
    for key, data in database.read(
        select(rows.c.key, rows.c.data).where(rows.c.judged | (rows.c.newer <= UNLABELLED_BYTES))
    ):
        stored, run = decode_windows(data)
        if not set(channels) <= set(stored):
            continue  # from before a reset
        labels, judged = np.full(len(run), NORMAL), np.zeros(len(run), np.bool_)
        for start, end, label in marks[key]:
            within = (run.starts < end) & (run.ends > start)
            labels[within], judged[within] = label, label != UNKNOWN
        columns = list(map(stored.index, channels))
        for at, values in enumerate(run):
            yield Example(
                key, int(run.starts[at]), int(run.ends[at]), values[:, columns], int(labels[at]), None, bool(judged[at])
            )
