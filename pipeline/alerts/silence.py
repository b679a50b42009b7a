"""Judges a silence by the longest that a key has had. It serves where the rate detector is off, or sees no fault."""

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core.jit import kernel
from regimewatch.pipeline.tensors import Windows
from regimewatch.schemas.durations import SECOND, spell
from regimewatch.schemas.messages import Reason

ALERT_GAP_FACTOR = 3
"""A silence is an alert once it is this many times as long as the longest gap."""
GAP_DECAY_PER_WINDOW = 0.999
"""What each window with data leaves of the longest gap, so that an outage is forgotten in time."""


@kernel
def _longest_gap(ends: NDArray[np.int64], last: int, longest: float) -> float:
    for end in ends:
        longest = max(GAP_DECAY_PER_WINDOW * longest, end - last)
        last = end
    return longest


class Silence:
    """Keeps the longest gap between a key's windows with data, and measures the present one against it."""

    def __init__(self) -> None:
        self._last_end: int | None = None
        self._longest = 0.0  # from the end of one window with data to the end of the next

    def observe(self, windows: Windows, filled: NDArray[np.bool_]) -> None:
        if len(ends := windows.ends[filled]):
            last = int(windows.starts[0]) if self._last_end is None else self._last_end
            self._longest = _longest_gap(ends, last, float(self._longest))
            self._last_end = int(ends[-1])

    def judge(self, until: int) -> tuple[float, Reason]:
        """Its level, where 1 is the alert threshold."""
        length = until - (until if self._last_end is None else self._last_end)
        usual = max(round(self._longest / SECOND), 1) * SECOND
        text = f"silence: nothing for {spell(length)}, usually at most {spell(usual)}"
        return length / (ALERT_GAP_FACTOR * usual), Reason("silence", None, length / SECOND, usual / SECOND, text)

    def dump(self) -> tuple[int | None, float]:
        return self._last_end, self._longest

    def load(self, state: tuple[int | None, float]) -> None:
        self._last_end, self._longest = state
