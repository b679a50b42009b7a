"""A column of readings, as numbers or text, to floats."""

import re
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.formats.values.decimals import parse_decimals
from regimewatch.pipeline.formats.values.spans import NESTED, NULL, Column, Spans

LARGEST = 1e100
"""The size of the largest reading. Squares and sums of these stay finite."""
ABSENT = frozenset({"", "na", "n/a", "#n/a", "#na", "n.a.", "<na>", "null", "nil", "none", "\\n", "-", "--", "?", "."})
"""The texts that mean no value, in lower case."""

_SWITCHES = (
    "true/false on/off yes/no open/closed opened/shut up/down running/stopped run/stop active/inactive "
    "enabled/disabled online/offline connected/disconnected locked/unlocked occupied/vacant wet/dry"
)
SWITCH_WORDS = {word: float(1 - at) for pair in _SWITCHES.split() for at, word in enumerate(pair.split("/"))}
"""The readings that words stand for, in any case."""

_TIDY = str.maketrans({"\u2212": "-"} | dict.fromkeys("\u00a0\u202f\u2009'\u2019", " "))
# With each decimal mark: digits that may be in groups of three, then perhaps a fraction and an exponent.
_WRITTEN = {
    mark: re.compile(rf"[-+]?(?:[1-9]\d{{0,2}}(?:[{group} ]\d{{3}})+|\d*)(?:[{mark}]\d*)?(?:[eE][-+]?\d+)?", re.ASCII)
    for mark, group in (".,", ",.")
}


class ParsedNumbers(NamedTuple):
    """A column of readings, and the rows that could not give one."""

    values: NDArray[np.float64]
    """NaN where there is none."""
    unread: list[int]
    """The rows that hold something other than a number."""
    not_finite: list[int]


def parse_numbers(column: Column, decimal: str | None = None, missing: Collection[float | str] = ()) -> ParsedNumbers:
    """`decimal` is the decimal mark, and `missing` holds the markers that stand for no reading."""
    if isinstance(column, Spans):
        values = parse_decimals(*column.arrays, ord(decimal or "."))
        rows = np.isnan(values).nonzero()[0]
        if len(rows):
            kinds = column.kinds[rows]
            rows = rows[(kinds > NULL) & ((column.ends[rows] > column.starts[rows]) | (kinds == NESTED))]
        unread: list[int] = []
        not_finite: list[int] = []
        if len(rows):
            codes, distinct = column.take(rows).distinct()  # a switch has few words, and each is read once
            numbers, *flawed = _parse_each(distinct, decimal, missing)
            values[rows] = numbers[codes]
            unread, not_finite = (rows[np.isin(codes, each)].tolist() if each else [] for each in flawed)
    else:
        values, unread, not_finite = _parse_each(column, decimal, missing)
    _drop_markers(values, missing)
    return ParsedNumbers(values + 0.0, unread, not_finite)  # adding zero makes -0.0 plain


def _drop_markers(values: NDArray[np.float64], missing: Collection[float | str]) -> None:
    """Puts NaN in place of the markers that are numbers. The marker "off" is a word, and leaves 0 alone."""
    for marker in missing:
        if str(marker).strip().lower() not in SWITCH_WORDS and type(number := _parse(marker, None)) is float:
            values[values == number] = np.nan


def _parse_each(column: Sequence[Any], decimal: str | None, missing: Collection[float | str]) -> ParsedNumbers:
    values = np.full(len(column), np.nan)
    unread = []
    not_finite = []
    for row, value in enumerate(column):
        if isinstance(value, str) and value.strip() in missing:
            continue
        number = value if type(value) is float else _parse(value, decimal)
        if number is False:
            unread.append(row)
        elif number is not None and abs(number) <= LARGEST:
            values[row] = number
        elif number is not None:
            not_finite.append(row)
    return ParsedNumbers(values, unread, not_finite)


def marks_that_fit(text: str) -> str:
    """The decimal marks under which this is a number."""
    text = text.translate(_TIDY).strip()
    return "".join(mark for mark, pattern in _WRITTEN.items() if len(text) < 400 and pattern.fullmatch(text))


def _parse(value: Any, decimal: str | None) -> float | bool | None:
    """None for no value, and False for one that is not a number."""
    if isinstance(value, str):
        if (word := value.strip().lower()) in ABSENT or word in SWITCH_WORDS:
            return SWITCH_WORDS.get(word)
        if "," in word or " " in word or "'" in word or not word.isascii() or decimal == ",":
            fits = marks_that_fit(word)
            value = word.translate(_TIDY).replace(" ", "")
            if "," in word and len(fits) == 2 and decimal is None:
                return False  # 1,234
            if fits:
                mark = decimal if decimal and decimal in fits else fits[0]
                value = value.replace("." if mark == "," else ",", "").replace(",", ".")
            else:
                value = word
    try:
        return None if value is None else float(value)
    except OverflowError:
        return float("inf")
    except (TypeError, ValueError):
        return False
