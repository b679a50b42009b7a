"""The search for a step in a channel's level."""

import math

from regimewatch.pipeline.core.jit import inner
from regimewatch.pipeline.detectors.modes.layout import Records
from regimewatch.pipeline.detectors.modes.spans import pool

STEP_SPANS = 3
"""Spans with data that each side of a step needs."""
STEP_DEVIATIONS = 6.0
"""A step must be this many deviations of the blocks' means. The halves of a straight ramp are 3.5 apart."""
PAUSE_BLOCKS = 4.0
"""A side doubles that if it has only so many blocks for each reading that its channel takes to move by a deviation.

A smooth curve pauses at each turn, and that is no level.
"""
MIN_STEP_GRAINS = 2.5
"""A step of a quantised channel must pass this many grains: one or two are its way of drifting."""
LAST_DIGIT_SHARE = 4e-7
"""The grain of a constant, as a share of it. With no noise to go by, nothing else tells rounding from a step."""


@inner
def best_step(moments: Records, size: int, channel: int, grain: float) -> tuple[float, int, bool]:
    """The likeliest step's strength, the first span after it, and whether both sides are long enough to decide."""
    blocks, level, _, within, _ = pool(moments, channel, 0, size)
    split = filled = filled_before = 0
    early = cusum = best = step = 0.0
    for span in range(size):
        own = moments[span, channel]
        if not own.blocks:
            continue
        if early and cusum * cusum > best * early * (blocks - early):
            best = cusum * cusum / (early * (blocks - early))
            step = abs(cusum) * blocks / (early * (blocks - early))
            split = span
            filled_before = filled
        filled += 1
        early += own.blocks
        cusum += own.blocks * (own.level - level)
    if filled_before < STEP_SPANS or step * step < within:
        return 0.0, split, False

    _, _, old_between, old_within, _ = pool(moments, channel, 0, split)
    _, _, new_between, new_within, _ = pool(moments, channel, split, size)
    # The step may lie inside the span on either side, which then says nothing of that side.
    earlier, earlier_level, earlier_between, earlier_within, earlier_step = pool(moments, channel, 0, split - 1)
    later, later_level, later_between, later_within, later_step = pool(moments, channel, split + 1, size)
    if later:
        step = min(step, abs(later_level - earlier_level))
    between = min(max(earlier_between, new_between), max(old_between, later_between))
    if not (earlier_within and later_within):
        grain = max(grain, LAST_DIGIT_SHARE * abs(level))
    uncertainty = _slowness(earlier_between, earlier_within, earlier_step) / earlier
    uncertainty += _slowness(later_between, later_within, later_step) / max(later, 1.0)
    wander = STEP_DEVIATIONS * (1 + PAUSE_BLOCKS * uncertainty) * math.sqrt(between)
    limit = max(wander, math.sqrt(max(old_within, new_within)), MIN_STEP_GRAINS * grain, 1e-150)
    return min(step / limit, 1e6), split, filled - filled_before >= STEP_SPANS


@inner
def _slowness(between: float, within: float, step: float) -> float:
    """The readings that a channel takes to move by its deviation, times the share of its variance that is slow."""
    return between / (math.sqrt(between + within) * step) if between and step else 0.0
