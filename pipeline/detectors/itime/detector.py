"""ITime on a stream. A window is judged with the few slots before it, which are all of a key's state."""

from collections.abc import Sequence
from itertools import islice
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core.progress import Progress
from regimewatch.pipeline.detectors.itime import training
from regimewatch.pipeline.detectors.itime.options import Options as ItimeOptions
from regimewatch.pipeline.detectors.itime.pieces import LEAD_SLOTS, Tail
from regimewatch.pipeline.detectors.itime.reasons import reasons
from regimewatch.pipeline.detectors.itime.scorer import Scorer
from regimewatch.pipeline.detectors.protocol import Context, Findings, State
from regimewatch.pipeline.detectors.trained import Fitted, TrainingSet
from regimewatch.pipeline.tensors import SensorWindows


class Itime:
    """Finds slots in which one view, a group of channels, disagrees with the others. It must be trained first.

    Each view has a latent state in a deep Markov model (eq. 6 to 13). An inference network estimates the states from
    all views (eq. 16 to 20), and both are trained on the variational bound (eq. 14 and 15, Algorithm 1). With `score =
    "paper"` a slot scores by eq. 22. The default score adds to the paper: a classifier on the inference network,
    trained on injected faults, gives the log odds that a view is out of place. The code calls those `doubt`.

    Nguyen, Tran and Le, "Multi-view Deep Markov Models for Time Series Anomaly Detection".
    """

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
        scored = iter(scorer.score_windows([window for windows in joined for window in windows]))

        def findings(windows: list[NDArray[np.float64]]) -> Findings:
            own = list(islice(scored, len(windows)))
            return Findings(
                np.array([np.fmax.reduce(each.slot_scores) for each in own]),
                lambda at: reasons(scorer.layout, windows[at][LEAD_SLOTS:], own[at]),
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
