"""What the engine gives out."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from itertools import pairwise
from math import isfinite
from operator import itemgetter

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.alerts.changes import Change
from regimewatch.pipeline.core import ragged
from regimewatch.pipeline.core.batch import Reject
from regimewatch.pipeline.core.time import to_datetime
from regimewatch.pipeline.engine.history import RegimeCount
from regimewatch.pipeline.fleet.summaries import Summary
from regimewatch.pipeline.tensors import SensorWindows, Windows
from regimewatch.pipeline.windows.kept import part_of
from regimewatch.pipeline.windows.runs import take_windows
from regimewatch.schemas.messages import Alert, Message, RegimeShift, Score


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
        columns = self.starts.tolist(), self.ends.tolist(), _nullable(self.scores), self.slot_scores_or_none()
        for start, end, score, slot_scores in zip(*columns, strict=True):
            yield Score(
                stream=stream,
                key=self.key,
                detector=self.detector,
                start=to_datetime(start),
                end=to_datetime(end),
                score=score,
                slot_scores=slot_scores,
            )

    def slot_scores_or_none(self) -> Sequence[list[float | None] | None]:
        """One entry for each window."""
        return [None] * len(self.scores) if self.slot_scores is None else list(map(_nullable, self.slot_scores))


@dataclass(frozen=True, slots=True)
class ScoredRuns:
    """The runs of many sensor keys, end to end: key `i` has the windows `firsts[i]:firsts[i + 1]`."""

    keys: list[str]
    firsts: NDArray[np.int64]
    windows: SensorWindows
    detectors: list[str]
    scores: NDArray[np.float64]
    """Detector by window."""

    @property
    def lengths(self) -> NDArray[np.int64]:
        return self.firsts[1:] - self.firsts[:-1]

    @property
    def last_ends(self) -> NDArray[np.int64]:
        return self.windows.ends[self.firsts[1:] - 1]

    def take(self, chosen: NDArray[np.int64]) -> "ScoredRuns":
        """The keys at these positions."""
        firsts, windows = ragged.select(self.firsts, chosen)
        keys = [self.keys[at] for at in chosen.tolist()]
        return ScoredRuns(keys, firsts, take_windows(self.windows, windows), self.detectors, self.scores[:, windows])

    def runs(self) -> Iterator[tuple[str, SensorWindows]]:
        for key, (low, high) in zip(self.keys, pairwise(self.firsts.tolist()), strict=True):
            yield key, part_of(self.windows, low, high)

    def by_key(self) -> Iterator[Scores]:
        for key, (low, high) in zip(self.keys, pairwise(self.firsts.tolist()), strict=True):
            spans = self.windows.starts[low:high], self.windows.ends[low:high]
            for detector, scores in zip(self.detectors, self.scores, strict=True):
                yield Scores(key, detector, *spans, scores[low:high], None)


def _nullable(scores: NDArray[np.float64]) -> list[float | None]:
    return [score if isfinite(score) else None for score in scores.tolist()]


@dataclass(slots=True)
class Results:
    """All that the engine has found since it was last asked."""

    messages: list[RegimeShift | Alert] = field(default_factory=list)
    """Each key's shifts are in order, and so are its alerts."""
    changes: list[Change] = field(default_factory=list)
    """Every step of an alert, also those that have no message."""
    summaries: list[Summary] = field(default_factory=list)
    """For a stream with `peers`."""
    scores: list[Scores] = field(default_factory=list)
    regime_counts: list[RegimeCount] = field(default_factory=list)
    rejects: list[Reject] = field(default_factory=list)
    windows: list[tuple[str, Windows]] = field(default_factory=list)
    """The runs that were scored, by key."""
    scored: list[ScoredRuns] = field(default_factory=list)
    """A worker's further scores and windows, which it never needs key by key."""
    failures: int = 0
    """Runs on which a detector failed."""

    def add_changes(self, changes: Sequence[Change]) -> None:
        self.changes += changes
        self.messages += [change.alert for change in changes if change.is_published]

    def in_time_order(self, stream: str, *, scores: bool = False) -> list[Message]:
        """The shifts and alerts, and if asked the scores. A key's alerts keep the order that they have live."""
        timed: list[tuple[datetime, Message]] = []
        latest: dict[str, datetime] = {}
        for message in self.messages:
            if isinstance(message, Alert):
                # An alert is resolved some windows after it has ended, and another may have opened since.
                moment = max(message.raised_at, message.ended_at or message.raised_at)
                latest[message.key] = max(moment, latest.get(message.key, moment))
            timed.append((latest[message.key] if isinstance(message, Alert) else message.at, message))
        if scores:
            timed += [(score.start, score) for run in self.scores for score in run.messages(stream)]
        return [message for _, message in sorted(timed, key=itemgetter(0))]
