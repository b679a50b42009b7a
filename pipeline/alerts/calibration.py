"""Turns a detector's scores into levels, by the key's own past: 0 is the usual score, and 1 the alert threshold."""

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.detectors.protocol import State
from regimewatch.pipeline.jit import kernel

HISTORY = 512
FEWEST = 8
"""Scores needed before there is a threshold."""
PATIENCE = 100
"""After so many strange windows in a row, they are the new normal."""
HOLD = 0.5
"""The level at which an open episode stays open."""
HIGHEST = 1000.0

_LEARNT, _STRANGE, _USUAL, _THRESHOLD = range(4)


class Calibration:
    def __init__(self, false_alarms: float) -> None:
        """`false_alarms` is the share of ordinary windows that may pass the threshold."""
        self._false_alarms = false_alarms
        self._scores = np.zeros(HISTORY + PATIENCE, np.float32)  # the ordinary ones, then the present strange run
        self._figures = np.zeros(4)

    def levels(
        self, scores: NDArray[np.float64], notable: NDArray[np.bool_], warm: int, muted: NDArray[np.bool_]
    ) -> NDArray[np.float64]:
        """Windows before position `warm` are only learnt, and muted ones are not even that."""
        return _levels(scores, notable, warm, muted, self._scores, self._figures, self._false_alarms)

    def dump(self) -> State:
        learnt, strange = int(self._figures[_LEARNT]), int(self._figures[_STRANGE])
        scores = self._scores
        return {"past": scores[: min(learnt, HISTORY)], "run": scores[HISTORY:][:strange], "figures": self._figures}

    def load(self, state: State) -> None:
        self._scores[: len(state["past"])] = state["past"]
        self._scores[HISTORY:][: len(state["run"])] = state["run"]
        self._figures = state["figures"]


@kernel
def _threshold(past: NDArray[np.float32], false_alarms: float) -> tuple[float, float]:
    """The median, and the score that an exponential tail through the top quarter passes at that rate."""
    ordered = np.empty(len(past))
    for count in range(len(past)):  # an insertion sort compiles in a fraction of the time of np.sort
        at = count
        while at > 0 and ordered[at - 1] > past[count]:
            ordered[at] = ordered[at - 1]
            at -= 1
        ordered[at] = past[count]
    tail = len(past) // 4
    base = ordered[len(past) - tail - 1]
    # Capped, so that an incident during warm-up does not blunt the key.
    cap = 6 * (ordered[len(past) - (tail + 1) // 2] - base)
    excess = 0.0
    for score in ordered[len(past) - tail :]:
        excess += min(score - base, cap)
    # The predictive quantile, which is wider than the fitted one while the past is short.
    return ordered[len(past) // 2], base + excess * ((0.25 / false_alarms) ** (1 / tail) - 1)


@kernel
def _levels(
    scores: NDArray[np.float64],
    notable: NDArray[np.bool_],
    warm: int,
    muted: NDArray[np.bool_],
    past: NDArray[np.float32],
    figures: NDArray[np.float64],
    false_alarms: float,
) -> NDArray[np.float64]:
    levels = np.zeros(len(scores))
    for window, score in enumerate(scores):
        if muted[window] or not np.isfinite(score):
            continue
        learnt, strange = int(figures[_LEARNT]), int(figures[_STRANGE])
        if window >= warm and learnt >= FEWEST and notable[window] and score > figures[_USUAL]:
            spread = max(figures[_THRESHOLD] - figures[_USUAL], 1e-9 * abs(score))
            levels[window] = min((score - figures[_USUAL]) / spread, HIGHEST)

        if levels[window] < (HOLD if strange else 1):
            past[learnt % HISTORY], learnt, strange = score, learnt + 1, 0
        else:
            past[HISTORY + strange], strange = score, strange + 1
            if strange == 1:  # an episode counts once, at the threshold, so that frequent ones raise it
                past[learnt % HISTORY], learnt = figures[_THRESHOLD], learnt + 1
            elif strange == PATIENCE:
                for at in range(PATIENCE):
                    past[at] = past[HISTORY + at]
                learnt, strange = PATIENCE, 0
        if learnt >= FEWEST and not strange and (learnt <= PATIENCE or learnt % 32 == 0):
            figures[_USUAL], figures[_THRESHOLD] = _threshold(past[: min(learnt, HISTORY)], false_alarms)
        figures[_LEARNT], figures[_STRANGE] = learnt, strange
    return levels
