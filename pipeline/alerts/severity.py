"""When an alert or an incident is critical: if it is large, lasting or widespread. docs/on-call.md has the rule."""

from typing import NamedTuple

from regimewatch.schemas.durations import HOUR

LARGE_LEVELS = {"sensors": 10.0, "events": 3.0}
"""So many times the alert threshold are critical at once. Counts are noisier than readings, and score lower."""
LASTING_DURATION = 4 * HOUR
LASTING_WINDOWS = 24
"""An alert that goes on for the longer of these is critical."""
WIDESPREAD_KEYS = 10
"""An incident on so many keys is critical."""


class Critical(NamedTuple):
    """What makes a stream's alert critical."""

    level: float
    duration: int

    @classmethod
    def of(cls, kind: str, window: int) -> "Critical":
        return cls(LARGE_LEVELS[kind], max(LASTING_DURATION, LASTING_WINDOWS * window))
