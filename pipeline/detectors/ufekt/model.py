"""UFEKT fitted to a set of subsequences. It is a pure function of them, so it is refitted and never stored."""

from typing import NamedTuple

import numpy as np

from regimewatch.pipeline.detectors.sampling import spread_out
from regimewatch.pipeline.detectors.ufekt import ranks, scorers, tucker
from regimewatch.pipeline.detectors.ufekt.options import Options
from regimewatch.pipeline.detectors.ufekt.subsequences import Floats, Scale, complete, mean_square_distances

MAX_SELF_SCORED_ROWS = 1024
"""A window that is scored against itself is represented by at most so many of its subsequences."""
MAX_DENSE_CELLS = 2**26
"""With `exact`, subsequences are sampled so that the tensor has at most this many entries."""
_CHUNK_CELLS = 2**21
"""Kernel values that are computed at once, to bound memory."""
_RESIDUAL_RANKS = (1, 2, 3, 4, 6, 8, 12, 16)
"""The ranks at which residuals are measured."""
_MIN_ROWS_PER_COMPONENT = 8
"""A set rank is lowered for fewer rows, or each row would be a component."""
_RESIDUAL_FLOOR = 0.004
"""The least unit of a residual, as a share of a kernel row's norm: about the error of the low-rank path."""
_UNIT_QUANTILE = 0.975
"""The quantile of a model's own rows that has the level 1."""
_UNIT_QUANTILE_WITH_FAULTS = 0.85
"""The same where the rows may hold the fault itself."""


class _RobustScale(NamedTuple):
    """Turns a measure into a level: 0 at the median, and 1 a unit above it."""

    median: Floats
    unit: Floats

    def level(self, values: Floats) -> Floats:
        return (values - self.median) / self.unit


class Space:
    """From subsequences in their own units to the tensor's rows and features. `rank` is the most that it may have."""

    def __init__(self, rows: Floats, options: Options, rank: int, *, select: bool = False) -> None:
        self.scale = Scale.of(rows, options.width)
        self.donors = self.scale.apply(rows)
        self.empty = not len(self.scale.channels)
        if self.empty:
            return
        whole = complete(self.donors, self.donors)
        components = ranks.BASIS_FACTOR * rank if select else rank
        if options.exact:
            most = int((MAX_DENSE_CELLS / whole.shape[1]) ** 0.5)
            whole = whole[np.sort(spread_out(len(whole), most))]
            self.tucker = tucker.exact(whole, components)
        else:
            # Narrower kernels and longer subsequences make matrices of higher rank.
            anchors = int(np.clip(16 * options.length / options.width, 16, 96))
            self.tucker = tucker.low_rank(whole, components, anchors)
        if select:
            self.tucker = ranks.select(self.tucker, whole, rank, options.neighbours)

    def kernel_rows(self, rows: Floats) -> tuple[Floats, Floats]:
        return self.tucker.kernel_rows(complete(self.scale.apply(rows), self.donors))

    def features(self, rows: Floats) -> Floats:
        return np.concatenate([self.tucker.features(self.kernel_rows(part)[0]) for part in self.chunks(rows)])

    def chunks(self, rows: Floats) -> list[Floats]:
        step = max(_CHUNK_CELLS // max(self.tucker.axes.shape[1], len(self.donors)), 1)
        return [rows[at : at + step] for at in range(0, len(rows), step)]


class Model:
    """Gives levels, as row by (channel, and last the outlier scorer): 0 at the median of its own, 1 at `high`."""

    def __init__(self, rows: Floats, options: Options, high: float = _UNIT_QUANTILE) -> None:
        self.rows = rows
        self._options = options
        self.own = np.zeros((len(rows), rows.shape[1] + 1))
        if options.rank == "select":
            space = Space(rows, options, min(options.max_rank, len(rows)), select=True)
        else:
            space = Space(rows, options, min(options.rank, len(rows) // _MIN_ROWS_PER_COMPONENT + 1))
        self.space = space
        if space.empty:
            return
        self._ranks = [rank for rank in _RESIDUAL_RANKS if rank <= space.tucker.rank]
        features, misfits = map(np.concatenate, zip(*map(self._measure, space.chunks(rows)), strict=True))
        outlying, self._scorer = scorers.fit(options.scorer, features, options.neighbours)

        norm = space.tucker.strengths[0] / np.sqrt(len(rows) * misfits.shape[2])
        floors = np.array([_RESIDUAL_FLOOR * norm] * len(self._ranks) + [0.2])[:, None]
        self._misfit = _robust_scale(misfits, high, floors)
        floor = 0.25 * np.sqrt(features.shape[1] / len(rows)) if options.scorer == "knn" else 0.01
        self._outlying = _robust_scale(outlying, high, floor)
        self.own = self._levels(misfits, outlying)

    def levels(self, rows: Floats) -> Floats:
        if self.space.empty:
            return np.zeros((len(rows), rows.shape[1] + 1))
        parts = map(self._measure, self.space.chunks(rows))
        return np.concatenate([self._levels(misfits, self._scorer(features)) for features, misfits in parts])

    def expected(self, row: Floats, channel: int) -> float:
        """What a channel read in the past when the other channels were most as they are in `row`."""
        others = row.copy()
        values = self.rows[:, channel, -1]
        others[channel] = np.nan
        distances = mean_square_distances(self.space.scale.apply(others[None]), self.space.donors)[0]
        distances = distances[~np.isnan(values)]
        values = values[~np.isnan(values)]
        return float(np.median(values[distances <= np.sort(distances)[:9][-1]]))

    def _measure(self, rows: Floats) -> tuple[Floats, Floats]:
        """Features; and misfits, as row by measure by channel."""
        space = self.space
        kernel_rows, nearest = space.kernel_rows(rows)
        # Kernels vanish far from the data, so only the distance itself tells a gross fault from a large one.
        misfits = np.concatenate((space.tucker.residuals(kernel_rows, self._ranks), nearest[:, None]), axis=1)
        absent = np.isnan(rows[:, None, space.scale.channels, 0])
        return space.tucker.features(kernel_rows), np.where(absent, np.nan, misfits)

    def _levels(self, misfits: Floats, outlying: Floats) -> Floats:
        levels = np.zeros((len(misfits), self.rows.shape[1] + 1))
        levels[:, self.space.scale.channels] = np.fmax(self._misfit.level(misfits).max(axis=1), 0)
        levels[:, -1] = self._outlying.level(outlying)
        return levels


def combine(levels: Floats, options: Options) -> Floats:
    """A score for each row."""
    scores: Floats = levels.max(axis=1) if options.residuals else levels[:, -1]
    return scores


def against_itself(rows: Floats, options: Options) -> tuple[Model, Floats]:
    """The paper's setting: a model of the rows, and their levels in it."""
    chosen = np.sort(spread_out(len(rows), MAX_SELF_SCORED_ROWS))
    model = Model(rows[chosen], options, _UNIT_QUANTILE_WITH_FAULTS)
    levels = np.zeros((len(rows), rows.shape[1] + 1))
    levels[chosen] = model.own
    if len(others := np.setdiff1d(np.arange(len(rows)), chosen)):
        levels[others] = model.levels(rows[others])
    return model, levels


def _robust_scale(values: Floats, high: float, floor: Floats | float) -> _RobustScale:
    """The median down the rows, and from there to a high quantile, leaving out NaN."""
    ordered = np.sort(values, axis=0)
    last = np.count_nonzero(~np.isnan(values), axis=0, keepdims=True) - 1
    median, top = (np.take_along_axis(ordered, (last * share).astype(np.intp), axis=0)[0] for share in (0.5, high))
    return _RobustScale(median, np.maximum(top - median, floor))
