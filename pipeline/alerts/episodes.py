"""Turns what a key's detectors see into alerts: one for each cause, opened once and resolved once."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.alerts.calibration import HOLD_LEVEL, MAX_LEVEL
from regimewatch.pipeline.alerts.changes import Change, Step
from regimewatch.pipeline.alerts.episode import Cause, Episode
from regimewatch.pipeline.alerts.levels import LIMIT, DetectorLevels, NamedSighting, is_volume
from regimewatch.pipeline.alerts.recurrence import Recurrence
from regimewatch.pipeline.alerts.severity import Critical
from regimewatch.pipeline.alerts.silence import SILENCE, Gap
from regimewatch.pipeline.core.ids import message_id
from regimewatch.pipeline.core.time import from_datetime
from regimewatch.pipeline.detectors.protocol import Sighting
from regimewatch.pipeline.tensors import Windows
from regimewatch.schemas.durations import MINUTE, NEVER
from regimewatch.schemas.messages import Alert, Reason, Resolution

RECOVERY_WINDOWS = 2
"""Ordinary windows in a row that end an episode of levels, or a silence."""
SAME_ALERT_INTERVAL = 2 * MINUTE
"""Microseconds. Causes that are found in the same window, or so soon after each other, share an alert."""
MIX_CHANGE_CAUSES = 4
"""With so many causes open, the whole mix has changed, and a further cause joins the broadest alert."""
OWN_ALERT_LEVEL = 1.5
"""A cause that one window takes to this level has its own alert, even while the whole mix has changed."""


class Episodes:
    """The open alerts of one key.

    A detector either follows causes, and says itself when each is over, or gives a level for each window. Causes that
    begin together share an alert. Levels cannot tell causes apart, so they share one.
    """

    def __init__(self, stream: str, key: str, accept_after: int, kind: str, window: int) -> None:
        self._stream = stream
        self._key = key
        self._accept_after = accept_after
        self._critical = Critical.of(kind, window)
        self._is_of_events = kind == "events"
        self.open: list[Episode] = []
        self._dismissed: list[tuple[str, int]] = []  # causes whose alert was closed, until their detector ends them
        self._recurrence = Recurrence()
        self._awaits_calm = False  # high levels have been accepted, and open nothing until they have fallen
        self._waited = 0  # windows in a row with a high level and no cause

    @property
    def is_silent(self) -> bool:
        """Whether an open alert already says that data is missing."""
        return any(each.is_silence or any(c.is_volume and c.change < 0 for c in each.causes) for each in self.open)

    @property
    def quiet_until(self) -> int:
        """Without a sighting, no window that ends before this time changes anything."""
        if self._awaits_calm or self._waited or any(not each.causes or each.follows_levels for each in self.open):
            return -NEVER
        if any(each.is_silence for each in self.open):
            return -NEVER
        return min(
            (each.started + self._critical.duration for each in self.open if not each.is_critical), default=NEVER
        )

    def update(
        self,
        windows: Windows,
        detector_levels: Sequence[DetectorLevels],
        sightings: Sequence[NamedSighting],
        part: slice = slice(None),
    ) -> list[Change]:
        """What a run of windows, or a part of one, does to the alerts."""
        levels = np.zeros(len(windows))
        for each in detector_levels:
            np.maximum(levels, each.levels, out=levels)
        has_levels = self._awaits_calm or self._waited or levels.max() >= 1
        if not (sightings or has_levels or self.open):
            return []
        by_window = defaultdict[int, list[NamedSighting]](list)
        for detector, sighting in sightings:
            by_window[sighting.window].append((detector, sighting))
        numbers = np.arange(len(windows))[part]
        if not (has_levels or any(each.follows_levels or each.is_silence or each.is_over for each in self.open)):
            numbers = np.intersect1d(numbers, self._eventful(windows, list(by_window)))
        changes: list[Change] = []
        columns = (column[numbers].tolist() for column in (windows.starts, windows.ends, levels, windows.filled()))
        for window, start, end, level, is_filled in zip(numbers.tolist(), *columns, strict=True):
            self._awaits_calm &= level >= HOLD_LEVEL or not is_filled
            self._waited = self._waited + 1 if level >= 1 and not self.open else 0
            if self.open or level >= 1 or window in by_window:
                changes += self._step(
                    _Window(window, start, end, level, is_filled), detector_levels, by_window.get(window, ())
                )
        return changes

    def open_silence(
        self, started: int, raised: int, level: float, detector: str, reasons: list[Reason], due: int
    ) -> Change:
        """Opens an alert ahead of its windows, which may yet be delivered."""
        episode = self._begin(started, raised)
        episode.is_silence = True
        episode.peak = level
        episode.detectors = [detector]
        episode.reasons = reasons
        return self._announce(episode, due)

    def adopt(self, alert: Alert, due: int) -> Change:
        """Opens the silence that a rehearsal of empty windows has found."""
        started, raised = from_datetime(alert.started_at), from_datetime(alert.raised_at)
        return self.open_silence(started, raised, alert.score, alert.detectors[0], alert.reasons, due)

    def prolong_silence(self, gap: Gap, due: int) -> list[Change]:
        """Takes the open alerts through a time that has no windows."""
        changes = []
        for episode in (each for each in self.open if each.is_silence):
            episode.calm = 0
            turns_at = max(episode.started + self._critical.duration, gap.since)
            if turns_at <= gap.until and episode.escalate(turns_at, self._critical):
                _deepen(episode, gap._replace(until=turns_at))
                changes.append(Change(Step.ESCALATED, episode.message(self._stream, self._key), turns_at, due))
            _deepen(episode, gap)
        return changes

    def close(self, episode: Episode, at: int) -> Change:
        """An operator accepts it. What its detectors go on to say of its causes opens nothing."""
        self._dismissed += [(cause.detector, cause.number) for cause in episode.causes if cause.detector != LIMIT]
        self._awaits_calm |= episode.follows_levels
        episode.ended = max(episode.ended, at)
        return self._resolve(episode, "accepted", episode.ended, episode.ended)

    def retire(self, at: int, due: int) -> list[Change]:
        for episode in self.open:
            episode.ended = max(episode.ended, at)
        return [self._resolve(episode, "retired", episode.ended, due) for episode in list(self.open)]

    def dump(self) -> Any:
        return [
            msgspec.to_builtins(self.open),
            self._recurrence.dump(),
            self._awaits_calm,
            self._waited,
            self._dismissed,
        ]

    def load(self, state: Any) -> None:
        episodes, recurrence, self._awaits_calm, self._waited, dismissed = state
        self._dismissed = [(detector, number) for detector, number in dismissed]
        self.open = msgspec.convert(episodes, list[Episode])
        self._recurrence.load(recurrence)

    def abandon(self, detector: str, numbers: Collection[int] | None = None) -> None:
        """For causes that a detector will never say are over: these, or all if it starts afresh or is removed."""
        self._dismissed = [each for each in self._dismissed if each[0] != detector or numbers is not None]
        for episode in self.open:
            kept = [
                cause
                for cause in episode.causes
                if cause.detector != detector or (numbers is not None and cause.number not in numbers)
            ]
            episode.was_reset |= len(kept) < len(episode.causes)
            episode.causes = kept

    def abandon_levels(self, detectors: Collection[str]) -> None:
        """For detectors that start afresh: an alert that only their levels held open ends, but has not recovered."""
        for episode in self.open:
            if episode.follows_levels and set(episode.detectors) <= set(detectors):
                episode.was_reset = True

    def _eventful(self, windows: Windows, sighted: list[int]) -> NDArray[np.int64]:
        """The windows in which something can happen to alerts that only follow causes."""
        numbers = np.array(sighted, np.int64)
        starts = np.append(windows.starts[numbers], np.array([each.started for each in self.open], np.int64))
        # An alert that is over in its first window is resolved in the next.
        return np.concatenate((numbers, numbers + 1, windows.ends.searchsorted(starts + self._critical.duration)))

    def _step(
        self, window: "_Window", detector_levels: Sequence[DetectorLevels], sightings: Sequence[NamedSighting]
    ) -> Iterator[Change]:
        before = {episode.id for episode in self.open}
        strange = self._assign(window, sightings)
        self._follow_levels(window, detector_levels, strange)
        for episode in list(self.open):
            if episode.id in strange:
                episode.ended = max(episode.ended, window.end)
                # Levels are about the whole window, so they go with the episode that follows them, or else the newest.
                owner = next((each for each in self.open if each.follows_levels), self.open[-1])
                episode.absorb(window.number, detector_levels if owner is episode else (), strange[episode.id])
            elif episode.is_silence:
                self._await_data(episode, window)
            if episode.id not in before:
                yield self._announce(episode, window.end)
            elif episode.is_over:
                yield self._resolve(episode, episode.resolution, window.end, window.end)
            elif episode.escalate(self._strange_until(episode, window), self._critical):
                yield Change(Step.ESCALATED, episode.message(self._stream, self._key), window.end, window.end)

    def _strange_until(self, episode: Episode, window: "_Window") -> int:
        """A sensor's cause is strange while it is open. One among events may only be waiting for traffic to tell."""
        return window.end if episode.causes and not self._is_of_events else episode.ended

    def _assign(self, window: "_Window", sightings: Sequence[NamedSighting]) -> dict[str, list[NamedSighting]]:
        """Gives each sighting to its episode, or to a new one. The result has the strange ones, by episode."""
        strange: dict[str, list[NamedSighting]] = {}
        # Slices come first, since one of them may account for the volume.
        for detector, sighting in sorted(sightings, key=lambda each: is_volume(each[1].reason)):
            if (detector, sighting.cause) in self._dismissed:
                if sighting.resolution:
                    self._dismissed.remove((detector, sighting.cause))
                continue
            episode, cause = self._find(detector, sighting)
            if sighting.resolution:
                if episode:
                    episode.causes.remove(cause)
                    episode.ended = max(episode.ended, sighting.ended or episode.ended)
                if episode and sighting.resolution == "accepted":
                    episode.accepted = True
                    episode.ended = window.end
                continue
            if episode is None:
                needs_own_alert = detector == LIMIT or (sighting.is_sudden and sighting.level >= OWN_ALERT_LEVEL)
                episode = self._related(cause, window, needs_own_alert) or self._begin(window.start, window.end)
                episode.causes.append(cause)
                episode.is_silence = False
            strange.setdefault(episode.id, []).append((detector, sighting))
        return strange

    def _find(self, detector: str, sighting: Sighting) -> tuple[Episode | None, Cause]:
        """A sighting's episode and its cause there, or else no episode and a new cause."""
        for episode in self.open:
            for cause in episode.causes:
                if cause.detector == detector and cause.number == sighting.cause:
                    return episode, cause
        return None, Cause(detector, sighting.cause, is_volume(sighting.reason), sighting.change)

    def _related(self, cause: Cause, window: "_Window", needs_own_alert: bool) -> Episode | None:
        """The open episode that a new cause belongs to, if any."""
        for episode in self.open:
            if cause.is_volume and (episode.accounts_for(cause.change) or (episode.is_silence and cause.change < 0)):
                return episode
            if not episode.is_silence and window.start - episode.started <= SAME_ALERT_INTERVAL:
                return episode
        # When the whole mix has changed, its smaller slices go on turning up one by one.
        if needs_own_alert or not self.open:
            return None
        broadest = max(self.open, key=lambda each: (each.follows_levels, len(each.causes)))
        is_broad = broadest.follows_levels or sum(len(each.causes) for each in self.open) >= MIX_CHANGE_CAUSES
        return broadest if is_broad else None

    def _follow_levels(
        self, window: "_Window", detector_levels: Sequence[DetectorLevels], strange: dict[str, list[NamedSighting]]
    ) -> None:
        """Opens, continues or ends the one episode that follows levels, and adds it to `strange` while it is so."""
        episode = next((each for each in self.open if each.follows_levels), None)
        if episode is None:
            # While slices are in an alert, what a witness sees is most likely theirs.
            is_explained = any(each.causes for each in self.open)
            eligible = (each for each in detector_levels if each.leads(window.number) or not is_explained)
            if self._awaits_calm or not any(each.opens(window.number, self._waited) for each in eligible):
                return
            # What another detector has found in the same window, or in a channel, is most likely the same thing.
            episode = next((each for each in self.open if each.id in strange), None)
            episode = episode or next((each for each in self.open if any(not c.is_volume for c in each.causes)), None)
            episode = episode or self._begin(window.start, window.end)
            episode.follows_levels = True
        if window.level >= HOLD_LEVEL:
            episode.calm = 0
            strange.setdefault(episode.id, [])
            if window.end - episode.started >= self._accept_after and window.end > episode.raised:
                episode.follows_levels = False
                episode.accepted = True
                self._awaits_calm = True
        elif window.is_filled and window.end > episode.raised:
            episode.calm += 1
            episode.follows_levels = episode.calm < RECOVERY_WINDOWS

    def _await_data(self, episode: Episode, window: "_Window") -> None:
        """Ends a silence once data has been back for `RECOVERY_WINDOWS`."""
        if window.end > episode.raised and window.is_filled:
            episode.ended = episode.ended if episode.calm else max(episode.ended, window.start)
            episode.calm += 1
            episode.is_silence = episode.calm < RECOVERY_WINDOWS

    def _begin(self, start: int, end: int) -> Episode:
        """Opens an episode. Its id depends only on where it starts, and on others that start there too."""
        taken = {episode.id for episode in self.open} | self._recurrence.ids()  # a silence may end ahead of its windows
        kinds = (f"alert {number}" if number else "alert" for number in range(len(taken) + 1))
        own = next(own for kind in kinds if (own := message_id(kind, self._stream, self._key, start)) not in taken)
        self.open.append(Episode(id=own, started=start, raised=end, ended=end))
        return self.open[-1]

    def _announce(self, episode: Episode, due: int) -> Change:
        episode.first_reason = next(iter(episode.reasons), None)
        episode.previous = self._recurrence.last(episode.first_reason)
        episode.escalate(episode.started, self._critical)
        return Change(Step.OPENED, episode.message(self._stream, self._key), episode.raised, due)

    def _resolve(self, episode: Episode, resolution: Resolution, at: int, due: int) -> Change:
        self.open.remove(episode)
        self._recurrence.remember(episode.id, episode.ended, [episode.first_reason, *episode.reasons[:1]])
        episode.escalate(episode.started, self._critical)
        return Change(Step.RESOLVED, episode.message(self._stream, self._key, resolution), at, due)


def _deepen(episode: Episode, gap: Gap) -> None:
    """A silence that `rate` found keeps its words."""
    if episode.detectors == [SILENCE] and (level := min(gap.level, MAX_LEVEL)) >= episode.peak:
        episode.peak = level
        episode.reasons = [gap.reason]


@dataclass(frozen=True, slots=True)
class _Window:
    """One window of a run, as the policy sees it."""

    number: int
    start: int
    end: int
    level: float
    """The highest of any detector."""
    is_filled: bool
