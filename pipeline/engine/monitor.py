"""Everything that is known of one key: its detectors, its alert policy and its history."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from types import MappingProxyType
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.alerts.absence import Absence
from regimewatch.pipeline.alerts.changes import Change, Step
from regimewatch.pipeline.alerts.episodes import Episodes
from regimewatch.pipeline.alerts.levels import LIMIT, DetectorLevels, NamedSighting
from regimewatch.pipeline.alerts.limits import Limits
from regimewatch.pipeline.alerts.warmup import WARMUP_WINDOWS, Warmup
from regimewatch.pipeline.channels.converter import Converter
from regimewatch.pipeline.core.channel_set import ChannelSet, sources_of
from regimewatch.pipeline.detectors.protocol import CarriesOver, Detector, Findings, FollowsCauses, TracksRegimes
from regimewatch.pipeline.detectors.registry import DetectorSpec, present_name
from regimewatch.pipeline.engine import checkpoint, checkpoint_v1
from regimewatch.pipeline.engine.calibrated import CalibratedDetector, SavedDetector
from regimewatch.pipeline.engine.checkpoint import Hints, Packed
from regimewatch.pipeline.engine.history import History
from regimewatch.pipeline.engine.plan import Plan
from regimewatch.pipeline.engine.results import Results, Scores
from regimewatch.pipeline.feedback.verdict_filter import VerdictFilter
from regimewatch.pipeline.tensors import Windows
from regimewatch.pipeline.training.models import LoadedModel
from regimewatch.pipeline.windows.events import empty_windows
from regimewatch.schemas.durations import NEVER
from regimewatch.schemas.errors import DetectorError, RegimewatchError, StateError
from regimewatch.schemas.messages import Reason

log = logging.getLogger("regimewatch")

Models = Mapping[str, LoadedModel]
_NONE: Mapping[str, Any] = MappingProxyType({})


class Monitor:
    """Turns one key's windows into messages.

    Each detector scores the windows. Its scores become levels, in multiples of the alert threshold, unless it follows
    causes itself and gives sightings. `Episodes` makes alerts of both, and `History` makes messages of one detector's
    regime shifts. A key's checkpoint is its monitor's `dump`.
    """

    def __init__(self, plan: Plan, key: str, regimes_used: int = 0) -> None:
        self._plan = plan
        self._key = key
        stream = plan.stream
        # Those that supersede others come last, since they wait while those see a fault.
        specs = sorted(plan.specs, key=lambda spec: bool(spec.supersedes))
        self._detectors = {spec.name: CalibratedDetector(plan, key, spec) for spec in specs}
        self._episodes = Episodes(plan.name, key, stream.acceptance, stream.kind, stream.window)
        self._history = History(plan.name, key, regimes_used)
        self._absence = Absence(plan.stream, key, plan.mutes, self._episodes)
        self._limits = Limits(plan.stream)
        self._verdict_filter = VerdictFilter(plan.feedback)
        self.warmup = Warmup(plan.stream)
        self.converter = Converter(plan.stream)

    @property
    def open_alerts(self) -> int:
        return len(self._episodes.open)

    @property
    def is_retired(self) -> bool:
        return self._absence.is_retired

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
        seen_before = self.warmup.windows
        key_warm = self.warmup.count(windows)
        has_data = windows.filled()
        is_alive = self._absence.signs_of_life(windows)
        is_unwatched, retirements = self._absence.unwatched(windows, is_alive)
        is_muted = self._plan.mutes.cover(self._key, windows) | is_unwatched
        levels: dict[str, DetectorLevels] = {}
        sightings: list[NamedSighting] = []
        cleared = []  # for each model trained on labels, the windows that it finds normal
        for name, calibrated in self._detectors.items():
            superseded = [levels[each] for each in calibrated.spec.supersedes if each in levels]
            unlearnt = is_muted | calibrated.wait_out(superseded, seen_before, len(windows))
            warm = min(max(key_warm, calibrated.ready_at - seen_before), len(windows))
            try:
                found = found_already.get(name) or self._run(name, models, windows, warm, unlearnt)
            except Exception as error:
                is_users_to_mend = isinstance(error, RegimewatchError) and not isinstance(error, DetectorError)
                if not forgiving or is_users_to_mend or isinstance(error, MemoryError):
                    raise
                log.exception("%s failed on stream %r, key %r, and starts afresh", name, self._plan.name, self._key)
                self._start_afresh(calibrated.spec)
                found = Findings(np.full(len(windows), np.nan), lambda _: [])
                warm = len(windows)
                results.failures += 1
            explain = partial(_explain_or_log, found, results) if forgiving else found.explain
            if found.sightings is not None:
                sightings += [(name, sighting) for sighting in found.sightings]
                levels |= {each.detector: replace(each, witness_from=warm) for each in superseded}
            elif model := models.get(name):
                warm = 0  # its threshold was set in training
                levels[name] = DetectorLevels(
                    name, model.levels(found, is_muted, self._plan.stream.sensitivity), explain
                )
                if getattr(calibrated.detector, "supervised", False):
                    cleared.append(found.scores < model.threshold)
            else:
                own = calibrated.calibration.levels(found.scores, found.notable, warm, is_muted, has_data)
                levels[name] = DetectorLevels(name, own, explain)
            results.scores.append(_scores(self._key, name, windows, found, warm))
            if name == self._plan.tracker:
                shifts, counts = self._history.update(windows, has_data, found.shifts)
                self._history.describe(counts, cast(TracksRegimes, self._detectors[name].detector), bool(shifts))
                results.messages += shifts
                results.regime_counts += counts
        self._verdict_filter.overrule(list(levels.values()), cleared)
        sightings = self._verdict_filter.screen(sightings, cleared)
        sightings += self._limits.update(windows, is_muted, is_first=not seen_before)
        # `rate` judges the empty windows of a gap itself.
        gaps = self._absence.silence.observe(windows, has_data, len(windows) if "rate" in self._detectors else key_warm)
        changes = []
        done = 0
        for position in [*sorted({*gaps, *retirements}), len(windows)]:
            changes += self._episodes.update(windows, list(levels.values()), sightings, slice(done, position))
            if is_alive[done:position].any():
                self._absence.note_life()
            if position in gaps:
                changes += self._absence.judge(gaps[position], int(windows.ends[position]))
            if position in retirements:
                since, until = retirements[position], int(windows.starts[position])
                changes += self._absence.retire_if_due(since, until, int(windows.ends[position]))
            done = position
        results.add_changes(self._annotated(changes, models))

    def _annotated(self, changes: list[Change], models: Models = _NONE) -> list[Change]:
        for change in changes:
            change.alert = self._verdict_filter.annotate(change.alert, models)
        return changes

    def _run(self, name: str, models: Models, windows: Windows, warm: int, muted: NDArray[np.bool_]) -> Findings:
        detector = self.detector(name, models)
        if self._detectors[name].spec.follows_causes:
            return cast(FollowsCauses, detector).follow(windows, warm, muted)
        return cast(Detector, detector).update(windows)

    def fall_silent(self, since: int, until: int) -> list[Change]:
        """Judges a silence that no window has ended yet. No model learns it, since the data may yet be delivered."""
        changes = []
        if self.warmup.over:
            if "rate" in self._detectors and self._absence.may_alert:
                changes += self._rehearse_silence(since, self._absence.until_retirement(since, until))
            changes += self._absence.judge(self._absence.silence.gap(since, until), until)
        return changes + self._absence.retire_if_due(since, until, until)

    def _rehearse_silence(self, since: int, until: int) -> list[Change]:
        """What empty windows would raise, tried on a copy."""
        windows = empty_windows(self._plan.stream, since, until)
        if not len(windows):
            return []
        rehearsal = Monitor(self._plan, self._key)
        rehearsal.restore(self.pack())
        rehearsal.update(windows, results := Results())
        opened = [change.alert for change in results.changes if change.step == Step.OPENED]
        return [self._episodes.adopt(alert, until) for alert in opened[:1]]

    def close(self, alert_id: str, at: int) -> list[Change]:
        """An operator accepts what an alert is about as the new normal. One that is not open is left alone."""
        if not (episode := next((each for each in self._episodes.open if each.id == alert_id), None)):
            return []
        was_silent = self._episodes.is_silent
        for cause in episode.causes:
            if (calibrated := self._detectors.get(cause.detector)) and hasattr(calibrated.detector, "accept"):
                calibrated.detector.accept(cause.number)
        changes = [self._episodes.close(episode, at)]
        self._absence.is_dismissed |= was_silent and not self._episodes.is_silent
        return self._annotated(changes)

    def retire(self, at: int, heard_until: int) -> list[Change]:
        """By an operator. A detector that was in the middle of a fault starts afresh, should the key speak again."""
        following = {cause.detector for episode in self._episodes.open for cause in episode.causes}
        changes = self._absence.retire(at, at, heard_until)
        for name in sorted(following & self._detectors.keys()):
            self._start_afresh(self._detectors[name].spec)
        return self._annotated(changes)

    def begin(self) -> None:
        """For a new key on the bulk path: enters its first regime, which no kernel can do."""
        assert self._plan.tracker is not None
        self.detector(self._plan.tracker, _NONE).begin()
        self._history.begin()

    def tables(self) -> checkpoint.Tables:
        own = {name: self.detector(name, _NONE).tables() for name, each in self._detectors.items() if each.has_tables}
        return {checkpoint.CONVERTER: self.converter.dump(), **own}

    def pack(self) -> Packed:
        saved = {
            "channels": ChannelSet.of(self._plan.stream),
            "warmup": self.warmup.dump(),
            "detectors": {name: each.dump() for name, each in self._detectors.items()},
            "tracker": self._plan.tracker,
            "episodes": self._episodes.dump(),
            "silence": self._absence.silence.dump(),
            "absence": self._absence.dump(),
            "limits": self._limits.dump(),
            "review": self._verdict_filter.dump(),
            "history": self._history.dump(),
        }
        return checkpoint.pack(saved, self.tables(), self._hints())

    def _hints(self) -> Hints:
        if not self._plan.has_bulk_path:
            return Hints(-NEVER)
        modes, signal = (self._detectors[spec.name] for spec in self._plan.specs)
        tracker: Any = modes.detector
        is_busy = self.is_retired or self._absence.is_dismissed or self._limits.is_breached or not tracker.has_begun
        wake_at = -NEVER if is_busy else self._episodes.quiet_until
        return Hints(wake_at, modes.ready_at, signal.ready_at, self.open_alerts, tracker.has_returned)

    def dump(self) -> bytes:
        return self.pack().dump()

    def load(self, data: bytes) -> None:
        self.restore(checkpoint.read(data, checkpoint_name(self._plan, self._key)))

    def restore(self, stored_state: Packed | dict[str, Any]) -> None:
        what = checkpoint_name(self._plan, self._key)
        saved = checkpoint.unpack(stored_state) if isinstance(stored_state, Packed) else stored_state
        self._rename_detectors(saved)
        self.warmup.load(saved["warmup"])
        former = self._former_channels(saved)
        if "converter" in saved:  # version 1 has none
            if former is None:
                self.converter.load(saved["converter"])
            else:
                self.converter.carry_over(saved["converter"], former)
        is_version_1 = "episode" in saved
        if not is_version_1:
            self._episodes.load(saved["episodes"])
            self._absence.load(saved["absence"])
            self._episodes.abandon(LIMIT, self._limits.load(saved["limits"]))
        self._absence.silence.load(saved["silence"])
        self._verdict_filter.load(saved["review"])
        self._history.load(saved["history"])
        to_carry = []
        for name, calibrated in self._detectors.items():
            if name not in saved["detectors"] or name == self._plan.tracker != saved["tracker"]:
                self._start_afresh(calibrated.spec)
                continue
            stored = SavedDetector(*saved["detectors"][name])
            calibrated.ready_at = stored.ready_at
            if stored.version > calibrated.detector.state_version:
                raise StateError(f"{what} holds a {name} model from a newer Regimewatch. Upgrade this one.")
            if former is not None:
                if not hasattr(calibrated.detector, "carry_over"):
                    self._start_afresh(calibrated.spec)
                    continue
                calibrated.detector = self._former_detector(calibrated.spec, former)
                to_carry.append(calibrated)
            calibrated.detector.load(stored.model, stored.version)
            if calibrated.spec.follows_causes:
                continue
            calibrated.calibration.load(stored.calibration)
            if is_version_1:
                calibrated.calibration.keep_accepted(checkpoint_v1.PATIENCE_WINDOWS)
        for name in saved["detectors"].keys() - self._detectors.keys():
            self._episodes.abandon(name)
        if is_version_1:
            carried = {
                name: calibrated.detector for name, calibrated in self._detectors.items() if name in saved["detectors"]
            }
            self._episodes.open = checkpoint_v1.episodes(saved["episode"], self._plan.name, self._key, carried)
        if former is not None:
            self._carry_over(to_carry, former)

    def _former_channels(self, saved: dict[str, Any]) -> ChannelSet | None:
        """Those of a checkpoint, if they are not the stream's."""
        present = ChannelSet.of(self._plan.stream)
        if "channels" in saved:
            stored = ChannelSet(*saved["channels"])
        elif self._plan.unnamed_channels:
            stored = ChannelSet(self._plan.unnamed_channels)
        else:
            return None
        return None if stored == present or stored.identities() == present.identities() else stored

    def _former_detector(self, spec: DetectorSpec, former: ChannelSet) -> Detector:
        names, counters, angles = map(tuple, former)
        context = replace(self._plan.context(self._key), fields=names, counters=counters, angles=angles)
        return spec.detector(context, spec.options)

    def _carry_over(self, loaded: Sequence[CalibratedDetector], former: ChannelSet) -> None:
        """Replaces detectors that were loaded with the former channels. The others have started afresh."""
        sources = sources_of(ChannelSet.of(self._plan.stream).identities(), former.identities())
        for calibrated in loaded:
            spec = calibrated.spec
            detector = spec.detector(self._plan.context(self._key), spec.options)
            self._episodes.abandon(spec.name, cast(CarriesOver, detector).carry_over(calibrated.detector, sources))
            calibrated.detector = detector
        self._episodes.abandon_levels([name for name, each in self._detectors.items() if each not in loaded])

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


def checkpoint_name(plan: Plan, key: str) -> str:
    """For errors."""
    return f"The checkpoint of stream {plan.name!r}, key {key!r},"


def _explain_or_log(found: Findings, results: Results, window: int) -> list[Reason]:
    """An alert without a plug-in's reasons is better than a worker that stops."""
    try:
        return found.explain(window)
    except DetectorError as error:
        log.error("%s", error)
        results.failures += 1
        return []


def _scores(key: str, detector: str, windows: Windows, found: Findings, warm: int) -> Scores:
    """Null before position `warm`."""
    scores, slot_scores = found.scores, found.slot_scores
    if warm:
        scores = np.concatenate((np.full(warm, np.nan), scores[warm:]))
        slot_scores = slot_scores and [*(np.nan * slots for slots in slot_scores[:warm]), *slot_scores[warm:]]
    return Scores(key, detector, windows.starts, windows.ends, scores, slot_scores)
