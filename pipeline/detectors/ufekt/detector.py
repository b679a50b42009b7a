"""UFEKT on a stream: each window is scored against a bounded sample of the subsequences before it."""

from typing import ClassVar

import numpy as np

from regimewatch.pipeline.detectors.protocol import Context, Findings, Part, State
from regimewatch.pipeline.detectors.sampling import spread_out
from regimewatch.pipeline.detectors.ufekt import options
from regimewatch.pipeline.detectors.ufekt.clusters import Clusters
from regimewatch.pipeline.detectors.ufekt.model import Model, against_itself, combine
from regimewatch.pipeline.detectors.ufekt.subsequences import Floats, by_reading, embed
from regimewatch.pipeline.tensors import SensorWindows
from regimewatch.schemas.messages import Reason

_MIN_ROWS_TO_FIT = 16
"""With fewer past subsequences, a window is scored against itself and them."""
_MIN_CONTEXT_WINDOWS = 16
"""The context covers at least this many windows."""
_MAX_GAP_WINDOWS = 16
"""No subsequence reaches across a longer gap."""
_SHORT_PAST_ROWS = 96
"""With this many subsequences in the model, scores are halved. The discount fades as the past grows."""
_NOTABLE_SCORE = 7.0
"""A window that scores no more than this is taken for chance."""
_EXCESS_LEVEL = 2
"""Rows add to a window's sum by as much as they score above this."""


class Ufekt:
    """Finds stretches in which the channels, or their relations, are unlike the past.

    Readings are cut into short subsequences (eq. 1). The kernels between subsequences form a tensor (eq. 7 and 8),
    whose Tucker decomposition (eq. 9, Algorithm 1) gives each a feature vector. The score comes from an outlier scorer
    on those, by default the kNN distance (eq. 4), and from what the decomposition leaves unexplained.

    Matsue and Sugiyama, "Unsupervised Tensor Based Feature Extraction From Multivariate Time Series", IEEE Access,
    2023. The paper decomposes a whole series. Here the tensor is that of a bounded sample of the past.
    """

    kinds: ClassVar[tuple[str, ...]] = ("sensors",)
    state_version: ClassVar[int] = 1
    Options = options.Options

    def __init__(self, context: Context, options: options.Options) -> None:
        self._fields = context.fields
        self._options = options
        self._recent = np.full((len(context.fields), options.length), np.nan)
        self._past = np.zeros((0, *self._recent.shape))  # the model's rows, and then those that await the next fit
        self._fitted = 0  # rows of the past that the model holds
        self._seen = 0  # rows offered for learning
        self._end = 0  # of the last window
        self._withheld = 0.0  # notable rows kept out of the past; it falls with each normal one
        self._model: Model | None = None
        self._clusters = Clusters(context.fields, options) if options.clustering else None

    def update(self, windows: SensorWindows) -> Findings:
        scores = np.full(len(windows), np.nan)
        notable = np.zeros(len(windows), np.bool_)
        slot_scores = []
        shifts = []
        reasons = {}
        spans = zip(windows.starts.tolist(), windows.ends.tolist(), windows, strict=True)
        for window, (start, end, values) in enumerate(spans):
            slot_scores.append(np.full(len(values), np.nan))
            filled = ~np.isnan(values).all(axis=1)
            if not filled.any():
                continue
            if start - self._end > _MAX_GAP_WINDOWS * (end - start):
                self._recent[:] = np.nan
            rows = embed(values[filled], self._recent)
            self._end = end

            model, levels = self._levels(rows)
            by_row = combine(levels, self._options)
            slot_scores[-1][filled] = by_slot = by_reading(by_row, self._options.length)
            # The peak sees a spike in a long window, and the sum a slight fault that lasts.
            excess = np.maximum(by_row - _EXCESS_LEVEL, 0).sum()
            strangeness = max(by_slot.max(), 0) + 2 * excess / np.sqrt(len(rows) + 8)
            scores[window] = strangeness / (
                1 + _SHORT_PAST_ROWS / len(model.rows)
            )  # a small sample makes anything look strange
            if self._fitted and scores[window] > _NOTABLE_SCORE:
                notable[window] = True
                reasons[window] = self._reasons(model, rows, levels, by_row)

            self._learn(rows, bool(notable[window]))
            if self._clusters and (shift := self._clusters.update(window, start, rows)):
                shifts.append(shift)
        return Findings(scores, lambda window: reasons.get(window, []), notable, shifts, slot_scores)

    def describe(self, regime: int) -> list[Part]:
        return self._clusters.describe(regime) if self._clusters else []

    def dump(self) -> State:
        figures = [self._fitted, self._seen, self._end, self._withheld]
        clusters = self._clusters and self._clusters.dump()
        return {"recent": self._recent.copy(), "past": self._past, "figures": figures, "clusters": clusters}

    def load(self, state: State, version: int) -> None:
        self._recent = state["recent"]
        self._past = state["past"]
        self._model = None
        self._fitted, self._seen, self._end, self._withheld = state["figures"]
        if self._clusters:
            self._clusters.load(state["clusters"])

    def _levels(self, rows: Floats) -> tuple[Model, Floats]:
        if not self._fitted:
            model, levels = against_itself(np.concatenate((self._past, rows)), self._options)
            return model, levels[len(self._past) :]
        if self._model is None:
            self._model = Model(self._past[: self._fitted], self._options)
        return self._model, self._model.levels(rows)

    def _learn(self, rows: Floats, strange: bool) -> None:
        context = self._options.context
        quota = max(context - len(self._past), context // _MIN_CONTEXT_WINDOWS)
        if len(rows) > quota:
            rows = rows[spread_out(len(rows), quota, self._seen)]
        self._seen += len(rows)
        # A brief fault stays out of the context, to be found again. One that lasts or keeps coming back is learnt.
        if strange and 2 * self._fitted >= context and 4 * self._withheld < context:
            self._withheld += len(rows)
            return
        if not strange:
            self._withheld = max(self._withheld - len(rows) / 8, 0.0)
        self._past = np.concatenate((self._past, rows))
        if len(self._past) >= max(_MIN_ROWS_TO_FIT, self._fitted * 3 // 2):
            self._past = self._past[-context:]
            self._fitted = len(self._past)
            self._model = None

    def _reasons(self, model: Model, rows: Floats, levels: Floats, scores: Floats) -> list[Reason]:
        worst = np.flatnonzero(scores >= scores.max() / 2)
        blame = levels[worst, :-1].mean(axis=0)
        reasons = []
        for channel in np.argsort(-blame, kind="stable")[:3].tolist():
            if blame[channel] > blame.max() / 2:
                row = rows[worst[levels[worst, channel].argmax()]]
                field = self._fields[channel]
                expected = model.expected(row, channel)
                observed = float(row[channel, np.abs(row[channel] - expected).argmax()])
                given = ", given the other channels" if len(self._fields) > 1 else ""
                text = f"{field} reads {observed:.6g} where about {expected:.6g} is usual{given}"
                reasons.append(Reason(field, None, observed, expected, text))
        return reasons
