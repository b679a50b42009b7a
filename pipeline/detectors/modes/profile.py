"""What a stretch of readings, or a whole regime, is like, and how far two are apart.

The constants were chosen with benchmarks/sensors/regimes.py, on the series that it does not hold out.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core.channel_set import Sources, carry
from regimewatch.pipeline.detectors.modes.features import BASIC_FEATURES, CONCORDANCE, feature_count
from regimewatch.pipeline.detectors.modes.layout import MOMENTS, Features, Floats, Records
from regimewatch.pipeline.detectors.modes.spans import absorb
from regimewatch.pipeline.detectors.modes.steps import LAST_DIGIT_SHARE

SLIGHT_FEATURE = 50.0
"""A difference in a feature, as it is stored, that visits to one regime show as a matter of course."""
SLIGHT_LOG_RATIO = 0.15
"""The same for a channel's swing and step, by which a regime without features is known."""
CHANCE_ERRORS = 2.25
"""Squared standard errors of a difference that are put down to chance."""
LEVEL_WEIGHT = 0.6
"""The weight of a difference in level, beside one in movement."""
WORST_SHARE = 0.3
"""The weight of the channel whose movement differs most. The rest goes to the mean of the channels."""


@dataclass(frozen=True, slots=True)
class Profile:
    """A stretch of readings or a regime, as each channel's moments and features."""

    moments: Records
    """For each channel."""
    features: Features | None = None
    """Channel by feature. A regime from a state of version 1 has none until it returns.

    NaN is a concordance with a neighbour that the channel did not have then.
    """
    errors: Floats | float = 0.0
    """The squared standard error of each feature, for a stretch of the present segment."""

    @classmethod
    def of_spans(cls, features: Features, moments: Records) -> "Profile":
        mean = features[0].copy()
        joint = moments[0].copy()
        for span in range(1, len(features)):
            absorb(mean, joint, features[span], moments[span])
        blocks = moments["blocks"]
        scatter = (blocks[:, :, None] * (features - mean) ** 2).sum(0)
        return cls(joint, mean, scatter / np.maximum(blocks.sum(0) * ((blocks > 0).sum(0) - 1), 1)[:, None])

    @property
    def swings(self) -> Floats:
        """Each channel's standard deviation."""
        swings: Floats = np.sqrt(self.moments["between"] + self.moments["within"])
        return swings

    @property
    def blocks(self) -> float:
        return float(self.moments["blocks"].max())

    def joined(self, other: "Profile") -> "Profile":
        moments = self.moments.copy()
        if self.features is None or other.features is None:
            nothing = np.zeros((len(moments), 0), np.float32)
            absorb(nothing, moments, nothing, other.moments)
            return Profile(moments, other.features if self.features is None else self.features)
        is_shown = np.isnan(self.features) & (other.moments["blocks"] > 0)[:, None]
        features = np.where(is_shown, other.features, self.features)
        absorb(features, moments, np.where(np.isnan(other.features), features, other.features), other.moments)
        return Profile(moments, features)

    def carried(self, sources: Sources, has_new_neighbour: NDArray[np.bool_]) -> "Profile":
        """Under another list of channels. Concordance is with a neighbour, and only short lists have shapes."""
        moments = np.zeros(len(sources), MOMENTS)
        carry(moments, self.moments, sources)
        if self.features is None:
            return Profile(moments)
        former = self.features[:, : feature_count(len(sources))]
        features = np.zeros((len(sources), former.shape[1]), np.float32)
        carry(features, former, sources)
        features[has_new_neighbour, CONCORDANCE:BASIC_FEATURES] = np.nan
        return Profile(moments, features)

    def differences(self, other: "Profile", grains: Floats) -> Floats:
        """Channel by (level, movement), or NaN where either lacks the channel. They grow as logarithms."""
        mine, theirs = self.moments, other.moments
        is_constant = np.minimum(self.swings, other.swings) == 0
        grains = np.maximum(grains, is_constant * LAST_DIGIT_SHARE * abs(mine["level"])) + 1e-150
        swings = np.maximum(np.maximum(self.swings, other.swings), grains)
        level = LEVEL_WEIGHT * np.log(np.hypot(1, (mine["level"] - theirs["level"]) / swings))
        both = np.column_stack((level, self._movement(other, grains)))
        return np.where((mine["blocks"] * theirs["blocks"] > 0)[:, None], both, np.nan)

    def distance(self, other: "Profile", grains: Floats) -> float:
        """The largest difference in level, plus a blend of the largest and the mean difference in movement."""
        each = self.differences(other, grains)
        level, movement = each[~np.isnan(each[:, 0])].T
        if not len(level):
            return np.inf
        return float(level.max() + WORST_SHARE * movement.max() + (1 - WORST_SHARE) * movement.mean())

    def _movement(self, other: "Profile", grains: Floats) -> Floats:
        if self.features is None or other.features is None:
            mine, theirs = (np.log([each.swings + grains, each.moments["step"] + grains]) for each in (self, other))
            return np.asarray(np.log1p(((mine - theirs) / SLIGHT_LOG_RATIO) ** 2).mean(0) / 2)
        excess = np.maximum((self.features - other.features) ** 2 - CHANCE_ERRORS * self.errors, 0)
        each = np.log1p(excess / (self.errors + SLIGHT_FEATURE**2))
        movement = _mean_of_known(each[:, :BASIC_FEATURES])
        if each.shape[1] > BASIC_FEATURES:
            movement += each[:, BASIC_FEATURES:].mean(1)
        return movement


def _mean_of_known(values: Floats) -> Floats:
    """Of each row. `nanmean` is slow, and seldom needed."""
    return np.asarray(np.nanmean(values, 1) if np.isnan(values).any() else values.mean(1))
