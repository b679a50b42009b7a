"""Rows of readings to windows: on a grid, or one for each cycle."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core.batch import Batch
from regimewatch.pipeline.core.jit import kernel
from regimewatch.pipeline.core.ragged import group_bounds
from regimewatch.pipeline.windows.clocks import NEVER
from regimewatch.pipeline.windows.cutter import Cutter, Times
from regimewatch.pipeline.windows.runs import Readings
from regimewatch.schemas.streams import MAX_CYCLE_SLOTS


class SensorCutter(Cutter):
    """Sorts readings into windows on a grid."""

    def cut(self, rows: Batch) -> Readings:
        order = _canonical_order(rows)
        key = rows.key.codes[order]
        time = rows.time[order]
        heads, starts, ends = self._windows(rows, order, key, time)
        keys = key[heads].astype(np.int64)
        firsts = group_bounds(keys)
        edges = np.append(heads, len(order))
        return Readings(keys[firsts[:-1]], firsts, starts, ends, edges, time, rows.numbers.take(order, 0), self.slot)

    def _windows(self, rows: Batch, order: Times, key: NDArray[np.int32], time: Times) -> tuple[Times, Times, Times]:
        """Each window's first place in `order`, its start and its end."""
        number = self.grid.number(time)
        heads = group_bounds(key, number)[:-1]
        return heads, self.grid.start(number[heads]), self.grid.start(number[heads] + 1)


class CycleCutter(SensorCutter):
    """A cycle is whole once a later one has begun. Its slots count from its first reading."""

    def boundary(self, times: Times) -> Times:
        return times

    def whole_until(self, waiting: Callable[[], Batch], limits: Times) -> Times:
        rows = waiting()
        rows = rows.take(rows.time < limits[rows.key.codes])
        order = np.lexsort((rows.time, rows.key.codes))
        key = rows.key.codes[order]
        time = rows.time[order]
        heads = self._heads(rows, order, key, time)
        until = np.full(len(limits), NEVER)
        np.maximum.at(until, key[heads], time[heads])
        return until

    def end_of(self, times: Times) -> Times:
        return times + 1

    def _windows(self, rows: Batch, order: Times, key: NDArray[np.int32], time: Times) -> tuple[Times, Times, Times]:
        heads = self._heads(rows, order, key, time)
        starts, lasts = time[heads], time[np.append(heads[1:], len(time)) - 1]
        return heads, starts, starts + ((lasts - starts) // self.slot + 1) * self.slot

    def _heads(self, rows: Batch, order: Times, key: NDArray[np.int32], time: Times) -> Times:
        cycle = rows.labels[0].compact(sort=True).codes[order]
        return np.flatnonzero(_cycle_starts(key, time, cycle, MAX_CYCLE_SLOTS * self.slot))


def _canonical_order(rows: Batch) -> Times:
    """By key and time, and then by value, so that sums do not depend on the order of arrival."""
    order = np.argsort(rows.time, kind="stable")
    keys = rows.key.codes[order]
    order = order[np.argsort(keys.astype(np.min_scalar_type(keys.max())), kind="stable")]
    tied = (np.diff(rows.time[order]) == 0) & (np.diff(rows.key.codes[order]) == 0)
    if tied.any():
        places = np.flatnonzero(np.append(tied, False) | np.append(False, tied))
        some = order[places]
        order[places] = some[np.lexsort((*rows.numbers[some].T, rows.time[some], rows.key.codes[some]))]
    return order


@kernel
def _cycle_starts(key: NDArray[np.int32], time: Times, cycle: NDArray[np.int32], longest: int) -> NDArray[np.bool_]:
    """Readings with one timestamp stay together, in the cycle whose value sorts first."""
    heads = np.zeros(len(time), np.bool_)
    row = 0
    head = 0
    current = -1
    while row < len(time):
        end, value = row, cycle[row]
        while end < len(time) and key[end] == key[row] and time[end] == time[row]:
            end, value = end + 1, min(value, cycle[end])
        if value != current or key[row] != key[head] or time[row] - time[head] >= longest:
            heads[row], head, current = True, row, value
        row = end
    return heads
