"""What the engine gives out."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from math import isfinite

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core.batch import Reject
from regimewatch.pipeline.core.time import to_datetime
from regimewatch.pipeline.engine.history import RegimeCount
from regimewatch.pipeline.tensors import SensorWindows
from regimewatch.schemas.messages import Alert, RegimeShift, Score


@dataclass(frozen=True, slots=True)
class Scores:
    """One detector's scores for a run of one key's windows. NaN stands for null."""

    key: str
    detector: str
    starts: NDArray[np.int64]
    ends: NDArray[np.int64]
    scores: NDArray[np.float64]
    slot_scores: Sequence[NDArray[np.float64]] | None

    def messages(self, stream: str) -> Iterator[Score]:
        rows = zip(self.starts.tolist(), self.ends.tolist(), _nullable(self.scores), strict=True)
        for window, (start, end, score) in enumerate(rows):
            yield Score(
                stream=stream,
                key=self.key,
                detector=self.detector,
                start=to_datetime(start),
                end=to_datetime(end),
                score=score,
                slot_scores=None if self.slot_scores is None else _nullable(self.slot_scores[window]),
            )


def _nullable(scores: NDArray[np.float64]) -> list[float | None]:
    return [score if isfinite(score) else None for score in scores.tolist()]


@dataclass(slots=True)
class Results:
    messages: list[RegimeShift | Alert] = field(default_factory=list)
    """Each key's shifts are in order, and so are its alerts."""
    scores: list[Scores] = field(default_factory=list)
    tallies: list[RegimeCount] = field(default_factory=list)
    rejects: list[Reject] = field(default_factory=list)
    windows: list[tuple[str, SensorWindows]] = field(default_factory=list)
    """What is kept of the runs that were scored, by key."""
    failures: int = 0
    """Runs on which a detector failed."""
