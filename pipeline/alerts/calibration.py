"""Turns a detector's scores into levels, by the key's own past: 0 is the usual score, and 1 the alert threshold."""

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core.jit import kernel
from regimewatch.pipeline.detectors.protocol import State

HISTORY = 512
FEWEST = 8
"""Scores needed before there is a threshold."""
RUN = 100
"""Scores that are kept of a strange run, to judge by once it is the new normal."""
MOST_FALSE_ALARMS = 0.05
"""However long the windows and high the sensitivity: the tail is only fitted to the top quarter."""
HOLD_LEVEL = 0.5
"""The level at which an open episode stays open."""
MARGINAL = 1.5
"""The level up to which a window that raised an alert may still belong to the ordinary tail."""
MAX_LEVEL = 1000.0

# The usual score and the threshold are kept for the ordinary past, and again for a strange run that lasts.
_LEARNT, _STRANGE, _USUAL, _THRESHOLD, _RUN_USUAL, _RUN_THRESHOLD = range(6)

Flags = NDArray[np.bool_]


class Calibration:
    """For a detector whose scores have no unit of their own."""

    def __init__(self, false_alarms: float, patience: int) -> None:
        """`false_alarms` is the share of ordinary windows that may pass the threshold.

        After `patience` strange windows in a row, they are the new normal.
        """
        self._false_alarms, self._patience = min(false_alarms, MOST_FALSE_ALARMS), max(patience, FEWEST)
        self._scores = np.zeros(HISTORY + RUN, np.float32)  # the ordinary ones, then the present strange run
        self._figures = np.zeros(6)

    def levels(
        self, scores: NDArray[np.float64], notable: Flags | None, warm: int, muted: Flags, filled: Flags
    ) -> NDArray[np.float64]:
        """Windows before position `warm` are only learnt, and muted ones are not even that."""
        if notable is None:
            notable = np.arange(len(scores)) >= warm
        past = self._scores, self._figures
        return _levels(scores, notable, warm, muted, filled, *past, self._false_alarms, self._patience)

    def keep_accepted(self, patience: int) -> None:
        """A run that was accepted under a shorter `patience` stays so."""
        if self._figures[_STRANGE] >= patience:
            self._figures[_STRANGE] = max(self._figures[_STRANGE], min(self._patience, 2**52))

    def dump(self) -> State:
        learnt, strange = int(self._figures[_LEARNT]), int(self._figures[_STRANGE])
        return {
            "past": self._scores[: min(learnt, HISTORY)],
            "run": self._scores[HISTORY:][:strange],
            "figures": self._figures,
            "false_alarms": self._false_alarms,
        }

    def load(self, state: State) -> None:
        self._scores[: len(state["past"])] = state["past"]
        self._scores[HISTORY:][: len(state["run"])] = state["run"]
        self._figures = state["figures"]
        # `sensitivity` may have changed.
        if (learnt := int(self._figures[_LEARNT])) >= FEWEST and state.get("false_alarms") != self._false_alarms:
            past = self._scores[: min(learnt, HISTORY)]
            self._figures[_USUAL], self._figures[_THRESHOLD] = threshold(past, self._false_alarms)


@kernel
def threshold(past: NDArray[np.float32], false_alarms: float) -> tuple[float, float]:
    """The median, and the score that an exponential tail through the top quarter passes at that rate."""
    ordered = past.astype(np.float64)
    for gap in (132, 57, 23, 10, 4, 1):  # a Shell sort compiles in a fraction of the time of np.sort
        for end in range(gap, len(ordered)):
            at, score = end, ordered[end]
            while at >= gap and ordered[at - gap] > score:
                ordered[at], at = ordered[at - gap], at - gap
            ordered[at] = score
    tail = len(past) // 4
    base = ordered[len(past) - tail - 1]
    # Capped, so that an incident during warm-up does not blunt the key.
    cap = 6 * (ordered[len(past) - tail // 2 - 1] - base)
    excess = 0.0
    for score in ordered[len(past) - tail :]:
        excess += min(score - base, cap)
    # The predictive quantile, which is wider than the fitted one while the past is short. The 16 tempers that.
    weight = tail + 16
    return ordered[len(past) // 2], base + excess / tail * weight * ((0.25 / false_alarms) ** (1 / weight) - 1)


@kernel
def _level(score: float, usual: float, limit: float) -> float:
    return min((score - usual) / max(limit - usual, 1e-9 * abs(score)), MAX_LEVEL) if score > usual else 0.0


@kernel
def _levels(
    scores: NDArray[np.float64],
    notable: Flags,
    warm: int,
    muted: Flags,
    filled: Flags,
    past: NDArray[np.float32],
    figures: NDArray[np.float64],
    false_alarms: float,
    patience: int,
) -> NDArray[np.float64]:
    levels = np.zeros(len(scores))
    for window, score in enumerate(scores):
        if muted[window] or not np.isfinite(score):
            continue
        learnt, strange = int(figures[_LEARNT]), int(figures[_STRANGE])
        level = 0.0
        if window >= warm and learnt >= FEWEST and notable[window]:
            level = levels[window] = _level(score, figures[_USUAL], figures[_THRESHOLD])
        if not filled[window]:
            continue  # silence never becomes normal, and says nothing of how scores spread

        incident = window < warm and notable[window]
        if incident and strange:
            continue  # during warm-up, only the first window of an incident is learnt
        ordinary = level < (HOLD_LEVEL if strange else 1)
        # A score just past the threshold may be chance, and leaving it out would thin the tail. A fault stays out.
        if ordinary or (not strange and level < MARGINAL):
            past[learnt % HISTORY], learnt = score if ordinary else figures[_THRESHOLD], learnt + 1
            if learnt >= FEWEST and (learnt <= 64 or learnt % 32 == 0):
                figures[_USUAL], figures[_THRESHOLD] = threshold(past[: min(learnt, HISTORY)], false_alarms)
        if ordinary:
            strange = int(incident)
        else:
            # The ordinary past is kept through a strange run, to go back to when the run ends.
            if strange >= patience:
                levels[window] = min(level, _level(score, figures[_RUN_USUAL], figures[_RUN_THRESHOLD]))
            past[HISTORY + strange % RUN], strange = score, strange + 1
            if strange >= patience and (strange - patience) % 25 == 0:
                run = past[HISTORY : HISTORY + min(strange, RUN)]
                figures[_RUN_USUAL], figures[_RUN_THRESHOLD] = threshold(run, false_alarms)
            if strange >= patience + 2 * HISTORY:
                for at in range(RUN):
                    past[at] = past[HISTORY + at]
                figures[_USUAL], figures[_THRESHOLD] = figures[_RUN_USUAL], figures[_RUN_THRESHOLD]
                learnt, strange = RUN, 0
        figures[_LEARNT], figures[_STRANGE] = learnt, strange
    return levels
