"""MFAD as a transformer and an outlier detector."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import _check_feature_names_in, check_is_fitted

from regimewatch.console.web import figures
from regimewatch.methods._base import Floats, OutlierDetector, as_plotly, names_of, options_of, whole_number
from regimewatch.methods._inputs import is_nested, series_of, subsequences_of
from regimewatch.pipeline.detectors.mfad import Mfad
from regimewatch.pipeline.detectors.mfad.batch import MetaFeatureSpace
from regimewatch.pipeline.detectors.mfad.detector import NOTABLE_SPREADS
from regimewatch.pipeline.detectors.mfad.features import MIN_READINGS

_MIN_SUBSEQUENCES = 3
_STRIDES_IN_A_WINDOW = 8
_MIN_STRIDES_TO_SMOOTH = 4


class MFAD(TransformerMixin, OutlierDetector, BaseEstimator):  # type: ignore[misc]
    """Finds subsequences of an unusual shape, by a one-class SVM on their meta-features.

    Hu and others, "Detecting Anomalies in Time Series Data via a Meta-Feature Based Approach", 2018.

    Without `window`, X has a row for each subsequence, and so has each result. A row holds readings, or is an array of
    reading by channel. In a list, their lengths may differ. With `window`, X is one series as reading by channel, and
    each reading has the result of the subsequence that is centred nearest to it.

    Args:
        window: Readings in a subsequence. One or two periods suit a rhythm.
        stride: Readings from one subsequence to the next. By default an eighth of `window`; in the paper, all of it.
        reduction: How channels become one series: "pca" or "svd".
        each_channel: Judge each channel too, beside that series. The paper does not.
        level: Add the mean to the paper's six features.
        steps: Add the largest rise between two readings, the largest fall, and the roughness.
        gamma: The RBF kernel's, on standardised features.
        nu: The most of the fitted subsequences that is left outside the boundary.
        leave_out: Judge a fitted subsequence without its own support, and that of those which overlap it. The paper
            does not, and then needs a far lower `gamma`.
        contamination: The share of the fitted rows that `predict` calls outliers. "auto" takes those over 5 spreads
            outside the boundary, or without `leave_out` all that are outside it.

    Attributes:
        outlier_scores_: For each fitted row, about how many spreads it lies outside the boundary.

    >>> import numpy as np
    >>> random = np.random.default_rng(0)
    >>> cycles = [(np.arange(n) < n / 2) + random.normal(0, 0.02, n) for n in random.integers(50, 80, 30)]
    >>> cycles[7][:24] *= np.arange(24) % 6 < 3  # a motor trips again and again
    >>> np.flatnonzero(MFAD().fit_predict(cycles) == -1)
    array([7])
    """

    def __init__(
        self,
        window: int | None = None,
        *,
        stride: int | None = None,
        reduction: str = "pca",
        each_channel: bool = True,
        level: bool = True,
        steps: bool = True,
        gamma: float = 2.0,
        nu: float = 0.1,
        leave_out: bool = True,
        contamination: float | str = "auto",
    ) -> None:
        self.window = window
        self.stride = stride
        self.reduction = reduction
        self.each_channel = each_channel
        self.level = level
        self.steps = steps
        self.gamma = gamma
        self.nu = nu
        self.leave_out = leave_out
        self.contamination = contamination

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fits an SVM for each series. Of many subsequences it takes 2,048, spread evenly."""
        options = options_of(self, Mfad.Options)
        self._check_contamination()
        self._window = 0 if self.window is None else whole_number(self, "window", MIN_READINGS)
        default = max(self._window // _STRIDES_IN_A_WINDOW, 1)
        self._stride = default if self.stride is None else whole_number(self, "stride", 1)
        subsequences, _, of_row = self._cut(X, reset=True)
        if len(subsequences) < _MIN_SUBSEQUENCES:
            raise ValueError(
                f"X gives {len(subsequences)} sample(s) of a subsequence, and MFAD needs {_MIN_SUBSEQUENCES}. "
                "Give more, or for one long series set a shorter `window`."
            )
        overlap = max(self._window - 1, 0) // self._stride
        space = MetaFeatureSpace(subsequences, options, overlap if self.leave_out else None)
        if not len(space.series):
            raise ValueError("No channel of X varies, apart from a few readings. Give a series that does.")
        self._space = space
        self._channels = subsequences[0].shape[1]
        self._has_channel_columns = bool(self._window) or is_nested(X)
        self.outlier_scores_ = self._distances(space.own).max(axis=1)[of_row]
        self._set_offset(X, NOTABLE_SPREADS if self.leave_out else 0.0)
        return self

    def transform(self, X: Any) -> Floats:
        """The meta-features of each series that is judged. Kurtosis and all sizes but the level are logarithms."""
        subsequences, _, of_row = self._cut(X)
        features = self._space.features(subsequences)[..., self._space.counted]
        return features.reshape(len(features), -1)[of_row]

    def score_samples(self, X: Any) -> Floats:
        """For each row. Lower is stranger."""
        subsequences, _, of_row = self._cut(X)
        scores: Floats = self._distances(self._space.features(subsequences)).max(axis=1)
        return -scores[of_row]

    def get_feature_names_out(self, input_features: Any = None) -> NDArray[np.object_]:
        """Such as "pressure kurtosis". The first component of several channels is called "component"."""
        check_is_fitted(self, "outlier_scores_")
        names = self._names(_check_feature_names_in(self, input_features) if self._has_channel_columns else None)
        features = self._space.names
        return np.array([f"{names[at]} {feature}" for at in self._space.series for feature in features], object)

    def plot(self, X: Any) -> Any:
        """The meta-feature space of the series that has the strangest subsequence, with the outliers in red."""
        subsequences, starts, _ = self._cut(X)
        features = self._space.features(subsequences)
        distances = self._distances(features)
        scores, worst = distances.max(axis=1), int(distances.max(axis=0).argmax())
        name = self._names()[self._space.series[worst]]
        standard = self._space.standardised(features)[:, worst]
        return as_plotly(
            figures.meta_features(starts, standard, scores, -scores < self.offset_, name, self._space.names)
        )

    def _distances(self, features: Floats) -> Floats:
        """An edge that just cuts off a peak makes one subsequence strange. An anomaly makes several so."""
        distances = self._space.distances(features)
        if self._window >= _MIN_STRIDES_TO_SMOOTH * self._stride:
            distances = median_filter(distances, (3, 1), mode="nearest")
        return distances

    def _names(self, given: Sequence[str] | None = None) -> list[str]:
        if not self._has_channel_columns:
            return ["x0"]
        return [*(names_of(self, self._channels) if given is None else given), "component"]

    def _cut(self, X: Any, *, reset: bool = False) -> tuple[list[Floats], NDArray[np.int64], NDArray[np.int64]]:
        """The subsequences, where each starts, and which of them stands for each row of X."""
        if not reset:
            check_is_fitted(self, "outlier_scores_")
        if not self._window:
            found = subsequences_of(self, X, reset=reset, channels=None if reset else self._channels)
            if (shortest := min(map(len, found))) < MIN_READINGS:
                raise ValueError(
                    f"X has a subsequence of {shortest} readings, and MFAD needs {MIN_READINGS}. "
                    "If X is one series with a column for each channel, set `window`."
                )
            return found, np.arange(len(found)), np.arange(len(found))
        values = series_of(self, X, reset=reset, least=self._window)
        last = len(values) - self._window
        starts = np.append(np.arange(0, last, self._stride), last)
        borders = (starts[1:] + starts[:-1] + self._window - 1) / 2
        return [values[at : at + self._window] for at in starts], starts, borders.searchsorted(np.arange(len(values)))
