"""The dimension convertor (section II-B-1): several channels to their first component."""

from typing import Literal

import numpy as np

from regimewatch.pipeline.detectors.mfad.features import Floats
from regimewatch.pipeline.detectors.protocol import State
from regimewatch.pipeline.detectors.sampling import spread_out

Method = Literal["pca", "svd"]

_SAMPLE_SLOTS = 128
"""Recent slots from which the units and the component are learnt."""
_MIN_ENERGY_SHARE = 0.7
"""The old component stays while it has this share of the best one's energy."""
_MAX_COMPONENT = 1e100
"""The component is clipped to this size, so that its square is finite."""


def first_axis(table: Floats) -> tuple[Floats, float]:
    """The first right singular vector, with its first large weight positive, and its energy."""
    _, strengths, axes = np.linalg.svd(table, full_matrices=False)
    lead = np.argmax(np.abs(axes[0]) > np.abs(axes[0]).max() / 3)
    return axes[0] * np.sign(axes[0, lead]), float(strengths[0] ** 2)


class Reduction:
    """Turns channels into series: each channel, and last the component. Learns from a sample of recent readings."""

    def __init__(self, channels: int, method: Method) -> None:
        self._method = method
        self._sample = np.zeros((0, channels))
        self._origins = np.zeros(channels)
        self._weights = np.zeros(channels)
        self.units = np.zeros(channels + 1)
        """Each series' usual standard deviation; 0 where it has not been seen to vary."""

    @classmethod
    def of(cls, values: Floats, method: Method) -> "Reduction":
        """Fitted to all of these readings."""
        reduction = cls(values.shape[1], method)
        reduction._sample = values
        reduction.fit()
        reduction._sample = values[:0].copy()
        return reduction

    def series(self, values: Floats) -> Floats:
        series = np.full((len(values), len(self.units)), np.nan)
        used = self._weights != 0
        series[:, :-1] = values
        if self.units[-1]:
            component = ((values[:, used] - self._origins[used]) * self._weights[used]).sum(axis=1)
            series[:, -1] = np.maximum(np.minimum(component, _MAX_COMPONENT), -_MAX_COMPONENT)
        return series

    def leaders(self) -> list[int]:
        """The channels that weigh most in the component."""
        loads = np.round(np.abs(self._weights) * self.units[:-1], 6)
        return [int(at) for at in np.argsort(-loads, kind="stable")[:3] if loads[at] >= loads.max() / 2]

    def observe(self, values: Floats, phase: int) -> None:
        quota = max(_SAMPLE_SLOTS - len(self._sample), min(len(values) // 4 + 1, _SAMPLE_SLOTS // 16))
        rows = spread_out(len(values), quota, phase)
        self._sample = np.concatenate((self._sample, values[rows]))[-_SAMPLE_SLOTS:]

    def fit(self) -> bool:
        """Whether the component is a new one. It is kept while it is nearly the best, so its past stays comparable."""
        ordered = np.sort(self._sample, axis=0)
        every = np.arange(len(self._weights))
        counts = np.count_nonzero(~np.isnan(ordered), axis=0)
        # Winsorised, so that a wild reading does not become the unit.
        low, high = ordered[counts // 32, every], ordered[counts - 1 - counts // 32, every]
        varied = np.flatnonzero(high > low)
        table = np.clip(self._sample, low, high)[:, varied] - low[varied]
        means = np.nanmean(table, axis=0)
        table = np.where(np.isnan(table), means, table)
        self.units[varied] = np.maximum(np.sqrt(((table - means) ** 2).sum(axis=0) / counts[varied]), 1e-100)

        # PCA measures a channel from its mean. SVD would from its zero, which an offset moves: so from its least.
        origins = means if self._method == "pca" else 0 * means
        common = 2 * counts[varied] > len(ordered)
        used = varied[common]
        table = (table - origins)[:, common] / self.units[used]
        if len(used) < 2:
            self.units[-1] = 0
            self._weights = 0 * self._weights
            return True
        axis, energy = first_axis(table)
        if np.array_equal(used, np.flatnonzero(self._weights)):
            old = self._weights[used] * self.units[used]
            old /= np.abs(old).max()
            if ((table @ old) ** 2).sum() >= _MIN_ENERGY_SHARE * energy * (old @ old):
                return False
        self._weights = 0 * self._weights
        self._weights[used] = np.where(np.abs(axis) > 1e-9, axis, 1e-9) / self.units[used]
        self._origins[used] = (low[varied] + origins)[common]
        self.units[-1] = (table @ axis).std()
        return True

    def dump(self) -> State:
        return {"sample": self._sample, "axis": np.stack((self._origins, self._weights)), "units": self.units.copy()}

    def load(self, state: State) -> None:
        self._sample = state["sample"]
        self.units = state["units"].copy()
        self._origins, self._weights = state["axis"].copy()
