"""A column of event times, as numbers or text, to microseconds since the epoch."""

import math
import re
from datetime import UTC, datetime
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.formats.decimals import parse_decimals
from regimewatch.pipeline.formats.rfc3339 import NAIVE, UNREAD, WHOLE, parse_spans
from regimewatch.pipeline.formats.spans import Column, Spans
from regimewatch.pipeline.moments import from_datetime, from_local

NO_TIME = np.iinfo(np.int64).min
_EARLIEST = from_datetime(datetime(1000, 1, 1, tzinfo=UTC))
_LATEST = from_datetime(datetime(9000, 1, 1, tzinfo=UTC))

# An epoch number's size gives its unit: each bound is the year 5138 in one unit, and 1973 in the next.
_UNITS = ((10**11, 10**6), (10**14, 10**3), (10**17, 1))
_NUMBER = re.compile(r"[+-]?\d{1,30}(\.\d{0,30})?([eE][+-]?\d{1,2})?", re.ASCII)


def parse_times(column: Column, timezone: str | None) -> NDArray[np.int64]:
    """NO_TIME stands where a value is not a time."""
    types = {Spans} if isinstance(column, Spans) else set(map(type, column))
    if types in ({Spans}, {str}):
        times = _from_spans(column if isinstance(column, Spans) else Spans.of(column), timezone)
    elif types == {int} or types == {float}:
        times = _from_numbers(np.array(column))
    else:
        times = np.full(len(column), NO_TIME)
    if len(rest := np.flatnonzero(times == NO_TIME)):
        times[rest] = [parse_time(column[row], timezone) for row in rest.tolist()]
    times[(times < _EARLIEST) | (times >= _LATEST)] = NO_TIME
    return times


def parse_time(value: object, timezone: str | None) -> int:
    """The plain route for one value. The fast routes give the same answer, or leave the value to this one."""
    if isinstance(value, str):
        text = value.strip()
        if _NUMBER.fullmatch(text):
            return parse_time(int(text) if text.lstrip("+-").isdigit() else float(text), timezone)
        try:
            return from_datetime(datetime.fromisoformat(text.upper().removesuffix(" UTC") + _zulu(text)), timezone)
        except (ValueError, OverflowError):
            return NO_TIME
    if isinstance(value, bool) or not isinstance(value, int | float):
        return NO_TIME
    if (isinstance(value, float) and not math.isfinite(value)) or abs(value) >= 10**20:
        return NO_TIME
    for bound, scale in _UNITS:
        if abs(value) < bound:
            return round(value * scale)
    return int(Fraction(value) // 1000)


def _zulu(text: str) -> str:
    return "Z" if text.upper().endswith(" UTC") else ""


def _from_spans(column: Spans, timezone: str | None) -> NDArray[np.int64]:
    times, status = parse_spans(*column.arrays)
    if timezone and (naive := (status == NAIVE) & (times >= _EARLIEST) & (times < _LATEST)).any():
        times[naive] = from_local(times[naive], timezone)
    if (whole := status == WHOLE).any():
        times[whole] = _from_numbers(times[whole])
    if (unread := status == UNREAD).any():
        times[unread] = _from_numbers(parse_decimals(*column.take(unread).arrays))
    return times


def _from_numbers(numbers: NDArray[Any]) -> NDArray[np.int64]:
    times = np.full(len(numbers), NO_TIME)
    if numbers.dtype not in (np.int64, np.float64):
        return times
    if numbers.dtype == np.int64:
        times = np.where(numbers >= 0, numbers // 1000, NO_TIME)
    for bound, scale in reversed(_UNITS):
        if (rows := (numbers >= 0) & (numbers < bound)).any():
            times[rows] = np.round(numbers[rows] * scale)
    return times
