"""A training set from kept windows and verdicts."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from sqlalchemy import Select, exists, func, select

from regimewatch.agents.store.database import Database
from regimewatch.agents.store.labels import read_spans, spans
from regimewatch.agents.store.places import holds, member
from regimewatch.agents.store.windows import decode_row, decode_windows
from regimewatch.pipeline.core.time import from_datetime
from regimewatch.pipeline.detectors.trained import ANOMALOUS, NORMAL, UNKNOWN, Example
from regimewatch.pipeline.tensors import SensorWindows
from regimewatch.pipeline.windows.clocks import FOREVER
from regimewatch.pipeline.windows.kept import part_of
from regimewatch.schemas.durations import HOUR
from regimewatch.schemas.streams import Stream
from regimewatch.schemas.tables import alerts, bulk_windows, kept_windows, key_places

UNLABELLED_BYTES = 64 * 2**20
"""The newest windows without a verdict are taken up to this size."""
_SMALLEST_ROW_BYTES = 128


def has_verdict(names: Any, times: Any = None) -> Any:
    """Of a row of windows. `names` has its stream and its key, and its times too unless `times` has those."""
    times = names if times is None else times
    return exists().where(
        spans.c.stream == func.split_part(names.c.stream, "@", 1),
        spans.c.key == names.c.key,
        spans.c.started_at < times.c.ended_at,
        spans.c.ended_at > times.c.started_at,
    )


def judged_rows(bulk: Any) -> Select[Any]:
    """The rows in bulk that have a verdict, once for each key that has one, with the columns of `kept_windows`."""
    columns = *key_places.c["stream", "key"], *bulk.c["started_at", "ended_at", "data", "stored_at"]
    own = select(*columns, member(bulk).label("member")).join_from(key_places, bulk, holds(bulk))
    return own.where(has_verdict(key_places, bulk))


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
    for key, stored, run, is_current in _runs(database, stream):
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


def _runs(database: Database, stream: str) -> Iterator[tuple[str, list[str], SensorWindows, bool]]:
    """Keys with their channels and windows, and whether those are the stream's own. Those come first.

    Windows that a replay has set aside count only under a verdict.
    """
    room = UNLABELLED_BYTES
    for keys, data, size in database.read(_newest_in_bulk(stream)):
        room -= size
        channels, firsts, windows = decode_row(data)
        for key, (low, high) in zip(keys, pairwise(firsts), strict=True):
            yield key, channels, part_of(windows, low, high), True
    judged = judged_rows(bulk_windows).where(func.split_part(key_places.c.stream, "@", 1) == stream)
    rows = [*database.read(judged.order_by(bulk_windows.c.ended_at)), *database.read(_single_rows(stream, room))]
    for row in sorted(rows, key=lambda row: row.stream != stream):
        yield row.key, *decode_windows(row.data, row.member), row.stream == stream


def _newest_in_bulk(stream: str) -> Any:
    own, places = bulk_windows.c, key_places.c
    newest = own.stored_at.desc(), own.ended_at.desc(), own.page, own.members
    newer: Any = func.sum(own.size).over(order_by=newest, rows=(None, 0))
    rows = (
        select(*own["page", "members", "size", "data"], newer.label("newer"))
        .where(own.page.in_(select(places.page).where(places.stream == stream)))
        .order_by(*newest)
        .limit(UNLABELLED_BYTES // _SMALLEST_ROW_BYTES)
        .subquery()
    )
    keys = func.array(select(places.key).where(holds(rows)).order_by(places.bit).scalar_subquery())
    return select(keys, rows.c.data, rows.c.size).where(rows.c.newer <= UNLABELLED_BYTES).order_by(rows.c.newer)


def _single_rows(stream: str, room: int) -> Any:
    own = kept_windows.c
    newest = (own.stream == stream).desc(), own.ended_at.desc(), own.key
    newer: Any = func.sum(func.octet_length(own.data)).over(order_by=newest, rows=(None, 0))
    rows = (
        select(*own["stream", "key", "data", "member"], newer.label("newer"), has_verdict(kept_windows).label("judged"))
        .where(func.split_part(own.stream, "@", 1) == stream)
        .subquery()
    )
    wanted = rows.c.judged | ((rows.c.stream == stream) & (rows.c.newer <= room))
    return select(*rows.c["stream", "key", "data", "member"]).where(wanted).order_by(rows.c.newer)


def _suits(settings: Stream | None, length: int, slots: int) -> bool:
    if settings is None:
        return True
    clock_change = HOUR if settings.timezone and settings.window > HOUR else 0
    return -(-length // settings.slot) == slots and bool(
        settings.cycle or abs(length - settings.window) <= clock_change
    )
