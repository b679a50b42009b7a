"""A key's present stay in a regime, and the compiled loop that follows it until there is a change to decide on."""

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.detectors.modes.bins import CELLS, COLUMNS, GRAIN, ORIGIN, Floats, Integers, observe
from regimewatch.pipeline.detectors.modes.profile import Profile
from regimewatch.pipeline.detectors.modes.spans import (
    BLOCKS,
    FIRST,
    LEVEL,
    MARKS,
    MOMENTS,
    SPANS,
    START,
    Roots,
    close,
    drop_freaks,
    make_room,
)
from regimewatch.pipeline.detectors.modes.splits import best_split
from regimewatch.pipeline.detectors.protocol import State
from regimewatch.pipeline.jit import kernel
from regimewatch.pipeline.tensors import SensorWindows

BLOCK = 20
"""Whole windows are pooled until they hold this many readings."""
SEARCH = 60
"""Readings between searches for a change, which cost more than all the rest..."""
SUSPECT = 0.7
"""...unless the last one found a split of this strength."""
RECENT = 96
"""Windows whose means are kept, to date a step within its block."""

_WINDOWS, _SIZE, _OPEN, _STRENGTH, _SPLIT, _SPARE, _DUE, _FIGURES = range(8)


class Stay:
    def __init__(self, channels: int) -> None:
        self._channels = np.zeros((channels, COLUMNS))
        self._counts = np.zeros((channels, CELLS), np.int64)
        self._roots = np.zeros((SPANS, channels, CELLS), np.uint8)
        self._moments = np.zeros((SPANS, channels, MOMENTS))
        self._marks = np.zeros((SPANS, MARKS), np.int64)
        self._means = np.zeros((RECENT, channels), np.float32)
        self._starts = np.zeros(RECENT, np.int64)
        self._figures = np.zeros(_FIGURES)

    @property
    def grains(self) -> Floats:
        return self._channels[:, GRAIN]

    def follow(self, windows: SensorWindows, first: int, scores: Floats) -> int:
        """Scores and learns from window `first` on. Stops after one that shows a change, and gives its position."""
        return _follow(
            *(windows.values, windows.bounds, windows.starts, first, scores),
            *(self._channels, self._counts, self._roots, self._moments, self._marks),
            *(self._means, self._starts, self._figures),
        )

    def whole(self) -> Profile:
        """With the open block, if there is nothing else."""
        if self._figures[_SIZE]:
            return self._profile(0, int(self._figures[_SIZE]))
        roots, moments = np.zeros_like(self._roots[:1]), np.zeros_like(self._moments[:1])
        close(self._channels.copy(), self._counts.copy(), roots[0], moments[0])
        return Profile.of(roots, moments, 1)

    def sides(self) -> tuple[Profile, Profile]:
        """Before and after the change, without the two spans that touch it: either may hold some of both."""
        split = int(self._figures[_SPLIT])
        return self._profile(0, split - 1), self._profile(split + 1, int(self._figures[_SIZE]))

    def cut(self, before: Profile, after: Profile, stepped: int | None) -> tuple[int, int]:
        """Starts a stay at the change. Gives its time, and how many windows lie between it and the latest one."""
        split, size, windows = (int(self._figures[each]) for each in (_SPLIT, _SIZE, _WINDOWS))
        at, first = self._marks[split, [START, FIRST]].tolist()
        low = max(int(self._marks[split - 1, FIRST]), self._datable())
        if stepped is not None and low <= first:
            places = np.arange(low, self._marks[split + 1, FIRST] + 1) % RECENT
            old, new = before.moments[stepped, LEVEL], after.moments[stepped, LEVEL]
            way = (self._means[places[:-1], stepped] + (self._channels[stepped, ORIGIN] - old)) / (new - old)
            # The step is where the readings have been nearer to the old level for longest.
            votes = np.nan_to_num(np.clip(way, -1, 2) - 0.5).round(3)
            offset = len(votes) - int(np.argmin(np.append(0, np.cumsum(votes))[::-1]))
            at, first = int(self._starts[places[offset]]), low + offset
        for table in (self._roots, self._moments, self._marks):
            table[: size - split - 1] = table[split + 1 : size]
        self._figures[[_SIZE, _STRENGTH, _SPARE]] = size - split - 1, 0, 0
        return at, windows - 1 - first

    def _datable(self) -> int:
        """The number of the oldest window to which a step could still be dated."""
        span = max(int(self._figures[_SIZE]) - 8, 0)
        return int(max(self._marks[span, FIRST], self._figures[_WINDOWS] - RECENT))

    def _profile(self, low: int, high: int) -> Profile:
        return Profile.of(self._roots[low:high], self._moments[low:high], int(self._marks[low:high, BLOCKS].sum()))

    def dump(self) -> State:
        size, recent = int(self._figures[_SIZE]), np.arange(self._datable(), int(self._figures[_WINDOWS])) % RECENT
        return {
            "channels": self._channels.copy(),
            "counts": self._counts.astype(np.uint8),  # an open block has fewer than BLOCK readings
            "roots": self._roots[:size].copy(),
            "moments": self._moments[:size].copy(),
            "marks": self._marks[: size + bool(self._figures[_OPEN])].copy(),
            "means": self._means[recent],
            "starts": self._starts[recent],
            "figures": self._figures.copy(),
        }

    def load(self, state: State) -> None:
        for name in ("channels", "counts", "roots", "moments", "marks", "figures"):
            getattr(self, f"_{name}")[: len(state[name])] = state[name]
        recent = np.arange(self._datable(), int(self._figures[_WINDOWS])) % RECENT
        self._means[recent], self._starts[recent] = state["means"], state["starts"]


@kernel
def _follow(
    values: Floats,
    bounds: Integers,
    starts: Integers,
    first: int,
    scores: Floats,
    channels: Floats,
    counts: Integers,
    roots: Roots,
    moments: Floats,
    marks: Integers,
    means: NDArray[np.float32],
    recent_starts: Integers,
    figures: Floats,
) -> int:
    for window in range(first, len(starts)):
        number, size = int(figures[_WINDOWS]), int(figures[_SIZE])
        if not figures[_OPEN]:
            if size == SPANS:
                figures[_SPARE] = make_room(roots, moments, marks, int(figures[_SPARE]))
                figures[_SIZE] = size = size - 1
            marks[size, START], marks[size, FIRST], marks[size, BLOCKS] = starts[window], number, 1
        recent_starts[number % RECENT] = starts[window]
        figures[_OPEN] += observe(values, bounds[window], bounds[window + 1], channels, counts, means[number % RECENT])
        figures[_WINDOWS] += 1
        scores[window] = figures[_STRENGTH]
        if figures[_OPEN] < BLOCK:
            continue
        close(channels, counts, roots[size], moments[size])
        figures[_DUE] -= figures[_OPEN]
        figures[_OPEN], figures[_SIZE] = 0, size + 1
        if size >= 2:
            drop_freaks(moments, size + 1)
        if figures[_DUE] > 0:
            continue
        strength, figures[_SPLIT], lead, figures[_SPARE] = best_split(roots, moments, marks, size + 1, channels)
        scores[window] = figures[_STRENGTH] = strength
        figures[_DUE] = SEARCH if lead < SUSPECT else 0
        if strength >= 1:
            return window
    return len(starts)
