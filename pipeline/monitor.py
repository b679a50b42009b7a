"""Everything that is known of one key: its detectors, its alert policy and its history."""

import logging
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np

from regimewatch.pipeline import state
from regimewatch.pipeline.alerts.calibration import Calibration
from regimewatch.pipeline.alerts.episodes import Episodes, Opinion
from regimewatch.pipeline.alerts.silence import Silence
from regimewatch.pipeline.alerts.warmup import WARMUP_WINDOWS, Warmup
from regimewatch.pipeline.detectors.protocol import Findings, TracksRegimes
from regimewatch.pipeline.detectors.registry import Choice
from regimewatch.pipeline.history import History
from regimewatch.pipeline.learning.models import InService
from regimewatch.pipeline.learning.review import Review
from regimewatch.pipeline.plan import Plan
from regimewatch.pipeline.results import Results, Scores
from regimewatch.pipeline.tensors import Windows
from regimewatch.pipeline.windows.events import empty_windows
from regimewatch.schemas.errors import RegimewatchError, StateError
from regimewatch.schemas.messages import Alert

log = logging.getLogger("regimewatch")

STATE_VERSION = 1
FALSE_ALARMS = 1 / 2500
"""The share of ordinary windows that may raise an alert at sensitivity 1, over all detectors."""

Models = Mapping[str, InService]
_NONE: Mapping[str, Any] = MappingProxyType({})


class _Seat:
    """A detector, with the calibration of its scores."""

    def __init__(self, plan: Plan, key: str, choice: Choice, ready_at: int = 0) -> None:
        self.choice = choice
        self.detector = choice.detector(plan.context(key), choice.options)
        self.calibration = Calibration(FALSE_ALARMS * plan.stream.sensitivity / len(plan.choices))
        self.ready_at = ready_at  # one that joins a key later warms up alone, until the key has had so many windows


class Monitor:
    def __init__(self, plan: Plan, key: str, regimes_used: int = 0) -> None:
        self._plan, self._key = plan, key
        self._seats = {choice.name: _Seat(plan, key, choice) for choice in plan.choices}
        self._episodes = Episodes(plan.name, key)
        self._history = History(plan.name, key, regimes_used)
        self._silence = Silence()
        self._review = Review(plan.lessons)
        self.warmup = Warmup(plan.stream)

    def detector(self, name: str, models: Models) -> Any:
        """Ready to score, with its model if it has one."""
        detector: Any = self._seats[name].detector
        if name in models:
            detector.use(models[name].prepared, models[name].version)
        return detector

    def update(
        self,
        windows: Windows,
        results: Results,
        models: Models = _NONE,
        found_already: Mapping[str, Findings] = _NONE,
        *,
        forgiving: bool = False,
    ) -> None:
        """If `forgiving`, a detector that fails on this key starts afresh, so that it cannot stall the others."""
        seen, key_warm = self.warmup.windows, self.warmup.count(windows)
        opinions, cleared, filled, muted = [], [], windows.filled(), self._plan.mutes.cover(self._key, windows)
        self._silence.observe(windows, filled)
        for name, seat in self._seats.items():
            try:
                found = found_already.get(name) or self.detector(name, models).update(windows)
            except Exception as error:
                if not forgiving or isinstance(error, RegimewatchError | MemoryError):
                    raise
                log.exception("%s failed on stream %r, key %r, and starts afresh", name, self._plan.name, self._key)
                self._start_afresh(seat.choice)
                found, results.failures = Findings(np.full(len(windows), np.nan), lambda _: []), results.failures + 1
            if model := models.get(name):  # its threshold was set in training, so it needs no warm-up
                warm, levels = 0, model.levels(found, muted)
                if getattr(seat.detector, "supervised", False):
                    cleared.append(found.scores < model.threshold)
            else:
                warm = min(max(key_warm, seat.ready_at - seen), len(windows))
                levels = seat.calibration.levels(found.scores, found.notable, warm, muted, filled)
            opinions.append(Opinion(name, levels, found.explain))
            results.scores.append(_scores(self._key, name, windows, found, warm))
            if name == self._plan.tracker:
                shifts, tallies = self._history.update(windows, filled, found.shifts)
                tracker: TracksRegimes = self._seats[name].detector  # type: ignore[assignment]
                self._history.describe(tallies, tracker, bool(shifts))
                results.messages += shifts
                results.tallies += tallies
        self._review.overrule(opinions, cleared)
        results.messages += [self._review.annotate(alert, models) for alert in self._episodes.update(windows, opinions)]

    def fall_silent(self, since: int, until: int) -> list[Alert]:
        """Opens an episode if such a silence is strange. No model learns it, since the data may yet be delivered."""
        if not self.warmup.over or self._episodes.is_open:
            return []
        if "rate" in self._seats:
            rehearsal = Monitor(self._plan, self._key)
            rehearsal.load(self.dump())
            rehearsal.update(empty_windows(self._plan.stream, since, until), results := Results())
            if results.messages and isinstance(alert := results.messages[0], Alert):
                return [self._episodes.adopt(alert)]
        lately = Windows(np.array([until - 1]), np.array([until]))
        if self._plan.mutes.cover(self._key, lately)[0]:
            return []
        return self._episodes.update(Windows(np.array([since]), lately.ends), [self._silence.judge(until)])

    def dump(self) -> bytes:
        detectors = {
            name: [seat.detector.state_version, seat.detector.dump(), seat.calibration.dump(), seat.ready_at]
            for name, seat in self._seats.items()
        }
        saved = {
            "warmup": self.warmup.dump(),
            "detectors": detectors,
            "tracker": self._plan.tracker,
            "episode": self._episodes.dump(),
            "silence": self._silence.dump(),
            "review": self._review.dump(),
            "history": self._history.dump(),
        }
        return state.pack(saved, STATE_VERSION)

    def load(self, data: bytes) -> None:
        what = f"The checkpoint of stream {self._plan.name!r}, key {self._key!r},"
        saved = state.unpack(data, STATE_VERSION, what)
        self.warmup.load(saved["warmup"])
        self._episodes.load(saved["episode"])
        self._silence.load(saved["silence"])
        self._review.load(saved["review"])
        self._history.load(saved["history"])
        for name, seat in self._seats.items():
            if name not in saved["detectors"] or name == self._plan.tracker != saved["tracker"]:
                self._start_afresh(seat.choice)
                continue
            version, model, calibration, seat.ready_at = saved["detectors"][name]
            if version > seat.detector.state_version:
                raise StateError(f"{what} holds a {name} model from a newer Regimewatch. Upgrade this one.")
            seat.detector.load(model, version)
            seat.calibration.load(calibration)

    def _start_afresh(self, choice: Choice) -> None:
        self._seats[choice.name] = _Seat(self._plan, self._key, choice, self.warmup.windows + WARMUP_WINDOWS)
        if choice.name == self._plan.tracker:
            self._history.renumber()


def _scores(key: str, detector: str, windows: Windows, found: Findings, warm: int) -> Scores:
    """Null before position `warm`."""
    scores, slot_scores = found.scores, found.slot_scores
    if warm:
        scores = np.concatenate((np.full(warm, np.nan), scores[warm:]))
        slot_scores = slot_scores and [*(np.nan * slots for slots in slot_scores[:warm]), *slot_scores[warm:]]
    return Scores(key, detector, windows.starts, windows.ends, scores, slot_scores)
