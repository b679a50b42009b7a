"""Everything that is known of one key: its detectors, its alert policy and its history."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.alerts.calibration import HOLD_LEVEL, Calibration
from regimewatch.pipeline.alerts.episodes import Episodes
from regimewatch.pipeline.alerts.levels import DetectorLevels, NamedSighting
from regimewatch.pipeline.alerts.silence import Silence
from regimewatch.pipeline.alerts.warmup import WARMUP_WINDOWS, Warmup
from regimewatch.pipeline.channels.converter import Converter
from regimewatch.pipeline.core import state
from regimewatch.pipeline.detectors.budget import false_alarms
from regimewatch.pipeline.detectors.protocol import Detector, Findings, FollowsCauses, TracksRegimes
from regimewatch.pipeline.detectors.registry import DetectorSpec, present_name
from regimewatch.pipeline.engine import checkpoint_v1
from regimewatch.pipeline.engine.history import History
from regimewatch.pipeline.engine.plan import Plan
from regimewatch.pipeline.engine.results import Results, Scores
from regimewatch.pipeline.feedback.verdict_filter import VerdictFilter
from regimewatch.pipeline.tensors import Windows
from regimewatch.pipeline.training.models import LoadedModel
from regimewatch.pipeline.windows.events import empty_windows
from regimewatch.schemas.errors import RegimewatchError, StateError
from regimewatch.schemas.messages import Alert

log = logging.getLogger("regimewatch")

STATE_VERSION = 2

Models = Mapping[str, LoadedModel]
_NONE: Mapping[str, Any] = MappingProxyType({})


class CalibratedDetector:
    """A detector, with the calibration of its scores."""

    def __init__(self, plan: Plan, key: str, spec: DetectorSpec, ready_at: int = 0) -> None:
        self.spec = spec
        self.detector = spec.detector(plan.context(key), spec.options)
        share = false_alarms(plan.stream.window, plan.stream.sensitivity) / len(plan.specs)
        self.calibration = Calibration(share, -(-plan.stream.acceptance // plan.stream.window))
        self.ready_at = ready_at  # one that joins a key later warms up alone, until the key has had so many windows

    def wait_out(self, elders: Sequence[DetectorLevels], seen: int, windows: int) -> NDArray[np.bool_]:
        """The windows that it must not learn while it warms up, because a detector that is warm finds them strange."""
        skipped = np.zeros(windows, np.bool_)
        for window in range(windows if elders else 0):
            if seen + window >= self.ready_at:
                break
            if any(elder.levels[window] >= HOLD_LEVEL for elder in elders):
                skipped[window] = True
                self.ready_at += 1
        return skipped


class Monitor:
    def __init__(self, plan: Plan, key: str, regimes_used: int = 0) -> None:
        self._plan, self._key = plan, key
        # Those that supersede others come last, since they wait while those see a fault.
        specs = sorted(plan.specs, key=lambda spec: bool(spec.supersedes))
        self._detectors = {spec.name: CalibratedDetector(plan, key, spec) for spec in specs}
        self._episodes = Episodes(plan.name, key, plan.stream.acceptance)
        self._history = History(plan.name, key, regimes_used)
        self._silence = Silence()
        self._verdict_filter = VerdictFilter(plan.feedback)
        self.warmup = Warmup(plan.stream)
        self.converter = Converter(plan.stream)

    def detector(self, name: str, models: Models) -> Any:
        """Ready to score, with its model if it has one."""
        detector: Any = self._detectors[name].detector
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
        seen_before, key_warm = self.warmup.windows, self.warmup.count(windows)
        filled, muted = windows.filled(), self._plan.mutes.cover(self._key, windows)
        self._silence.observe(windows, filled)
        opinions: dict[str, DetectorLevels] = {}
        sightings: list[NamedSighting] = []
        cleared = []
        for name, seat in self._detectors.items():
            elders = [opinions[each] for each in seat.spec.supersedes if each in opinions]
            unlearnt = muted | seat.wait_out(elders, seen_before, len(windows))
            warm = min(max(key_warm, seat.ready_at - seen_before), len(windows))
            try:
                found = found_already.get(name) or self._run(name, models, windows, warm, unlearnt)
            except Exception as error:
                if not forgiving or isinstance(error, RegimewatchError | MemoryError):
                    raise
                log.exception("%s failed on stream %r, key %r, and starts afresh", name, self._plan.name, self._key)
                self._start_afresh(seat.spec)
                found, warm = Findings(np.full(len(windows), np.nan), lambda _: []), len(windows)
                results.failures += 1
            if found.sightings is not None:
                sightings += [(name, sighting) for sighting in found.sightings]
                opinions |= {each.detector: replace(each, witness_from=warm) for each in elders}
            elif model := models.get(name):  # its threshold was set in training, so it needs no warm-up
                warm, levels = 0, model.levels(found, muted, self._plan.stream.sensitivity)
                opinions[name] = DetectorLevels(name, levels, found.explain)
                if getattr(seat.detector, "supervised", False):
                    cleared.append(found.scores < model.threshold)
            else:
                levels = seat.calibration.levels(found.scores, found.notable, warm, muted, filled)
                opinions[name] = DetectorLevels(name, levels, found.explain)
            results.scores.append(_scores(self._key, name, windows, found, warm))
            if name == self._plan.tracker:
                shifts, tallies = self._history.update(windows, filled, found.shifts)
                tracker: TracksRegimes = self._detectors[name].detector  # type: ignore[assignment]
                self._history.describe(tallies, tracker, bool(shifts))
                results.messages += shifts
                results.tallies += tallies
        self._verdict_filter.overrule(list(opinions.values()), cleared)
        sightings = self._verdict_filter.screen(sightings, cleared)
        alerts = self._episodes.update(windows, list(opinions.values()), sightings)
        results.messages += [self._verdict_filter.annotate(alert, models) for alert in alerts]

    def _run(self, name: str, models: Models, windows: Windows, warm: int, muted: NDArray[np.bool_]) -> Findings:
        detector = self.detector(name, models)
        if self._detectors[name].spec.follows_causes:
            return cast(FollowsCauses, detector).follow(windows, warm, muted)
        return cast(Detector, detector).update(windows)

    def fall_silent(self, since: int, until: int) -> list[Alert]:
        """Opens an alert if such a silence is strange. No model learns it, since the data may yet be delivered."""
        if not self.warmup.over or self._episodes.is_silent:
            return []
        if "rate" in self._detectors:
            rehearsal = Monitor(self._plan, self._key)
            rehearsal.load(self.dump())
            rehearsal.update(empty_windows(self._plan.stream, since, until), results := Results())
            for alert in results.messages:
                if isinstance(alert, Alert) and alert.status == "open":
                    return [self._episodes.adopt(alert)]
        level, reason = self._silence.judge(until)
        if level < 1 or self._plan.mutes.cover(self._key, Windows(np.array([until - 1]), np.array([until])))[0]:
            return []
        return [self._episodes.open_silence(since, until, level, "silence", [reason])]

    def dump(self) -> bytes:
        detectors = {
            name: [seat.detector.state_version, seat.detector.dump(), seat.calibration.dump(), seat.ready_at]
            for name, seat in self._detectors.items()
        }
        saved = {
            "warmup": self.warmup.dump(),
            "converter": self.converter.dump(),
            "detectors": detectors,
            "tracker": self._plan.tracker,
            "episodes": self._episodes.dump(),
            "silence": self._silence.dump(),
            "review": self._verdict_filter.dump(),
            "history": self._history.dump(),
        }
        return state.pack(saved, STATE_VERSION)

    def load(self, data: bytes) -> None:
        what = f"The checkpoint of stream {self._plan.name!r}, key {self._key!r},"
        saved = state.unpack(data, STATE_VERSION, what)
        self._rename_detectors(saved)
        self.warmup.load(saved["warmup"])
        if "converter" in saved:  # version 1 has none
            self.converter.load(saved["converter"])
        is_version_1 = "episode" in saved
        if not is_version_1:
            self._episodes.load(saved["episodes"])
        self._silence.load(saved["silence"])
        self._verdict_filter.load(saved["review"])
        self._history.load(saved["history"])
        for name, seat in self._detectors.items():
            if name not in saved["detectors"] or name == self._plan.tracker != saved["tracker"]:
                self._start_afresh(seat.spec)
                continue
            version, model, calibration, seat.ready_at = saved["detectors"][name]
            if version > seat.detector.state_version:
                raise StateError(f"{what} holds a {name} model from a newer Regimewatch. Upgrade this one.")
            seat.detector.load(model, version)
            if seat.spec.follows_causes:
                continue
            seat.calibration.load(calibration)
            if is_version_1:
                seat.calibration.keep_accepted(checkpoint_v1.PATIENCE_WINDOWS)
        for name in saved["detectors"].keys() - self._detectors.keys():
            self._episodes.abandon(name)
        if is_version_1:
            carried = {name: seat.detector for name, seat in self._detectors.items() if name in saved["detectors"]}
            self._episodes.open = checkpoint_v1.episodes(saved["episode"], self._plan.name, self._key, carried)

    def _rename_detectors(self, saved: dict[str, Any]) -> None:
        """A detector that was stored under another of its names takes the one that it is now configured by."""
        kind = self._plan.stream.kind
        configured = {present_name(name, kind): name for name in self._detectors}
        names = {name: configured.get(present_name(name, kind), name) for name in saved["detectors"]}
        saved["detectors"] = {names[name]: stored for name, stored in saved["detectors"].items()}
        saved["tracker"] = names.get(saved["tracker"])

    def _start_afresh(self, spec: DetectorSpec) -> None:
        self._detectors[spec.name] = CalibratedDetector(
            self._plan, self._key, spec, self.warmup.windows + WARMUP_WINDOWS
        )
        self._episodes.abandon(spec.name)
        if spec.name == self._plan.tracker:
            self._history.renumber()


def _scores(key: str, detector: str, windows: Windows, found: Findings, warm: int) -> Scores:
    """Null before position `warm`."""
    scores, slot_scores = found.scores, found.slot_scores
    if warm:
        scores = np.concatenate((np.full(warm, np.nan), scores[warm:]))
        slot_scores = slot_scores and [*(np.nan * slots for slots in slot_scores[:warm]), *slot_scores[warm:]]
    return Scores(key, detector, windows.starts, windows.ends, scores, slot_scores)
