"""Gives each channel the other that predicts it best, if any does so well."""

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.detectors.signal.track import FIRST, Record, wandering
from regimewatch.pipeline.detectors.signal.views import PARTNER, VALUE
from regimewatch.pipeline.jit import inner

ADOPT, KEEP = 0.8, 0.6
"""Correlations."""
SAMPLES = 1000
"""Rows that the correlations remember."""
REVIEW = 32
"""Rows between choices of partner."""
SWINGS = 24
"""Independent readings that both channels must have had: any two that drift seem related for a while."""


@inner
def observe(
    products: NDArray[np.float32],
    sample: int,
    tracks: Record,
    values: NDArray[np.float64],
    row: int,
    standard: NDArray[np.float64],
) -> None:
    """Learns the mean products of standardised readings from one row. `sample` counts from 1."""
    for column in range(len(products)):
        level, standard[column] = tracks[column, VALUE], np.nan
        if level.count >= FIRST and level.deviation[0] > 0 and not (level.strange or tracks[column, PARTNER].strange):
            score = (values[row, column] - level.centre) / level.deviation[0]
            standard[column] = score if abs(score) < 6 else np.nan
    rate = max(1 / sample, 1 / SAMPLES)
    for one in range(len(products)):
        for other in range(len(products)):
            change = standard[one] * standard[other] - products[one, other]
            products[one, other] += rate * change if change == change else 0.0


@inner
def choose(products: NDArray[np.float32], channels: Record, tracks: Record, blank: Record) -> None:
    for one in range(len(products)):
        channel, level = channels[one], tracks[one, VALUE]
        if tracks[one, PARTNER].strange:
            continue
        best, partner = ADOPT**2, 0
        for other in range(len(products)):
            fit = products[one, other] ** 2 / (products[one, one] * products[other, other])
            if other + 1 == channel.partner and fit > KEEP**2:
                partner = other + 1
                break
            # The allowance settles a tie between copies of a channel, whatever the rounding.
            if other != one and fit > best + 1e-4 and _is_known(level) and _is_known(tracks[other, VALUE]):
                best, partner = fit, other + 1
        if partner != channel.partner:
            tracks[one, PARTNER], channel.partner = blank, partner
            channel.pivot = tracks[partner - 1, VALUE].centre
        if partner and not tracks[one, PARTNER].count >= SAMPLES and tracks[partner - 1, VALUE].deviation[0] > 0:
            units = np.float64(level.deviation[0]) / tracks[partner - 1, VALUE].deviation[0]
            channel.slope = units * products[one, partner - 1] / products[partner - 1, partner - 1]


@inner
def _is_known(level: Record) -> bool:
    return bool(level.count >= SWINGS * wandering(level))
