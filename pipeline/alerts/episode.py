"""One open alert: what keeps it open, and what it has to say."""

from collections.abc import Iterable, Sequence
from itertools import chain, zip_longest

import msgspec

from regimewatch.pipeline.alerts.calibration import MAX_LEVEL
from regimewatch.pipeline.alerts.levels import DetectorLevels, NamedSighting, is_volume
from regimewatch.pipeline.alerts.severity import Critical
from regimewatch.pipeline.alerts.silence import SILENCE
from regimewatch.pipeline.core.time import to_datetime
from regimewatch.pipeline.detectors.protocol import Sighting
from regimewatch.schemas.messages import Alert, Reason, Resolution

MAX_REASONS = 5
"""The most that one alert gives."""


class Cause(msgspec.Struct):
    """One of the things that keep an episode open."""

    detector: str
    number: int
    """The detector's own number for it."""
    is_volume: bool
    change: float
    """Events a window, when it was found."""


class Episode(msgspec.Struct, kw_only=True):
    """An open alert. It ends when it has no cause left, and follows neither levels nor a silence."""

    id: str
    started: int
    """The start of its first strange window."""
    raised: int
    """The end of the window that opened it."""
    ended: int
    """The end of its last strange window so far."""
    peak: float = 0.0
    """Its highest level."""
    detectors: list[str] = []
    reasons: list[Reason] = []
    first_reason: Reason | None = None
    causes: list[Cause] = []
    follows_levels: bool = False
    is_silence: bool = False
    calm: int = 0
    """Ordinary windows in a row."""
    is_critical: bool = False
    accepted: bool = False
    was_reset: bool = False
    previous: tuple[str, int] | None = None
    """The id and the end of the last alert like it."""

    @property
    def is_over(self) -> bool:
        return not (self.causes or self.follows_levels or self.is_silence)

    def escalate(self, now: int, critical: Critical) -> bool:
        """Turns critical if it is large, or has lasted. Says whether that is news."""
        was_critical = self.is_critical
        # The level of a silence is only its length.
        is_large = self.peak >= critical.level and self.detectors != [SILENCE]
        self.is_critical |= is_large or now - self.started >= critical.duration
        return self.is_critical and not was_critical

    def accounts_for(self, volume_change: float) -> bool:
        """Whether its slices make up at least half of a change in the volume."""
        change = sum(cause.change for cause in self.causes if not cause.is_volume)
        return change * volume_change > 0 and 2 * abs(change) >= abs(volume_change)

    def absorb(
        self, window: int, detector_levels: Sequence[DetectorLevels], sightings: Sequence[NamedSighting]
    ) -> None:
        """Takes a strange window's detectors and, if it is the worst so far, its reasons."""
        agreeing = [each for each in detector_levels if each.levels[window] >= 1]
        agreeing.sort(key=lambda each: -each.levels[window])
        self.detectors = sorted(
            {*self.detectors, *(name for name, _ in sightings), *(each.detector for each in agreeing)}
        )
        levels = [sighting.level for _, sighting in sightings]
        if self.follows_levels:
            levels += [float(each.levels[window]) for each in agreeing]
        level = min(max([*levels, float(not self.peak)]), MAX_LEVEL)
        if level <= self.peak:
            return
        rankings: dict[str, list[Reason]] = {}
        for name, sighting in sorted(sightings, key=lambda each: self._rank(each[1])):
            rankings.setdefault(name, []).append(sighting.reason)
        reasons = _interleaved(rankings.values())
        named = {(reason.field, reason.value) for reason in reasons}
        others = _interleaved(each.explain(window) for each in agreeing)
        reasons += dict.fromkeys(reason for reason in others if (reason.field, reason.value) not in named)
        self.peak = level
        self.reasons = reasons[:MAX_REASONS]

    def _rank(self, sighting: Sighting) -> tuple[bool, float]:
        """A slice that accounts for the volume is the better account, however much stranger the volume is."""
        return is_volume(sighting.reason) and self.accounts_for(sighting.change), -sighting.level

    @property
    def resolution(self) -> Resolution:
        """Once it is over."""
        return "reset" if self.was_reset else "accepted" if self.accepted else "recovered"

    def message(self, stream: str, key: str, resolution: Resolution | None = None) -> Alert:
        return Alert(
            stream=stream,
            key=key,
            id=self.id,
            status="resolved" if resolution else "open",
            started_at=to_datetime(self.started),
            raised_at=to_datetime(self.raised),
            ended_at=to_datetime(self.ended) if resolution else None,
            severity="critical" if self.is_critical else "warning",
            score=round(self.peak, 3),
            detectors=self.detectors,
            reasons=self.reasons,
            resolution=resolution,
            previous=self.previous and self.previous[0],
            last_seen=self.previous and to_datetime(self.previous[1]),
        )


def _interleaved(rankings: Iterable[list[Reason]]) -> list[Reason]:
    """Each detector's best reason comes before any detector's second."""
    return list(filter(None, chain.from_iterable(zip_longest(*rankings))))
