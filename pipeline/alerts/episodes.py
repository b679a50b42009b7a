"""Consecutive strange windows make one episode, opened once and resolved once, whichever detectors see them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import chain, zip_longest
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.alerts.calibration import HOLD
from regimewatch.pipeline.identity import message_id
from regimewatch.pipeline.moments import from_datetime, to_datetime
from regimewatch.pipeline.tensors import Windows
from regimewatch.schemas.messages import Alert, Reason

CALM = 2
"""Ordinary windows in a row that resolve an episode."""
CRITICAL = 3.0
MAX_REASONS = 5


@dataclass(frozen=True, slots=True)
class Opinion:
    """One detector's view of a run."""

    detector: str
    levels: NDArray[np.float64]
    explain: Callable[[int], list[Reason]]


class _Episode(msgspec.Struct):
    started: int
    raised: int
    ended: int
    peak: float = 0.0
    detectors: list[str] = []
    reasons: list[Reason] = []
    calm: int = 0


class Episodes:
    def __init__(self, stream: str, key: str) -> None:
        self._stream, self._key = stream, key
        self._open: _Episode | None = None

    @property
    def is_open(self) -> bool:
        return self._open is not None

    def update(self, windows: Windows, opinions: Sequence[Opinion]) -> list[Alert]:
        levels = opinions[0].levels
        for opinion in opinions[1:]:
            levels = np.maximum(levels, opinion.levels)
        if self._open is None and levels.max() < 1:
            return []
        alerts = []
        spans = zip(levels.tolist(), windows.starts.tolist(), windows.ends.tolist(), strict=True)
        for window, (level, start, end) in enumerate(spans):
            episode = self._open
            if episode is None:
                if level >= 1:
                    self._open = _Episode(start, end, end)
                    self._absorb(self._open, window, opinions)
                    alerts.append(self._message(self._open, resolved=False))
            elif end <= episode.raised:
                continue  # a silence is raised ahead of its windows
            elif level >= HOLD:
                episode.ended, episode.calm = end, 0
                self._absorb(episode, window, opinions)
            else:
                episode.calm += 1
                if episode.calm == CALM:
                    alerts.append(self._message(episode, resolved=True))
                    self._open = None
        return alerts

    def adopt(self, alert: Alert) -> Alert:
        """Opens the episode that a rehearsal of windows still to come has opened."""
        started, raised = from_datetime(alert.started_at), from_datetime(alert.raised_at)
        self._open = _Episode(started, raised, raised, alert.score, alert.detectors, alert.reasons)
        return alert

    def dump(self) -> Any:
        return msgspec.to_builtins(self._open)

    def load(self, state: Any) -> None:
        self._open = None if state is None else msgspec.convert(state, _Episode)

    def _absorb(self, episode: _Episode, window: int, opinions: Sequence[Opinion]) -> None:
        agreeing = sorted(
            (each for each in opinions if each.levels[window] >= 1), key=lambda each: -each.levels[window]
        )
        episode.detectors = sorted({*episode.detectors, *(each.detector for each in agreeing)})
        if agreeing and (level := float(agreeing[0].levels[window])) > episode.peak:
            # Each detector's best reason comes before any detector's second.
            ranked = chain.from_iterable(zip_longest(*(each.explain(window) for each in agreeing)))
            episode.peak, episode.reasons = level, list(dict.fromkeys(filter(None, ranked)))[:MAX_REASONS]

    def _message(self, episode: _Episode, *, resolved: bool) -> Alert:
        return Alert(
            stream=self._stream,
            key=self._key,
            id=message_id("alert", self._stream, self._key, episode.started),
            status="resolved" if resolved else "open",
            started_at=to_datetime(episode.started),
            raised_at=to_datetime(episode.raised),
            ended_at=to_datetime(episode.ended) if resolved else None,
            severity="critical" if episode.peak >= CRITICAL else "warning",
            score=round(episode.peak, 3),
            detectors=episode.detectors,
            reasons=episode.reasons,
        )
