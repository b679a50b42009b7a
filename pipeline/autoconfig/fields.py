"""What each field of a sample is good for."""

import re
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.autoconfig.kinds import is_named_as_counter
from regimewatch.pipeline.formats.files.headers import plain_name
from regimewatch.pipeline.formats.values.categories import spell_category
from regimewatch.pipeline.formats.values.numbers import ABSENT, SWITCH_WORDS, parse_numbers
from regimewatch.pipeline.formats.values.spans import Spans
from regimewatch.pipeline.formats.values.times import NO_TIME, parse_times

_ID = re.compile(r"(?i:(^|[_ .-])(uu|gu)?id|^index|^row|^seq(uence)?|^unnamed.*|^no\.?|^#)$|[a-z]I[dD]$")
_ROW_COUNTER = re.compile(r"(rec(ord)?|row|line|scan|sample)([_ .-]?(no\.?|nr|num|number|#))|record", re.IGNORECASE)
_LABEL = re.compile(r"(is_?)?(anomaly|anomalous|label|changepoint|outlier|faulty?|target|class|attack)", re.IGNORECASE)
_CODE = re.compile(r"status|code|port|type|kind|category|zone|region|priority|state", re.IGNORECASE)
_CALENDAR = {"year", "month", "day", "hour", "minute", "second", "weekday", "week"}
_BOOLEANS = {"true", "false"}
_ANY_READING = {"value", "state"}
_MIN_READING_SHARE = 0.8
"""Of a field's values, how many must be readings for it to be a channel."""
_MIN_VALUE_SHARE = 0.5
"""The same for the field "value", which whole series of text may share with the readings."""
_MAX_CATEGORY_VALUES = 2000
"""A field with more distinct values is an id, unless a few of them are frequent."""
_FREQUENT_VALUES = 200
"""How many of the commonest values count as those few."""
_MAX_CODE_VALUES = 200
"""A field of whole numbers with a name such as "status" is a category up to this many values."""
_MIN_ROWS_FOR_ID = 20
"""Up to this many values, it may be chance that all differ."""


@dataclass(slots=True, eq=False)
class Profile:
    """A field's values in the sample, and what it could be used for."""

    name: str
    codes: NDArray[np.int64]
    """Equal for equal values."""
    distinct: int
    texts: list[str]
    """By code."""
    numbers: NDArray[np.float64]
    """By code: the reading that each text is, or NaN."""
    use: str = ""
    """'number', 'category', or '' if it is left out."""
    why: str = ""
    could_be_key: bool = False
    is_switch: bool = False
    """Whether it holds on and off, or 1 and 0: a category of events, but a channel of a sensor."""
    is_tally: bool = False
    """Whether it has a counter's name, but passes for an id or a category, as "export_kwh" does for a port."""
    is_of_files: bool = False
    """Whether it holds the name of each row's file."""


def profile(name: str, column: list[Any], decimal: str | None) -> Profile:
    texts = ["" if value is None else str(value) for value in column]
    texts = [text if text.isascii() else spell_category(text) for text in texts]
    counts = Counter(texts)
    positions = {text: at for at, text in enumerate(counts)}
    codes = np.fromiter(map(positions.__getitem__, texts), np.int64, len(texts))
    given = {text: count for text, count in counts.items() if text.lower() not in ABSENT}
    total = sum(given.values())
    has_text = any(isinstance(each, str) for each in column[:100])
    values = parse_numbers(Spans.of(list(given)), decimal if has_text else None).values
    numbers = np.full(len(counts), np.nan)
    numbers[[positions[text] for text in given]] = values
    found = Profile(name, codes, len(given), list(counts), numbers)
    weights = np.array(list(given.values()))
    read = ~np.isnan(values)
    is_readable = (
        total > 0
        and weights[read].sum() >= (_MIN_VALUE_SHARE if plain_name(name) == "value" else _MIN_READING_SHARE) * total
    )
    # Words such as "yes" are categories, but with one reading a record the values may be numbers and switches alike.
    lowered = [text.strip().lower() for text in given]
    is_word = np.array([text in SWITCH_WORDS and text not in _BOOLEANS for text in lowered], np.bool_)
    plain = weights[read & ~is_word].sum()
    numeric = is_readable and (plain > 0 if plain_name(name) in _ANY_READING else plain >= _MIN_READING_SHARE * total)
    numeric = numeric and not _BOOLEANS.issuperset(lowered)
    words = [text for text, is_number in zip(given, read, strict=True) if not is_number]
    whole = bool(numeric and (values[read] % 1 == 0).all())
    found.could_be_key = 1 < len(given) <= total / 3 and total > 0.95 * len(texts) and (whole or not numeric)

    if not given:
        found.why = "it is empty"
    elif any(isinstance(value, list) for value in column[:100]):
        found.why = "it holds lists"
    elif name.lower() in _CALENDAR or (not numeric and _are_times(words)):
        found.why = "it is a time"
    elif _LABEL.fullmatch(name) and (not numeric or set(values[read]) <= {0, 1}):
        found.why = "it looks like a label, which a detector must not see"
    elif whole and _ROW_COUNTER.fullmatch(name):
        found.why = "it counts the rows"
    elif whole and len(given) == total > _MIN_ROWS_FOR_ID and (_ID.search(name) or (np.diff(values) == 1).all()):
        found.why = "it is an id"
    elif numeric and not (
        whole and (_ID.search(name) or (_CODE.search(name) and (len(given) <= _MAX_CODE_VALUES or _is_port(name))))
    ):
        found.use = "number"
    elif sum(len(text.split()) >= 4 for text in given) > len(given) / 2 and len(given) > 20:
        found.why = "it is free text"
    elif (
        total > _MIN_ROWS_FOR_ID
        and (len(given) > total / 2 or len(given) > _MAX_CATEGORY_VALUES)
        and not _has_frequent_values(weights)
    ):
        found.why = f"it is an id, or nearly: {len(given):,} values in {total:,} rows"
    else:
        found.use = "category"
    if found.use and is_readable and not _ID.search(name):
        found.is_switch = set(values[read]) <= {0, 1}
    found.is_tally = whole and found.use != "number" and is_named_as_counter(name) and not _ID.search(name)
    return found


def _is_port(name: str) -> bool:
    return bool(re.search(r"(^|[_ .-]|src|dst|^[sd])port$", name, re.IGNORECASE))


def _has_frequent_values(counts: NDArray[np.int64]) -> bool:
    """Whether a few values make up much of a field with many, as the addresses in a log of connections do."""
    frequent = np.sort(counts)[-_FREQUENT_VALUES:]
    return bool(frequent[frequent >= 10].sum() >= counts.sum() / 4)


def _are_times(texts: list[str]) -> bool:
    return bool(texts) and float(np.mean(parse_times(texts[:50], None, "day-first") != NO_TIME)) > 0.9
