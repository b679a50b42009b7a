"""What detectors are given: a run of one key's windows, in time order. Times are microseconds since the epoch."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

MISSING = ""
"""The category of an attribute that an event lacks."""

OVERFLOW = "\x00many"
"""Stands for every value of an attribute in a window where it had too many. No real value holds a NUL."""


@dataclass(frozen=True, slots=True)
class Windows:
    """The spans of a run. How windows are cut into runs is arbitrary, so it must never change a result."""

    starts: NDArray[np.int64]
    ends: NDArray[np.int64]
    cut_short: bool = field(default=False, kw_only=True)
    """Whether the input ended during the last window, which may so hold only a part of its data."""

    def __len__(self) -> int:
        return len(self.starts)

    def filled(self) -> NDArray[np.bool_]:
        """Which windows hold any data."""
        return np.ones(len(self), np.bool_)

    def as_readings(self) -> "SensorWindows":
        """A number for each slot and channel, or for events their count in each window."""
        raise NotImplementedError


@dataclass(frozen=True, slots=True)
class EventWindow:
    """A sparse count tensor, slot by attributes. Cells are distinct, and sorted by slot and then by value."""

    start: int
    end: int
    slot: NDArray[np.int32]
    codes: NDArray[np.int32]
    """Cell by attribute: positions in `values`."""
    counts: NDArray[np.int64]
    values: list[list[str]]
    """For each attribute, sorted. Shared by the run, so it may hold values that this window lacks."""


@dataclass(frozen=True, slots=True)
class EventWindows(Windows):
    """Count tensors, stacked: window `i` has the cells `bounds[i]:bounds[i + 1]`. Empty windows are included."""

    bounds: NDArray[np.int64]
    slot: NDArray[np.int32]
    codes: NDArray[np.int32]
    counts: NDArray[np.int64]
    values: list[list[str]]

    @classmethod
    def empty(cls, starts: NDArray[np.int64], ends: NDArray[np.int64], attributes: int) -> "EventWindows":
        cells = np.zeros(0, np.int32), np.zeros((0, attributes), np.int32), np.zeros(0, np.int64)
        return cls(starts, ends, np.zeros(len(starts) + 1, np.int64), *cells, [[]] * attributes)

    def __iter__(self) -> Iterator[EventWindow]:
        spans = zip(self.starts.tolist(), self.ends.tolist(), pairwise(self.bounds.tolist()), strict=True)
        for start, end, (low, high) in spans:
            yield EventWindow(start, end, self.slot[low:high], self.codes[low:high], self.counts[low:high], self.values)

    def filled(self) -> NDArray[np.bool_]:
        return self.bounds[1:] > self.bounds[:-1]

    def as_readings(self) -> "SensorWindows":
        """The number of events in each window, as one channel."""
        return SensorWindows(
            self.starts, self.ends, np.arange(len(self) + 1), self.totals()[:, None].astype(np.float64)
        )

    def totals(self) -> NDArray[np.int64]:
        """The number of events in each window."""
        return np.diff(np.concatenate(([0], np.cumsum(self.counts)))[self.bounds])


@dataclass(frozen=True, slots=True)
class SensorWindows(Windows):
    """Readings, stacked: window `i` has the slots `bounds[i]:bounds[i + 1]`, counted from its start.

    Windows without a reading are left out, so one need not start where the last ended. Cycles differ in length, and
    so does a local day when the clocks change.
    """

    bounds: NDArray[np.int64]
    values: NDArray[np.float64]
    """Slot by channel: the mean of the slot's readings, or NaN. Never infinite, nor beyond 1e100.

    A counter has its rate, and an angle is unwrapped. A window whose readings were all error codes, or a counter's
    first, is all NaN.
    """

    def as_readings(self) -> "SensorWindows":
        return self

    def __iter__(self) -> Iterator[NDArray[np.float64]]:
        return (self.values[low:high] for low, high in pairwise(self.bounds.tolist()))
