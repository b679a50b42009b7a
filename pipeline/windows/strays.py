"""Tells the rows of a wrong clock from the rest of a key's."""

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.windows.clocks import FOREVER, NEVER, STRAY_ROWS
from regimewatch.schemas.durations import DAY


def real_span(times: NDArray[np.int64], latest: int, far: int, trailing: bool) -> tuple[int, int]:
    """The first and last time to keep among a key's waiting rows. `latest` is its last time already used.

    Strays stand at an end of the key's timeline, more than `far` from the rest. Those at the late end can only be
    told (`trailing`) once no more rows are known to be on their way.
    """
    times = np.sort(times)
    first = NEVER
    if latest == NEVER:
        for cut in reversed((np.flatnonzero(np.diff(times) > far) + 1).tolist()):
            reset = abs(times[cut - 1]) < 365 * DAY  # a clock that was reset counts on from 1970
            if (cut <= STRAY_ROWS or reset) and cut < len(times) - cut + reset:
                times, first = times[cut:], int(times[cut])
                break
        latest = int(times[0])
    if trailing:
        for cut in np.flatnonzero(np.diff(times, prepend=latest) > far).tolist():
            if len(times) - cut <= STRAY_ROWS:
                return first, int(times[cut]) - 1
    return first, FOREVER
