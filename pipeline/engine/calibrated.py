"""One key's model of one detector, with its calibration."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.alerts.calibration import HOLD_LEVEL, Calibration
from regimewatch.pipeline.alerts.levels import DetectorLevels
from regimewatch.pipeline.detectors.budget import false_alarms
from regimewatch.pipeline.detectors.protocol import State
from regimewatch.pipeline.detectors.registry import DetectorSpec
from regimewatch.pipeline.engine.plan import Plan


class SavedDetector(NamedTuple):
    """A `CalibratedDetector` in a checkpoint."""

    version: int
    model: State
    calibration: Any
    ready_at: int


class CalibratedDetector:
    """One key's model of a detector, with the calibration that turns its scores into levels."""

    def __init__(self, plan: Plan, key: str, spec: DetectorSpec, ready_at: int = 0) -> None:
        self.spec = spec
        self.detector = spec.detector(plan.context(key), spec.options)
        share = false_alarms(plan.stream.window, plan.stream.sensitivity) / len(plan.specs)
        self.calibration = Calibration(share, -(-plan.stream.acceptance // plan.stream.window))
        self.ready_at = ready_at
        """One that joins a key later warms up alone, until the key has had so many windows."""

    @property
    def has_tables(self) -> bool:
        """Whether its state is mostly arrays of a fixed size, which it gives apart from the rest."""
        return hasattr(self.detector, "dump_rest")

    def wait_out(self, superseded: Sequence[DetectorLevels], seen: int, windows: int) -> NDArray[np.bool_]:
        """The windows that it must not learn while it warms up, because a detector that is warm finds them strange."""
        skipped = np.zeros(windows, np.bool_)
        for window in range(windows if superseded else 0):
            if seen + window >= self.ready_at:
                break
            if any(other.levels[window] >= HOLD_LEVEL for other in superseded):
                skipped[window] = True
                self.ready_at += 1
        return skipped

    def dump(self) -> SavedDetector:
        """Without its `tables`."""
        detector: Any = self.detector
        model = detector.dump_rest() if self.has_tables else detector.dump()
        return SavedDetector(detector.state_version, model, self.calibration.dump(), self.ready_at)
