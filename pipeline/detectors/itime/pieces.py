"""The network sees short pieces of a series, so that its cost and a key's state do not depend on the window."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

LEAD_SLOTS = 8
"""The past that a piece is given."""
BODY_SLOTS = 16
"""The most that a piece scores."""
TRAIL_SLOTS = 4
"""The most that a piece looks further ahead."""


@dataclass(frozen=True, slots=True)
class Tail:
    """A key's latest slots. They are raw readings, so they outlive a change of model."""

    values: NDArray[np.float64]
    end: int = 0

    @classmethod
    def empty(cls, channels: int) -> "Tail":
        return cls(np.full((LEAD_SLOTS, channels), np.nan))

    def join(self, start: int, end: int, values: NDArray[np.float64]) -> tuple[NDArray[np.float64], "Tail"]:
        """A window behind the LEAD_SLOTS before it, and the tail that it leaves."""
        gap = min(slots_between(self.end, start, end, len(values)), LEAD_SLOTS)
        joined = np.concatenate((self.values[gap:], np.full((gap, values.shape[1]), np.nan), values))
        return joined, Tail(joined[-LEAD_SLOTS:].copy(), end)


def slots_between(previous_end: int, start: int, end: int, slots: int) -> int:
    """The empty slots before a window. Cycles are on no grid, so it rounds."""
    return max(round((start - previous_end) * slots / max(end - start, 1)), 0)


def cut(lengths: Iterable[int]) -> NDArray[np.int64]:
    """For stacked windows, each behind its lead: every piece's first row, the end of its body, and its end."""
    pieces = []
    first = 0
    for length in lengths:
        end = first + length
        pieces += [
            (low, min(low + LEAD_SLOTS + BODY_SLOTS, end), min(low + LEAD_SLOTS + BODY_SLOTS + TRAIL_SLOTS, end))
            for low in range(first, end - LEAD_SLOTS, BODY_SLOTS)
        ]
        first = end
    return np.array(pieces, np.int64).reshape(-1, 3)
