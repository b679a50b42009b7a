"""The relatives of ISO 8601: dates with slashes, dots or month names, twelve-hour clocks, and zone suffixes."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {name[:size]: number for number, name in enumerate(_MONTHS.split(), 1) for size in (3, 9)} | {
    "sept": 9
}

_TWO_WAYS = r"(?P<first>\d{1,2})(?P<mark>[-/.]) ?(?P<second>\d{1,2})(?P=mark) ?(?P<year>\d{4}|\d\d)(?!\d)"
_DATES = [
    re.compile(pattern, re.ASCII)
    for pattern in (
        r"(?P<year>\d{4})[-/.] ?(?P<month>\d{1,2}|[a-z]{3,9})[-/.] ?(?P<day>\d{1,2})(?!\d)",
        r"(?P<day>\d{1,2})(?:st|nd|rd|th)?[-/. ]{1,2}(?P<month>[a-z]{3,9})[-/., ]{1,2}(?P<year>\d{4}|\d\d)(?!\d)",
        r"(?P<month>[a-z]{3,9})[-/. ]{1,2}(?P<day>\d{1,2})(?:st|nd|rd|th)?[-/, ]{1,2}(?P<year>\d{4})(?!\d)",
        _TWO_WAYS,
    )
]
_DAY_OR_MONTH_FIRST = _DATES[-1]
_WEEKDAY = re.compile(r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6}\.?,? ")
_CLOCK = re.compile(
    r"(?:(?:t|,? |:|_)(?P<hour>\d{1,2})"
    r"(?:[:.](?P<minute>\d\d)(?:[:.](?P<second>\d\d)(?:[.,:](?P<part>\d{1,12}))?)?)?"
    r"(?: ?(?P<half>[ap])\.?m\.?)?"
    r"(?: ?(?P<utc>z|utc|gmt))?"
    r"(?: ?(?P<sign>[-+])(?P<hours>\d{1,2})(?::?(?P<minutes>\d\d))?(?: [a-z]{3,5}|\[[-+\w/]+\])?)?)?",
    re.ASCII,
)


class AmbiguousDateError(ValueError):
    """It is a date both with the day first and with the month first."""


def order_shown(text: str) -> str | None:
    """'day-first' or 'month-first' if only that reading gives a date, 'either' if it matters, and otherwise None."""
    if not (match := _DAY_OR_MONTH_FIRST.match(_tidy(text))):
        return None
    first, second = int(match["first"]), int(match["second"])
    if first == second or min(first, second) > 12:
        return None
    return "day-first" if first > 12 else "month-first" if second > 12 else None if match["mark"] == "." else "either"


def parse_date(text: str, order: str | None) -> datetime:
    """Raises ValueError. Without an `order`, a date with dots has the day first, as it has wherever dots are used."""
    text = _tidy(text)
    date = next(filter(None, (pattern.match(text) for pattern in _DATES)), None)
    if not date or not (clock := _CLOCK.fullmatch(text, date.end())):
        raise ValueError(text)
    if date.re is _DAY_OR_MONTH_FIRST:
        if (order := order or order_shown(text)) == "either":
            raise AmbiguousDateError(text)
        day, month = date.group("second", "first") if order == "month-first" else date.group("first", "second")
    else:
        day, month = date.group("day", "month")
    year = int(date["year"]) + (0 if len(date["year"]) == 4 else 1900 if date["year"] >= "69" else 2000)
    hour, minute, second = (int(clock[part] or 0) for part in ("hour", "minute", "second"))
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"] == "p") if 1 <= hour <= 12 else 99
    # 24:00 ends a day, and second 60 is a leap second.
    if (hour, minute, second) > (24, 0, 0) or minute > 59 or second > 60:
        raise ValueError(text)
    midnight = datetime(
        year, int(month) if month.isdigit() else _MONTH_NUMBERS.get(month, 0), int(day), tzinfo=_zone(clock)
    )
    micros = int((clock["part"] or "").ljust(6, "0")[:6])
    return midnight + timedelta(hours=hour, minutes=minute, seconds=second, microseconds=micros)


def _tidy(text: str) -> str:
    text = " ".join(text[:100].lower().split())
    return text[weekday.end() :] if (weekday := _WEEKDAY.match(text)) else text


def _zone(clock: re.Match[str]) -> tzinfo | None:
    if not clock["sign"]:
        return UTC if clock["utc"] else None
    offset = timedelta(hours=int(clock["hours"]), minutes=int(clock["minutes"] or 0))
    return timezone(offset if clock["sign"] == "+" else -offset)
