"""Drops the readings with which a device says that it has none: the limits of its register."""

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core.jit import inner, kernel

RECENT_READINGS = 256
"""The memory of a channel's range: long enough to span a machine's states, short enough to forget a spike."""
MIN_DISTANCE_IN_RANGES = 0.5
"""How far outside the recent range a limit must lie to be an error code."""
MIN_DISTANCE_IN_VALUES = 0.05
"""The same as a share of the limit itself, so that a barometer which has stood at 1002 hPa may go to 999."""

RANGE = np.dtype([("low", np.float64), ("high", np.float64)])
"""The envelope of a channel's recent readings."""
NO_RANGE = np.array((np.inf, -np.inf), RANGE)


def _register_limits() -> NDArray[np.float64]:
    """With up to three decimals, and as a device may have worked them out: by dividing, multiplying, or in float32."""
    binary = (2**15 - 1, 1 - 2**15, -(2**15), 2**16 - 1, 2**31 - 1, -(2**31), 2**32 - 1)
    written = [(digits, decimals) for digits in binary for decimals in range(4)]
    for count in range(3, 11):
        # 99.9 is a percentage and -9.99 a temperature, so nines start at 999 and at -99.9.
        written += [(10**count - 1, decimals) for decimals in range(4) if count - decimals >= 3]
        written += [(1 - 10**count, decimals) for decimals in range(4) if count - decimals >= 2]
    limits = [digits / 10**decimals for digits, decimals in written]
    limits += [digits * 10.0**-decimals for digits, decimals in written]
    limits += [float(np.float32(digits / 10**decimals)) for digits, decimals in written if abs(digits) < 2**24]
    return np.unique(limits)


REGISTER_LIMITS = _register_limits()
"""The values that may be error codes, sorted."""


@inner
def _is_register_limit(value: float) -> bool:
    low, high = 0, len(REGISTER_LIMITS) - 1
    while low < high:
        middle = (low + high) // 2
        if REGISTER_LIMITS[middle] < value:
            low = middle + 1
        else:
            high = middle
    return bool(REGISTER_LIMITS[low] == value)


@kernel
def drop_error_codes(readings: NDArray[np.float64], ranges: NDArray[np.void]) -> None:
    """Puts NaN for a register limit that is far from its channel's range. The other readings move the range."""
    for row in range(len(readings)):
        for channel in range(len(ranges)):
            value = readings[row, channel]
            low, high = ranges[channel]["low"], ranges[channel]["high"]
            if not low <= value <= high:
                if np.isnan(value):
                    continue
                has_range = low <= high
                margin = max(MIN_DISTANCE_IN_RANGES * (high - low), MIN_DISTANCE_IN_VALUES * abs(value))
                if max(value - high, low - value) > margin and _is_register_limit(value):
                    # With nothing to judge it by, a limit is kept, but does not become the range.
                    readings[row, channel] = np.nan if has_range else value
                    continue
                low, high = min(low, value), max(high, value)
            ranges[channel]["low"] = low + (value - low) / RECENT_READINGS
            ranges[channel]["high"] = high + (value - high) / RECENT_READINGS
