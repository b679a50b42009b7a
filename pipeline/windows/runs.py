"""The windows that one close gave, for all of its keys: what the engine judges, and what its log holds."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.channels.converter import Converter
from regimewatch.pipeline.core import ragged
from regimewatch.pipeline.core.batch import Labels
from regimewatch.pipeline.core.ragged import Integers
from regimewatch.pipeline.tensors import EventWindows, SensorWindows

_RUN_CELLS = 2**22
"""Slots times channels in one run. Sparse readings in long windows take far more room as slots than as rows."""


@dataclass(frozen=True, slots=True)
class Readings:
    """Sensor readings as they came, by key, window and time.

    Key `i` has the windows `firsts[i]:firsts[i + 1]`, and window `j` has the rows `edges[j]:edges[j + 1]`.
    """

    keys: Integers
    firsts: Integers
    starts: Integers
    ends: Integers
    edges: Integers
    times: Integers
    numbers: NDArray[np.float64]
    slot: int

    @property
    def lengths(self) -> Integers:
        """How many windows each key has."""
        return self.firsts[1:] - self.firsts[:-1]

    def slot_bounds(self) -> Integers:
        """As `SensorWindows.bounds`, over the windows of all keys."""
        return ragged.bounds_of(-((self.starts - self.ends) // self.slot))

    def slot_positions(self) -> Integers:
        """Each row's slot, counted from its window's start."""
        return (self.times - self.starts.repeat(self.edges[1:] - self.edges[:-1])) // self.slot

    def windows(self, at: int, converter: Converter) -> Iterator[SensorWindows]:
        """Those of the key at this position, in one or more runs. `converter` is the key's own, and learns them."""
        own = slice(self.firsts[at], self.firsts[at + 1])
        starts, ends, edges = self.starts[own], self.ends[own], self.edges[own.start : own.stop + 1]
        bounds = ragged.bounds_of(-((starts - ends) // self.slot))
        portions = bounds[:-1] * self.numbers.shape[1] // _RUN_CELLS
        for low, high in pairwise(ragged.group_bounds(portions).tolist() if portions[-1] else (0, len(starts))):
            slots = bounds[low : high + 1] - bounds[low]
            rows = slice(edges[low], edges[high])
            counts = edges[low + 1 : high + 1] - edges[low:high]
            origins = starts[low:high] - slots[:-1] * self.slot
            positions = (self.times[rows] - origins.repeat(counts)) // self.slot
            values = converter.convert(self.numbers[rows], self.times[rows], positions, slots[-1])
            yield SensorWindows(starts[low:high], ends[low:high], slots, values)

    def take(self, chosen: Integers) -> "Readings":
        """The keys at these positions."""
        firsts, windows = ragged.select(self.firsts, chosen)
        edges, rows = ragged.select(self.edges, windows)
        spans = self.starts[windows], self.ends[windows]
        return Readings(
            self.keys[chosen], firsts, *spans, edges, self.times[rows], self.numbers.take(rows, 0), self.slot
        )

    def between(self, low: int, high: int) -> "Readings":
        """As `take` for a range of positions, but without a copy."""
        first, end = self.firsts[low], self.firsts[high]
        edges = self.edges[first : end + 1]
        rows = slice(edges[0], edges[-1])
        spans = self.firsts[low : high + 1] - first, self.starts[first:end], self.ends[first:end]
        return Readings(self.keys[low:high], *spans, edges - edges[0], self.times[rows], self.numbers[rows], self.slot)

    @classmethod
    def concat(cls, parts: Sequence[Self]) -> Self:
        """A key may then stand at several positions."""
        if len(parts) == 1:
            return parts[0]
        columns = ("keys", "starts", "ends", "times", "numbers")
        keys, starts, ends, times, numbers = (np.concatenate([getattr(p, name) for p in parts]) for name in columns)
        firsts, edges = ragged.join([part.firsts for part in parts]), ragged.join([part.edges for part in parts])
        return cls(keys, firsts, starts, ends, edges, times, numbers, parts[0].slot)

    def merged(self, chosen: Integers) -> "Readings":
        """As `take`, but with each key at one position. Its windows stay in their order."""
        ordered = self.take(chosen[np.argsort(self.keys[chosen], kind="stable")])
        groups = ragged.group_bounds(ordered.keys)
        return replace(ordered, keys=ordered.keys[groups[:-1]], firsts=ordered.firsts[groups])

    def dump(self) -> list[Any]:
        """Without the keys."""
        whole = np.concatenate((self.firsts, self.starts, self.ends, self.edges, self.times))
        return [len(self.starts), whole, self.numbers, self.slot]

    @classmethod
    def load(cls, keys: Integers, state: list[Any]) -> Self:
        count, whole, numbers, slot = state
        cuts = [len(keys) + 1 + more for more in (0, count, 2 * count, 3 * count + 1)]
        firsts, starts, ends, edges, times = (whole[low:high] for low, high in pairwise([0, *cuts, None]))
        return cls(keys, firsts, starts, ends, edges, times, numbers, slot)


@dataclass(frozen=True, slots=True)
class EventRuns:
    """The same for events: key `i` has the runs `runs[i]`."""

    keys: Integers
    runs: list[list[EventWindows]]

    @classmethod
    def of(cls, runs: Iterable[tuple[int, EventWindows]]) -> "EventRuns":
        pairs = list(runs)
        return cls(np.array([key for key, _ in pairs], np.int64), [[run] for _, run in pairs])

    @property
    def lengths(self) -> Integers:
        return np.array([sum(map(len, own)) for own in self.runs], np.int64)

    def windows(self, at: int, converter: Converter) -> Iterator[EventWindows]:
        return iter(self.runs[at])

    def take(self, chosen: Integers) -> "EventRuns":
        return EventRuns(self.keys[chosen], [self.runs[at] for at in chosen.tolist()])

    def between(self, low: int, high: int) -> "EventRuns":
        return EventRuns(self.keys[low:high], self.runs[low:high])

    @classmethod
    def concat(cls, parts: Sequence[Self]) -> Self:
        return cls(np.concatenate([part.keys for part in parts]), [own for part in parts for own in part.runs])

    def merged(self, chosen: Integers) -> "EventRuns":
        by_key: dict[int, list[EventWindows]] = {}
        for at in chosen.tolist():
            by_key.setdefault(int(self.keys[at]), []).extend(self.runs[at])
        return EventRuns(np.array(list(by_key), np.int64), list(by_key.values()))

    def dump(self) -> list[Any]:
        return [list(map(_dump_events, own)) for own in self.runs]

    @classmethod
    def load(cls, keys: Integers, state: list[Any]) -> Self:
        return cls(keys, [list(map(_load_events, own)) for own in state])


Runs = Readings | EventRuns


def take_windows(windows: SensorWindows, chosen: Integers) -> SensorWindows:
    bounds, slots = ragged.select(windows.bounds, chosen)
    return SensorWindows(windows.starts[chosen], windows.ends[chosen], bounds, windows.values.take(slots, 0))


def _dump_events(run: EventWindows) -> list[Any]:
    labels = [Labels(codes, values).dump() for codes, values in zip(run.codes.T, run.values, strict=True)]
    slot, counts = (each.astype(np.min_scalar_type(each.max(initial=0))) for each in (run.slot, run.counts))
    return [run.starts, run.ends, run.bounds, slot, labels, counts]


def _load_events(state: list[Any]) -> EventWindows:
    starts, ends, bounds, slot, stored, counts = state
    labels = list(map(Labels.load, stored))
    codes, values = np.stack([each.codes for each in labels], axis=1), [each.values for each in labels]
    return EventWindows(starts, ends, bounds, slot.astype(np.int32), codes, counts.astype(np.int64), values)
