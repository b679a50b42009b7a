"""A compiled reader for usual times: YYYY-MM-DD[T ]hh:mm:ss[.f][Z|±hh:mm], or a whole number."""

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core.jit import kernel
from regimewatch.pipeline.formats.values.spans import LITERAL, TEXT, Bytes, Places

UNREAD, NAIVE, ZONED, WHOLE = range(4)
"""What a value proved to be: not read, a time without an offset, one with an offset, or a whole number."""
_SPACE, _PLUS, _DASH, _DOT, _ZERO, _NINE, _COLON, _T, _Z = b" +-.09:TZ"
_EPOCH_DAY = 719_469
"""The number of 1970-01-01, where 0000-03-01 is day 1."""


@kernel
def _pair(text: NDArray[np.uint8], at: int) -> int:
    """Two digits, or a number too large for any field."""
    high, low = int(text[at]) - _ZERO, int(text[at + 1]) - _ZERO
    return 10 * high + low if 0 <= high <= 9 and 0 <= low <= 9 else 10_000


@kernel
def _parse(text: NDArray[np.uint8], at: int, end: int) -> tuple[int, int]:
    if end - at < 19 or text[at + 4] != _DASH or text[at + 7] != _DASH:
        return 0, UNREAD
    if (text[at + 10] != _T and text[at + 10] != _SPACE) or text[at + 13] != _COLON or text[at + 16] != _COLON:
        return 0, UNREAD
    year = 100 * _pair(text, at) + _pair(text, at + 2)
    month = _pair(text, at + 5)
    day = _pair(text, at + 8)
    hour, minute, second = _pair(text, at + 11), _pair(text, at + 14), _pair(text, at + 17)
    leap = year % 4 == 0 and (year % 100 != 0 or year % 400 == 0)
    last_day = (29 if leap else 28) if month == 2 else 30 + (month + month // 8) % 2
    if not (1 <= year <= 9999 and 1 <= month <= 12 and 1 <= day <= last_day):
        return 0, UNREAD
    if hour > 23 or minute > 59 or second > 59:
        return 0, UNREAD

    # Counting years from March puts the leap day last.
    year -= month <= 2
    days = 365 * year + year // 4 - year // 100 + year // 400 + (153 * ((month + 9) % 12) + 2) // 5 + day - _EPOCH_DAY
    moment = (((days * 24 + hour) * 60 + minute) * 60 + second) * 1_000_000

    at += 19
    if text[at] == _DOT and _ZERO <= text[at + 1] <= _NINE:
        at += 1
        scale = 100_000
        while _ZERO <= text[at] <= _NINE:
            moment += (int(text[at]) - _ZERO) * scale
            scale //= 10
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


@kernel
def parse_spans(text: Bytes, starts: Places, ends: Places, kinds: Bytes) -> tuple[NDArray[np.int64], Bytes]:
    """The microseconds, or the whole number, that each value holds, and which it is."""
    times, status = np.zeros(len(starts), np.int64), np.zeros(len(starts), np.uint8)
    for row in range(len(starts)):
        at, end, number = int(starts[row]), int(ends[row]), 0
        if kinds[row] == TEXT:
            times[row], status[row] = _parse(text, np.int64(at), np.int64(end))  # type: ignore[arg-type]
        if status[row] == UNREAD and (kinds[row] == TEXT or kinds[row] == LITERAL) and at < end:
            while at < end and _ZERO <= text[at] <= _NINE and number < 4 * 10**17:
                number, at = 10 * number + int(text[at]) - _ZERO, at + 1
            times[row], status[row] = number, WHOLE if at == end else UNREAD
    return times, status
