"""A step in the life of an alert. Incidents are built from these."""

from collections.abc import Sequence
from enum import IntEnum

import msgspec
import numpy as np
from numpy.typing import NDArray

from regimewatch.schemas.messages import Alert


class Step(IntEnum):
    """In the order in which they can happen to one alert."""

    OPENED = 0
    ESCALATED = 1
    """It has turned critical. The alerts topic has no message for that."""
    RESOLVED = 2


class Change(msgspec.Struct, array_like=True):
    """An alert, as it stood after a step."""

    step: Step
    alert: Alert
    at: int
    """The event time of the step."""
    due: int
    """The event time from which it could be known. That is later than `at` where the key had paused."""
    group: str = ""
    """The key's group of peers."""

    @property
    def is_published(self) -> bool:
        return self.step != Step.ESCALATED


def count_open(times: NDArray[np.int64], before: int, changes: Sequence[Change]) -> NDArray[np.int64]:
    """How many of a key's alerts were open at each time, given how many were before these changes."""
    opened, resolved = (
        sorted(each.at for each in changes if each.step == step) for step in (Step.OPENED, Step.RESOLVED)
    )
    return before + np.searchsorted(opened, times, side="right") - np.searchsorted(resolved, times, side="right")
