"""Scores in bulk: a row has one detector's for one window of a page of keys."""

from collections.abc import Iterator, Mapping
from functools import cache, partial
from typing import Any

import numpy as np
from sqlalchemy import Connection, Integer, cast, func

from regimewatch.agents.store import wire
from regimewatch.agents.store.database import Database
from regimewatch.agents.store.places import Relation, member, share_rows
from regimewatch.pipeline.core.ragged import Integers
from regimewatch.pipeline.engine.log import PAGE_KEYS, member_bits
from regimewatch.pipeline.engine.results import Results
from regimewatch.schemas.tables import bulk_scores, single_scores

_SHARED = "detector", "window_start", "window_end"
SCORES = Relation(
    single_scores,
    list(single_scores.c[(*_SHARED, "score")]),
    bulk_scores,
    [
        *bulk_scores.c[_SHARED],
        func.nullif(bulk_scores.c.scores[cast(member(bulk_scores), Integer) + 1], np.nan).label("score"),
    ],
)
_TYPES = {
    **{"page": "int8", "members": "int8", "detector": "text", "window_start": "int8", "window_end": "int8"},
    "scores": "bytea",  # it is encoded already
}
_KIND = "DOUBLE PRECISION"
_header = cache(partial(wire.header, _KIND))


def write_scores(
    database: Database, connection: Connection, results: Results, first_page: int, numbers: Mapping[str, int]
) -> None:
    """`numbers` are the keys' in their shard."""
    parts: dict[str, list[tuple[Any, ...]]] = {}
    for run in results.scores:
        own = np.full(len(run.scores), numbers[run.key])
        parts.setdefault(run.detector, []).append((own, run.starts, run.ends, run.scores))
    for runs in results.scored:
        own = np.fromiter(map(numbers.__getitem__, runs.keys), np.int64).repeat(runs.lengths)
        for detector, scores in zip(runs.detectors, runs.scores, strict=True):
            parts.setdefault(detector, []).append((own, runs.windows.starts, runs.windows.ends, scores))
    rows = (
        row
        for detector, own in parts.items()
        for row in _rows(detector, first_page, *map(np.concatenate, zip(*own, strict=True)))
    )
    database.copy(connection, bulk_scores, _TYPES, rows)


def _rows(
    detector: str, first_page: int, numbers: Integers, starts: Integers, ends: Integers, scores: Any
) -> Iterator[tuple[Any, ...]]:
    if not len(numbers):
        return
    order, bounds = share_rows(numbers, starts, ends)
    numbers, starts, ends, scores = numbers[order], starts[order], ends[order], scores[order]
    firsts = bounds[:-1]
    cells = wire.elements(_KIND, np.where(np.isfinite(scores), scores, np.nan))
    data, size = cells.tobytes(), cells.itemsize
    columns = (
        first_page + numbers[firsts] // PAGE_KEYS,
        np.bitwise_or.reduceat(member_bits(numbers), firsts),
        starts[firsts] - wire.POSTGRES_EPOCH,
        ends[firsts] - wire.POSTGRES_EPOCH,
        firsts,
        bounds[1:],
    )
    for page, members, start, end, low, high in zip(*(column.tolist() for column in columns), strict=True):
        yield page, members, detector, start, end, _header(high - low) + data[low * size : high * size]
