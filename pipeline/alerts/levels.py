"""What the detectors hand to the alert policy."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.detectors.protocol import VOLUME_FIELD, Sighting
from regimewatch.schemas.messages import Reason

DIFFUSE_SHARE = 0.015
"""A change in the mix is diffuse if no slice has gained or lost this share of the events."""
SLIGHT_SHARE = 0.05
"""Below this share a slice may still be named, given `WAIT_WINDOWS`. A larger one that raised nothing is a rhythm."""
WAIT_WINDOWS = 5
"""Windows in a row with a high level and no slice to blame, after which `SLIGHT_SHARE` applies."""
WITNESS_LEVEL = 3.0
"""The level from which a witness may open an alert about a diffuse change."""
LIMIT = "limit"
"""The name under which a fixed limit raises an alert, where a detector's would stand."""

NamedSighting = tuple[str, Sighting]
"""The name of a detector, and one of its sightings."""


@dataclass(frozen=True, slots=True)
class DetectorLevels:
    """One detector's view of a run, as levels: 0 is usual, and 1 the alert threshold."""

    detector: str
    levels: NDArray[np.float64]
    explain: Callable[[int], list[Reason]]
    witness_from: int | None = None
    """From this position on it is only a witness: another detector follows the slices, and opens their alerts."""

    def leads(self, window: int) -> bool:
        """Whether no other detector has superseded it in this window."""
        return self.witness_from is None or window < self.witness_from

    def opens(self, window: int, waited: int) -> bool:
        """Whether it opens an alert. `waited` counts the windows in a row with a high level and no slice to blame."""
        if self.levels[window] < 1:
            return False
        if self.leads(window):
            return True
        share = SLIGHT_SHARE if waited > WAIT_WINDOWS else DIFFUSE_SHARE
        return bool(self.levels[window] >= WITNESS_LEVEL) and all(
            abs(reason.observed - reason.expected) < share for reason in self.explain(window)
        )


def is_volume(reason: Reason) -> bool:
    """Whether a reason is about the number of events, and not about a slice of them."""
    return (reason.field, reason.value) == (VOLUME_FIELD, None)
