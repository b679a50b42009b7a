"""Rows of readings to windows of slot by channel: on a grid, or one for each cycle."""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.channels.converter import Converter
from regimewatch.pipeline.core.batch import Batch
from regimewatch.pipeline.core.jit import kernel
from regimewatch.pipeline.tensors import SensorWindows
from regimewatch.pipeline.windows.clocks import NEVER
from regimewatch.pipeline.windows.cutter import Cutter, Times
from regimewatch.schemas.streams import MAX_CYCLE_SLOTS, Stream

_RUN_CELLS = 2**22
"""Slots times channels in one run. Sparse readings in long windows take far more room as slots than as rows."""


class SensorCutter(Cutter):
    """Puts readings into the slots of windows on a grid."""

    def __init__(self, stream: Stream, converters: Callable[[int], Converter]) -> None:
        """`converters` takes a key's number."""
        super().__init__(stream)
        self._converters = converters

    def cut(
        self, rows: Batch, keys: Times, marks: NDArray[np.void], until: Times
    ) -> Iterator[tuple[int, SensorWindows]]:
        if not len(rows):
            return
        order = _canonical_order(rows)
        key = rows.key.codes[order]
        time = rows.time[order]
        heads, starts, ends = self._windows(rows, order, key, time)
        bounds = np.concatenate(([0], np.cumsum(-((starts - ends) // self.slot))))
        edges = np.append(heads, len(order))
        portion = bounds[:-1] * rows.numbers.shape[1] // _RUN_CELLS
        firsts = np.flatnonzero(np.diff(key[heads], prepend=-1) | np.diff(portion, prepend=-1)).tolist()
        for low, high in zip(firsts, [*firsts[1:], len(heads)], strict=True):
            own = starts[low:high]
            slots = bounds[low : high + 1] - bounds[low]
            number = int(key[heads[low]])
            part = slice(edges[low], edges[high])
            positions = _slot_positions(time, edges[low : high + 1], own, slots, self.slot)
            values = self._converters(number).convert(rows.numbers, order[part], time[part], positions, slots[-1])
            yield number, SensorWindows(own, ends[low:high], slots, values)

    def _windows(self, rows: Batch, order: Times, key: NDArray[np.int32], time: Times) -> tuple[Times, Times, Times]:
        """Each window's first place in `order`, its start and its end."""
        number = self.grid.number(time)
        heads = np.flatnonzero(np.diff(key, prepend=-1) | np.diff(number, prepend=0))
        return heads, self.grid.start(number[heads]), self.grid.start(number[heads] + 1)


class CycleCutter(SensorCutter):
    """A cycle is whole once a later one has begun. Its slots count from its first reading."""

    def boundary(self, times: Times) -> Times:
        return times

    def whole_until(self, rows: Batch, limits: Times) -> Times:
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


@kernel
def _slot_positions(time: Times, edges: Times, starts: Times, bounds: Times, slot: int) -> Times:
    """Each reading's slot, counted from the first window's start. Window `i` has the readings from `edges[i]` on."""
    positions = np.empty(edges[-1] - edges[0], np.int64)
    for window, start in enumerate(starts):
        for row in range(edges[window], edges[window + 1]):
            positions[row - edges[0]] = bounds[window] + (time[row] - start) // slot
    return positions
