"""How far each row is dated ahead of its record's Kafka timestamp, found without reading every timestamp."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core.batch import MIN_LEAD, NO_LEAD, Batch
from regimewatch.pipeline.core.ragged import group_bounds
from regimewatch.schemas.durations import DAY, SECOND

MAX_LEAD = 731 * DAY
"""A row that is further ahead is left to the rule for strays, which needs no timestamp."""
_CHUNK_RECORDS = 128
"""Of so many neighbours in a partition, only the first and the last timestamp are read unless a row may be ahead."""

Integers = NDArray[np.int64]


def leads_of(rows: Batch, origin: Integers, timestamps: Callable[[Integers], Integers]) -> NDArray[np.int32]:
    """`Batch.leads`. `origin` has every record's. `timestamps` reads those at some positions, negative for none."""
    if np.array_equal(rows.origin, origin):
        records = np.arange(len(origin))
    else:
        order = np.argsort(origin, kind="stable")
        bounds = group_bounds(rows.origin)  # a record's rows are looked up together
        records = order[np.searchsorted(origin, rows.origin[bounds[:-1]], sorter=order)].repeat(np.diff(bounds))
    leads = np.zeros(len(rows), np.int32)
    unsure = np.flatnonzero(rows.time - _earliest(origin, timestamps)[records] >= MIN_LEAD)
    if len(unsure):
        is_wanted = np.zeros(len(origin), np.bool_)
        is_wanted[records[unsure]] = True
        stamps = np.zeros(len(origin), np.int64)
        stamps[is_wanted] = timestamps(np.flatnonzero(is_wanted))
        stamps = stamps[records[unsure]]
        exact = rows.time[unsure] - stamps
        leads[unsure] = np.where((stamps < 0) | (exact > MAX_LEAD), NO_LEAD, (exact >= MIN_LEAD) * (exact // SECOND))
    return leads


def _earliest(origin: Integers, timestamps: Callable[[Integers], Integers]) -> Integers:
    """For each record, the earlier timestamp of its chunk's two ends. A small fetch is cheap to read whole."""
    is_first = np.ones(len(origin), np.bool_)
    is_first[1:] = np.abs(np.diff(origin)) > _CHUNK_RECORDS  # another partition, or a gap
    is_first[::_CHUNK_RECORDS] = True
    firsts = np.flatnonzero(is_first)
    if len(origin) <= max(_CHUNK_RECORDS, 2 * len(firsts)):
        return timestamps(np.arange(len(origin)))
    ends = np.append(firsts[1:], len(origin))
    return np.minimum(timestamps(firsts), timestamps(ends - 1)).repeat(ends - firsts)
