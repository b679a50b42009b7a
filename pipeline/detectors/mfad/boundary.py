"""A one-class SVM (section II-B-3) around the past features of each series, held as arrays."""

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core.jit import kernel
from regimewatch.pipeline.detectors.mfad.features import DEVIATION_FLOOR, FEATURE_COUNT, LEVEL, SIZES, Floats
from regimewatch.pipeline.detectors.protocol import State

MIN_SPREADS = np.array([0.1, 0.05, 0.05, 0.05, 0.05, 0.05, 0.2, 0.05, 0.05, 0.05])
"""For each feature, a change too small to matter however steady the past; for the level, in the series' units."""
_MIN_ROWS_TO_FIT = 2
"""Past rows that a series needs before it gets an SVM."""
_SHORT_PAST_ROWS = 5
"""With this many whole windows in an SVM, its distances are halved. The discount fades as the past grows."""
_MAX_SPREADS = 1e4
"""A feature's distance is clipped to this many spreads."""
_GRID_STEPS_PER_SPREAD = 2.0**16
"""Standardised features are rounded to this grid before a fit."""
_NEGLIGIBLE_EXPONENT = 20
"""A support vector is skipped if its kernel is below exp(-this) times the nearest one's."""


class Boundary:
    """A one-class SVM for each series, which tells how far a window's features lie outside the past ones.

    scikit-learn fits the SVMs. Only their support vectors and weights are kept, so the state is plain arrays and
    scoring is a kernel.
    """

    def __init__(self, series: int, gamma: float, nu: float) -> None:
        self._gamma = gamma
        self._nu = nu
        self._past = np.zeros((0, series, FEATURE_COUNT))  # the rows fitted, and then those that await the next fit
        self._weights = np.zeros((series, 0))  # dual coefficients over rho, so that the boundary is at 1
        self.spreads = np.ones((series, FEATURE_COUNT))
        self.sizes = np.zeros(series)
        """How many whole windows each SVM was fitted to. Those that overlap them do not count."""

    def distances(self, features: Floats, without: slice | None = None) -> Floats:
        """For each series, about how many spreads it lies outside; negative inside, NaN if unknown.

        The rows `without` lend it no support.
        """
        weights = self._weights
        if without is not None:
            weights = weights.copy()
            weights[:, without] = 0
        return _outside(features, self._past, weights, self.spreads, self.sizes, self._gamma)

    def usual(self, features: Floats, series: int) -> Floats:
        """The features of the most similar support vector."""
        support = np.nan_to_num(self._past[np.flatnonzero(self._weights[series]), series])
        gaps = np.clip((support - features[series]) / self.spreads[series], -_MAX_SPREADS, _MAX_SPREADS)
        usual: Floats = support[(gaps**2).sum(axis=1).argmin()]
        return usual

    def add(self, features: Floats) -> None:
        """One row, or many."""
        self._past = np.concatenate((self._past, features.reshape(-1, *self._past.shape[1:])))

    def forget(self, series: int) -> None:
        self._past = self._past.copy()
        self._past[:, series] = np.nan

    def change_units(self, old: Floats, new: Floats) -> None:
        """Some features hold a share of the unit. Without this, a flat stretch would look new after each change."""
        self._past = self._past.copy()
        for feature in SIZES:
            deviations = np.maximum(np.exp(self._past[:, :, feature]) - DEVIATION_FLOOR * old, 0)
            self._past[:, :, feature] = np.log(np.maximum(deviations + DEVIATION_FLOOR * new, 1e-300))

    def keep(self, rows: NDArray[np.intp]) -> None:
        """To be followed by `fit`."""
        self._past = self._past[rows].copy()

    def fit(self, units: Floats, counted: NDArray[np.bool_], is_whole: NDArray[np.bool_] | None = None) -> None:
        from sklearn import config_context
        from sklearn.svm import OneClassSVM

        self._weights = np.zeros((len(units), len(self._past)))
        self.spreads = np.ones_like(self.spreads)
        known = ~np.isnan(self._past[:, :, 0])
        self.sizes = (known if is_whole is None else known[is_whole]).sum(axis=0, dtype=np.float64)
        for series in np.flatnonzero(self.sizes >= _MIN_ROWS_TO_FIT):
            rows = self._past[known[:, series], series]
            floors = np.where(counted & ~np.isnan(rows).any(axis=0), MIN_SPREADS, np.inf)
            floors[LEVEL] *= units[series]
            rows = np.nan_to_num(rows)
            ordered = np.sort(rows, axis=0)
            cut = len(rows) // 20
            winsorised = np.clip(rows, ordered[cut], ordered[-1 - cut])
            self.spreads[series] = spreads = np.hypot(winsorised.std(axis=0), floors)
            # On a grid, so that the rounding errors of another unit do not send the solver another way.
            standard = (
                np.rint(
                    np.clip((rows - winsorised.mean(axis=0)) / spreads, -_MAX_SPREADS, _MAX_SPREADS)
                    * _GRID_STEPS_PER_SPREAD
                )
                / _GRID_STEPS_PER_SPREAD
            )
            with config_context(assume_finite=True, skip_parameter_validation=True):
                svm = OneClassSVM(gamma=self._gamma, nu=self._nu).fit(standard)
            self._weights[series, np.flatnonzero(known[:, series])[svm.support_]] = svm.dual_coef_[0] / svm.offset_[0]

    def dump(self) -> State:
        return {"past": self._past, "weights": self._weights, "spreads": self.spreads, "sizes": self.sizes}

    def load(self, state: State) -> None:
        """Version 1 has no steps. They count once no row is left without them."""
        added = 0, FEATURE_COUNT - state["spreads"].shape[1]
        self._past = np.pad(state["past"], ((0, 0), (0, 0), added), constant_values=np.nan)
        self._weights = state["weights"]
        self.spreads = np.pad(state["spreads"], ((0, 0), added), constant_values=np.inf)
        self.sizes = state["sizes"]


@kernel
def _outside(features: Floats, past: Floats, weights: Floats, spreads: Floats, sizes: Floats, gamma: float) -> Floats:
    """The decision function on a log scale, where it does not level off far from the data."""
    outside = np.full(len(features), np.nan)
    for series in range(len(features)):
        least, total, scales = np.inf, 0.0, 1 / spreads[series]
        for row in range(0 if np.isnan(features[series, 0]) else weights.shape[1]):
            if weights[series, row] > 0:
                square = 0.0
                for at in range(FEATURE_COUNT):
                    if scales[at]:
                        square += min(abs(features[series, at] - past[row, series, at]) * scales[at], _MAX_SPREADS) ** 2
                if square < least:
                    least, total = square, total * np.exp(gamma * (square - least))
                if gamma * (square - least) < _NEGLIGIBLE_EXPONENT:
                    total += weights[series, row] * np.exp(gamma * (least - square))
        if total:
            square = least - np.log(total) / gamma
            # A short past makes anything look strange.
            outside[series] = np.sign(square) * np.sqrt(abs(square)) / (1 + _SHORT_PAST_ROWS / sizes[series])
    return outside
