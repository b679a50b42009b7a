"""Well-known detectors from scikit-learn and River. They score causally, and their alert rule is tuned on each set."""

from itertools import pairwise, product

import numpy as np
import pandas as pd
from river import anomaly, preprocessing
from sklearn.covariance import LedoitWolf
from sklearn.ensemble import IsolationForest
from sklearn.preprocessing import StandardScaler

from benchmarks.sensors.detection_data import Span

REFIT_ROWS, PAST_ROWS = 1000, 8000
RULES = list(product((1, 3, 9), np.geomspace(0.02, 100, 38).tolist(), (0, 30, 300)))
"""The windows that a score is averaged over, its threshold, and the quiet rows that end an alert."""


def stretches(series):
    """The past to learn from, and the rows that it judges. A set with a warm-up learns only from that."""
    rows = len(series.values)
    edges = [*range(series.first_scored, rows, rows if series.warmup else REFIT_ROWS), rows]
    return [(slice(max(low - PAST_ROWS, 0), low), slice(low, high)) for low, high in pairwise(edges)]


def levels(past, scores):
    """0 is the median of the past's scores, and 1 their 99.9th percentile."""
    median, high = np.nanquantile(past, [0.5, 0.999])
    return (scores - median) / max(high - median, 1e-9)


def refitted(series, fit):
    """`fit` takes standardised rows, and gives a function from rows to each channel's part of their score."""
    found, blamed = np.zeros(len(series.values)), np.zeros(len(series.values), int)
    for past, new in stretches(series):
        scaler = StandardScaler().fit(series.values[past])
        known = scaler.transform(series.values[past])
        parts_of = fit(known)
        parts = parts_of(scaler.transform(series.values[new]))
        found[new], blamed[new] = levels(parts_of(known).sum(axis=1), parts.sum(axis=1)), parts.argmax(axis=1)
    return found, blamed


def hotelling(series):
    def fit(rows):
        precision = LedoitWolf().fit(rows).precision_
        return lambda new: new * (new @ precision)

    return refitted(series, fit)


def isolation_forest(series):
    def fit(rows):
        forest = IsolationForest(random_state=0).fit(rows)
        return lambda new: -forest.score_samples(new)[:, None]

    return refitted(series, fit)[0], None


def half_space_trees(series):
    """Behind River's MinMaxScaler. Its window is shortened where the default would outlast the unscored rows."""
    scaler = preprocessing.MinMaxScaler()
    trees = anomaly.HalfSpaceTrees(window_size=min(250, series.first_scored // 3), seed=0)
    scores, found = np.full(len(series.values), np.nan), np.zeros(len(series.values))
    for row, values in enumerate(series.values.tolist()):
        learns = not series.warmup or row < series.first_scored
        features = dict(enumerate(values))
        if learns:
            scaler.learn_one(features)
        features = scaler.transform_one(features)
        if row >= trees.window_size:
            scores[row] = trees.score_one(features)
        if learns:
            trees.learn_one(features)
    for past, new in stretches(series):
        found[new] = levels(scores[past], scores[new])
    return found, None


PEERS = {"Hotelling T²": hotelling, "IsolationForest": isolation_forest, "HalfSpaceTrees": half_space_trees}


class Scored:
    """A peer's levels for a series, in the product's windows."""

    def __init__(self, series, peer):
        found, self._blamed = peer(series)
        _, firsts, counts = np.unique(series.seconds // series.window, return_index=True, return_counts=True)
        self._firsts, self._ends = firsts, firsts + counts
        means = pd.Series(np.add.reduceat(found, firsts) / counts)
        self._smooth = {span: means.rolling(span, min_periods=1).mean().to_numpy() for span, _, _ in RULES}

    def alerts(self, span, threshold, quiet):
        over = np.flatnonzero(self._smooth[span] > threshold)
        if not len(over):
            return []
        firsts, ends = self._firsts[over], self._ends[over]
        opens = np.flatnonzero(np.append(True, firsts[1:] - ends[:-1] > quiet))
        closes = np.append(opens[1:], len(over)) - 1
        return [
            Span(first, end, known - 1, None if self._blamed is None else int(self._blamed[known - 1]))
            for first, end, known in zip(
                *(each.tolist() for each in (firsts[opens], ends[closes], ends[opens])), strict=True
            )
        ]


def tuned(peer, files, chosen, figure):
    """Each file's alerts, by the rule with the best `figure` on the `chosen` files."""
    scored = [(series, Scored(series, peer)) for series in files]
    best = max(RULES, key=lambda rule: figure([(s, own.alerts(*rule)) for s, own in scored if s.name in chosen]))
    return [(series, own.alerts(*best)) for series, own in scored]
