"""Turns a detector's scores into levels, by the key's own past: 0 is the usual score, and 1 the alert threshold."""

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core.jit import kernel
from regimewatch.pipeline.detectors.protocol import State

HISTORY_SCORES = 512
"""The latest ordinary scores that the threshold is fitted to."""
MIN_SCORES = 8
"""Scores needed before there is a threshold."""
RUN_SCORES = 100
"""Scores that are kept of a strange run, to judge by once it is the new normal."""
MAX_FALSE_ALARM_SHARE = 0.05
"""Of ordinary windows, however long they are and high the sensitivity. The tail is only fitted to the top quarter."""
HOLD_LEVEL = 0.5
"""The level at which an open episode stays open."""
MARGINAL_LEVEL = 1.5
"""The level up to which a window that raised an alert may still belong to the ordinary tail."""
MAX_LEVEL = 1000.0
"""The cap on a level, which has no bound of its own where the past is constant."""
TAIL_SHARE = 0.25
"""The share of the past scores that the exponential tail is fitted to."""
PRIOR_TAIL_SCORES = 16
"""Pseudo-observations that steady the tail's fit while the past is short."""
MAX_EXCESS_MEDIANS = 6
"""The most that a score counts in the fit, as a multiple of the tail's median excess."""
ALWAYS_REFIT_SCORES = 64
"""Up to so many scores, each new one brings a new fit."""
REFIT_SCORES = 32
"""After that, the scores between two fits."""
RUN_REFIT_SCORES = 25
"""The scores between two fits to a strange run."""

FIT = np.dtype(
    [
        ("learnt", "f8"),  # ordinary scores so far
        ("strange", "f8"),  # windows in the present strange run
        ("usual", "f8"),  # the median of the ordinary scores
        ("threshold", "f8"),
        ("run_usual", "f8"),  # the same two for a strange run that lasts
        ("run_threshold", "f8"),
    ]
)
"""What is known of the scores. Every field is a float, because a checkpoint holds them as one plain array."""

Flags = NDArray[np.bool_]


class Calibration:
    """Gives levels for a detector whose scores have no unit of their own.

    It keeps the latest ordinary scores, and fits an exponential tail to their top quarter (peaks over threshold). The
    alert threshold is the score that this tail passes as seldom as the key's budget allows. Strange scores are kept
    apart, so a fault does not raise the threshold until it has lasted long enough to be the new normal.
    """

    def __init__(self, false_alarms: float, patience: int) -> None:
        """`false_alarms` is the share of ordinary windows that may pass the threshold.

        After `patience` strange windows in a row, they are the new normal.
        """
        self._false_alarms = min(false_alarms, MAX_FALSE_ALARM_SHARE)
        self._patience = max(patience, MIN_SCORES)
        # The ordinary scores, and then those of the present strange run.
        self._scores = np.zeros(HISTORY_SCORES + RUN_SCORES, np.float32)
        self._fit = np.zeros(1, FIT)

    def levels(
        self, scores: NDArray[np.float64], notable: Flags | None, warm: int, muted: Flags, filled: Flags
    ) -> NDArray[np.float64]:
        """Windows before position `warm` are only learnt, and muted ones are not even that."""
        if notable is None:
            notable = np.arange(len(scores)) >= warm
        return _levels(
            scores, notable, warm, muted, filled, self._scores, self._fit, self._false_alarms, self._patience
        )

    def keep_accepted(self, patience: int) -> None:
        """A run that was accepted under a shorter `patience` stays so."""
        fit = self._fit[0]
        if fit["strange"] >= patience:
            fit["strange"] = max(fit["strange"], min(self._patience, 2**52))

    def dump(self) -> State:
        fit = self._fit[0]
        learnt = int(fit["learnt"])
        strange = int(fit["strange"])
        return {
            "past": self._scores[: min(learnt, HISTORY_SCORES)],
            "run": self._scores[HISTORY_SCORES:][:strange],
            "figures": self._fit.view(np.float64),
            "false_alarms": self._false_alarms,
        }

    def load(self, state: State) -> None:
        self._scores[: len(state["past"])] = state["past"]
        self._scores[HISTORY_SCORES:][: len(state["run"])] = state["run"]
        self._fit = state["figures"].view(FIT)
        fit = self._fit[0]
        # `sensitivity` may have changed.
        if (learnt := int(fit["learnt"])) >= MIN_SCORES and state.get("false_alarms") != self._false_alarms:
            past = self._scores[: min(learnt, HISTORY_SCORES)]
            fit["usual"], fit["threshold"] = threshold(past, self._false_alarms)


@kernel
def threshold(past: NDArray[np.float32], false_alarms: float) -> tuple[float, float]:
    """The median, and the score that an exponential tail through the top quarter passes at that rate."""
    ordered = past.astype(np.float64)
    for gap in (132, 57, 23, 10, 4, 1):  # a Shell sort compiles in a fraction of the time of np.sort
        for end in range(gap, len(ordered)):
            at = end
            score = ordered[end]
            while at >= gap and ordered[at - gap] > score:
                ordered[at] = ordered[at - gap]
                at -= gap
            ordered[at] = score
    tail = int(TAIL_SHARE * len(past))
    base = ordered[len(past) - tail - 1]
    # Capped, so that an incident during warm-up does not blunt the key.
    cap = MAX_EXCESS_MEDIANS * (ordered[len(past) - tail // 2 - 1] - base)
    excess = 0.0
    for score in ordered[len(past) - tail :]:
        excess += min(score - base, cap)
    # The predictive quantile, which is wider than the fitted one while the past is short.
    weight = tail + PRIOR_TAIL_SCORES
    return ordered[len(past) // 2], base + excess / tail * weight * ((TAIL_SHARE / false_alarms) ** (1 / weight) - 1)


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
    fits: NDArray[np.void],
    false_alarms: float,
    patience: int,
) -> NDArray[np.float64]:
    fit = fits[0]
    levels = np.zeros(len(scores))
    for window, score in enumerate(scores):
        if muted[window] or not np.isfinite(score):
            continue
        learnt = int(fit["learnt"])
        strange = int(fit["strange"])
        level = 0.0
        if window >= warm and learnt >= MIN_SCORES and notable[window]:
            level = levels[window] = _level(score, fit["usual"], fit["threshold"])
        if not filled[window]:
            continue  # silence never becomes normal, and says nothing of how scores spread

        incident = window < warm and notable[window]
        if incident and strange:
            continue  # during warm-up, only the first window of an incident is learnt
        ordinary = level < (HOLD_LEVEL if strange else 1)
        # A score just past the threshold may be chance, and leaving it out would thin the tail. A fault stays out.
        if ordinary or (not strange and level < MARGINAL_LEVEL):
            past[learnt % HISTORY_SCORES] = score if ordinary else fit["threshold"]
            learnt += 1
            if learnt >= MIN_SCORES and (learnt <= ALWAYS_REFIT_SCORES or learnt % REFIT_SCORES == 0):
                fit["usual"], fit["threshold"] = threshold(past[: min(learnt, HISTORY_SCORES)], false_alarms)
        if ordinary:
            strange = int(incident)
        else:
            # The ordinary past is kept through a strange run, to go back to when the run ends.
            if strange >= patience:
                levels[window] = min(level, _level(score, fit["run_usual"], fit["run_threshold"]))
            past[HISTORY_SCORES + strange % RUN_SCORES] = score
            strange += 1
            if strange >= patience and (strange - patience) % RUN_REFIT_SCORES == 0:
                run = past[HISTORY_SCORES : HISTORY_SCORES + min(strange, RUN_SCORES)]
                fit["run_usual"], fit["run_threshold"] = threshold(run, false_alarms)
            if strange >= patience + 2 * HISTORY_SCORES:  # the run has lasted so long that it replaces that past
                for at in range(RUN_SCORES):
                    past[at] = past[HISTORY_SCORES + at]
                fit["usual"], fit["threshold"] = fit["run_usual"], fit["run_threshold"]
                learnt = RUN_SCORES
                strange = 0
        fit["learnt"] = learnt
        fit["strange"] = strange
    return levels
