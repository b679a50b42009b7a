"""Windows as the distances need them: free of units, without gaps, and of a modest length."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core.jit import kernel

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]

MAX_POINTS = 320
"""A typical window longer than this has its slots averaged, since the work grows as the square of the length."""
_MAX_SCALES = 1000.0
"""A point is clipped to this many scales from the centre, so that squares stay well within float32."""


@dataclass(frozen=True, slots=True)
class Series:
    """Window `i` has `points[starts[i, c]:][:sizes[i, c]]` in channel `c`, after `leads[i, c]` empty points."""

    points: NDArray[np.float32]
    starts: Ints
    sizes: Ints
    leads: Ints

    def __len__(self) -> int:
        return len(self.starts)

    def of(self, window: int, channel: int) -> NDArray[np.float32]:
        return self.points[self.starts[window, channel] :][: self.sizes[window, channel]]

    def jittered(self, rows: Ints, noise: Floats, random: np.random.Generator) -> "Series":
        """Those windows, with Gaussian noise of a size for each channel. A channel whose size is NaN is left empty."""
        sizes = self.sizes[rows] * ~np.isnan(noise)
        counts = sizes.ravel()
        starts = (np.cumsum(counts) - counts).reshape(sizes.shape)
        places = np.repeat((self.starts[rows] - starts).ravel(), counts) + np.arange(counts.sum())
        added = np.repeat(np.tile(noise, len(rows)), counts) * random.standard_normal(len(places), np.float32)
        return Series((self.points[places] + added).astype(np.float32), starts, sizes, self.leads[rows])


@dataclass(frozen=True, slots=True)
class Scaling:
    """Takes each channel to a common scale, and averages the slots of long windows."""

    centres: Floats
    scales: Floats
    stride: int
    """Slots in a point."""

    @classmethod
    def of(cls, windows: Sequence[Floats]) -> "Scaling":
        slots = np.concatenate([each[:: 1 + len(each) // 1000] for each in windows])
        centres = np.zeros(slots.shape[1])
        scales = np.ones(slots.shape[1])
        for channel, column in enumerate(slots.T):
            if len(values := column[~np.isnan(column)]):
                # A wild reading must not flatten the rest, but a channel may also move in a few windows only.
                winsorised = np.clip(values, *np.quantile(values, [0.001, 0.999], method="nearest"))
                centres[channel] = np.median(values)
                least = 1e-6 * abs(centres[channel])
                scales[channel] = max(winsorised.std() if np.ptp(winsorised) else values.std(), least) or 1.0
        return cls(centres, scales, -(-int(np.median([len(each) for each in windows])) // MAX_POINTS))

    def apply(self, values: Floats, bounds: Ints) -> Series:
        values, bounds = np.ascontiguousarray(values, np.float64), np.ascontiguousarray(bounds, np.int64)
        return Series(*_fill(values, bounds, self.centres, self.scales, self.stride))

    def apply_to_each(self, windows: Sequence[Floats]) -> Series:
        return self.apply(np.concatenate(windows), np.cumsum([0, *map(len, windows)]))

    def restore(self, points: NDArray[np.floating], channel: int) -> Floats:
        """In the channel's units."""
        return np.asarray(points.astype(np.float64) * self.scales[channel] + self.centres[channel])


@kernel
def _fill(
    values: Floats, bounds: Ints, centres: Floats, scales: Floats, stride: int
) -> tuple[NDArray[np.float32], Ints, Ints, Ints]:
    """Gaps are bridged by a line (paragraph 33). Empty ends are cut off, since filling them would invent a shape."""
    shape = (len(bounds) - 1, values.shape[1])
    starts, sizes, leads = np.zeros(shape, np.int64), np.zeros(shape, np.int64), np.zeros(shape, np.int64)
    points = np.zeros((len(values) // stride + shape[0]) * shape[1], np.float32)
    used = 0
    for window in range(shape[0]):
        low, high = bounds[window], bounds[window + 1]
        for channel in range(shape[1]):
            size = 0
            for point in range((high - low + stride - 1) // stride):
                total, count = 0.0, 0
                for slot in range(low + point * stride, min(low + (point + 1) * stride, high)):
                    if not np.isnan(values[slot, channel]):
                        total, count = total + values[slot, channel], count + 1
                if not count:
                    continue
                if not size:
                    leads[window, channel] = point
                at = point - leads[window, channel]
                value = min(max((total / count - centres[channel]) / scales[channel], -_MAX_SCALES), _MAX_SCALES)
                for gap in range(size, at):
                    last = points[used + size - 1]
                    points[used + gap] = last + (value - last) * (gap - size + 1) / (at - size + 1)
                points[used + at], size = value, at + 1
            starts[window, channel], sizes[window, channel] = used, size
            used += size
    return points, starts, sizes, leads
