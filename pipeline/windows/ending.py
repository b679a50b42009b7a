"""Where an input ends for all of its keys, so that one which stopped earlier can be called silent."""

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.windows.clocks import NEVER
from regimewatch.schemas.durations import MINUTE

TOGETHER_WINDOWS = 3
"""Keys that stop within so many windows of each other, or a minute, stop together."""
MIN_SURVIVING_SHARE = 1 / 3
MAX_OUTAGES = 2
"""If fewer keys reach the end, and the others stop at more separate times, they are recordings and no fleet."""


def common_end(closed: NDArray[np.int64], window: int) -> int | None:
    """Takes where each key's last window ends. None if they have no end in common."""
    ends = np.sort(closed[closed != NEVER])
    if not len(ends):
        return None
    stops = np.flatnonzero(np.diff(ends) > max(TOGETHER_WINDOWS * window, MINUTE))
    survivors = len(ends) - 1 - stops.max(initial=-1)
    return None if len(stops) > MAX_OUTAGES and survivors < MIN_SURVIVING_SHARE * len(ends) else int(ends[-1])
