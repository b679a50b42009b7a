"""A compiled reader of plain decimal numbers. It gives what `float` gives, or leaves the value to `float`."""

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core.jit import kernel
from regimewatch.pipeline.formats.values.spans import LITERAL, TEXT, Bytes, Places

_MINUS, _DOT, _ZERO = b"-.0"
_POWERS = np.array([float(10**power) for power in range(23)])  # the ones that a double holds exactly
_DEKKER_FACTOR = 2.0**27 + 1
"""Splits a double's 53 bits into two halves."""


@kernel
def _halves(value: float) -> tuple[float, float]:
    """Dekker's split: two parts whose products with other such parts are exact."""
    high = value * _DEKKER_FACTOR
    high -= high - value
    return high, value - high


@kernel
def _quotient(digits: int, power: float) -> float:
    """Correctly rounded, or NaN where it is too near a tie to be sure."""
    high = float(digits)
    rough = high / power
    if digits < 2**53:
        return rough
    a, b = _halves(rough)
    c, d = _halves(power)
    product = rough * power
    error = ((a * c - product) + a * d + b * c) + b * d
    rest = (((high - product) - error) + float(digits - int(high))) / power
    return rough + rest if rough + rest * (1 + 1e-9) == rough + rest * (1 - 1e-9) else np.nan


@kernel
def parse_decimals(data: Bytes, starts: Places, ends: Places, kinds: Bytes, mark: int) -> NDArray[np.float64]:
    """NaN where a value is not of the form [-]digits[.digits] with at most 18 significant digits.

    Text has the decimal `mark` in place of the dot.
    """
    values = np.full(len(starts), np.nan)
    for row in range(len(starts)):
        if kinds[row] != TEXT and kinds[row] != LITERAL:
            continue
        negative = data[starts[row]] == _MINUS
        first, end, digits, dot = starts[row] + negative, ends[row], 0, -1
        for at in range(first, end):
            digit = int(data[np.uint32(at)]) - _ZERO
            if 0 <= digit <= 9 and digits < 10**17:
                digits = 10 * digits + digit
            elif digit + _ZERO == (mark if kinds[row] == TEXT else _DOT) and dot < 0 and first < at:
                dot = at
            else:
                break
        else:
            places = end - dot - 1 if dot >= 0 else 0
            if first < end and places < len(_POWERS):
                value = _quotient(digits, _POWERS[places])
                values[row] = -value if negative else value
    return values
