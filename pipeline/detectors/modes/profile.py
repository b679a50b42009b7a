"""What a stretch of readings, or a whole regime, is like."""

from dataclasses import dataclass

import numpy as np

from regimewatch.pipeline.detectors.modes.bins import Floats
from regimewatch.pipeline.detectors.modes.spans import BETWEEN, LEVEL, MEMORY, READINGS, SHARES, WITHIN, Roots, absorb
from regimewatch.pipeline.detectors.modes.strength import FLICKER, LAST_DIGIT, RARE, level_strength, shape_strength

SURE = 4.0
"""Deviations of chance by which two profiles of one channel must differ in shape."""
STEADIEST = 0.7
"""The least scatter that is believed, beside that of independent draws. A short stretch may understate its own."""


@dataclass(frozen=True, slots=True)
class Profile:
    roots: Roots
    moments: Floats
    scatter: Floats
    """For each channel, the chi-squared distance of a span from the whole, times the span's readings."""
    blocks: int

    @classmethod
    def of(cls, roots: Roots, moments: Floats, blocks: int) -> "Profile":
        joint_roots, joint = roots[0].copy(), moments[0].copy()
        for span in range(1, len(roots)):
            absorb(joint_roots, joint, roots[span], moments[span])
        shares, readings = SHARES[joint_roots], moments[:, :, READINGS]
        scatter = (readings * ((SHARES[roots] - shares) ** 2 / (shares + RARE)).sum(2)).sum(0)
        return cls(joint_roots, joint, scatter / np.maximum((readings > 0).sum(0) - 1, 1), blocks)

    @property
    def swings(self) -> Floats:
        """Each channel's standard deviation."""
        return np.sqrt(self.moments[:, BETWEEN] + self.moments[:, WITHIN])

    def joined(self, later: "Profile") -> "Profile":
        roots, moments = self.roots.copy(), self.moments.copy()
        absorb(roots, moments, later.roots, later.moments)
        share = later.moments[:, READINGS] / np.maximum(moments[:, READINGS], 1e-9)
        blocks = self.blocks + later.blocks
        moments[:, READINGS] *= min(1, MEMORY / blocks)
        return Profile(roots, moments, self.scatter + share * (later.scatter - self.scatter), min(blocks, MEMORY))

    def against(self, other: "Profile", grains: Floats) -> Floats:
        """Channel by (level, shape): the strength of each difference, or 0 where either lacks the channel."""
        mine, theirs = SHARES[self.roots], SHARES[other.roots]
        shares = (mine + theirs) / 2
        distances = ((mine - theirs) ** 2 / (shares + RARE)).sum(1)
        variances = shares * (1 - shares) / (shares + RARE)
        chance = variances.sum(1)
        cells = chance**2 / np.maximum((variances**2).sum(1), 1e-9)
        scatter = (self.scatter * self.blocks + other.scatter * other.blocks) / (self.blocks + other.blocks)
        scatter, larger = np.maximum(scatter, STEADIEST * chance), np.maximum(self.moments, other.moments)
        found, blocks = np.zeros((len(grains), 2)), float(self.blocks + other.blocks)
        surprise = SURE**2 + 3 * np.log(len(grains))
        for at in np.flatnonzero(self.moments[:, READINGS] * other.moments[:, READINGS]):
            one, two, between, within = self.moments[at], other.moments[at], larger[at, BETWEEN], larger[at, WITHIN]
            grain = max(grains[at], 0.0 if min(one[WITHIN], two[WITHIN]) else LAST_DIGIT * abs(one[LEVEL]))
            found[at, 0] = level_strength(one[LEVEL] - two[LEVEL], between, within, blocks, grain)
            if within >= FLICKER * grain**2:
                noise = scatter[at] * (1 / one[READINGS] + 1 / two[READINGS])
                found[at, 1] = shape_strength(distances[at], noise, cells[at], surprise)
        return found
