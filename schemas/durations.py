"""Lengths of time, as the configuration spells them."""

import re
from fractions import Fraction

MILLISECOND = 1000
"""Times and lengths are whole microseconds everywhere."""
SECOND = 1000 * MILLISECOND
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
WEEK = 7 * DAY
NEVER = 2**61
"""Longer than any stream lasts, and still safe to add to a time."""

_UNITS = {"w": WEEK, "d": DAY, "h": HOUR, "m": MINUTE, "s": SECOND, "ms": MILLISECOND}
_TERM = r"(\d+(?:\.\d+)?)\s*(ms|[smhdw])\s*"


class Duration(int):
    """Microseconds."""

    @classmethod
    def parse(cls, text: object) -> "Duration":
        if not isinstance(text, str) or not re.fullmatch(f"(?:{_TERM})+", text.strip()):
            raise ValueError(f'{text!r} is not a duration. Write a number and a unit (ms s m h d w), such as "10s"')
        length = round(sum(Fraction(number) * _UNITS[unit] for number, unit in re.findall(_TERM, text)))
        if length > 36_500 * DAY:
            raise ValueError(f"{text!r} is longer than a hundred years. Choose a shorter time")
        return cls(length)


class DurationOrNever(Duration):
    """A duration that may also be "never"."""

    @classmethod
    def parse(cls, text: object) -> Duration:
        if text == "never":
            return cls(NEVER)
        try:
            return super().parse(text)
        except ValueError as error:
            raise ValueError(f'{error}, or write "never"') from None


def spell(microseconds: int) -> str:
    """A length in the largest unit that gives a whole number."""
    for unit, size in _UNITS.items():
        if microseconds and microseconds % size == 0:
            return f"{microseconds // size}{unit}"
    return f"{microseconds / SECOND:g}s"
