"""Readings to categorical events, counted in the open block.

A reading has four attributes. Its change over one reading, its change over four, and its bend are each binned by sign
and by octave of size. The octaves wrap around, so no size is out of range and no bin ever moves. They wrap after 6, 7
and 5, so a change of scale that one attribute misses shows in the others. The fourth is which of three moves rose.
"""

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.jit import kernel

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]

LAG = 4
OCTAVES = (6, 7, 5)
_PATTERNS = sum(2 * octaves + 1 for octaves in OCTAVES)
CELLS = _PATTERNS + 8
STILL = 0
"""The cell of a reading that equals the one before."""
ROUNDING = 2.0**-46
"""A change below this share of the value is an artefact of arithmetic."""
STAIRS = 4
"""So many equal moves in a row, all one way, show the grain of a quantised channel."""

# A channel's row starts with its last LAG readings, newest first. ORIGIN is its first reading, and GAUGE takes the
# unit out by its first move. RUN counts moves equal to MOVE. The sums are over the open block, less BASE.
SEEN, ORIGIN, GAUGE, MOVE, RUN, GRAIN, COUNT, BASE, SUM, SQUARES, TRAVEL, COLUMNS = range(LAG, LAG + 12)

_EXPONENTS = np.arange(4096)  # a float's sign and exponent, which are its top 12 bits
_SIZES, _SIGNS = _EXPONENTS % 2048, _EXPONENTS // 2048
_CELL = np.array(
    [
        first + np.where(_SIZES, 1 + _SIZES % octaves + _SIGNS * octaves, 0)
        for first, octaves in zip(np.cumsum([0, *(2 * each + 1 for each in OCTAVES)]), OCTAVES, strict=False)
    ],
    np.uint8,
)


@kernel
def observe(values: Floats, low: int, high: int, channels: Floats, counts: Integers, means: NDArray[np.float32]) -> int:
    """Counts the slots `low:high`, writes each channel's mean less its origin, and says how many slots held data."""
    most = 0
    for channel in range(values.shape[1]):
        row, count, total = channels[channel], 0, 0.0
        for slot in range(low, high):
            value = values[slot, channel]
            if value != value:
                continue
            if not row[COUNT]:
                row[BASE] = value
                if not row[SEEN]:
                    row[0] = row[1] = row[2] = row[3] = row[ORIGIN] = value
                    row[SEEN] = 1
            step, stride, before = value - row[0], value - row[3], row[0] - row[1]
            tiny = ROUNDING * (abs(value) + abs(row[0])) + 1e-150
            if abs(step) > tiny:
                if not row[GAUGE]:
                    row[GAUGE] = np.e / abs(step)  # irrational, so that no multiple of a grain lies on an edge
                row[RUN] = row[RUN] + 1 if abs(step - row[MOVE]) < 1e-4 * abs(step) else 1.0
                row[MOVE] = step
                if abs(step) < row[GRAIN] or (row[RUN] == STAIRS and not row[GRAIN]):
                    row[GRAIN] = abs(step)
            tiny += 1e-6 * abs(step)
            counts[channel, _CELL[0, _top_bits(step, tiny, row[GAUGE])]] += 1
            counts[channel, _CELL[1, _top_bits(stride, tiny, row[GAUGE])]] += 1
            counts[channel, _CELL[2, _top_bits(step - before, tiny, row[GAUGE])]] += 1
            counts[channel, _PATTERNS + (step > tiny) + 2 * (before > tiny) + 4 * (row[1] - row[3] > tiny)] += 1
            row[3], row[2], row[1], row[0] = row[2], row[1], row[0], value
            row[COUNT] += 1
            row[SUM] += value - row[BASE]
            row[SQUARES] += (value - row[BASE]) * (value - row[BASE])
            row[TRAVEL] += abs(step)
            count, total = count + 1, total + (value - row[ORIGIN])
        means[channel] = total / count if count else np.nan
        most = max(most, count)
    return most


@kernel
def _top_bits(change: float, tiny: float, gauge: float) -> np.uint64:
    return np.float64(change * gauge if abs(change) > tiny else 0.0).view(np.uint64) >> np.uint64(52)
