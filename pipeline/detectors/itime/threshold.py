"""The usual score and the alert threshold, from held-out normal windows."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.detectors.itime.pieces import BODY

FALSE_ALARMS = 1 / 2500
DRIFT = 4 / 3
"""A margin: held-out windows directly follow those trained on, so they look more familiar than later ones will."""
_TAIL, _FEWEST = 0.1, 8


def calibrate(windows: Sequence[NDArray[np.float64]], least: float) -> tuple[float, float]:
    """From each window's slot scores. A window's score is its highest.

    There are seldom windows enough to show so rare a score, so an exponential tail is fitted to the peaks of shorter
    blocks.
    """
    usual = float(np.median([np.nanmax(slots) for slots in windows]))
    peaks = np.concatenate([np.fmax.reduceat(slots, np.arange(0, len(slots), BODY)) for slots in windows])
    peaks = np.sort(peaks[~np.isnan(peaks)])[::-1]
    count = min(max(round(_TAIL * len(peaks)), _FEWEST), len(peaks) - 1)
    base, excess = float(peaks[count]), float(np.mean(peaks[:count] - peaks[count]))
    threshold = base + excess * math.log(count / (FALSE_ALARMS * len(windows)))
    return usual, usual + max(DRIFT * (threshold - usual), least)
