"""A one-class SVM (section II-B-3) around the past features of each series, held as arrays."""

import numpy as np

from regimewatch.pipeline.core.jit import kernel
from regimewatch.pipeline.detectors.mfad.features import COUNT, LEVEL, QUIET, TREND, VARIATION, Floats
from regimewatch.pipeline.detectors.protocol import State

SLIGHT = np.array([0.1, 0.05, 0.05, 0.05, 0.05, 0.05, 0.2])
"""For each feature, a change too small to matter however steady the past; for the level, in the series' units."""
_FEWEST = 2
_WARY = 5
_FARTHEST = 1e4
_GRID = 2.0**16


class Boundary:
    def __init__(self, series: int, gamma: float, nu: float) -> None:
        self._gamma, self._nu = gamma, nu
        self._past = np.zeros((0, series, COUNT))  # the rows fitted, and then those that await the next fit
        self._weights = np.zeros((series, 0))  # dual coefficients over rho, so that the boundary is at 1
        self.spreads = np.ones((series, COUNT))
        self.sizes = np.zeros(series)
        """How many rows each SVM was fitted to."""

    def distances(self, features: Floats) -> Floats:
        """For each series, about how many spreads it lies outside; negative inside, NaN if unknown."""
        return _outside(features, self._past, self._weights, self.spreads, self.sizes, self._gamma)

    def usual(self, features: Floats, series: int) -> Floats:
        """The features of the most similar support vector."""
        support = self._past[np.flatnonzero(self._weights[series]), series]
        gaps = np.clip((support - features[series]) / self.spreads[series], -_FARTHEST, _FARTHEST)
        usual: Floats = support[(gaps**2).sum(axis=1).argmin()]
        return usual

    def add(self, features: Floats) -> None:
        self._past = np.concatenate((self._past, features[None]))

    def forget(self, series: int) -> None:
        self._past = self._past.copy()
        self._past[:, series] = np.nan

    def change_units(self, old: Floats, new: Floats) -> None:
        """Two features hold a share of the unit. Without this, a flat stretch would look new after each change."""
        self._past = self._past.copy()
        for feature in (VARIATION, TREND):
            deviations = np.maximum(np.exp(self._past[:, :, feature]) - QUIET * old, 0)
            self._past[:, :, feature] = np.log(np.maximum(deviations + QUIET * new, 1e-300))

    def keep(self, rows: slice | np.typing.NDArray[np.intp]) -> None:
        """To be followed by `fit`."""
        self._past = self._past[rows].copy()

    def fit(self, units: Floats, level: bool) -> None:
        from sklearn import config_context
        from sklearn.svm import OneClassSVM

        self._weights, self.spreads = np.zeros((len(units), len(self._past))), np.ones_like(self.spreads)
        known = ~np.isnan(self._past[:, :, 0])
        self.sizes = known.sum(axis=0, dtype=np.float64)
        for series in np.flatnonzero(self.sizes >= _FEWEST):
            rows = self._past[known[:, series], series]
            ordered, cut = np.sort(rows, axis=0), len(rows) // 20
            tame = np.clip(rows, ordered[cut], ordered[-1 - cut])
            slight = SLIGHT.copy()
            slight[LEVEL] *= units[series] if level else np.inf
            self.spreads[series] = spreads = np.hypot(tame.std(axis=0), slight)
            # On a grid, so that the rounding errors of another unit do not send the solver another way.
            standard = np.rint(np.clip((rows - tame.mean(axis=0)) / spreads, -_FARTHEST, _FARTHEST) * _GRID) / _GRID
            with config_context(assume_finite=True, skip_parameter_validation=True):
                svm = OneClassSVM(gamma=self._gamma, nu=self._nu).fit(standard)
            self._weights[series, np.flatnonzero(known[:, series])[svm.support_]] = svm.dual_coef_[0] / svm.offset_[0]

    def dump(self) -> State:
        return {"past": self._past, "weights": self._weights, "spreads": self.spreads, "sizes": self.sizes}

    def load(self, state: State) -> None:
        self._past, self._weights = state["past"], state["weights"]
        self.spreads, self.sizes = state["spreads"], state["sizes"]


@kernel
def _outside(features: Floats, past: Floats, weights: Floats, spreads: Floats, sizes: Floats, gamma: float) -> Floats:
    """The decision function on a log scale, where it does not level off far from the data."""
    outside = np.full(len(features), np.nan)
    for series in range(len(features)):
        least, total, scales = np.inf, 0.0, 1 / spreads[series]
        for row in range(0 if np.isnan(features[series, 0]) else weights.shape[1]):
            if weights[series, row] > 0:
                square = 0.0
                for at in range(COUNT):
                    square += min(abs(features[series, at] - past[row, series, at]) * scales[at], _FARTHEST) ** 2
                if square < least:
                    least, total = square, total * np.exp(gamma * (square - least))
                if gamma * (square - least) < 20:
                    total += weights[series, row] * np.exp(gamma * (least - square))
        if total:
            square = least - np.log(total) / gamma
            # A short past makes anything look strange.
            outside[series] = np.sign(square) * np.sqrt(abs(square)) / (1 + _WARY / sizes[series])
    return outside
