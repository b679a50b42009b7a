"""Readings as subsequences (eq. 1): arrays of row by channel by lag, oldest first, NaN where a channel is absent."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core.jit import kernel

Floats = NDArray[np.float64]

_GRID_STEPS_PER_WIDTH = 2.0**16
"""Scaled readings are rounded to this grid."""
_MAX_WIDTHS = 1e4
"""A reading is clipped to this many kernel widths from its channel's mean."""
_MIN_READINGS = 24
"""A channel is used if it has this many readings, or one in half of the rows."""


@kernel
def embed(values: Floats, recent: Floats) -> Floats:
    """For each reading, its channel's latest readings. `recent` carries them from call to call."""
    rows = np.full((len(values), len(recent), recent.shape[1]), np.nan)
    for slot in range(len(values)):
        for channel in range(len(recent)):
            value, last = values[slot, channel], recent.shape[1] - 1
            if not np.isnan(value):
                for lag in range(last + 1):
                    older = value if lag == last else recent[channel, lag + 1]
                    rows[slot, channel, lag] = recent[channel, lag] = value if np.isnan(older) else older
    return rows


def subsequences_in(values: Floats, length: int) -> Floats:
    """Of a whole series. The first ones repeat its first reading."""
    return embed(np.array(values), np.full((values.shape[1], length), np.nan))


def by_reading(scores: Floats, length: int) -> Floats:
    """The mean over the subsequences that hold each reading."""
    box = np.ones(length)
    return np.convolve(scores, box)[length - 1 :] / np.minimum(np.arange(len(scores), 0, -1), length)


@dataclass(frozen=True, slots=True)
class Scale:
    """Takes the channels that vary to kernel widths from their mean, so that sigma is 1 in any unit."""

    channels: NDArray[np.intp]
    centres: Floats
    widths: Floats

    @classmethod
    def of(cls, rows: Floats, width: float) -> "Scale":
        ordered = np.sort(rows[:, :, -1], axis=0)
        counts = np.count_nonzero(~np.isnan(ordered), axis=0)
        # Winsorised, so that a few wild readings neither flatten a channel nor make a constant one vary.
        cut = np.minimum(counts // 4, np.maximum(counts // 40, 6))
        every = np.arange(len(counts))
        low, high = ordered[cut, every], ordered[counts - 1 - cut, every]
        channels = np.flatnonzero((high > low) & (counts >= min(_MIN_READINGS, len(rows) // 2)))
        low, span = low[channels], (high - low)[channels]
        shares = (np.clip(ordered[:, channels], low, high[channels]) - low) / span
        mean = np.nansum(shares, axis=0) / counts[channels]
        deviation = np.sqrt(np.nansum((shares - mean) ** 2, axis=0) / counts[channels])
        return cls(channels, (low + mean * span)[:, None], np.maximum(deviation * span * width, 1e-200)[:, None])

    def apply(self, rows: Floats) -> Floats:
        scaled = np.clip((rows[:, self.channels] - self.centres) / self.widths, -_MAX_WIDTHS, _MAX_WIDTHS)
        # On a grid, so that the rounding errors of another unit break no tie differently.
        on_grid: Floats = np.rint(scaled * _GRID_STEPS_PER_WIDTH) / _GRID_STEPS_PER_WIDTH
        return on_grid


def mean_square_distances(rows: Floats, donors: Floats) -> Floats:
    """Row by donor: the mean squared difference over the channels that both have."""
    mine, theirs = rows.reshape(len(rows), -1), donors.reshape(len(donors), -1)
    has = 1.0 - np.isnan(mine)
    have = 1.0 - np.isnan(theirs)
    mine, theirs = np.nan_to_num(mine), np.nan_to_num(theirs)
    squares = mine**2 @ have.T + has @ theirs.T**2 - 2 * mine @ theirs.T
    shared = has @ have.T
    return np.where(shared > 0, squares / np.maximum(shared, 1), _MAX_WIDTHS**3)


def complete(rows: Floats, donors: Floats) -> Floats:
    """Fills each absent channel from the donor that is most alike in the others, so that it draws no attention."""
    absent = np.isnan(rows[:, :, 0])
    if not absent.any():
        return rows
    gappy = np.flatnonzero(absent.any(axis=1))
    distances = mean_square_distances(rows[gappy], donors)
    rows = rows.copy()
    for channel in np.flatnonzero(absent.any(axis=0)):
        needy = absent[gappy, channel]
        able = np.flatnonzero(~np.isnan(donors[:, channel, 0]))
        rows[gappy[needy], channel] = donors[able[distances[needy][:, able].argmin(axis=1)], channel]
    return rows
