"""How far apart two stretches of a channel are, as a strength: from 1 up, they are different regimes."""

import math

from regimewatch.pipeline.jit import kernel

RARE = 0.03
"""Added to each cell's share in a chi-squared distance, so that a few readings in a rare cell decide nothing."""
SLIGHT = 0.085
"""A distance, summed over the attributes, that never makes a regime."""
WANDER = 6.0
"""A step must be this many deviations of the blocks' means. The halves of a straight ramp are 3.5 apart."""
LAST_DIGIT = 4e-7
"""The grain of a constant, as a share of it. With no noise to go by, nothing else tells rounding from a step."""
FLICKER = 0.3
"""A variance below this many squared grains is flicker between neighbouring values, which has no shape."""


@kernel
def shape_strength(distance: float, noise: float, cells: float, surprise: float) -> float:
    """`noise` is the distance that chance gives on average, and `surprise` the squared deviations to pass it by."""
    spread = 2 / (9 * max(cells, 1.0))  # the variance of a chi-squared ratio's cube root, after Wilson and Hilferty
    limit = 1 - spread + math.sqrt(surprise * spread)
    return distance / max(noise * limit * limit * limit, SLIGHT)


@kernel
def level_strength(step: float, between: float, within: float, blocks: float, grain: float) -> float:
    """`between` and `within` are the larger of the two stretches' variances, and `blocks` is their joint length."""
    limit = max(WANDER * (1 + 6 / blocks) * math.sqrt(between), max(math.sqrt(within), 2.5 * grain))
    return min(abs(step) / max(limit, 1e-150), 1e6)
