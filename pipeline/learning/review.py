"""Applies a stream's lessons to one key's alerts."""

from collections.abc import Mapping, Sequence

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from regimewatch.pipeline.alerts.episodes import Opinion
from regimewatch.pipeline.learning.lessons import Lessons
from regimewatch.pipeline.learning.models import InService
from regimewatch.schemas.messages import Alert, Reason


class Review:
    def __init__(self, lessons: Lessons) -> None:
        self._lessons = lessons
        self._raised_by: dict[str, str] = {}  # the model versions behind the open episode

    def overrule(self, opinions: Sequence[Opinion], cleared: Sequence[NDArray[np.bool_]]) -> None:
        """Silences a window that is like a false alarm, where every model trained on labels has cleared it."""
        if not cleared or not self._lessons.precedents:
            return
        normal = np.logical_and.reduce(cleared)
        for opinion in opinions:
            for window in np.flatnonzero(normal & (opinion.levels >= 1)).tolist():
                if self._lessons.false_twin(opinion.explain(window)):
                    opinion.levels[window] = 0

    def annotate(self, alert: Alert, models: Mapping[str, InService]) -> Alert:
        """Names the models that raised it, and lowers it if it is like one that was marked false."""
        versions = {name: models[name].version for name in alert.detectors if name in models}
        versions |= self._raised_by
        self._raised_by = versions if alert.status == "open" else {}
        if versions:
            alert = replace(alert, models=versions)
        if twin := self._lessons.false_twin(alert.reasons, alert.id):
            text = f"lowered: like alert {twin.id} of {twin.started_at:%Y-%m-%d %H:%M} UTC, which was marked false"
            alert = replace(alert, severity="info", reasons=[*alert.reasons, Reason("verdict", twin.id, 0, 0, text)])
        return alert

    def dump(self) -> dict[str, str]:
        return self._raised_by

    def load(self, state: dict[str, str]) -> None:
        self._raised_by = state
