"""The search for a change within the present stay, judged against the stay's own variation."""

import math

import numpy as np

from regimewatch.pipeline.detectors.modes.bins import CELLS, GRAIN, STILL, Floats, Integers
from regimewatch.pipeline.detectors.modes.spans import BETWEEN, BLOCKS, LEVEL, READINGS, SHARES, SPANS, WITHIN, Roots
from regimewatch.pipeline.detectors.modes.strength import FLICKER, LAST_DIGIT, RARE, level_strength, shape_strength
from regimewatch.pipeline.jit import kernel

Splits = tuple[float, int, float, int]

FEWEST = 3
"""Spans with data that each side of a split needs."""
SURE = 3.6
"""Deviations of chance that a change of shape must pass in a young stay of one channel."""
STEADIEST = 0.4
"""The least scatter that is believed, beside that of independent draws. Periodic signals have next to none."""

# Running sums over the spans before each. Those from _SCATTER to _WITHIN are weighted by readings.
_READINGS, _SPANS, _BLOCKS, _SCATTER, _LEVEL, _SQUARES, _WITHIN, _APART, _SUMS = range(9)


@kernel
def best_split(roots: Roots, moments: Floats, marks: Integers, size: int, channels: Floats) -> Splits:
    """The likeliest change's strength and first span; then the same with sides too short to decide on allowed."""
    gaps, sums = np.empty((SPANS, CELLS)), np.empty((SPANS + 1, _SUMS))
    mean, scales, running = np.empty(CELLS), np.empty(CELLS), np.empty(CELLS)
    best, best_at, lead, lead_at = 0.0, 0, 0.0, 0
    for column in range(_SUMS):
        sums[0, column] = 0.0
    for channel in range(len(channels)):
        total, centre = 0.0, 0.0
        for cell in range(CELLS):
            mean[cell] = running[cell] = 0.0
        for span in range(size):
            readings = moments[span, channel, READINGS]
            total, centre = total + readings, moments[span, channel, LEVEL] if readings else centre
            for cell in range(CELLS):
                gaps[span, cell] = SHARES[roots[span, channel, cell]]
                mean[cell] += readings * gaps[span, cell]
        if not total:
            continue
        chance, squares = 0.0, 1e-300
        for cell in range(CELLS):
            mean[cell] /= total
            scales[cell] = 1 / math.sqrt(mean[cell] + RARE)
        for cell in range(CELLS):
            variance = mean[cell] * (1 - mean[cell]) * scales[cell] * scales[cell]
            chance, squares = chance + variance, squares + variance * variance

        for span in range(size):
            readings, level = moments[span, channel, READINGS], moments[span, channel, LEVEL] - centre
            alone, together, filled = 0.0, 0.0, 1.0 if readings else 0.0
            for cell in range(CELLS):
                gaps[span, cell] = gap = (gaps[span, cell] - mean[cell]) * scales[cell]
                running[cell] += readings * gap
                alone, together = alone + gap * gap, together + running[cell] * running[cell]
            now = span + 1
            sums[now, _READINGS], sums[now, _SPANS] = sums[span, _READINGS] + readings, sums[span, _SPANS] + filled
            sums[now, _BLOCKS] = sums[span, _BLOCKS] + filled * marks[span, BLOCKS]
            sums[now, _SCATTER] = sums[span, _SCATTER] + readings * alone
            sums[now, _LEVEL] = sums[span, _LEVEL] + readings * level
            sums[now, _SQUARES] = sums[span, _SQUARES] + readings * (level * level + moments[span, channel, BETWEEN])
            sums[now, _WITHIN] = sums[span, _WITHIN] + readings * moments[span, channel, WITHIN]
            sums[now, _APART] = together

        shape_at, shape_gain, level_at, level_gain = size, 0.0, size, 0.0
        for span in range(1, size):
            if 0 < sums[span, _SPANS] < sums[size, _SPANS]:
                early = sums[span, _READINGS]
                scale, lean = total / (early * (total - early)), sums[span, _LEVEL] - sums[size, _LEVEL] * early / total
                if sums[span, _APART] * scale > shape_gain:
                    shape_at, shape_gain = span, sums[span, _APART] * scale
                if lean * lean * scale > level_gain:
                    level_at, level_gain = span, lean * lean * scale

        for is_level in range(2):
            span = level_at if is_level else shape_at
            if span == size:
                continue
            old, old_between, old_within = _side(sums[0], sums[span])
            new, new_between, new_within = _side(sums[span], sums[size])
            within, grain = max(old_within, new_within), channels[channel, GRAIN]
            # The change may lie inside the span on either side, which then says nothing of that side.
            earlier, later = _side(sums[0], sums[span - 1]), _side(sums[span + 1], sums[size])
            if not (earlier[2] and later[2]):
                grain = max(grain, LAST_DIGIT * abs(centre))
            strength = 0.0
            if is_level:
                between = min(max(earlier[1], new_between), max(old_between, later[1]))
                strength = level_strength(new - old, between, within, sums[size, _BLOCKS], grain)
            elif within >= FLICKER * grain * grain:
                strength = _shape(sums[span], sums[size], chance, chance * chance / squares, len(channels))
                if strength >= 1:
                    # Where a channel is mostly still or follows a slow curve, all cells move as one, and chance is
                    # far larger than their number suggests. So the split must stand out along its own line too.
                    drift = max(old_between, new_between) / (within + 1e-300)
                    doubt = min(200 * mean[STILL] + 6 * drift, 400.0) * _along(gaps, sums, span, size, running)
                    strength = min(strength, shape_gain * (sums[size, _SPANS] - 2) / (doubt + 1e-12))
            if strength > lead:
                lead, lead_at = strength, span
            if strength > best and FEWEST <= sums[span, _SPANS] <= sums[size, _SPANS] - FEWEST:
                best, best_at = strength, span
    return best, best_at, lead, lead_at


@kernel
def _side(low: Floats, high: Floats) -> tuple[float, float, float]:
    """Between two rows of sums: the level, and the variance between blocks and within them."""
    readings = high[_READINGS] - low[_READINGS] + 1e-300
    level = (high[_LEVEL] - low[_LEVEL]) / readings
    between = (high[_SQUARES] - low[_SQUARES]) / readings - level * level
    return level, max(between, 0.0), (high[_WITHIN] - low[_WITHIN]) / readings


@kernel
def _shape(left: Floats, whole: Floats, chance: float, cells: float, channels: int) -> float:
    early, late = left[_READINGS], whole[_READINGS] - left[_READINGS]
    first, second = left[_SCATTER] - left[_APART] / early, whole[_SCATTER] - left[_SCATTER] - left[_APART] / late
    scale = 1 / early + 1 / late
    pooled = max((first + second) / max(whole[_SPANS] - 2, 1.0), STEADIEST * chance) * scale
    # By each side's own scatter as well, or one odd block could carry a short side.
    apart = first / max(left[_SPANS] - 1, 1.0) / early + second / max(whole[_SPANS] - left[_SPANS] - 1, 1.0) / late
    noise = max(pooled, 0.8 * apart) * (1 + 5 / min(left[_BLOCKS], whole[_BLOCKS] - left[_BLOCKS]))
    # Naming the channel and the time costs more as there are more to choose from.
    surprise = SURE**2 + 4 * math.log(channels) + 7 * math.log(max(whole[_BLOCKS] / 32, 1.0))
    return shape_strength(left[_APART] * scale * scale, noise, cells, surprise)


@kernel
def _along(gaps: Floats, sums: Floats, split: int, size: int, line: Floats) -> float:
    """The spans' scatter about their own side, along the line between the two sides. `line` is scratch space."""
    for cell in range(CELLS):
        line[cell] = 0.0
        for span in range(split):
            line[cell] += (sums[span + 1, _READINGS] - sums[span, _READINGS]) * gaps[span, cell]
    early, length, scatter = sums[split, _READINGS], sums[split, _APART], 0.0
    for span in range(size):
        along = -length / early if span < split else length / (sums[size, _READINGS] - early)
        for cell in range(CELLS):
            along += line[cell] * gaps[span, cell]
        scatter += (sums[span + 1, _READINGS] - sums[span, _READINGS]) * along * along / length
    return scatter
