"""A training set from kept windows and verdicts."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from sqlalchemy import exists, func, select

from regimewatch.agents.store.database import Database
from regimewatch.agents.store.labels import read_spans, spans
from regimewatch.agents.store.windows import decode_windows
from regimewatch.pipeline.core.time import from_datetime
from regimewatch.pipeline.detectors.trained import ANOMALOUS, NORMAL, UNKNOWN, Example
from regimewatch.pipeline.windows.clocks import FOREVER
from regimewatch.schemas.durations import HOUR
from regimewatch.schemas.streams import Stream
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


class _LabelledSpan(NamedTuple):
    """A span of one key's time, in microseconds, with the label of the windows that touch it."""

    start: int
    end: int
    label: int


def stored_examples(
    database: Database, stream: str, channels: Sequence[str], settings: Stream | None = None
) -> Iterator[Example]:
    """A window is anomalous under a verdict of real, unknown under an alert with none, and otherwise normal.

    With `settings`, windows that were cut under another `window` or `slot` are left out.
    """
    labelled = _labelled_spans(database, stream)
    seen = set[tuple[str, int]]()
    for key, data, is_current in database.read(_rows(stream)):
        stored, run = decode_windows(data)
        if not set(channels) <= set(stored):
            continue  # from before a reset
        labels = np.full(len(run), NORMAL)
        judged = np.zeros(len(run), np.bool_)
        first, last = int(run.starts[0]), int(run.ends[-1])
        for start, end, label in labelled[key]:
            if start < last and end > first:
                within = (run.starts < end) & (run.ends > start)
                labels[within] = label
                judged[within] = label != UNKNOWN
        columns = list(map(stored.index, channels))
        for at, (start, end, values) in enumerate(zip(run.starts.tolist(), run.ends.tolist(), run, strict=True)):
            if (is_current or judged[at]) and (key, start) not in seen and _suits(settings, end - start, len(values)):
                seen.add((key, start))
                yield Example(key, start, end, values[:, columns], int(labels[at]), None, bool(judged[at]))


def _labelled_spans(database: Database, stream: str) -> dict[str, list[_LabelledSpan]]:
    """Each key's labelled spans. A later one overrides an earlier."""
    labelled: dict[str, list[_LabelledSpan]] = defaultdict(list)
    for row in database.read(select(*alerts.c["key", "started_at", "ended_at"]).where(alerts.c.stream == stream)):
        labelled[row.key].append(
            _LabelledSpan(
                from_datetime(row.started_at), from_datetime(row.ended_at) if row.ended_at else FOREVER, UNKNOWN
            )
        )
    for row in read_spans(database, stream):
        label = ANOMALOUS if row.verdict == "real" else NORMAL
        labelled[row.key].append(_LabelledSpan(from_datetime(row.started_at), from_datetime(row.ended_at), label))
    return labelled


def _rows(stream: str) -> Any:
    """The stream's own first. Those that a replay has set aside count only under a verdict."""
    current = _own.stream == stream
    newest = (current.desc(), _own.ended_at.desc(), _own.key)
    newer: Any = func.sum(func.octet_length(_own.data)).over(order_by=newest, rows=(None, 0))
    rows = (
        select(_own.key, _own.data, current.label("own"), newer.label("newer"), has_verdict.label("judged"))
        .where(func.split_part(_own.stream, "@", 1) == stream)
        .subquery()
    )
    wanted = rows.c.judged | (rows.c.own & (rows.c.newer <= UNLABELLED_BYTES))
    return select(*rows.c["key", "data", "own"]).where(wanted).order_by(rows.c.newer)


def _suits(settings: Stream | None, length: int, slots: int) -> bool:
    if settings is None:
        return True
    clock_change = HOUR if settings.timezone and settings.window > HOUR else 0
    return -(-length // settings.slot) == slots and bool(
        settings.cycle or abs(length - settings.window) <= clock_change
    )
