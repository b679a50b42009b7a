"""The range that a series was expected to stay in, from the key's earlier windows that had no alert."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from regimewatch.console.web.series import Floats, Ints, Slots, quantiles
from regimewatch.pipeline.core.time import to_local

_SHARES = 0, 0.5, 1
_MIN_SAMPLES = 3
"""With fewer earlier values for a point, it has no band."""


@dataclass(frozen=True, slots=True)
class Band:
    """The least, the median and the most, for each point that is shown. NaN where nothing is known."""

    least: Floats
    centre: Floats
    most: Floats
    basis: str
    """What it was taken from, in words."""

    def strays(self, values: Floats, sign: float) -> Floats:
        """How far each value lies outside it: on one side, or with a `sign` of 0 on either."""
        return np.fmax((values - self.most) * (sign >= 0), (self.least - values) * (sign <= 0))

    def error(self, expected: float, points: Ints) -> float:
        """How badly it stands for what a detector expected at these points: by being elsewhere, or by being wide."""
        errors = np.abs(self.centre[points] - expected) + (self.most[points] - self.least[points]) / 2
        return float(np.median(np.nan_to_num(errors, nan=np.inf))) if len(points) else np.inf


def recent_band(shown: Slots, normal: Slots) -> Band:
    """From the windows just before. It follows the slots of a window only where those differ, as a cycle's do."""
    windows = len(np.unique(normal.starts))
    basis = f"{windows} earlier window{'s' * (windows != 1)}"
    least, centre, most = quantiles(normal.times - normal.starts, normal.values, shown.times - shown.starts, _SHARES)
    if windows and np.ptp(np.nan_to_num(centre, nan=np.median(normal.values))) <= np.ptp(normal.values) / 2:
        least, centre, most = quantiles(0 * normal.times, normal.values, 0 * shown.times, _SHARES)
    return Band(least, centre, most, basis)


def rhythm_band(
    shown: Slots, earlier: Sequence[Slots], period: int, step: int, timezone: str | None, basis: str
) -> Band:
    """From the same local time in earlier periods, the latest first. A short step on either side counts too."""
    offsets = (-step, 0, step) if 7 * step < period else (0,)
    times = [
        to_local(each.times, timezone) + ago * period + offset
        for ago, each in enumerate(earlier, 1)
        for offset in offsets
    ]
    values = np.concatenate([each.values for each in earlier for _ in offsets])
    least, centre, most = quantiles(
        np.concatenate(times), values, to_local(shown.times, timezone), _SHARES, _MIN_SAMPLES
    )
    return Band(least, centre, most, basis)
