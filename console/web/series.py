"""Long series made short enough to draw, with their spikes kept."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from regimewatch.console.web.answers import Comparison, Series
from regimewatch.console.web.history import Run
from regimewatch.pipeline.channels.angles import TURN
from regimewatch.pipeline.tensors import SensorWindows

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]

_GAP_STEPS = 5
"""The line breaks at a gap of more than this many usual steps."""


@dataclass(frozen=True, slots=True)
class Slots:
    """One channel's slots that have a reading."""

    times: Ints
    values: Floats
    starts: Ints
    """Of each one's window."""

    def where(self, chosen: NDArray[np.bool_]) -> "Slots":
        return Slots(self.times[chosen], self.values[chosen], self.starts[chosen])


def slots_of(runs: Sequence[Run], channel: str, slot: int) -> Slots:
    own = [(run, channels.index(channel)) for channels, run in runs if channel in channels]
    if not own:
        return Slots(np.empty(0, np.int64), np.empty(0), np.empty(0, np.int64))
    values = np.concatenate([run.values[:, column] for run, column in own])
    times, starts = slot_times([run for run, _ in own], slot)
    return Slots(times, values, starts).where(~np.isnan(values))


def slot_times(runs: Sequence[SensorWindows], slot: int) -> tuple[Ints, Ints]:
    """The time of every slot, and the start of its window."""
    sizes = np.concatenate([run.bounds[1:] - run.bounds[:-1] for run in runs])
    starts = np.repeat(np.concatenate([run.starts for run in runs]), sizes)
    places = np.arange(len(starts)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return starts + places * slot, starts


def thin(times: Ints, values: Floats, points: int) -> Ints:
    """The positions to draw: the lowest and highest of each stretch. -1 stands where the line breaks."""
    count = len(values)
    if count < 2:
        return np.arange(count)
    kept = np.arange(count)
    size = 1
    if count > points:
        size = -(-count // (points // 2))
        rows = np.pad(values, (0, -count % size), mode="edge").reshape(-1, size)
        firsts = np.arange(0, count, size)
        kept = np.unique(np.concatenate(([0, count - 1], firsts + rows.argmin(1), firsts + rows.argmax(1))))
    steps = np.diff(times)
    # A gap too narrow to see would only break the line into dots.
    gaps = np.concatenate(([0], np.cumsum(steps > _GAP_STEPS * size * np.median(steps))))
    return np.insert(kept, np.flatnonzero(np.diff(gaps[kept])) + 1, -1)


def _figures(values: Floats, kept: Ints) -> list[float | None]:
    chosen = np.where(kept < 0, np.nan, values[kept]).tolist()
    return [float(f"{value:.9g}") if value == value else None for value in chosen]


def _milliseconds(times: Ints, kept: Ints) -> list[float]:
    moments: list[float] = (times[np.maximum.accumulate(kept)] / 1000).tolist()
    return moments


def series(name: str, times: Ints, values: Floats, points: int, label: str | None = None) -> Series:
    kept = thin(times, values, points)
    return Series(name=name, times=_milliseconds(times, kept), values=_figures(values, kept), label=label)


def in_first_turn(shown: Slots, normal: Slots) -> tuple[Slots, Slots]:
    """Unwrapped angles less the whole turns of the normal ones. Folding each by itself would tear the band at north."""
    turns = TURN * (np.median(normal.values if len(normal.values) else shown.values) // TURN)
    return replace(shown, values=shown.values - turns), replace(normal, values=normal.values - turns)


def quantiles(places: Ints, values: Floats, wanted: Ints, shares: Sequence[float], fewest: int = 1) -> list[Floats]:
    """For each share, that quantile of the values at each wanted place. NaN where it has fewer than `fewest`."""
    order = np.lexsort((values, places))
    places = places[order]
    ranked = np.append(values[order], np.nan)
    firsts = np.searchsorted(places, wanted)
    counts = np.searchsorted(places, wanted, "right") - firsts
    return [
        ranked[np.where(counts >= fewest, firsts + np.rint(share * (counts - 1)).astype(np.int64), -1)]
        for share in shares
    ]


def compare(
    name: str, shown: Slots, normal: Slots, points: int, label: str | None = None, band: Sequence[Floats] = ()
) -> Comparison:
    """`band` has the least, the centre and the most that were expected of each point."""
    kept = thin(shown.times, shown.values, points)
    by_slot = quantiles(normal.times - normal.starts, normal.values, shown.times - shown.starts, (0.1, 0.5, 0.9))
    columns = zip(
        ("values", "low", "usual", "high", "least", "centre", "most"), (shown.values, *by_slot, *band), strict=False
    )
    figures: dict[str, Any] = {column: _figures(values, kept) for column, values in columns}
    return Comparison(name=name, label=label, times=_milliseconds(shown.times, kept), **figures)
