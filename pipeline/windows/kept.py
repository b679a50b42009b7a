"""What is kept of a run of windows once it has been scored: its readings, or its counts with their mix."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core.batch import Labels
from regimewatch.pipeline.tensors import EventWindows, SensorWindows, Windows
from regimewatch.pipeline.windows.events import sort_into_runs

MAX_CELLS = 2048
"""Of one window. Past this, a systematic sample of so many events stands for them."""
_FEW_CELLS = 64
"""A run with no more is kept as it is, since adding up its slots would cost more than it saves."""


@dataclass(frozen=True, slots=True)
class CountedWindows(SensorWindows):
    """The number of events in each window, as one channel. Window `i` also has the cells `cells[i]:cells[i + 1]`."""

    attributes: list[str]
    cells: NDArray[np.int64]
    labels: list[Labels]
    counts: NDArray[np.int64]

    def shares(self, wanted: dict[str, Collection[str]]) -> NDArray[np.float64]:
        """Of each window's events, those whose attributes have one of these values. NaN where it has none."""
        chosen = np.ones(len(self.counts), np.bool_)
        for attribute, values in wanted.items():
            column = self.labels[self.attributes.index(attribute)]
            chosen &= np.array([value in values for value in column.values], np.bool_)[column.codes]
        some, every = (
            np.diff(np.append(0, np.cumsum(each))[self.cells]) for each in (self.counts * chosen, self.counts)
        )
        return np.where(every, some / np.maximum(every, 1), np.nan)


def keep(windows: Windows, attributes: Sequence[str]) -> SensorWindows:
    readings = windows.as_readings()
    if not isinstance(windows, EventWindows):
        return readings
    window = np.repeat(np.arange(len(windows)), np.diff(windows.bounds))
    codes, counts = windows.codes, windows.counts
    if len(counts) > _FEW_CELLS:
        order, heads = sort_into_runs([window, *codes.T])
        window, codes, counts = (
            window[order[heads]],
            codes.take(order[heads], axis=0),
            np.add.reduceat(counts[order], heads),
        )
        for number in np.flatnonzero(np.bincount(window) > MAX_CELLS).tolist():
            own = counts[slice(*window.searchsorted([number, number + 1]))]
            step = -(-own.sum() // MAX_CELLS)
            own[:] = step * np.diff(np.cumsum(own) // step, prepend=0)
        window, codes, counts = window[counts > 0], codes[counts > 0], counts[counts > 0]
    labels = [Labels(column, values) for column, values in zip(codes.T, windows.values, strict=True)]
    cells = window.searchsorted(np.arange(len(windows) + 1))
    return CountedWindows(
        readings.starts, readings.ends, readings.bounds, readings.values, list(attributes), cells, labels, counts
    )


def part_of(run: SensorWindows, low: int, high: int) -> SensorWindows:
    """Its windows from `low` up to `high`."""
    bounds = run.bounds[low : high + 1]
    spans = {"starts": run.starts[low:high], "ends": run.ends[low:high]}
    part = replace(run, **spans, bounds=bounds - bounds[0], values=run.values[bounds[0] : bounds[-1]])  # type: ignore[arg-type]
    if isinstance(part, CountedWindows):
        cells = part.cells[low : high + 1]
        own = slice(cells[0], cells[-1])
        return replace(
            part, cells=cells - cells[0], labels=[each.take(own) for each in part.labels], counts=part.counts[own]
        )
    return part
