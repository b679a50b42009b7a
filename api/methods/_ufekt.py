"""UFEKT as a transformer and an outlier detector."""

from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from regimewatch.console.web import figures
from regimewatch.methods._base import Floats, OutlierDetector, as_plotly, names_of, options_of
from regimewatch.methods._inputs import series_of
from regimewatch.pipeline.detectors.ufekt.clusters import clusters_of
from regimewatch.pipeline.detectors.ufekt.model import against_itself, combine
from regimewatch.pipeline.detectors.ufekt.options import Options
from regimewatch.pipeline.detectors.ufekt.subsequences import by_reading, subsequences_in


class UFEKT(ClassNamePrefixFeaturesOutMixin, TransformerMixin, OutlierDetector, BaseEstimator):  # type: ignore[misc]
    """Features of a multivariate series, from a Tucker decomposition of its channels' kernel matrices.

    Matsue and Sugiyama, "Unsupervised Tensor Based Feature Extraction From Multivariate Time Series", 2023.

    X is one series, as reading by channel. Each reading stands for the subsequence that ends at it. Put a clusterer
    after it in a pipeline, or use its own outlier scores.

    Args:
        length: Readings in a subsequence: the paper's w.
        width: The kernel's sigma, in each channel's standard deviations.
        rank: The number of features, or "select" for the paper's Algorithm 2. There are at most an eighth as many as
            readings, and no more than the tensor's own rank.
        max_rank: The highest rank that "select" tries.
        whiten: Whether every feature has the same norm, as in the paper. If not, it has its singular value.
        scorer: "knn", "lof", "ocsvm" or "iforest".
        neighbours: For "knn", "lof" and "select".
        residuals: Also score what the decomposition leaves of each channel. The paper does not.
        exact: Decompose the dense tensor with tensorly, which is slow.
        contamination: The share of the fitted readings that `predict` calls outliers.

    Attributes:
        rank_: The number of features.
        outlier_scores_: For each fitted reading, which is not its own neighbour here. Higher is stranger.

    >>> import numpy as np
    >>> random = np.random.default_rng(0)
    >>> X = np.sin(np.arange(600) / 9)[:, None] + random.normal(0, 0.05, (600, 3))
    >>> X[400:405, 1] *= -1
    >>> model = UFEKT().fit(X)
    >>> model.transform(X).shape, int(model.outlier_scores_.argmax()) in range(400, 405)
    ((600, 16), True)
    >>> int(model.channel_scores(X)[402].argmax())
    1
    """

    def __init__(
        self,
        *,
        length: int = 2,
        width: float = 2.0,
        rank: int | str = 16,
        max_rank: int = 48,
        whiten: bool = True,
        scorer: str = "knn",
        neighbours: int = 5,
        residuals: bool = True,
        exact: bool = False,
        contamination: float = 0.01,
    ) -> None:
        self.length = length
        self.width = width
        self.rank = rank
        self.max_rank = max_rank
        self.whiten = whiten
        self.scorer = scorer
        self.neighbours = neighbours
        self.residuals = residuals
        self.exact = exact
        self.contamination = contamination

    def fit(self, X: Any, y: Any = None) -> Self:
        """Decomposes the series. Of a long one it takes 1,024 subsequences, spread evenly."""
        options = options_of(self, Options)
        self._check_contamination(has_threshold=False)
        values = series_of(self, X, reset=True, least=options.length + options.neighbours)
        model, levels = against_itself(subsequences_in(values, options.length), options)
        if model.space.empty:
            raise ValueError("No channel of X varies, apart from a few readings. Give a series that does.")
        self._options, self._model = options, model
        self.rank_ = self._n_features_out = model.space.tucker.rank
        self.outlier_scores_ = by_reading(combine(levels, options), options.length)
        self._set_offset(X)
        return self

    def transform(self, X: Any) -> Floats:
        """Reading by feature: the rows of the time factor."""
        rows = self._subsequences(X)
        features = self._model.space.features(rows)
        return features if self.whiten else features * self._model.space.tucker.norms

    def score_samples(self, X: Any) -> Floats:
        """For each reading. Lower is stranger."""
        rows = self._subsequences(X)
        return -by_reading(combine(self._model.levels(rows), self._options), self._options.length)

    def channel_scores(self, X: Any) -> Floats:
        """Reading by channel: how much of it the decomposition leaves unexplained. Higher is stranger."""
        rows = self._subsequences(X)
        return self._model.levels(rows)[:, :-1]

    def plot(self, X: Any, clusters: NDArray[np.int64] | None = None) -> Any:
        """The series with its clusters, features and scores. Without `clusters`, k-means finds up to six."""
        rows = self._subsequences(X)
        features = self._model.space.features(rows)
        clusters = clusters_of(self._model.space, features, self._options) if clusters is None else np.asarray(clusters)
        if clusters.shape != (len(rows),):
            raise ValueError(f"There are {len(rows)} readings, and `clusters` has the shape {clusters.shape}.")
        names = names_of(self, self.n_features_in_)
        times = np.arange(len(rows))
        return as_plotly(figures.features(times, rows[:, :, -1], names, features, clusters, -self.score_samples(X)))

    def _subsequences(self, X: Any) -> Floats:
        check_is_fitted(self, "rank_")
        return subsequences_in(series_of(self, X, reset=False), self._options.length)
