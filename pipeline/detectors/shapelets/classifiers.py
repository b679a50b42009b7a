"""From distances to a score: the features, and the linear or the kernel classifier on them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.detectors.shapelets.series import Flags, Floats

_DISTANCE_FLOOR = 1e-3
"""Added to a distance, so that its root has a finite slope at a perfect match."""


def roots(distances: Floats) -> Floats:
    return np.sqrt(distances + _DISTANCE_FLOOR)


def _moments(values: Floats) -> tuple[Floats, Floats, Flags]:
    """Each column's mean and variance without its NaNs, and whether it has any number."""
    known = ~np.isnan(values)
    counts = np.maximum(known.sum(0), 1)
    means = np.where(known, values, 0).sum(0) / counts
    return means, np.square(np.where(known, values - means, 0)).sum(0) / counts, np.asarray(known.any(0))


@dataclass(frozen=True, slots=True)
class Standardiser:
    """Makes the features of eq. 11 comparable, so that one bound on the weights suits any data."""

    usual: Floats
    """The mean root distance of a normal window."""
    spreads: Floats
    """Over both classes, given equal weight."""

    @classmethod
    def of(cls, distances: Floats, anomalous: Flags) -> "Standardiser":
        usual, variance, seen = _moments(roots(distances[~anomalous]))
        odd, odd_variance, odd_seen = _moments(roots(distances[anomalous]))
        spreads = np.sqrt((variance + odd_variance) / 2 + np.square(odd - usual) * odd_seen / 4)
        return cls(usual, np.where(seen, spreads + 1e-3, 1e6))

    def take(self, which: NDArray[np.bool_ | np.int64]) -> "Standardiser":
        return Standardiser(self.usual[which], self.spreads[which])

    def usual_distances(self) -> Floats:
        """As root mean squares."""
        return np.sqrt(np.maximum(self.usual**2 - _DISTANCE_FLOOR, 0))

    def features(self, distances: Floats) -> Floats:
        """Zero for the usual distance, and for an empty channel."""
        return np.where(np.isnan(distances), 0, (roots(distances) - self.usual) / self.spreads)

    def slopes(self, distances: Floats) -> Floats:
        """Of each feature in its distance."""
        return np.where(np.isnan(distances), 0, 0.5 / (roots(distances) * self.spreads))


def similarities(features: Floats, supports: Floats) -> Floats:
    """The RBF kernel, window by support vector."""
    from scipy.spatial.distance import cdist  # slow to import, and few models have a kernel

    return np.asarray(np.exp(-cdist(features, supports, "sqeuclidean") / (2 * features.shape[1])))


@dataclass(frozen=True, slots=True)
class Classifier:
    """Linear in the features, or in their RBF kernels to support vectors."""

    weights: Floats
    """One for each shapelet, or with a kernel one for each support vector."""
    supports: Floats | None = None

    def scores(self, features: Floats) -> Floats:
        """Eq. 13, or eq. 14. Not a matrix product, whose rounding would depend on the number of rows."""
        terms = features if self.supports is None else similarities(features, self.supports)
        return np.asarray(np.ascontiguousarray(terms * self.weights).sum(1))

    def slopes(self, features: Floats) -> Floats:
        """Of each window's score in its features."""
        if self.supports is None:
            return np.broadcast_to(self.weights, features.shape)
        pulls = similarities(features, self.supports) * self.weights
        return np.asarray((pulls @ self.supports - pulls.sum(1, keepdims=True) * features) / features.shape[1])
