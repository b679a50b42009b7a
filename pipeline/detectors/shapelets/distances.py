"""The distance from a window to a shapelet, and its gradient."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core.jit import kernel
from regimewatch.pipeline.detectors.shapelets.series import Flags, Floats, Ints, Series

Points = NDArray[np.float32]
_LANES = 32
"""Offsets are computed in multiples of this, so that the loop runs in whole vectors."""


@dataclass(frozen=True, slots=True)
class Bank:
    """The patent's S. Shapelet `k` is `shapes[k, :lengths[k]]`, and is sought in `channels[k]`."""

    shapes: Points
    lengths: Ints
    channels: Ints
    floating: Flags
    """Whether it matches at any level."""

    def __len__(self) -> int:
        return len(self.lengths)

    def take(self, which: NDArray[Any]) -> "Bank":
        return Bank(self.shapes[which], self.lengths[which], self.channels[which], self.floating[which])

    def moved(self, step: Floats) -> "Bank":
        return replace(self, shapes=(self.shapes + step).astype(np.float32))

    def match(self, series: Series, rows: Ints) -> tuple[Floats, Ints]:
        """Window by shapelet: the distance, NaN for an empty channel, and the offset of the best match.

        A window shorter than the shapelet slides along it instead, which gives an offset of zero or less.
        """
        places = series.points, series.starts[rows], series.sizes[rows]
        return _match(*places, self.shapes, self.lengths, self.channels, self.floating)

    def gradient(self, series: Series, rows: Ints, offsets: Ints, slopes: Floats) -> Floats:
        """Eq. 12: from a loss's gradient in the distances, its gradient in the shapes."""
        places = series.points, series.starts[rows], series.sizes[rows]
        return _gradient(*places, self.shapes, self.lengths, self.channels, self.floating, offsets, slopes)


@kernel
def _slide(long: Points, short: Points, sums: Points, count: int) -> None:
    """Eq. 1 at each offset, times the length. Offsets are the inner loop, which vectorises without reordering a sum."""
    one, two, three = np.uint64(1), np.uint64(2), np.uint64(3)  # unsigned indices need no check for wrapping
    offsets = np.uint64(count)
    whole = len(short) // 4 * 4
    for offset in range(offsets):
        sums[offset] = 0
    for point in range(0, whole, 4):
        p, q, r, s = short[point], short[point + 1], short[point + 2], short[point + 3]
        for offset in range(offsets):
            at = np.uint64(offset) + np.uint64(point)
            a, b, c, d = long[at] - p, long[at + one] - q, long[at + two] - r, long[at + three] - s
            sums[offset] += (a * a + b * b) + (c * c + d * d)
    for point in range(whole, len(short)):
        p = short[point]
        for offset in range(offsets):
            a = long[np.uint64(offset) + np.uint64(point)] - p
            sums[offset] += a * a


@kernel
def _match(
    points: Points, starts: Ints, sizes: Ints, shapes: Points, lengths: Ints, channels: Ints, floating: Flags
) -> tuple[Floats, Ints]:
    distances = np.empty((len(starts), len(shapes)))
    offsets = np.zeros((len(starts), len(shapes)), np.int64)
    room = shapes.shape[1]
    for size in sizes.flat:
        room = max(room, size)
    # Padded, so that a slide runs in whole vectors.
    padded, sums = np.zeros(room + _LANES, np.float32), np.zeros(room + _LANES, np.float32)
    running = np.zeros(room + 1)
    for row in range(len(starts)):
        loaded = -1
        for k in range(len(shapes)):
            channel = channels[k]
            window, shape = points[starts[row, channel] :][: sizes[row, channel]], shapes[k][: lengths[k]]
            if not len(window):
                distances[row, k] = np.nan
                continue
            inside = len(window) >= len(shape)
            long, short = (window, shape) if inside else (shape, window)
            if not inside or loaded != channel:
                for at in range(len(long)):
                    padded[at], running[at + 1] = long[at], running[at] + long[at]
                loaded = channel if inside else -1
            length, count = len(short), len(long) - len(short) + 1
            _slide(padded, short, sums, (count + _LANES - 1) // _LANES * _LANES)
            if floating[k]:
                total, inverse, span = 0.0, 1 / length, np.uint64(length)
                for value in short:
                    total += value
                for offset in range(np.uint64(count)):
                    shift = running[np.uint64(offset) + span] - running[offset] - total
                    sums[offset] -= shift * shift * inverse
            best, least = 0, sums[0]
            for place in range(count):  # eq. 2
                if sums[place] < least:
                    best, least = place, sums[place]
            distances[row, k], offsets[row, k] = max(least / length, 0.0), best if inside else -best
    return distances, offsets


@kernel
def _gradient(
    points: Points,
    starts: Ints,
    sizes: Ints,
    shapes: Points,
    lengths: Ints,
    channels: Ints,
    floating: Flags,
    offsets: Ints,
    slopes: Floats,
) -> Floats:
    """The minimum of eq. 10 passes its gradient to the best match alone."""
    gradient = np.zeros(shapes.shape)
    for row in range(len(starts)):
        for k in range(len(shapes)):
            length = min(sizes[row, channels[k]], lengths[k])
            if not length or not slopes[row, k]:
                continue
            window = points[starts[row, channels[k]] + max(offsets[row, k], 0) :][:length]
            shape, own = shapes[k][max(-offsets[row, k], 0) :], gradient[k][max(-offsets[row, k], 0) :]
            shift, factor = 0.0, 2 * slopes[row, k] / length
            if floating[k]:
                for at in range(length):
                    shift += shape[at] - window[at]
                shift /= length
            for at in range(length):
                own[at] += factor * (shape[at] - window[at] - shift)
    return gradient
