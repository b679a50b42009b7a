"""ITime on a stream. A window is judged with the few slots before it, which are all of a key's state."""

from collections.abc import Sequence
from itertools import islice
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core.progress import Progress
from regimewatch.pipeline.detectors.itime import training
from regimewatch.pipeline.detectors.itime.options import Options as ItimeOptions
from regimewatch.pipeline.detectors.itime.pieces import LEAD, Tail
from regimewatch.pipeline.detectors.itime.reasons import reasons
from regimewatch.pipeline.detectors.itime.scorer import Scorer
from regimewatch.pipeline.detectors.protocol import Context, Findings, State
from regimewatch.pipeline.detectors.trained import Fitted, TrainingSet
from regimewatch.pipeline.tensors import SensorWindows


class Itime:
    kinds: ClassVar[tuple[str, ...]] = ("sensors",)
    state_version: ClassVar[int] = 1
    Options = ItimeOptions

    def __init__(self, context: Context, options: ItimeOptions) -> None:
        self._tail = Tail.empty(len(context.fields))
        self._scorer: Scorer | None = None

    @classmethod
    def fit(cls, data: TrainingSet, options: ItimeOptions, seed: int, progress: Progress) -> Fitted:
        return training.fit(data, options, seed, progress)

    @classmethod
    def prepare(cls, weights: State, channels: tuple[str, ...], options: ItimeOptions) -> Scorer:
        return training.prepare(weights, channels, options)

    def use(self, prepared: Scorer, version: str) -> None:
        self._scorer = prepared

    def update(self, windows: SensorWindows) -> Findings:
        return self.update_many([self], [windows])[0]

    @classmethod
    def update_many(cls, detectors: Sequence["Itime"], runs: Sequence[SensorWindows]) -> list[Findings]:
        joined = [detector._advance(run) for detector, run in zip(detectors, runs, strict=True)]
        if not detectors or (scorer := detectors[0]._scorer) is None:
            return [Findings(np.full(len(run), np.nan), lambda _: []) for run in runs]
        judged = iter(scorer.judge([window for windows in joined for window in windows]))

        def findings(windows: list[NDArray[np.float64]]) -> Findings:
            own = list(islice(judged, len(windows)))
            return Findings(
                np.array([np.fmax.reduce(each.slot_scores) for each in own]),
                lambda at: reasons(scorer.layout, windows[at][LEAD:], own[at]),
                slot_scores=[each.slot_scores for each in own],
            )

        return [findings(windows) for windows in joined]

    def _advance(self, run: SensorWindows) -> list[NDArray[np.float64]]:
        windows = []
        for start, end, values in zip(run.starts.tolist(), run.ends.tolist(), run, strict=True):
            joined, self._tail = self._tail.join(start, end, values)
            windows.append(joined)
        return windows

    def dump(self) -> State:
        return {"tail": self._tail.values, "end": self._tail.end}

    def load(self, state: State, version: int) -> None:
        self._tail = Tail(state["tail"], state["end"])
