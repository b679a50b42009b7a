"""The shapelets as a classifier."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, ClassifierMixin, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, check_consistent_length, check_is_fitted, column_or_1d

from regimewatch.console.web import figures
from regimewatch.methods import _files
from regimewatch.methods._base import Floats, as_plotly, names_of, no_progress, options_of, seed_of
from regimewatch.methods._inputs import is_nested, subsequences_of
from regimewatch.pipeline.detectors.shapelets import Shapelets, objective, sample
from regimewatch.pipeline.detectors.shapelets.options import Options
from regimewatch.pipeline.detectors.trained import Example, Fitted, TrainingSet


def _two_classes(y: Any) -> tuple[NDArray[Any], NDArray[np.bool_]]:
    """The classes in order, and which rows have the second."""
    if y is None:
        raise ValueError("The classifier requires y to be passed, but the target y is None.")
    labels = check_array(column_or_1d(y, warn=True), ensure_2d=False, dtype=None, input_name="y")
    check_classification_targets(labels)
    classes = np.unique(labels)
    if len(classes) == 1:
        raise ValueError("y has one class only. Give both normal and anomalous subsequences.")
    if len(classes) > 2:
        raise ValueError(f"Only binary classification is supported, and y has {len(classes)} classes. Give y == fault.")
    return classes, labels == classes[1]


def partial_auc(y_true: Any, y_score: Any, *, missed: float | None = None, false_alarms: float | None = None) -> float:
    """The area under the ROC curve within an error range, as a share of the most that it can be.

    The greater of the two labels is the anomaly, and should score higher. The range is as for `ShapeletClassifier`.
    For a grid search, use `make_scorer(partial_auc, response_method="decision_function")`.

    >>> partial_auc([0, 0, 1, 1], [0.1, 0.6, 0.4, 0.9], false_alarms=0.5)
    0.5
    """
    _, anomalous = _two_classes(y_true)
    scores = column_or_1d(check_array(y_score, ensure_2d=False, dtype=np.float64, input_name="y_score"))
    check_consistent_length(anomalous, scores)
    options = options_of(ShapeletClassifier(missed=missed, false_alarms=false_alarms), Options, lengths=[])
    return objective.partial_auc(scores, anomalous, options.error_range)


class ShapeletClassifier(ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClassifierMixin, BaseEstimator):  # type: ignore[misc]
    """Learns short shapes that tell faults from normal, and a classifier on the distances to them, for partial AUC.

    Toshiba holds a granted US patent on this method, 12,393,882. Regimewatch's licence gives you no rights under it,
    so check whether you need permission before you use it.

    X has a row for each subsequence, which holds readings or is an array of reading by channel. In a list, their
    lengths may differ. y has two classes, and the greater is the anomaly.

    Args:
        missed: The share of anomalies that may be missed. Training maximises the ROC area up to it. By default 0.1.
        false_alarms: Instead, the share of normal subsequences that may raise a false alarm.
        count: Shapelets to learn; with `prune`, to start from.
        lengths: Theirs, in readings. By default from 10% to 60% of a subsequence.
        start: "greedy" starts from the pieces that best tell the classes apart. "kmeans" starts from centroids, as
            the patent does.
        prune: Bound the weights' L1 norm, not L2, and drop the shapelets whose weight reaches zero.
        kernel: An RBF classifier in place of the linear one.
        random_state: A seed repeats a model.

    Attributes:
        classes_: The normal label, and the anomalous one.
        shapelets_: For each, its channel's position and its values in that channel's units.
        report_: Figures from cross-validation, as `regimewatch train` prints them.

    >>> import numpy as np
    >>> random = np.random.default_rng(0)
    >>> X, y = random.normal(0, 0.3, (120, 40)), np.arange(120) % 4 == 0
    >>> for row in np.flatnonzero(y):
    ...     X[row, random.integers(35) :][:5] += [1, 2, 0, -2, -1]
    >>> ShapeletClassifier(count=8, random_state=0).fit(X[:80], y[:80]).score(X[80:], y[80:])
    1.0
    """

    def __init__(
        self,
        *,
        missed: float | None = None,
        false_alarms: float | None = None,
        count: int = 48,
        lengths: Sequence[int] | None = None,
        start: str = "greedy",
        prune: bool = False,
        kernel: bool = False,
        random_state: Any = None,
    ) -> None:
        self.missed = missed
        self.false_alarms = false_alarms
        self.count = count
        self.lengths = lengths
        self.start = start
        self.prune = prune
        self.kernel = kernel
        self.random_state = random_state

    def fit(self, X: Any, y: Any) -> Self:
        """Cross-validation sets the number of steps and the threshold. It then trains on all, up to 4,000 a class."""
        options = options_of(self, Options, lengths=[] if self.lengths is None else self.lengths)
        subsequences = subsequences_of(self, X, reset=True, channels=None)
        classes, anomalous = _two_classes(y)
        check_consistent_length(subsequences, anomalous)
        odd, normal = int(anomalous.sum()), int((~anomalous).sum())
        if odd < sample.MIN_ANOMALOUS_WINDOWS or normal < sample.MIN_NORMAL_WINDOWS:
            raise ValueError(
                f"y has {odd} anomalous and {normal} normal samples, and the shapelets need "
                f"{sample.MIN_ANOMALOUS_WINDOWS} and {sample.MIN_NORMAL_WINDOWS}. Label more."
            )
        channels = tuple(names_of(self, subsequences[0].shape[1]) if is_nested(X) else ["x0"])
        pairs = enumerate(zip(subsequences, anomalous.tolist(), strict=True))
        data = TrainingSet(channels, [Example("", at, at + 1, values, int(label)) for at, (values, label) in pairs])
        self._use(Shapelets.fit(data, options, seed_of(self.random_state), no_progress), channels)
        lengths = set(map(len, subsequences))
        self._length = lengths.pop() if len(lengths) == 1 else None
        self.classes_ = classes
        return self

    def decision_function(self, X: Any) -> Floats:
        """For each row. From 0 up it is an anomaly."""
        distances = self._distances(X)
        return self._model.scores(distances) - self._fitted.threshold

    def predict(self, X: Any) -> NDArray[Any]:
        """Each row's class."""
        is_anomalous = self.decision_function(X) >= 0
        return self.classes_[is_anomalous.astype(np.intp)]

    def transform(self, X: Any) -> Floats:
        """Row by shapelet: the distances of eq. 2, on standardised channels."""
        return self._distances(X)

    def plot(self) -> Any:
        """The held-out ROC curve with the error range shaded, and the heaviest shapelets over their closest match."""
        check_is_fitted(self, "classes_")
        return as_plotly(figures.shapelets(Shapelets.display(self._fitted.weights, self._channels)))

    def save(self, path: _files.PathLike, slot: str = "1s", channels: Sequence[str] | None = None) -> None:
        """Writes a model file, which a stream with these `channels`, this `slot` and such windows can use.

        If the subsequences differed in length, it is for a stream of cycles.
        """
        check_is_fitted(self, "classes_")
        if channels is not None and (isinstance(channels, str) or len(channels) != len(self._channels)):
            raise ValueError(f"`channels` is {channels!r}. Give a list of {len(self._channels)} name(s).")
        _files.write(path, "shapelets", self._fitted, channels or self._channels, slot, self._length)

    @classmethod
    def load(cls, path: _files.PathLike) -> Self:
        """From `save` or `regimewatch train`, with the classes False and True. Reading a model file runs no code."""
        model, fitted = _files.read(path, "shapelets")
        made = cls()
        with model.checking(f"The model {path}"):
            made._use(fitted, tuple(model.channels))
        made._length = model.window and model.window // max(model.slot, 1)
        made.classes_ = np.array([False, True])
        if len(model.channels) > 1 and model.channels != names_of(made, len(model.channels)):
            made.feature_names_in_ = np.array(model.channels, object)
        return made

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def _use(self, fitted: Fitted, channels: tuple[str, ...]) -> None:
        self._model = model = Shapelets.prepare(fitted.weights, channels, Options()).model
        self._fitted, self._channels = fitted, channels
        bank = model.bank
        self.shapelets_ = [
            (channel, model.scaling.restore(shape[:length], channel))
            for shape, length, channel in zip(bank.shapes, bank.lengths.tolist(), bank.channels.tolist(), strict=True)
        ]
        self.report_ = fitted.report
        self._n_features_out = len(bank)

    def _distances(self, X: Any) -> Floats:
        check_is_fitted(self, "classes_")
        subsequences = subsequences_of(self, X, reset=False, channels=len(self._channels))
        return self._model.bank.match(self._model.scaling.apply_to_each(subsequences), np.arange(len(subsequences)))[0]
