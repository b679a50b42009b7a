"""Everything that is known of one key: its detectors, its alert policy and its history."""

from dataclasses import dataclass
from typing import Any

import msgspec
import numpy as np

from regimewatch.pipeline import state
from regimewatch.pipeline.alerts.calibration import Calibration
from regimewatch.pipeline.alerts.episodes import Episodes, Opinion
from regimewatch.pipeline.alerts.mutes import Mutes
from regimewatch.pipeline.alerts.silence import Silence
from regimewatch.pipeline.detectors.protocol import Context, TracksRegimes
from regimewatch.pipeline.detectors.registry import Choice, choose
from regimewatch.pipeline.history import History
from regimewatch.pipeline.results import Results, Scores
from regimewatch.pipeline.tensors import Windows
from regimewatch.pipeline.windows.events import empty_windows
from regimewatch.schemas.durations import spell
from regimewatch.schemas.errors import StateError
from regimewatch.schemas.messages import Alert
from regimewatch.schemas.streams import Stream

STATE_VERSION = 1
WARMUP_WINDOWS = 30
FALSE_ALARMS = 1 / 2500
"""The share of ordinary windows that may raise an alert at sensitivity 1, over all detectors."""


@dataclass(frozen=True, slots=True)
class Plan:
    """What the keys of a stream have in common. Making one checks the stream's configuration."""

    name: str
    stream: Stream
    choices: list[Choice]
    tracker: str | None
    """The detector whose regimes are the stream's."""
    mutes: Mutes

    @classmethod
    def of(cls, name: str, stream: Stream) -> "Plan":
        choices = choose(name, stream)
        tracker = next((choice.name for choice in choices if hasattr(choice.detector, "describe")), None)
        return cls(name, stream, choices, tracker, Mutes(name, stream))

    def shape(self) -> dict[str, Any]:
        """The settings that stored models depend on, by their dotted names."""
        stream = self.stream
        shape = {"kind": stream.kind, "key": stream.key, "attributes": stream.attributes, "timezone": stream.timezone}
        shape |= {
            "channels": stream.channels,
            "cycle": stream.cycle,
            "window": spell(stream.window),
            "slot": spell(stream.slot),
        }
        for choice in self.choices:
            for option, value in msgspec.to_builtins(choice.options, enc_hook=spell).items():
                shape[f"detectors.{choice.name}.{option}"] = value
        return msgspec.json.decode(msgspec.json.encode(shape))  # type: ignore[no-any-return]


class Monitor:
    def __init__(self, plan: Plan, key: str) -> None:
        stream = plan.stream
        context = Context(
            plan.name, key, tuple(stream.fields), stream.slots, int(stream.slot), stream.timezone, bool(stream.cycle)
        )
        self._plan, self._key = plan, key
        self._detectors = {choice.name: choice.detector(context, choice.options) for choice in plan.choices}
        share = FALSE_ALARMS * stream.sensitivity / len(plan.choices)
        self._calibrations = {name: Calibration(share) for name in self._detectors}
        self._episodes = Episodes(plan.name, key)
        self._history = History(plan.name, key)
        self._silence = Silence()
        self._first = 0
        self.windows = 0
        self.warm = False

    def update(self, windows: Windows, results: Results) -> None:
        warm, muted = self._warm_from(windows), self._plan.mutes.cover(self._key, windows)
        opinions, filled = [], windows.filled()
        self._silence.observe(windows, filled)
        for name, detector in self._detectors.items():
            found = detector.update(windows)
            levels = self._calibrations[name].levels(found.scores, found.notable, warm, muted, filled)
            opinions.append(Opinion(name, levels, found.explain))

            scores, slot_scores = found.scores, found.slot_scores
            if warm:
                scores = np.concatenate((np.full(warm, np.nan), scores[warm:]))
                slot_scores = slot_scores and [*(np.nan * slots for slots in slot_scores[:warm]), *slot_scores[warm:]]
            results.scores.append(Scores(self._key, name, windows.starts, windows.ends, scores, slot_scores))

            if name == self._plan.tracker:
                shifts, tallies = self._history.update(windows, filled, found.shifts)
                tracker: TracksRegimes = detector  # type: ignore[assignment]
                self._history.describe(tallies, tracker, bool(shifts))
                results.messages += shifts
                results.tallies += tallies
        results.messages += self._episodes.update(windows, opinions)

    def fall_silent(self, since: int, until: int) -> list[Alert]:
        """Opens an episode if such a silence is strange. No model learns it, since the data may yet be delivered."""
        if not self.warm or self._episodes.is_open:
            return []
        stream = self._plan.stream
        if "rate" in self._detectors:
            windows, rehearsal = empty_windows(stream, since, until), Monitor(self._plan, self._key)
            rehearsal.load(self.dump())
            rehearsal.update(windows, results := Results())
            if results.messages and isinstance(alert := results.messages[0], Alert):
                return [self._episodes.adopt(alert)]
        lately = Windows(np.array([until - 1]), np.array([until]))
        if self._plan.mutes.cover(self._key, lately)[0]:
            return []
        return self._episodes.update(Windows(np.array([since]), lately.ends), [self._silence.judge(until)])

    def dump(self) -> bytes:
        detectors = {
            name: [detector.state_version, detector.dump(), self._calibrations[name].dump()]
            for name, detector in self._detectors.items()
        }
        saved = {
            "first": self._first,
            "windows": self.windows,
            "warm": self.warm,
            "detectors": detectors,
            "episode": self._episodes.dump(),
            "silence": self._silence.dump(),
            "history": self._history.dump(),
        }
        return state.pack(saved, STATE_VERSION)

    def load(self, data: bytes) -> None:
        what = f"The checkpoint of stream {self._plan.name!r}, key {self._key!r},"
        saved = state.unpack(data, STATE_VERSION, what)
        self._first, self.windows, self.warm = saved["first"], saved["windows"], saved["warm"]
        self._episodes.load(saved["episode"])
        self._silence.load(saved["silence"])
        self._history.load(saved["history"])
        for name, (version, model, calibration) in saved["detectors"].items():
            if detector := self._detectors.get(name):
                if version > detector.state_version:
                    raise StateError(f"{what} holds a {name} model from a newer Regimewatch. Upgrade this one.")
                detector.load(model, version)
                self._calibrations[name].load(calibration)

    def _warm_from(self, windows: Windows) -> int:
        """Counts a run in, and gives the position of its first window past warm-up."""
        if not self.windows:
            self._first = int(windows.starts[0])
        seen, warmup = self.windows, self._plan.stream.warmup
        self.windows += len(windows)
        if self.warm:
            return 0
        if warmup is None:
            position = min(max(WARMUP_WINDOWS - seen, 0), len(windows))
        else:
            position = int(np.searchsorted(windows.starts, self._first + warmup))
        self.warm = position < len(windows)
        return position
