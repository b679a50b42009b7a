"""The paper's four outlier scorers."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from regimewatch.pipeline.core.jit import kernel
from regimewatch.pipeline.detectors.ufekt.options import Scorer
from regimewatch.pipeline.detectors.ufekt.subsequences import Floats

Fitted = tuple[Floats, Callable[[Floats], Floats]]


def fit(scorer: Scorer, features: Floats, neighbours: int) -> Fitted:
    """The features' own scores, and a function that scores new ones. Higher is stranger."""
    neighbours = min(neighbours, len(features) - 1)
    if scorer == "knn":
        columns = np.ascontiguousarray(features.T)
        return kth_distance(features, columns, neighbours + 1), partial(_by_neighbours, columns, neighbours)
    if scorer == "lof":
        from sklearn.neighbors import LocalOutlierFactor

        model = LocalOutlierFactor(n_neighbors=neighbours, novelty=True).fit(features)
        return -model.negative_outlier_factor_, partial(_by_model, model)
    if scorer == "ocsvm":
        from sklearn.svm import OneClassSVM

        model = OneClassSVM().fit(features)
    else:
        from sklearn.ensemble import IsolationForest

        model = IsolationForest(random_state=0).fit(features)
    return -model.score_samples(features), partial(_by_model, model)


def _by_neighbours(columns: Floats, neighbours: int, new: Floats) -> Floats:
    return kth_distance(new, columns, neighbours)


def _by_model(model: Any, new: Floats) -> Floats:
    scores: Floats = model.score_samples(new)
    return -scores


@kernel
def kth_distance(points: Floats, columns: Floats, k: int) -> Floats:
    """Eq. 4: from each point to the k-th nearest of those in `columns`."""
    distances = np.zeros(len(points))
    for at in range(len(points)):
        squares, least = np.zeros(columns.shape[1]), np.full(k, np.inf)
        for axis in range(len(columns)):
            value, column = points[at, axis], columns[axis]
            for other in range(len(squares)):
                squares[other] += (value - column[other]) ** 2
        for square in squares:
            place = k - 1
            if square < least[place]:
                while place and least[place - 1] > square:
                    least[place], place = least[place - 1], place - 1
                least[place] = square
        distances[at] = np.sqrt(least[k - 1])
    return distances
