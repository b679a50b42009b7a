"""What each field of a sample is good for."""

import re
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.formats.numbers import ABSENT, parse_numbers
from regimewatch.pipeline.formats.spans import Spans
from regimewatch.pipeline.formats.times import NO_TIME, parse_times

_ID = re.compile(r"(?i:(^|[_ .-])(uu|gu)?id|^index|^row|^seq(uence)?|^unnamed.*|^no\.?|^#)$|[a-z]I[dD]$")
_LABEL = re.compile(r"(is_?)?(anomaly|anomalous|label|changepoint|outlier|faulty?|target|class|attack)", re.IGNORECASE)
_CODE = re.compile(r"status|code|port|type|kind|category|zone|region|priority|state", re.IGNORECASE)
_CALENDAR = {"year", "month", "day", "hour", "minute", "second", "weekday", "week"}
_MARKERS = re.compile(r"-?9{2,}(\.9+)?|-[1-9]0*|-?3276[78]|65535")
_MOST_VALUES = 2000
_REGULARS = 200


@dataclass(slots=True, eq=False)
class Profile:
    name: str
    codes: NDArray[np.int64]
    """Equal for equal values."""
    distinct: int
    use: str = ""
    """'number', 'category', or '' if it is left out."""
    why: str = ""
    could_be_key: bool = False
    markers: list[Any] = field(default_factory=list)


def profile(name: str, column: list[Any], decimal: str | None) -> Profile:
    texts = ["" if value is None else str(value) for value in column]
    counts = Counter(texts)
    positions = {text: at for at, text in enumerate(counts)}
    codes = np.fromiter(map(positions.__getitem__, texts), np.int64, len(texts))
    given = {text: count for text, count in counts.items() if text.lower() not in ABSENT}
    found, total = Profile(name, codes, len(given)), sum(given.values())
    values = parse_numbers(
        Spans.of(list(given)), decimal if any(isinstance(each, str) for each in column[:100]) else None
    )[0]
    weights, read = np.array(list(given.values())), ~np.isnan(values)
    words = [text for text, is_number in zip(given, read, strict=True) if not is_number]
    numeric = total > 0 and weights[read].sum() >= 0.8 * total and not {"true", "false"} >= set(map(str.lower, given))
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
    elif whole and len(given) == total > 20 and (_ID.search(name) or (np.diff(values) == 1).all()):
        found.why = "it is an id"
    elif numeric and not (
        whole and (_ID.search(name) or (_CODE.search(name) and (len(given) <= 200 or _is_port(name))))
    ):
        found.use = "number"
        found.markers = _markers(values[read], weights[read]) + [word for word in words if given[word] > 1][:5]
    elif sum(len(text.split()) >= 4 for text in given) > len(given) / 2 and len(given) > 20:
        found.why = "it is free text"
    elif total > 20 and (len(given) > total / 2 or len(given) > _MOST_VALUES) and not _has_regulars(weights):
        found.why = f"it is an id, or nearly: {len(given):,} values in {total:,} rows"
    else:
        found.use = "category"
    return found


def _is_port(name: str) -> bool:
    return bool(re.search(r"(^|[_ .-]|src|dst|^[sd])port$", name, re.IGNORECASE))


def _has_regulars(counts: NDArray[np.int64]) -> bool:
    """Whether a few values make up much of a field with many, as the addresses in a log of connections do."""
    regulars = np.sort(counts)[-_REGULARS:]
    return bool(regulars[regulars >= 10].sum() >= counts.sum() / 4)


def _are_times(texts: list[str]) -> bool:
    return bool(texts) and float(np.mean(parse_times(texts[:50], None, "day-first") != NO_TIME)) > 0.9


def _markers(values: NDArray[np.float64], counts: NDArray[np.int64]) -> list[Any]:
    """A round extreme that repeats, and stands further from the rest than most of them spread."""
    if len(values) < 6:
        return []
    order, markers = np.argsort(values), []
    for end, inner in ((order[0], order[1]), (order[-1], order[-2])):
        rest = np.delete(values, end)
        low, high = np.percentile(rest, [25, 75])
        # Below zero, where all else is above, it need not be far.
        apart = abs(values[end] - values[inner]) > high - low or values[end] < -1 < rest.min()
        if counts[end] > 1 and _MARKERS.fullmatch(f"{values[end]:g}") and apart:
            markers.append(int(values[end]) if values[end] % 1 == 0 else float(values[end]))
    return markers
