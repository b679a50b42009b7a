"""The six meta-features of a stretch of readings (section II-A), its level, and three of its steps."""

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core.jit import kernel

Floats = NDArray[np.float64]

NAMES = (
    "kurtosis",
    "variation",
    "oscillation",
    "entropy",
    "square wave",
    "trend",
    "level",
    "rise",
    "fall",
    "roughness",
)
FEATURE_COUNT = len(NAMES)
KURTOSIS, VARIATION, OSCILLATION, ENTROPY, SQUARE_WAVE, TREND, LEVEL, RISE, FALL, ROUGHNESS = range(FEATURE_COUNT)
"""The columns of a feature vector. The SVM treats them alike, so they are an axis and not fields."""
STEPS = [RISE, FALL, ROUGHNESS]
SIZES = [VARIATION, TREND, *STEPS]
"""Those that are the logarithm of a size in the series' own units."""
MIN_READINGS = 4
"""Readings that a series needs to have features."""
MAX_POINTS = 512
"""Oscillation and entropy take quadratic time, so a longer stretch is averaged down to this for them."""
DEVIATION_FLOOR = 0.02
"""Added to a standard deviation before its logarithm, in the series' usual ones."""
_DIVISOR_FLOOR = 1e-3
"""Added to a standard deviation before dividing by it, in the series' usual ones."""
_ENTROPY_TOLERANCE = 0.2
"""Sample entropy's r: how close two readings must be to match, in standard deviations."""
_GAP_INTERVALS = 1.5
"""Readings that are further apart than so many mean intervals have a gap between them, and make no step."""


def counted(*, level: bool, steps: bool) -> NDArray[np.bool_]:
    """Which features the SVMs see."""
    is_counted = np.ones(FEATURE_COUNT, np.bool_)
    is_counted[LEVEL], is_counted[STEPS] = level, steps
    return is_counted


@kernel
def kurtosis(standard: Floats) -> float:
    """Eq. 1, of standardised values."""
    total = 0.0
    for value in standard:
        total += value**4
    return total / len(standard) - 3


@kernel
def deviation(values: Floats) -> tuple[float, float]:
    """The mean, and the numerator of eq. 2."""
    mean = squares = 0.0
    for value in values:
        mean += (value - values[0]) / len(values)
    mean += values[0]
    for value in values:
        squares += (value - mean) ** 2
    return mean, np.sqrt(squares / len(values))


@kernel
def oscillation(standard: Floats) -> float:
    """The variance that lies in the strongest three neighbouring terms of the DCT-II."""
    size = len(standard)
    # Goertzel's recurrence, for all frequencies at once so that it runs in vector lanes.
    half, twice, last, before = np.zeros(size), np.zeros(size), np.zeros(size), np.zeros(size)
    for term in range(size):
        half[term] = np.cos(np.pi * term / (2 * size))
        twice[term] = 4 * half[term] ** 2 - 2
    for value in standard:
        for term in range(size):
            last[term], before[term] = value + twice[term] * last[term] - before[term], last[term]
    best = one = two = 0.0
    for term in range(1, size):
        energy = 2 * (half[term] * (last[term] - before[term]) / size) ** 2
        best, one, two = max(best, energy + one + two), energy, one
    return best


@kernel
def sample_entropy(values: Floats, tolerance: float) -> float:
    """With templates of two. The added counts keep it finite where none match."""
    pairs = 2
    triples = 1
    for lag in range(1, len(values) - 2):
        later = values[lag:]
        for at in range(len(later) - 2):
            pair = (abs(values[at] - later[at]) <= tolerance) & (abs(values[at + 1] - later[at + 1]) <= tolerance)
            pairs += pair
            triples += pair & (abs(values[at + 2] - later[at + 2]) <= tolerance)
    return float(np.log(pairs / triples))


@kernel
def square_wave(standard: Floats) -> float:
    """Eq. 3 and 4, with the least value as zero, so that an offset changes nothing."""
    low = high = standard[0]
    for value in standard:
        low, high = min(low, value), max(high, value)
    count = 0
    for value in standard[: len(standard) // 2]:
        count += value > (low + high) / 2 + 1e-5  # rounding must not decide for a reading at the very middle
    return 0.5 - count / len(standard)


@kernel
def trend(values: Floats) -> float:
    """Eq. 5, with a moving mean over a tenth of the stretch."""
    span = max(len(values) // 10, 2)
    smooth = np.zeros(len(values) - span + 1)
    total = 0.0
    for at in range(len(values)):
        total += values[at] - (values[at - span] if at >= span else 0.0)
        smooth[max(at - span + 1, 0)] = total / span
    return deviation(smooth)[1]


@kernel
def steps(values: Floats, times: Floats) -> tuple[float, float, float]:
    """The largest rise, the largest fall, and the root mean square. Unlike the paper's, they show a brief glitch."""
    longest = _GAP_INTERVALS * (times[-1] - times[0]) / (len(times) - 1)
    rise = fall = squares = 0.0
    count = 0
    for at in range(1, len(values)):
        if times[at] - times[at - 1] <= longest:
            step = values[at] - values[at - 1]
            rise, fall = max(rise, step), max(fall, -step)
            squares += step**2
            count += 1
    return rise, fall, np.sqrt(squares / max(count, 1))


@kernel
def shorten(values: Floats) -> Floats:
    size = min(len(values), MAX_POINTS)
    means = np.zeros(size)
    for point in range(size):
        low, high = point * len(values) // size, (point + 1) * len(values) // size
        for value in values[low:high]:
            means[point] += value / (high - low)
    return means


@kernel
def describe(values: Floats, times: Floats, units: Floats) -> tuple[Floats, Floats]:
    """Series by feature, NaN for a series with no unit or too few readings; and how many each had.

    Ratios go in as logarithms. So the mean in eq. 2, which an offset would change, is a constant that drops out.
    """
    features = np.full((len(units), FEATURE_COUNT), np.nan)
    counts = np.zeros(len(units))
    for series, unit in enumerate(units):
        readings, taken_at, count = np.zeros(len(values)), np.zeros(len(values)), 0
        for slot in range(len(values)):
            if not np.isnan(values[slot, series]):
                readings[count], taken_at[count] = values[slot, series], times[slot]
                count += 1
        counts[series] = count
        if count < MIN_READINGS or not unit > 0:
            continue
        standard, row = readings[:count], features[series]
        mean, spread = deviation(standard)
        divisor = spread + _DIVISOR_FLOOR * unit
        for at in range(count):
            standard[at] = (standard[at] - mean) / divisor
        short = shorten(standard)
        row[KURTOSIS] = np.log(max(kurtosis(standard) + 3, 1.0))
        row[VARIATION] = np.log(spread + DEVIATION_FLOOR * unit)
        row[OSCILLATION] = oscillation(short)
        row[ENTROPY] = sample_entropy(short, _ENTROPY_TOLERANCE)
        row[SQUARE_WAVE] = square_wave(standard)
        row[TREND] = np.log(trend(standard) * divisor + DEVIATION_FLOOR * unit)
        row[LEVEL] = mean
        for at, size in enumerate(steps(standard, taken_at[:count])):
            row[RISE + at] = np.log(size * divisor + DEVIATION_FLOOR * unit)
    return features, counts
