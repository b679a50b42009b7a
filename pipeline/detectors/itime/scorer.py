"""A trained network, ready to score windows."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core.jit import kernel
from regimewatch.pipeline.detectors.itime.kernels import Layers, infer
from regimewatch.pipeline.detectors.itime.layout import Floats, Layout
from regimewatch.pipeline.detectors.itime.options import Score
from regimewatch.pipeline.detectors.itime.pieces import LEAD_SLOTS, Tail, cut

_ROWS_AT_ONCE = 2**14
"""Slots that go through the network in one call, to bound memory."""
TOLERATED_DEVIATIONS = 3.0
"""Standard deviations of its emission within which a reading adds little to the score."""


@dataclass(frozen=True, slots=True)
class ScoredWindow:
    """A window. Each array is by slot, with NaN where there is no reading."""

    slot_scores: NDArray[np.float64]
    view_scores: NDArray[np.float64]
    expected: Floats
    misfit: Floats


@dataclass(frozen=True, slots=True)
class Scorer:
    """Scores windows with a trained network. All keys of a stream share one."""

    layout: Layout
    layers: Layers
    score: Score
    delay: int

    def score_series(self, values: NDArray[np.float64]) -> ScoredWindow:
        """Slots with nothing before them."""
        return self._score_batch([np.concatenate((Tail.empty(values.shape[1]).values, values))])[0]

    def score_windows(self, windows: Sequence[NDArray[np.float64]]) -> list[ScoredWindow]:
        """Each window comes behind its lead. Its result does not depend on the others."""
        scored = []
        first = 0
        rows = 0
        for end, window in enumerate(windows, 1):
            if (rows := rows + len(window)) >= _ROWS_AT_ONCE or end == len(windows):
                scored += self._score_batch(windows[first:end])
                first = end
                rows = 0
        return scored

    def _score_batch(self, windows: Sequence[NDArray[np.float64]]) -> list[ScoredWindow]:
        lengths = [len(window) for window in windows]
        paper = self.score == "paper"
        values = self.layout.standardise(np.concatenate(windows))
        edges = self.layout.edges
        delay = self.delay if paper else 1
        expected, misfit, surprise, doubt = infer(values, cut(lengths), edges, self.layers, not paper, delay)
        if paper:
            views = _sums(surprise, edges)
            slots = _sums(views, np.array([0, len(edges) - 1]))[:, 0]  # eq. 22
        else:
            views = _disagreement(doubt, np.fmax.reduceat(misfit, edges[:-1], axis=1))
            slots = np.fmax.reduce(views, axis=1)
        spans = (slice(low + LEAD_SLOTS, high) for low, high in pairwise(np.cumsum([0, *lengths]).tolist()))
        return [ScoredWindow(slots[span], views[span], expected[span], misfit[span]) for span in spans]


@kernel
def _sums(terms: NDArray[np.floating], edges: NDArray[np.int64]) -> NDArray[np.float64]:
    """Over each range of columns; NaN where all are."""
    sums = np.full((len(terms), len(edges) - 1), np.nan)
    for row in range(len(terms)):
        for part in range(len(edges) - 1):
            for term in terms[row, edges[part] : edges[part + 1]]:
                if not np.isnan(term):
                    sums[row, part] = term if np.isnan(sums[row, part]) else sums[row, part] + term
    return sums


@kernel
def _disagreement(doubt: Floats, misfit: Floats) -> NDArray[np.float64]:
    """Doubt levels off, and knows only faults like those of training. The misfit grows with any reading far out."""
    scores = np.empty(doubt.shape)
    for row in range(len(doubt)):
        for view in range(doubt.shape[1]):
            scores[row, view] = np.logaddexp(
                0.0, doubt[row, view] + np.log1p(misfit[row, view] / TOLERATED_DEVIATIONS**2)
            )
    return scores
