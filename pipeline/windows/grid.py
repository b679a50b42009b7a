"""Where windows begin and end."""

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core.time import from_local, to_local
from regimewatch.schemas.durations import HOUR

_REFERENCE_TIME = 1_577_836_800_000_000
"""2020-01-01 UTC, in microseconds. Short windows are aligned by the zone's offset at that time."""


class Grid:
    """Numbers the windows. With a time zone they follow its clocks, so a day may have 23 or 25 hours."""

    def __init__(self, window: int, timezone: str | None) -> None:
        self._window = int(window)
        # Windows of an hour or less keep their length: on local clocks they would repeat or vanish at a change.
        self._timezone = timezone if window > HOUR else None
        self._shift = int(to_local(np.array([_REFERENCE_TIME]), timezone)[0]) - _REFERENCE_TIME

    def start(self, numbers: NDArray[np.int64]) -> NDArray[np.int64]:
        if self._timezone:
            return from_local(numbers * self._window, self._timezone)
        return numbers * self._window - self._shift

    def number(self, times: NDArray[np.int64]) -> NDArray[np.int64]:
        if not self._timezone:
            return (times + self._shift) // self._window
        numbers = to_local(times, self._timezone) // self._window
        # Near a change of the clocks, the reading can be on the other side of a boundary than the instant.
        distinct, positions = np.unique(numbers, return_inverse=True)
        return numbers + (times >= self.start(distinct + 1)[positions]) - (times < self.start(distinct)[positions])
