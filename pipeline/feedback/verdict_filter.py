"""Applies operators' verdicts to one key's alerts."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from regimewatch.pipeline.alerts.calibration import HOLD_LEVEL
from regimewatch.pipeline.alerts.levels import DetectorLevels, NamedSighting
from regimewatch.pipeline.feedback.verdicts import Feedback, is_within
from regimewatch.pipeline.training.models import LoadedModel
from regimewatch.schemas.messages import Alert, Reason

LONGEST_ECHO = 10  # windows


class VerdictFilter:
    """Lowers an alert that is like one marked false, and drops it if the models trained on labels agree."""

    def __init__(self, feedback: Feedback) -> None:
        self._feedback = feedback
        self._raised_by: dict[str, str] = {}  # the model versions behind the open episode of levels
        self._echo_of, self._echo_left = "", 0  # the false alarm that was just repeated, and windows left of its echo

    def overrule(self, detectors: Sequence[DetectorLevels], cleared: Sequence[NDArray[np.bool_]]) -> None:
        """Silences a window that is like a false alarm, where every model trained on labels has cleared it.

        A detector with a memory stays high after the cause has gone, so that echo is silenced too.
        """
        if not (detectors and cleared and self._feedback.judged_alerts):
            self._echo_left = 0
            return
        levels = np.maximum.reduce([detector.levels for detector in detectors])
        suspect = np.logical_and.reduce(cleared) & (levels >= HOLD_LEVEL)
        for window in np.flatnonzero(suspect).tolist():
            if window and not suspect[window - 1]:
                self._echo_left = 0
            echoed = [each for each in self._feedback.judged_alerts if self._echo_left and each.id == self._echo_of]
            self._echo_left = max(self._echo_left - 1, 0)
            for detector in (each for each in detectors if each.levels[window] >= 1):
                reasons = detector.explain(window)
                if match := self._feedback.false_match(reasons):
                    detector.levels[window], self._echo_of, self._echo_left = 0, match.id, LONGEST_ECHO
                elif any(not each.real and is_within(reasons, each.reasons) for each in echoed):
                    detector.levels[window] = 0
        if not suspect[-1]:
            self._echo_left = 0

    def screen(self, seen: list[NamedSighting], cleared: Sequence[NDArray[np.bool_]]) -> list[NamedSighting]:
        """The same, for the detectors that follow causes. They leave no echo."""
        if not (seen and cleared and self._feedback.judged_alerts):
            return seen
        is_cleared, reasons = np.logical_and.reduce(cleared), defaultdict[tuple[str, int, int], list[Reason]](list)
        for name, sighting in seen:
            if is_cleared[sighting.window] and not sighting.resolution:
                reasons[name, sighting.window, sighting.cause].append(sighting.reason)
        false = {place for place, own in reasons.items() if self._feedback.false_match(own)}
        return [(name, each) for name, each in seen if each.resolution or (name, each.window, each.cause) not in false]

    def annotate(self, alert: Alert, models: Mapping[str, LoadedModel]) -> Alert:
        """Names the models that raised it, and lowers it if it is like one that was marked false."""
        versions = {name: models[name].version for name in alert.detectors if name in models}
        if versions or not self._raised_by.keys().isdisjoint(alert.detectors):
            versions |= self._raised_by
            self._raised_by = versions if alert.status == "open" else {}
        if versions:
            alert = replace(alert, models=versions)
        if match := self._feedback.false_match(alert.reasons, alert.id):
            text = f"lowered: like alert {match.id} of {match.started_at:%Y-%m-%d %H:%M} UTC, which was marked false"
            alert = replace(alert, severity="info", reasons=[*alert.reasons, Reason("verdict", match.id, 0, 0, text)])
        return alert

    def dump(self) -> dict[str, Any]:
        return {"raised_by": self._raised_by, "echo": [self._echo_of, self._echo_left]}

    def load(self, state: dict[str, Any]) -> None:
        self._raised_by, (self._echo_of, self._echo_left) = state["raised_by"], state["echo"]
