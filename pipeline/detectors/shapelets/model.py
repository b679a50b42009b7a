"""A trained model: what scores a window, and its form as plain data."""

from dataclasses import asdict, dataclass

import numpy as np

from regimewatch.pipeline.detectors.protocol import State
from regimewatch.pipeline.detectors.shapelets.classifiers import Classifier, Standardiser
from regimewatch.pipeline.detectors.shapelets.distances import Bank
from regimewatch.pipeline.detectors.shapelets.series import Floats, Ints, Scaling, Series


@dataclass(frozen=True, slots=True)
class Model:
    """The shapelets, and all that turns a window's distances from them into a score."""

    scaling: Scaling
    bank: Bank
    standard: Standardiser
    classifier: Classifier
    base: float
    """What the classifier gives a typical normal window."""

    def scores(self, distances: Floats) -> Floats:
        """NaN for a window with no reading in any shapelet's channel."""
        scores = self.classifier.scores(self.standard.features(distances)) - self.base
        return np.where(np.isnan(distances).all(1), np.nan, scores)

    def scores_of(self, series: Series, rows: Ints) -> Floats:
        """For training, where no opinion counts as normal."""
        return np.nan_to_num(self.scores(self.bank.match(series, rows)[0]))

    def slopes(self, distances: Floats) -> Floats:
        """Window by shapelet: how fast a feature raises the score, on the way from a usual window to this one."""
        features = self.standard.features(distances)
        return np.asarray(
            np.mean([self.classifier.slopes(features * part) for part in (0.125, 0.375, 0.625, 0.875)], 0)
        )

    def dump(self) -> State:
        return asdict(self)

    @classmethod
    def load(cls, state: State, channels: int) -> "Model":
        """The kernels do not check bounds, so this does."""
        scaling = Scaling(**state["scaling"])
        bank = Bank(**state["bank"])
        standard = Standardiser(**state["standard"])
        classifier = Classifier(**state["classifier"])
        count = len(bank)
        supports = classifier.supports
        arrays = [
            (scaling.centres, np.float64, (channels,)),
            (scaling.scales, np.float64, (channels,)),
            (bank.shapes, np.float32, (count, np.shape(bank.shapes)[-1])),
            (bank.lengths, np.int64, (count,)),
            (bank.channels, np.int64, (count,)),
            (bank.floating, np.bool_, (count,)),
            (standard.usual, np.float64, (count,)),
            (standard.spreads, np.float64, (count,)),
            (classifier.weights, np.float64, (count if supports is None else len(supports),)),
            *([] if supports is None else [(supports, np.float64, (len(supports), count))]),
        ]
        for array, kind, shape in arrays:
            if not isinstance(array, np.ndarray) or (array.dtype, array.shape) != (kind, shape) or not array.size:
                raise ValueError("an array has the wrong form")
            if not np.isfinite(array).all():
                raise ValueError("a weight is not a number")
        if not (
            0 < bank.lengths.min() <= bank.lengths.max() <= bank.shapes.shape[1]
            and 0 <= bank.channels.min() <= bank.channels.max() < channels
            and min(scaling.scales.min(), standard.spreads.min()) > 0
            and isinstance(scaling.stride, int)
            and 0 < scaling.stride < 2**31
        ):
            raise ValueError("a size is out of range")
        return cls(scaling, bank, standard, classifier, float(state["base"]))
