"""ITime as an outlier detector."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import _check_feature_names_in, check_is_fitted

from regimewatch.console.web import figures
from regimewatch.methods import _files
from regimewatch.methods._base import Floats, OutlierDetector, as_plotly, names_of, no_progress, options_of, seed_of
from regimewatch.methods._inputs import is_nested, series_of, several_series
from regimewatch.pipeline.detectors.itime import Itime, training
from regimewatch.pipeline.detectors.itime.layout import resolve_views
from regimewatch.pipeline.detectors.itime.pieces import BODY_SLOTS
from regimewatch.pipeline.detectors.itime.scorer import ScoredWindow
from regimewatch.pipeline.detectors.trained import NORMAL, Example, Fitted, TrainingSet
from regimewatch.schemas.errors import ModelError


class ITime(TransformerMixin, OutlierDetector, BaseEstimator):  # type: ignore[misc]
    """Learns from normal readings how groups of channels, called views, move together, and finds where one disagrees.

    Nguyen, Tran and Le, "Multi-view Deep Markov Models for Time Series Anomaly Detection".

    X is one series, as reading by channel. It may also be a list of series, whose results then follow one another.
    Only `fit` needs torch.

    Args:
        views: Lists of columns, by name or position. By default each channel is a view.
        scoring: "disagreement" trains on faults that it puts in. "paper" trains on the bound alone, and scores by
            eq. 22.
        delay: The latent state delay K of eq. 22.
        latent: Dimensions of a view's latent state.
        hidden: The width of the hidden layers.
        steps: The most steps of the optimiser.
        learning_rate: Adam's, at its peak.
        patience: Checks on held-out readings without a gain that end training.
        holdout: The latest share of each series, which is held out.
        contamination: The share of the fitted readings that `predict` calls outliers. "auto" extrapolates the held-out
            scores to one false alarm in 40,000 readings.
        random_state: A seed repeats a model on one machine.

    Attributes:
        views_: The views, by the names of their channels.
        report_: Figures from training, as `regimewatch train` prints them.

    >>> import numpy as np
    >>> random = np.random.default_rng(0)
    >>> X = np.sin(np.arange(1200) / 5)[:, None] + random.normal(0, 0.05, (1200, 3))
    >>> model = ITime(views=[[0, 1], [2]], steps=100, hidden=32, random_state=0).fit(X[:1000])
    >>> X[1100, 2] += 3
    >>> int(model.score_samples(X[1000:]).argmin()), int(model.transform(X[1000:])[100].argmax())
    (100, 1)
    """

    def __init__(
        self,
        views: Sequence[Sequence[str | int]] | None = None,
        *,
        scoring: str = "disagreement",
        delay: int = 3,
        latent: int = 20,
        hidden: int = 64,
        steps: int = 1200,
        learning_rate: float = 0.005,
        patience: int = 5,
        holdout: float = 0.15,
        contamination: float | str = "auto",
        random_state: Any = None,
    ) -> None:
        self.views = views
        self.scoring = scoring
        self.delay = delay
        self.latent = latent
        self.hidden = hidden
        self.steps = steps
        self.learning_rate = learning_rate
        self.patience = patience
        self.holdout = holdout
        self.contamination = contamination
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Trains on readings that are taken to be normal."""
        self._check_contamination()
        series = self._series(X, reset=True)
        if (total := sum(map(len, series))) < training.MIN_SLOTS:
            raise ValueError(f"X has {total} sample(s), and ITime needs {training.MIN_SLOTS} to train. Give it more.")
        channels = tuple(names_of(self, self.n_features_in_))
        options = options_of(self, Itime.Options, views=self._named_views(channels), score=self.scoring)
        size = min(BODY_SLOTS, total // training.MIN_WINDOWS)
        examples = [
            Example(str(key), at, min(at + size, len(values)), values[at : at + size], NORMAL)
            for key, values in enumerate(series)
            for at in range(0, len(values), size)
        ]
        fitted = Itime.fit(TrainingSet(channels, examples), options, seed_of(self.random_state), no_progress)
        self._use(fitted, channels)
        self._set_offset(X, fitted.threshold)
        return self

    def score_samples(self, X: Any) -> Floats:
        """For each reading. Lower is stranger."""
        return -np.concatenate([each.slot_scores for each in self._scored(X)])

    def transform(self, X: Any) -> Floats:
        """Reading by view: how far it disagrees with the others. Higher is stranger."""
        return np.concatenate([each.view_scores for each in self._scored(X)])

    def get_feature_names_out(self, input_features: Any = None) -> NDArray[np.object_]:
        """For each view, its channels' names."""
        check_is_fitted(self, "views_")
        names = dict(zip(self._channels, _check_feature_names_in(self, input_features), strict=True))
        return np.array([" & ".join(map(names.__getitem__, view)) for view in self.views_], object)

    def plot(self, X: Any) -> Any:
        """Each view's disagreement, above its readings."""
        scores = self.transform(X)
        values = np.concatenate(self._series(X, reset=False))
        views = self._scorer.layout.by_view(values)
        return as_plotly(figures.disagreement(np.arange(len(values)), views, scores, -self.offset_))

    def save(self, path: _files.PathLike, slot: str = "1s") -> None:
        """Writes a model file, which a stream with the same channels and this `slot` can name as its `model`."""
        check_is_fitted(self, "views_")
        _files.write(path, "itime", self._fitted, self._channels, slot, BODY_SLOTS)

    @classmethod
    def load(cls, path: _files.PathLike) -> Self:
        """From `save` or `regimewatch train`, with the threshold of "auto". Reading a model file runs no code."""
        model, fitted = _files.read(path, "itime")
        with model.checking(f"The model {path}"):
            weights = model.weights
            hidden, latent = weights["parameters"]["combiner.weight"].shape
            made = cls(weights["views"], scoring=weights["score"], delay=weights["delay"], latent=latent, hidden=hidden)
            made._use(fitted, tuple(model.channels))
        made.offset_ = -fitted.threshold
        made.n_features_in_ = len(model.channels)
        if model.channels != names_of(made, len(model.channels)):
            made.feature_names_in_ = np.array(model.channels, object)
        return made

    def _use(self, fitted: Fitted, channels: tuple[str, ...]) -> None:
        self._scorer = Itime.prepare(fitted.weights, channels, Itime.Options(views=fitted.weights["views"]))
        self._fitted, self._channels = fitted, channels
        self.views_ = self._scorer.layout.views
        self.report_ = fitted.report

    def _named_views(self, channels: tuple[str, ...]) -> list[list[str]]:
        names: dict[Any, str] = dict(enumerate(channels))
        if any(isinstance(view, str) or not np.iterable(view) for view in (() if self.views is None else self.views)):
            raise ValueError(
                f"ITime.views is {self.views!r}. Give a list of columns for each view, as in [[0, 1], [2]]."
            )
        views = None if self.views is None else [[names.get(each, str(each)) for each in view] for view in self.views]
        try:
            return resolve_views(views, channels)
        except ModelError as error:
            raise ValueError(str(error)) from None

    def _series(self, X: Any, *, reset: bool) -> list[Floats]:
        return several_series(self, X, reset=reset) if is_nested(X) else [series_of(self, X, reset=reset)]

    def _scored(self, X: Any) -> list[ScoredWindow]:
        check_is_fitted(self, "views_")
        return [self._scorer.score_series(each) for each in self._series(X, reset=False)]
