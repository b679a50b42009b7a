"""Finds the numbers with which a channel says that it has no reading."""

import re

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.channels.error_codes import REGISTER_LIMITS

ONE_WIRE_POWER_ON = 85.0
"""What a DS18B20 thermometer holds until it has measured. It is also a plausible reading, so it must come briefly."""
MIN_DISTINCT_READINGS = 5
"""With fewer, every value repeats exactly, and one that stands apart is just another state."""
MIN_EPISODES = 3
"""How often an unknown value must come and go."""
MAX_EPISODE_READINGS = 2
"""How long its typical visit may be. One that stays is a state or a fault, which the user must hear of."""
MAX_UNKNOWN_SHARE = 0.1
"""The most of a channel's readings that an unknown code may be."""
MIN_UNKNOWN_DISTANCE_IN_RANGES = 2.0
"""How far it must be from the other readings, in multiples of their range."""
MAX_UNKNOWN_CODES = 3
"""More lone values than these are the tail of a spiky channel."""

_NEGATIVE_MARKER = re.compile(r"-(1|99|12[78]|[1-9]00+)")
_SATURATIONS = (0, 1, 99, 99.9, 99.99, 100, 1023, 4095)
"""The ends of a share, of a percentage, and of a converter with 10 or 12 bits."""


def find_error_codes(readings: NDArray[np.float64]) -> list[float]:
    """Exact values that repeat, far outside the rest. `readings` are in time order within each key, without NaN."""
    values, counts = np.unique(readings, return_counts=True)
    is_known = np.isin(values, REGISTER_LIMITS)
    for at in np.flatnonzero((values < 0) & (counts > 1) & (values % 1 == 0)).tolist():
        is_known[at] |= bool(_NEGATIVE_MARKER.fullmatch(f"{values[at]:.0f}"))
    rest = values[~is_known]
    if len(rest) < MIN_DISTINCT_READINGS:
        return []
    apart = [value for value in values[is_known].tolist() if _stands_apart(value, rest)]
    codes = [value for value in apart if counts[np.searchsorted(values, value)] > 1]
    readings = readings[~np.isin(readings, apart)]

    has_fractions = (rest % 1 != 0).any()  # as the thermometer's sixteenths of a degree have
    is_power_on = has_fractions and _stands_apart(ONE_WIRE_POWER_ON, rest[rest != ONE_WIRE_POWER_ON])
    if is_power_on and _is_brief(ONE_WIRE_POWER_ON, readings):
        codes.append(ONE_WIRE_POWER_ON)
    return sorted(codes + _unknown_codes(readings[~np.isin(readings, codes)]))


def suits_any_channel(code: float, readings: NDArray[np.float64]) -> bool:
    """Whether another channel's code could never be one of these readings."""
    if not len(readings):
        return True
    low, high = readings.min(), readings.max()
    is_far = max(code - high, low - code) > max(high - low, abs(code) / 2)
    return bool(is_far and (code in REGISTER_LIMITS or code < -1))


def _stands_apart(value: float, rest: NDArray[np.float64]) -> bool:
    """Whether it is outside most of the other distinct values, and further from the nearest than they spread."""
    if value < -1 and rest.min() >= 0:
        return True  # Below zero, where all else is above, it need not be far.
    if value not in REGISTER_LIMITS and value < 0 and rest.min() < (0 if value == -1 else value / 2):
        return False  # The channel goes that way by itself, as a signal's strength falls to -100 dBm.
    low, high = np.percentile(rest, [25, 75])
    return bool(not low < value < high and np.abs(rest - value).min() > high - low)


def _unknown_codes(readings: NDArray[np.float64]) -> list[float]:
    """The values at either end, past the widest gap that leaves only brief and repeated ones outside."""
    values = np.unique(readings)
    codes: list[float] = []
    for ordered in (values, values[::-1]):
        for count in range(min(MAX_UNKNOWN_CODES, len(values) - 2 * MIN_DISTINCT_READINGS), 0, -1):
            outer, rest = ordered[:count], ordered[count:]
            bulk = readings[~np.isin(readings, outer)]
            low, median, high = np.percentile(bulk, [1, 50, 99])
            # Also further than zero is from the rest, since a load may drop to a fixed idle level.
            distance = max(MIN_UNKNOWN_DISTANCE_IN_RANGES * max(high - low, abs(rest[0] - median)), abs(median))
            is_lone = (np.abs(np.diff(outer)) > high - low).all() and abs(outer[-1] - rest[0]) > distance
            if is_lone and all(each not in _SATURATIONS and _is_brief(each, readings) for each in outer):
                codes += outer.tolist()
                break
    return codes


def _is_brief(value: float, readings: NDArray[np.float64]) -> bool:
    """Whether it comes again and again, and rarely stays."""
    edges = np.flatnonzero(np.diff(readings == value, prepend=False, append=False))
    starts = edges[::2]
    lengths = edges[1::2] - edges[::2]
    if len(starts) < MIN_EPISODES or lengths.sum() > MAX_UNKNOWN_SHARE * len(readings):
        return False
    return bool(np.median(lengths) <= MAX_EPISODE_READINGS)
