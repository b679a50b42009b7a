"""A counter's readings to its rate.

A slot's rate is what the counter gained since the last slot's last reading, over the time between the two readings.
Where the gain is in doubt, as after a restart, there is no rate: a missing reading costs little, and a wrong one is a
false alert.
"""

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core.jit import inner, kernel
from regimewatch.pipeline.formats.values.numbers import LARGEST
from regimewatch.schemas.streams import RATE_UNIT

MODULI = np.unique(
    [2.0**bits for bits in (8, 10, 12, 15, 16, 20, 24, 31, 32, 48, 64)]
    + [2**bits / 10**decimals for bits in (16, 32) for decimals in (1, 2, 3)]
    + [10.0**digits for digits in range(3, 16)]
)
"""Where registers and dials wrap around."""

RECENT_STEPS = 16
"""The memory of the usual rate. It is short, so that it follows the day's rhythm."""
USUAL_DEVIATIONS = 5.0
"""A rate is usual within so many mean absolute deviations, which is four standard deviations of normal noise."""
USUAL_SHARE = 0.1
"""It is also usual within this share of the usual rate, since a steady counter has no deviation."""
GAP_INTERVALS = 3.0
"""A step this many times as long as usual spans a gap. It may hide a restart, or hours unlike the present one."""
MIN_SPAN_SLOTS = 0.25
"""Over a shorter time, a rate is mostly rounding and clock jitter. The gain then counts toward the next slot."""
EXACT_DIGITS = 14
"""Of a double's 15.9. A gain is rounded to so many digits of the total, so that equal gains stay equal."""

COUNTER = np.dtype(
    [
        ("total", np.float64),  # the last reading, or NaN
        ("time", np.int64),
        ("peak", np.float64),  # the total before a fall that was no wrap-around, until it is passed again
        ("steps", np.int64),
        ("rate", np.float64),  # the usual rate, in units a microsecond, and its mean absolute deviation
        ("deviation", np.float64),
        ("interval", np.float64),  # the usual microseconds between readings
        ("gain", np.float64),  # what no slot has been given yet, and over how many microseconds
        ("span", np.int64),
    ]
)
"""What is remembered of one counter channel."""

NEW_COUNTER = np.zeros((), COUNTER)
NEW_COUNTER["total"] = NEW_COUNTER["peak"] = np.nan


@kernel
def slot_rates(
    totals: NDArray[np.float64],
    times: NDArray[np.int64],
    slots: NDArray[np.int64],
    slot: int,
    counter: np.void,
    rates: NDArray[np.float64],
) -> None:
    """Fills `rates`. `slots` gives each reading's position in it, and `slot` is a slot's length."""
    rates[:] = np.nan
    total = np.nan
    for row in range(len(times)):
        # Readings with one timestamp have no order, so the highest is taken for the last.
        if np.isnan(total) or totals[row] > total:
            total = totals[row]
        is_last = row + 1 == len(times)
        if not np.isnan(total) and (is_last or times[row + 1] != times[row]):
            _advance(counter, total, times[row])
            total = np.nan
        if (is_last or slots[row + 1] != slots[row]) and counter["span"] >= MIN_SPAN_SLOTS * slot:
            rates[slots[row]] = min(counter["gain"] * (RATE_UNIT / counter["span"]), LARGEST)
            counter["gain"] = 0
            counter["span"] = 0


@inner
def _advance(counter: np.void, total: float, time: int) -> None:
    """Takes the next reading: adds its gain to the open slot unless that is in doubt, and learns the usual rate."""
    elapsed = time - counter["time"]
    gain = np.nan if np.isnan(counter["total"]) else _gain(counter, total, elapsed)
    counter["total"] = total
    counter["time"] = time
    if np.isnan(gain):
        return
    spans_gap = counter["steps"] > 0 and elapsed > GAP_INTERVALS * counter["interval"]
    if not spans_gap or _is_usual(counter, gain, elapsed):
        counter["gain"] += gain
        counter["span"] += elapsed

    counter["steps"] += 1
    weight = 1 / min(counter["steps"], RECENT_STEPS)
    error = gain / elapsed - counter["rate"]
    counter["rate"] += weight * error
    if counter["steps"] > 1:
        counter["deviation"] += weight * (abs(error) - counter["deviation"])
    interval = GAP_INTERVALS * counter["interval"] if spans_gap else elapsed
    counter["interval"] += weight * (interval - counter["interval"])


@inner
def _gain(counter: np.void, total: float, elapsed: int) -> float:
    """Since the last reading; NaN if it cannot be known."""
    last: float = counter["total"]
    if total >= last:
        gain = _rounded(total - last, max(abs(total), abs(last)))
        if total >= counter["peak"]:
            counter["peak"] = np.nan
            if not _is_usual(counter, gain, elapsed):
                return np.nan  # The fall was a glitch, such as a 0 while the device booted, and this is the way back.
        return gain
    for modulus in MODULI:
        gain = total + modulus - last
        if last < modulus and gain > 0 and _is_usual(counter, gain, elapsed):
            return _rounded(gain, modulus)
    counter["peak"] = last
    return np.nan


@inner
def _is_usual(counter: np.void, gain: float, elapsed: int) -> bool:
    tolerance = max(USUAL_DEVIATIONS * counter["deviation"], USUAL_SHARE * counter["rate"])
    return bool(abs(gain / elapsed - counter["rate"]) <= tolerance)


@inner
def _rounded(gain: float, total: float) -> float:
    scale = 10.0 ** max(EXACT_DIGITS - np.ceil(np.log10(max(total, 1.0))), 0.0)
    return float(np.rint(gain * scale) / scale)
