"""Partial AUC, and the loss that stands in for it. Higher scores are more anomalous here: the patent's -Y."""

import numpy as np

from regimewatch.pipeline.detectors.shapelets.options import ErrorRange
from regimewatch.pipeline.detectors.shapelets.series import Flags, Floats

_MIN_TAIL_WINDOWS = 4
"""In training, the error range is widened until it holds this many windows."""
_MIN_PAIRED_SHARE = 0.3
"""Of the other class, the worst share that those are paired with."""
_WIDENING_FACTOR = 1.5
"""Both shares grow by this until the loss shows a way down."""


def roc(scores: Floats, anomalous: Flags) -> tuple[Floats, Floats, Floats]:
    """Each distinct score, falling, with the shares of false alarms and of missed anomalies if it is the threshold."""
    order = np.argsort(-scores, kind="stable")
    last = np.flatnonzero(np.append(np.diff(scores[order]) != 0, True))
    caught = np.cumsum(anomalous[order])[last]
    return scores[order][last], (last + 1 - caught) / (~anomalous).sum(), (caught[-1] - caught) / caught[-1]


def partial_auc(scores: Floats, anomalous: Flags, within: ErrorRange) -> float:
    """The area under the ROC curve within the range, as a share of the most that it can be."""
    if within.of_anomalies:
        scores = -scores
        anomalous = ~anomalous
    _, across, below = roc(scores, anomalous)
    across, heights = np.append(0, across), np.append(0, 1 - below)
    widths = np.diff(np.minimum(across, within.share))
    rises = np.diff(heights) * widths / np.maximum(np.diff(across), 1e-300)
    return float(widths @ (heights[:-1] + rises / 2) / within.share)


def worst_share(badness: Floats, weights: Floats, share: float) -> Floats:
    """Eq. 5 and 6: weights that sum to 1 over the worst `share`. The last one counts in part, so none is too few."""
    order = np.argsort(-badness, kind="stable")
    tail = np.empty(len(badness))
    tail[order] = np.diff(np.minimum(np.cumsum(weights[order]) / (share * weights.sum()), 1), prepend=0)
    return tail


def ranking_loss(
    scores: Floats, anomalous: Flags, weights: Floats, within: ErrorRange, others: float = 1.0
) -> tuple[float, Floats]:
    """Eq. 3 and 7 to 9, with the gradient in the scores.

    The maximum over orderings splits into a hinge for each pair of a window among the worst of one class and any window
    of the other. With `others` below 1, only that share of the other class, the worst, is paired.
    """
    high, low = scores[anomalous], scores[~anomalous]
    of_high = worst_share(-high, weights[anomalous], within.share if within.of_anomalies else others)
    of_low = worst_share(low, weights[~anomalous], others if within.of_anomalies else within.share)
    shortfall = np.maximum(1 - (high[:, None] - low), 0)
    pairs = np.outer(of_high, of_low) * (shortfall > 0)
    gradient = np.empty(len(scores))
    gradient[anomalous] = -pairs.sum(1)
    gradient[~anomalous] = pairs.sum(0)
    return float((pairs * shortfall).sum()), gradient


def training_loss(scores: Floats, anomalous: Flags, weights: Floats, within: ErrorRange) -> tuple[float, Floats]:
    """A tail of one window is mostly chance, and the easy windows of the other class are never ranked wrongly."""
    share = max(within.share, _MIN_TAIL_WINDOWS / int((anomalous == within.of_anomalies).sum()))
    others = max(_MIN_PAIRED_SHARE, within.share)
    while True:
        tail = ErrorRange(min(share, 1), within.of_anomalies)
        value, gradient = ranking_loss(scores, anomalous, weights, tail, min(others, 1))
        # At 1 or more, weights of zero would do as well and descent would head there. Wider tails still show a way.
        if value < 1 - 1e-9 or min(share, others) >= 1:
            return value, gradient
        share *= _WIDENING_FACTOR
        others *= _WIDENING_FACTOR


def onto_l2_ball(weights: Floats, radius: float) -> Floats:
    """Eq. 4 with p = 2 (paragraph 83)."""
    return weights * (radius / max(float(np.linalg.norm(weights)), radius))


def onto_l1_ball(weights: Floats, radius: float) -> Floats:
    """Eq. 4 with p = 1 (paragraph 165): all sizes shrink alike, and the small ones reach zero."""
    sizes = np.sort(np.abs(weights))[::-1]
    cut = max(float(((np.cumsum(sizes) - radius) / np.arange(1, len(sizes) + 1)).max()), 0.0)
    return np.asarray(np.sign(weights) * np.maximum(np.abs(weights) - cut, 0))
