"""Where an input ends for all of its keys, so that one which stopped earlier can be called silent."""

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.windows.clocks import NEVER
from regimewatch.schemas.durations import MINUTE

TOGETHER_WINDOWS = 3
"""Keys that stop within so many windows of each other, or a minute, stop together."""
MAX_OUTAGES = 2
MAX_STRAY_SHARE = 0.25
"""A fleet loses keys in one outage, or a few here and there. If they stop at more separate times than this, and more
than this share of them apart from the largest group, they are separate recordings.
"""


def common_end(closed: NDArray[np.int64], window: int) -> int | None:
    """Takes where each key's last window ends. None if they have no end in common."""
    ends = np.sort(closed[closed != NEVER])
    if not len(ends):
        return None
    stops = np.flatnonzero(np.diff(ends) > max(TOGETHER_WINDOWS * window, MINUTE))
    groups = np.diff(stops, prepend=-1)  # without those that reach the end
    are_recordings = len(groups) > MAX_OUTAGES and groups.sum() - groups.max() > MAX_STRAY_SHARE * len(ends)
    return None if are_recordings else int(ends[-1])
