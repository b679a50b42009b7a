"""Clusters of UFEKT's features (section IV), reported as regimes."""

import warnings
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.detectors.protocol import Part, Shift, State
from regimewatch.pipeline.detectors.sampling import spread_out
from regimewatch.pipeline.detectors.ufekt.model import Space
from regimewatch.pipeline.detectors.ufekt.options import Options
from regimewatch.pipeline.detectors.ufekt.subsequences import Floats
from regimewatch.schemas.messages import Reason

RANK = 8
"""The paper's rank for clustering."""
_REFIT_ROWS = 32
"""The sample is clustered again after this many new subsequences."""
_MIN_ROWS_FOR_SHIFT = 16
"""Subsequences in a row of windows outside the regime that make a shift."""
_MIN_GAP_DEVIATIONS = 4.0
"""Closer clusters are merged. The halves of a normal cloud are 2.7 apart, and those of an even one 3.5."""
_MAX_SHARE_TO_LEAVE = 0.1
"""A window has left its regime if at most this share of its rows are in the regime's cluster."""
_MIN_SHARE_TO_RETURN = 0.25
"""A known regime is preferred to a new one if its cluster has this share of the window's rows."""

Numbers = NDArray[np.int64]
_DBSCAN_RADIUS_SHARE = 0.4
"""DBSCAN's radius, as a share of the features' spread."""


class _Fit(NamedTuple):
    """The sample's features, and the cluster of each row."""

    space: Space
    features: Floats
    labels: Numbers


def cluster(features: Floats, options: Options) -> Numbers:
    """A label from 0 for each row; -1 for what DBSCAN calls noise."""
    from scipy.cluster.vq import kmeans2
    from sklearn.cluster import DBSCAN, AgglomerativeClustering
    from sklearn.mixture import GaussianMixture

    # Chance alone opens gaps between clusters of a few rows.
    count = min(options.clusters, max(len(features) // _REFIT_ROWS, 2), len(np.unique(features.round(6), axis=0)))
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # a cluster may come out empty
        if options.clustering == "dbscan":
            # In place of the paper's elbow, which moves from one fit to the next: a share of the features' spread.
            reach = max(_DBSCAN_RADIUS_SHARE * float(np.sqrt(features.var(axis=0).sum())), 1e-9)
            return np.asarray(DBSCAN(eps=reach, min_samples=5).fit_predict(features), np.int64)
        if options.clustering == "agglomerative":
            labels = AgglomerativeClustering(count).fit_predict(features)
        elif options.clustering == "mixture":
            labels = GaussianMixture(count, init_params="k-means++", n_init=2, random_state=0).fit_predict(features)
        else:  # scikit-learn's k-means adds up in the order that its threads finish
            tries = [kmeans2(features, count, minit="++", seed=seed) for seed in range(3)]
            errors = [((features - centres[own]) ** 2).sum() for centres, own in tries]
            _, labels = tries[errors.index(min(errors))]
    return _merge(features, np.asarray(labels, np.int64))


def clusters_of(space: Space, features: Floats, options: Options) -> Numbers:
    """Of a whole series. A long one is clustered by a sample, and its other rows follow the nearest of those."""
    weighted = (features * space.tucker.norms)[:, :RANK]
    sample = weighted[spread_out(len(weighted), options.context)]
    return cluster(sample, options)[_nearest(weighted, sample)]


def _nearest(features: Floats, sample: Floats) -> Numbers:
    nearest: Numbers = ((sample**2).sum(axis=1) - 2 * features @ sample.T).argmin(axis=1)
    return nearest


def _merge(features: Floats, labels: Numbers) -> Numbers:
    """Joins clusters with no gap between them: a stream has seldom shown as many modes as were asked for."""
    groups = {int(label): features[labels == label] for label in np.unique(labels)}
    joined = labels.copy()
    for (one, these), (other, those) in combinations(groups.items(), 2):
        line = these.mean(axis=0) - those.mean(axis=0)
        if line @ line < _MIN_GAP_DEVIATIONS * np.sqrt(((these @ line).var() + (those @ line).var()) / 2):
            joined[joined == joined[labels == other][0]] = joined[labels == one][0]
    return np.unique(joined, return_inverse=True)[1]


class Clusters:
    """Keeps a sample of every regime, clusters it afresh as it changes, and names clusters by the regimes in them."""

    def __init__(self, fields: tuple[str, ...], options: Options) -> None:
        self._fields = fields
        self._options = options
        self._rows = np.zeros((0, len(fields), options.length))
        self._regimes = np.zeros(0, np.int64)
        self._fitted = 0
        self._regime = -1  # none yet. A key that the first release began has a regime 0, and keeps it
        self._next_regime = 0
        self._away: list[int] = []  # for a run of windows outside the regime: its start, windows and rows
        self._fit: _Fit | None = None

    def update(self, window: int, start: int, rows: Floats) -> Shift | None:
        rows = rows[spread_out(len(rows), 2 * _REFIT_ROWS, start)]
        self._rows = np.concatenate((self._rows, rows))
        is_first = self._regime < 0
        if is_first:
            self._regime = 1
            self._next_regime = 2
        self._regimes = np.concatenate((self._regimes, np.full(len(rows), self._regime)))
        if is_first:
            return Shift(window, start, self._regime, True, [])
        if len(self._rows) - self._fitted >= _REFIT_ROWS:
            self._refit()
        elsewhere = self._elsewhere(rows)
        if elsewhere and self._fitted < len(self._rows):
            self._refit()  # until a new mode is in the sample, it passes for the nearest old one
            elsewhere = self._elsewhere(rows)
        if not elsewhere:
            self._away = []
            return None
        votes, labels, names = elsewhere
        at, earlier, seen = self._away or (start, 0, 0)
        self._away = [at, earlier + 1, seen + len(rows)]
        if seen + len(rows) < _MIN_ROWS_FOR_SHIFT:
            return None

        known = [label for label in names if votes[label] >= _MIN_SHARE_TO_RETURN * len(rows)]
        label = max(known or range(len(votes)), key=lambda label: votes[label])
        before = self._regime
        self._regime = names.get(label, self._next_regime)
        self._next_regime += label not in names
        self._away = []
        self._regimes[: len(labels)][labels == label] = self._regime
        self._regimes[max(len(labels), len(self._regimes) - seen - len(rows)) :] = self._regime
        return Shift(window, at, self._regime, label not in names, self._reasons(before), earlier)

    def describe(self, regime: int) -> list[Part]:
        """Each channel's mean."""
        if not (self._regimes == regime).any():
            return []
        means = zip(self._fields, self._means(regime).tolist(), strict=True)
        return [Part(0, 1.0, field, None, mean) for field, mean in means if not np.isnan(mean)]

    def dump(self) -> State:
        figures = [self._fitted, self._regime, self._next_regime, self._away]
        return {"rows": self._rows, "regimes": self._regimes.copy(), "figures": figures}

    def load(self, state: State) -> None:
        self._rows = state["rows"]
        self._regimes = state["regimes"]
        self._fit = None
        self._fitted, self._regime, self._next_regime, self._away = state["figures"]

    def _elsewhere(self, rows: Floats) -> tuple[Numbers, Numbers, dict[int, int]] | None:
        """Votes, labels and names, if the rows have left the regime's cluster."""
        votes, labels = self._votes(rows)
        names = self._names(labels)
        home = [label for label, regime in names.items() if regime == self._regime]
        return (
            (votes, labels, names)
            if home and votes.any() and votes[home[0]] <= _MAX_SHARE_TO_LEAVE * len(rows)
            else None
        )

    def _refit(self) -> None:
        """The largest regime gives up rows, from all through its past, so that a rare one is remembered."""
        while (excess := len(self._rows) - self._options.context) > 0:
            largest = np.flatnonzero(self._regimes == np.bincount(self._regimes).argmax())
            older = largest[: len(largest) // 2 + 1]
            dropped = older[spread_out(len(older), excess)]
            self._rows = np.delete(self._rows, dropped, axis=0)
            self._regimes = np.delete(self._regimes, dropped)
        self._fitted = len(self._rows)
        self._fit = None

    def _votes(self, rows: Floats) -> tuple[Numbers, Numbers]:
        """How many of the rows lie nearest to each cluster, and the sample's labels."""
        if self._fit is None and self._fitted:
            sample = self._rows[: self._fitted]
            space = Space(sample, self._options, RANK)
            # Unweighted, the components that hold only noise would count as much as those that tell modes apart.
            features = np.zeros((0, 0)) if space.empty else space.features(sample) * space.tucker.strengths
            labels = np.zeros(0, np.int64) if space.empty else cluster(features, self._options)
            self._fit = _Fit(space, features, labels)
        if self._fit is None or self._fit.space.empty:
            return np.zeros(0, np.int64), np.zeros(0, np.int64)
        space, features, labels = self._fit
        new = space.features(rows) * space.tucker.strengths
        nearest = labels[_nearest(new, features)]
        return np.bincount(nearest[nearest >= 0], minlength=labels.max() + 1), labels

    def _names(self, labels: Numbers) -> dict[int, int]:
        """Clusters matched one to one with regimes. Older rows count for more: new ones may be a shift not yet seen."""
        from scipy.optimize import linear_sum_assignment

        inside = np.flatnonzero(labels >= 0)
        if not len(inside):
            return {}
        regimes, columns = np.unique(self._regimes[inside], return_inverse=True)
        overlap = np.zeros((labels.max() + 1, len(regimes)))
        np.add.at(overlap, (labels[inside], columns), len(labels) - inside)
        pairs = zip(*linear_sum_assignment(overlap, maximize=True), strict=True)
        return {int(label): int(regimes[column]) for label, column in pairs if overlap[label, column]}

    def _means(self, regime: int) -> Floats:
        values = self._rows[self._regimes == regime, :, -1]
        with np.errstate(invalid="ignore"):
            means: Floats = np.nansum(values, axis=0) / np.count_nonzero(~np.isnan(values), axis=0)
        return means

    def _reasons(self, before: int) -> list[Reason]:
        assert self._fit is not None
        scale = self._fit.space.scale
        now = self._means(self._regime)
        then = self._means(before)
        moves = np.nan_to_num(np.abs(now - then)[scale.channels] / scale.widths[:, 0])
        reasons = []
        for at in np.argsort(-moves, kind="stable")[:3]:
            if moves[at] > moves.max() / 3:
                channel = scale.channels[at]
                field = self._fields[channel]
                new = float(now[channel])
                old = float(then[channel])
                reasons.append(Reason(field, None, new, old, f"{field} is about {new:.6g}, and was about {old:.6g}"))
        return reasons
