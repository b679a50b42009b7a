"""MFAD on a whole set of subsequences at once, as the paper has it (sections II-B and III-C)."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from regimewatch.pipeline.detectors.mfad.boundary import Boundary
from regimewatch.pipeline.detectors.mfad.detector import Mfad
from regimewatch.pipeline.detectors.mfad.features import NAMES, Floats, counted, describe
from regimewatch.pipeline.detectors.mfad.reduction import Reduction

MAX_FITTED = 2048
"""Subsequences that an SVM is fitted to, since its time grows with their square. Beyond that they are taken evenly."""


class MetaFeatureSpace:
    """Subsequences, each slot by channel, as points of meta-features with a one-class SVM around each series' points.

    An SVM draws its boundary around an outlier too. So a subsequence that it was fitted to is judged without its own
    support, and without that of the `overlap` on either side of it. With None it keeps them, as in the paper.
    """

    def __init__(self, subsequences: Sequence[Floats], options: Mfad.Options, overlap: int | None = 0) -> None:
        self._overlap = overlap
        self._fitted = np.linspace(0, len(subsequences) - 1, min(len(subsequences), MAX_FITTED)).round().astype(np.intp)
        self._reduction = Reduction.of(np.concatenate([subsequences[at] for at in self._fitted]), options.reduction)
        varied = np.flatnonzero(self._reduction.units)
        self.series = varied if options.each_channel else varied[-1:]
        """Those that are judged, by their channel's position. The component comes last, as one channel more."""
        self.counted = counted(level=options.level, steps=options.steps)
        self.names = list(compress(NAMES, self.counted))
        """Of the features that count."""
        self.own = self.features(subsequences)
        self._places = {each.tobytes(): at for at, each in enumerate(self.own)}
        self._boundary = Boundary(len(self.series), options.gamma, options.nu)
        if len(self.series):
            self._boundary.add(self.own[self._fitted])
            self._boundary.fit(self._reduction.units[self.series], self.counted)

    def features(self, subsequences: Sequence[Floats]) -> Floats:
        """Subsequence by series by feature."""
        units = self._reduction.units[self.series]
        every = (np.ascontiguousarray(self._reduction.series(each)[:, self.series]) for each in subsequences)
        return np.array([describe(series, np.arange(len(series), dtype=np.float64), units)[0] for series in every])

    def standardised(self, features: Floats) -> Floats:
        """In the SVMs' spreads, from the median of its own subsequences. Only the features that count."""
        standard: Floats = ((features - np.nanmedian(self.own, axis=0)) / self._boundary.spreads)[..., self.counted]
        return standard

    def distances(self, features: Floats) -> Floats:
        """Subsequence by series: about how many spreads it lies outside the boundary. It is negative inside."""
        return np.array([self._distances(each) for each in features])

    def _distances(self, features: Floats) -> Floats:
        place = self._places.get(features.tobytes())
        if place is None or self._overlap is None:
            return self._boundary.distances(features)
        own_rows = self._fitted.searchsorted([place - self._overlap, place + self._overlap + 1])
        apart = self._boundary.distances(features, slice(*own_rows))
        # They may be all the support that there is.
        return np.where(np.isnan(apart), self._boundary.distances(features), apart)
