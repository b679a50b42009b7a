"""A column of readings, as numbers or text, to floats."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.formats.decimals import parse_decimals
from regimewatch.pipeline.formats.spans import NESTED, NULL, Column, Spans

LARGEST = 1e100  # squares and sums of these stay finite

_ABSENT = {"", "na", "n/a", "null", "none", "-"}
_WORDS = {"true": 1.0, "false": 0.0}


def parse_numbers(column: Column) -> tuple[NDArray[np.float64], list[int], list[int]]:
    """The values, with NaN for none; the rows that hold no number; and those whose number is not finite."""
    if isinstance(column, Spans):
        values = parse_decimals(*column.arrays)
        rest = np.flatnonzero(
            np.isnan(values) & (column.kinds > NULL) & ((column.ends > column.starts) | (column.kinds == NESTED))
        )
        values[rest], unread, infinite = parse_numbers(list(column.take(rest)))
        return values + 0.0, rest[unread].tolist(), rest[infinite].tolist()
    try:
        values, unread = np.fromiter(map(float, column), np.float64, len(column)), []
        absent = []
    except (TypeError, ValueError, OverflowError):
        parsed = list(map(_parse, column))
        unread = [row for row, value in enumerate(parsed) if value is False]
        absent = [row for row, value in enumerate(parsed) if value is None]
        values = np.array(parsed, np.float64)
    wild = ~(np.abs(values) <= LARGEST)
    values[wild] = values[unread] = np.nan
    wild[absent] = False
    return values + 0.0, unread, np.flatnonzero(wild).tolist()  # adding zero makes -0.0 plain


def _parse(value: Any) -> float | bool | None:
    """None for no value, and False for one that is not a number."""
    if value is None or value == "":
        return None
    try:
        return float(value)
    except OverflowError:
        return float("inf")
    except (TypeError, ValueError):
        word = value.strip().lower() if isinstance(value, str) else "?"
        return None if word in _ABSENT else _WORDS.get(word, False)
