"""Finer features of a channel's waveform: which short patterns it makes, and how large its changes are.

Fixed random patterns compete in groups of eight, and the one that fits the latest changes best is counted. That idea is
from Dempster, Schmidt and Webb's Hydra, a classifier of time series.
"""

import numpy as np

from regimewatch.pipeline.core.jit import inner
from regimewatch.pipeline.detectors.compblast.lanes import load, spread, store
from regimewatch.pipeline.detectors.modes.layout import BLOCK_ROWS, Features

SHAPE_REACH = 7
"""Changes in a pattern."""
GROUPS = 4
"""Groups of patterns, each with one winner for every change."""
GROUP_PATTERNS = 8
"""Patterns in a group."""
OCTAVES = 8
"""Changes are counted by sign and by octave of size. After so many the octaves wrap around, so none is out of range."""
PATTERNS = GROUPS * GROUP_PATTERNS
SHAPE_FEATURES = PATTERNS + 2 * OCTAVES
"""For one lag."""

_WIDTH = (0,) * PATTERNS


def _draw_patterns() -> Features:
    """Change by pattern. Every other group is summed, so that it is random in the readings, not in the changes."""
    random = np.random.RandomState(0)  # unlike a Generator, it draws the same in every version of numpy
    weights = random.normal(size=(SHAPE_REACH + 1, GROUPS, GROUP_PATTERNS))
    weights[:, ::2] = (weights[:, ::2] - weights[:, ::2].mean(0)).cumsum(0)
    patterns = weights[:SHAPE_REACH].reshape(SHAPE_REACH, PATTERNS)
    return np.ascontiguousarray(patterns / np.linalg.norm(patterns, axis=0), np.float32)


WEIGHTS = _draw_patterns()


@inner
def count_shapes(changes: Features, lag: int, gauge: float, features: Features, unit: int, fits: Features) -> None:
    """Writes the shares for the last block of `changes` to the start of `features`. `fits` is scratch space."""
    for feature in range(SHAPE_FEATURES):
        features[feature] = 0.0
    for place in range(len(changes) - BLOCK_ROWS, len(changes)):
        fit = spread(0.0, _WIDTH)
        for tap in range(SHAPE_REACH):
            fit = fit + load(WEIGHTS, tap, _WIDTH) * changes[place - tap * lag]
        store(fits, 0, fit)
        for first in range(0, PATTERNS, GROUP_PATTERNS):
            winner = first
            best = fits[first]
            for rival in range(first + 1, first + GROUP_PATTERNS):
                winner = rival if fits[rival] > best else winner
                best = max(best, fits[rival])
            features[winner] += unit // BLOCK_ROWS
        if changes[place]:
            exponent = np.int64(np.float64(changes[place] * gauge).view(np.uint64) >> np.uint64(52))
            features[PATTERNS + exponent % OCTAVES + OCTAVES * (changes[place] < 0)] += unit // BLOCK_ROWS
