"""A compiled reader for usual times: YYYY-MM-DD[T ]hh:mm:ss[.f][Z|±hh:mm], or a whole number."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core.jit import hot, kernel
from regimewatch.pipeline.formats.values.spans import LITERAL, TEXT, Bytes, Places
from regimewatch.pipeline.formats.values.vectors import agreeing

UNREAD, NAIVE, ZONED, WHOLE = range(4)
"""What a value proved to be: not read, a time without an offset, one with an offset, or a whole number."""
_SPACE, _PLUS, _DASH, _DOT, _ZERO, _NINE, _COLON, _T, _Z = b" +-.09:TZ"
_EPOCH_DAY = 719_469
"""The number of 1970-01-01, where 0000-03-01 is day 1."""
_MINUTE_BYTES, _SECOND_BYTES = len("YYYY-MM-DDThh:mm"), len("YYYY-MM-DDThh:mm:ss")
_NO_MINUTE = -(2**62)
_PLACE_VALUES = np.array([100_000, 10_000, 1000, 100, 10, 1])
"""In microseconds, of the digits of a fraction."""


@hot
def _digit(text: Bytes, at: int) -> int:
    """A digit, or a number too large for any field."""
    byte = text[np.uint64(at)]
    return byte - _ZERO if _ZERO <= byte <= _NINE else 10_000


@hot
def _pair(text: Bytes, at: int) -> int:
    return 10 * _digit(text, at) + _digit(text, at + 1)


@hot
def _minute(text: Bytes, at: int) -> int:
    """Minutes since 1970, or _NO_MINUTE."""
    if text[at + 4] != _DASH or text[at + 7] != _DASH:
        return _NO_MINUTE
    if (text[at + 10] != _T and text[at + 10] != _SPACE) or text[at + 13] != _COLON:
        return _NO_MINUTE
    year = 100 * _pair(text, at) + _pair(text, at + 2)
    month = _pair(text, at + 5)
    day = _pair(text, at + 8)
    hour, minute = _pair(text, at + 11), _pair(text, at + 14)
    leap = year % 4 == 0 and (year % 100 != 0 or year % 400 == 0)
    last_day = (29 if leap else 28) if month == 2 else 30 + (month + month // 8) % 2
    if not (1 <= year <= 9999 and 1 <= month <= 12 and 1 <= day <= last_day) or hour > 23 or minute > 59:
        return _NO_MINUTE

    # Counting years from March puts the leap day last.
    year -= month <= 2
    days = 365 * year + year // 4 - year // 100 + year // 400 + (153 * ((month + 9) % 12) + 2) // 5 + day - _EPOCH_DAY
    return (days * 24 + hour) * 60 + minute


@hot
def _moment(text: Bytes, at: int, end: int, minutes: int) -> tuple[int, int]:
    """Reads what follows the minute, from the colon at `at`."""
    second = _pair(text, at + 1)
    if minutes == _NO_MINUTE or text[at] != _COLON or second > 59:
        return 0, UNREAD
    moment = (minutes * 60 + second) * 1_000_000
    at += 3
    if text[at] == _DOT and _digit(text, at + 1) <= 9:
        at += 1
        first = at
        while _digit(text, at) <= 9:
            if at - first < len(_PLACE_VALUES):
                moment += _digit(text, at) * _PLACE_VALUES[np.uint64(at - first)]
            at += 1
    if at == end:
        return moment, NAIVE
    if at + 1 == end and text[at] == _Z:
        return moment, ZONED
    if at + 6 == end and (text[at] == _PLUS or text[at] == _DASH) and text[at + 3] == _COLON:
        hour, minute = _pair(text, at + 1), _pair(text, at + 4)
        if hour <= 23 and minute <= 59:
            offset = (hour * 60 + minute) * 60_000_000
            return moment - offset if text[at] == _PLUS else moment + offset, ZONED
    return 0, UNREAD


def parse_spans(text: Bytes, starts: Places, ends: Places, kinds: Bytes) -> tuple[NDArray[np.int64], Bytes]:
    """The microseconds, or the whole number, that each value holds, and which it is."""
    times, status = np.zeros(len(starts), np.int64), np.zeros(len(starts), np.uint8)
    _parse(text, starts, ends, kinds, times, status)
    return times, status


@kernel
def _parse(text: Bytes, starts: Places, ends: Places, kinds: Bytes, times: NDArray[np.int64], status: Bytes) -> None:
    minutes = _NO_MINUTE
    minutes_at = 0
    for row in range(len(starts)):
        at: Any = np.int64(starts[row])
        end: Any = np.int64(ends[row])
        if kinds[row] == TEXT and end - at >= _SECOND_BYTES:
            if minutes == _NO_MINUTE or agreeing(text, at, minutes_at) < _MINUTE_BYTES:  # neighbours often share it
                minutes = _minute(text, at)
            minutes_at = at
            times[row], status[row] = _moment(text, at + _MINUTE_BYTES, end, minutes)
        if status[row] == UNREAD and (kinds[row] == TEXT or kinds[row] == LITERAL) and at < end:
            number = 0
            while at < end and _digit(text, at) <= 9 and number < 4 * 10**17:
                number = 10 * number + _digit(text, at)
                at += 1
            times[row], status[row] = number, WHOLE if at == end else UNREAD
