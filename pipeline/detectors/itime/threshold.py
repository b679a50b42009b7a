"""The usual score and the alert threshold, from held-out normal windows."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.detectors.itime.pieces import BODY_SLOTS

FALSE_ALARM_RATE = 1 / 2500
"""The share of normal windows that the threshold is set to let through."""
DRIFT_MARGIN = 4 / 3
"""A margin: held-out windows directly follow those trained on, so they look more familiar than later ones will."""
_TAIL_SHARE = 0.1
"""The share of the peaks, the highest, to which the tail is fitted."""
_MIN_TAIL_PEAKS = 8
"""Peaks in that fit, if there are so many."""


def calibrate(windows: Sequence[NDArray[np.float64]], least: float) -> tuple[float, float]:
    """From each window's slot scores. A window's score is its highest.

    There are seldom windows enough to show so rare a score, so an exponential tail is fitted to the peaks of shorter
    blocks.
    """
    usual = float(np.median([np.nanmax(slots) for slots in windows]))
    peaks = np.concatenate([np.fmax.reduceat(slots, np.arange(0, len(slots), BODY_SLOTS)) for slots in windows])
    peaks = np.sort(peaks[~np.isnan(peaks)])[::-1]
    count = min(max(round(_TAIL_SHARE * len(peaks)), _MIN_TAIL_PEAKS), len(peaks) - 1)
    base, excess = float(peaks[count]), float(np.mean(peaks[:count] - peaks[count]))
    threshold = base + excess * math.log(count / (FALSE_ALARM_RATE * len(windows)))
    return usual, usual + max(DRIFT_MARGIN * (threshold - usual), least)
