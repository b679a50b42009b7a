"""Rows of events to sparse count tensors, in an order that depends on their content alone."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core.batch import Batch, Labels
from regimewatch.pipeline.core.ragged import group_bounds
from regimewatch.pipeline.tensors import OVERFLOW, EventWindows
from regimewatch.pipeline.windows.clocks import NEVER, STRAY_ROWS
from regimewatch.pipeline.windows.cutter import Cutter
from regimewatch.pipeline.windows.grid import Grid
from regimewatch.schemas.streams import Stream

MAX_VALUES = 65_536
"""An attribute with more distinct values in one window counts there as the one value OVERFLOW."""
MAX_CELLS = 4_000_000
"""In a window with more cells, attributes become OVERFLOW from the last one backwards."""
MAX_EMPTY_WINDOWS = 1000
"""So many empty windows in a row are scored; the rest of a longer gap is skipped."""


class EventCutter(Cutter):
    """Counts each window's events by slot and by their attributes' values."""

    def __init__(self, stream: Stream) -> None:
        super().__init__(stream)
        self._slots = stream.slots

    def squash(self, rows: Batch) -> Batch:
        """The same events in fewer rows. Small windows stay as they are, since their rows may yet prove strays."""
        group = combine([rows.key.codes, self.grid.number(rows.time)])
        _, positions, sizes = np.unique(group, return_inverse=True, return_counts=True)
        large = sizes[positions] > 10 * STRAY_ROWS
        if not large.any():
            return rows
        merged = replace(self._cells(rows.take(large))[0], leads=None)  # a merged row has no one timestamp
        return Batch.concat([rows.take(~large), merged])

    def cut(
        self, rows: Batch, keys: NDArray[np.int64], marks: NDArray[np.void], until: NDArray[np.int64]
    ) -> Iterator[tuple[int, EventWindows]]:
        cells, number, slot = self._cells(rows)
        codes = np.stack([column.codes for column in cells.labels], axis=1)
        values = [column.values for column in cells.labels]
        lows, highs = np.searchsorted(cells.key.codes, keys), np.searchsorted(cells.key.codes, keys, side="right")
        fresh = marks["latest"] == NEVER
        latest, begin = (self.grid.number(np.where(fresh, until, marks[name])) for name in ("latest", "closed"))
        stop = self.grid.number(until)
        for at, (key, low, high) in enumerate(zip(keys.tolist(), lows.tolist(), highs.tolist(), strict=True)):
            own = number[low:high]
            if fresh[at] and low == high:
                continue
            first = int(own[0] if fresh[at] else begin[at])
            numbers = _with_empties(own, first if fresh[at] else int(latest[at]), first, int(stop[at]))
            if len(numbers):
                yield (
                    key,
                    EventWindows(
                        self.grid.start(numbers),
                        self.grid.start(numbers + 1),
                        np.append(np.searchsorted(own, numbers), high - low),
                        slot[low:high],
                        codes[low:high],
                        cells.count[low:high],
                        values,
                    ),
                )

    def _cells(self, rows: Batch) -> tuple[Batch, NDArray[np.int64], NDArray[np.int32]]:
        """Distinct (key, window, slot, values) in that order, with their window numbers and slots."""
        while True:
            rows = replace(rows, labels=[column.compact(sort=True) for column in rows.labels])
            number = self.grid.number(rows.time)
            # The extra hour of a long day goes to its last slot.
            slot = np.minimum((rows.time - self.grid.start(number)) // self.slot, self._slots - 1).astype(np.int32)
            order, heads = sort_into_runs([rows.key.codes, number, slot, *(column.codes for column in rows.labels)])
            firsts = order[heads]
            cells = replace(rows.take(firsts), count=np.add.reduceat(rows.count[order], heads))
            capped = _cap(cells, group_bounds(cells.key.codes, number[firsts])[:-1])
            if capped is None:
                return cells, number[firsts], slot[firsts]
            rows = capped


def empty_windows(stream: Stream, since: int, until: int) -> EventWindows:
    grid = Grid(stream.window, stream.timezone)
    first, stop = grid.number(np.array([since, until])).tolist()
    numbers = np.arange(first, min(stop, first + MAX_EMPTY_WINDOWS))
    return EventWindows.empty(grid.start(numbers), grid.start(numbers + 1), len(stream.attributes))


def _with_empties(filled: NDArray[np.int64], latest: int, first: int, stop: int) -> NDArray[np.int64]:
    """The numbers from `first` to `stop` that are at most MAX_EMPTY_WINDOWS after a window with events."""
    if stop - latest <= MAX_EMPTY_WINDOWS:
        return np.arange(first, stop)
    anchors = np.unique(np.append(filled, latest))
    ends = np.minimum(np.append(anchors[1:], stop), anchors + MAX_EMPTY_WINDOWS + 1)
    return np.concatenate([np.arange(max(anchor, first), end) for anchor, end in zip(anchors, ends, strict=True)])


def _cap(cells: Batch, heads: NDArray[np.int64]) -> Batch | None:
    """Applies MAX_VALUES and MAX_CELLS, or gives None where they hold. Neither depends on the order of arrival."""
    ends = np.append(heads[1:], len(cells))[: len(heads)]
    suspect = ends - heads > min(MAX_VALUES, MAX_CELLS)
    for column in cells.labels:
        if OVERFLOW in column.values:
            suspect |= np.logical_or.reduceat(column.codes == column.values.index(OVERFLOW), heads)
    labels = list(cells.labels)
    changed = False
    for low, high in zip(heads[suspect].tolist(), ends[suspect].tolist(), strict=True):
        distinct = [np.flatnonzero(np.bincount(column.codes[low:high])) for column in cells.labels]
        mixed = [at for at, codes in enumerate(distinct) if len(codes) > 1]
        full = [
            at
            for at in mixed
            if len(distinct[at]) > MAX_VALUES or any(labels[at].values[code] == OVERFLOW for code in distinct[at])
        ]
        for at in full or (mixed[-1:] if high - low > MAX_CELLS else []):
            values = labels[at].values if OVERFLOW in labels[at].values else [*labels[at].values, OVERFLOW]
            labels[at].codes[low:high] = values.index(OVERFLOW)
            labels[at] = Labels(labels[at].codes, values)
            changed = True
    return replace(cells, labels=labels) if changed else None


def combine(columns: Sequence[NDArray[Any]]) -> NDArray[np.int64]:
    """One number for each row that sorts as the columns do together."""
    combined = np.zeros(len(columns[0]), np.int64)
    size = 1
    for column in columns if len(combined) else ():
        low = int(column.min())
        span = int(column.max()) - low + 1
        if size * span >= 2**63:
            distinct, combined = np.unique(combined, return_inverse=True)
            steps, column = np.unique(column, return_inverse=True)
            size = len(distinct)
            low = 0
            span = len(steps)
        combined *= span
        combined += column - low
        size *= span
    return combined


def sort_into_runs(columns: Sequence[NDArray[Any]]) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """The order that sorts the rows, and where each run of equal rows starts in it."""
    combined = combine(columns)
    bits = len(combined).bit_length()
    if combined.max(initial=0) >> 63 - bits:
        order = np.argsort(combined, kind="stable")
        return order, group_bounds(combined[order])[:-1]
    # Numbers that carry their positions sort three times as fast as positions are sorted by numbers.
    combined <<= bits
    combined |= np.arange(len(combined))
    combined.sort()
    return combined & (1 << bits) - 1, group_bounds(combined >> bits)[:-1]
