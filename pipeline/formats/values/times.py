"""A column of event times, as numbers or text, to microseconds since the epoch."""

import math
import re
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core.time import from_datetime, from_local
from regimewatch.pipeline.formats.values.dates import parse_date
from regimewatch.pipeline.formats.values.decimals import parse_decimals
from regimewatch.pipeline.formats.values.rfc3339 import NAIVE, UNREAD, WHOLE, parse_spans
from regimewatch.pipeline.formats.values.spans import Column, Spans

NO_TIME = np.iinfo(np.int64).min
"""Stands where a value is not a time."""
_EARLIEST = from_datetime(datetime(1000, 1, 1, tzinfo=UTC))
_LATEST = from_datetime(datetime(9000, 1, 1, tzinfo=UTC))
"""In microseconds. A time outside these two is not read."""

# An epoch number's size gives its unit: each bound is the year 5138 in one unit, and 1973 in the next.
_UNITS = ((10**11, 10**6), (10**14, 10**3), (10**17, 1))
_NAMED_UNITS: dict[str, int | Fraction] = {"s": 10**6, "ms": 10**3, "us": 1, "ns": Fraction(1, 1000)}
_NUMBER = re.compile(r"[+-]?\d{1,30}([.,]\d{0,30})?([eE][+-]?\d{1,2})?", re.ASCII)
_DOTTED_CLOCK = re.compile(r"[T ]\d\d?\.\d\d")  # which Python would read as a fraction
_SPREADSHEET_EPOCH = datetime(1899, 12, 30)


def parse_times(column: Column, timezone: str | None, form: str | None = None) -> NDArray[np.int64]:
    """NO_TIME stands where a value is not a time. `form` is the stream's `time_format`."""
    types = {Spans} if isinstance(column, Spans) else set(map(type, column))
    if form not in (None, "day-first", "month-first"):
        times = np.full(len(column), NO_TIME)
    elif types in ({Spans}, {str}):
        times = _from_spans(column if isinstance(column, Spans) else Spans.of(column), timezone)
    elif types == {int} or types == {float}:
        times = _from_numbers(np.array(column))
    else:
        times = np.full(len(column), NO_TIME)
    if len(rest := np.flatnonzero(times == NO_TIME)):
        if isinstance(column, Spans):
            codes, values = column.take(rest).distinct()
            times[rest] = np.array([parse_time(value, timezone, form) for value in values], np.int64)[codes]
        else:
            times[rest] = [parse_time(column[row], timezone, form) for row in rest.tolist()]
    times[(times < _EARLIEST) | (times >= _LATEST)] = NO_TIME
    return times


def parse_time(value: object, timezone: str | None, form: str | None = None) -> int:
    """The plain route for one value. The fast routes give the same answer, or leave the value to this one."""
    try:
        moment = _read(value, form)
        time = from_datetime(moment, timezone) if isinstance(moment, datetime) else moment
    except (ValueError, OverflowError, re.error):
        return NO_TIME
    return time if _EARLIEST <= time < _LATEST else NO_TIME


def _read(value: object, form: str | None) -> datetime | int:
    if isinstance(value, date):
        return value if isinstance(value, datetime) else datetime(value.year, value.month, value.day)
    if form and "%" in form:
        with suppress(ValueError):
            return datetime.strptime(str(value).strip(), form)
    if isinstance(value, str):
        text = value.strip()
        if not _NUMBER.fullmatch(text):
            if not _DOTTED_CLOCK.search(text):
                with suppress(ValueError):
                    return datetime.fromisoformat(text.upper())
            return parse_date(text, form if form in ("day-first", "month-first") else None)
        value = int(text) if text.lstrip("+-").isdigit() else float(text.replace(",", "."))
    if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value) or "%" in (form or ""):
        raise ValueError(value)
    if form == "spreadsheet":
        return _SPREADSHEET_EPOCH + timedelta(milliseconds=round(value * 86_400_000))
    if form in _NAMED_UNITS:
        return round(Fraction(value) * _NAMED_UNITS[form])
    return next((round(value * scale) for bound, scale in _UNITS if abs(value) < bound), int(Fraction(value) // 1000))


def _from_spans(column: Spans, timezone: str | None) -> NDArray[np.int64]:
    times, status = parse_spans(*column.arrays)
    if (status == WHOLE).all():
        return _from_numbers(times)
    if timezone and (naive := (status == NAIVE) & (times >= _EARLIEST) & (times < _LATEST)).any():
        times[naive] = from_local(times[naive], timezone)
    if (whole := status == WHOLE).any():
        times[whole] = _from_numbers(times[whole])
    if (unread := status == UNREAD).any():
        times[unread] = _from_numbers(parse_decimals(*column.take(unread).arrays, ord(".")))
    return times


def _from_numbers(numbers: NDArray[Any]) -> NDArray[np.int64]:
    times = np.full(len(numbers), NO_TIME)
    if numbers.dtype not in (np.int64, np.float64) or not len(numbers):
        return times
    if numbers.dtype == np.int64:
        least, most = int(numbers.min()), int(numbers.max())
        for bound, scale in _UNITS:
            if least >= 0 and most < bound:  # all have one unit, as is usual
                return np.asarray(numbers * scale)
            if least < bound:
                break
        else:
            return np.asarray(numbers // 1000)
        times = np.where(numbers >= 0, numbers // 1000, NO_TIME)
    for bound, scale in reversed(_UNITS):
        if (rows := (numbers >= 0) & (numbers < bound)).any():
            times[rows] = np.round(numbers[rows] * scale)
    return times
