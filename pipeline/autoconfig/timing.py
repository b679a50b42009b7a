"""Finds the event time in a sample, and a window and slot that suit its rate."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.autoconfig.sample import Sample
from regimewatch.pipeline.formats.records.answers import TIME_NAME
from regimewatch.pipeline.formats.records.columns import join_times
from regimewatch.pipeline.formats.records.envelopes import TIME
from regimewatch.pipeline.formats.values.conventions import date_order, number_form
from regimewatch.pipeline.formats.values.times import NO_TIME, parse_times
from regimewatch.schemas.durations import DAY, HOUR, MILLISECOND, MINUTE, SECOND, Duration
from regimewatch.schemas.errors import InputError

_CLOCK = re.compile(r"\d\d?([:.]\d\d){1,2}([.,]\d+)?( ?[ap]m)?(z|[-+]\d\d:?\d\d)?", re.IGNORECASE)
_EARLIEST_PLAUSIBLE, _LATEST_PLAUSIBLE = 10_000 * DAY, 40_000 * DAY
"""1997 to 2079. A number that reads as a time outside these is probably something else."""
_STEPS = (
    "1ms 2ms 5ms 10ms 20ms 50ms 100ms 200ms 500ms 1s 2s 5s 10s 15s 30s 1m 2m 5m 10m 15m 30m 1h 2h 3h 6h 12h 1d 1w 4w"
)
_SLOT_LENGTHS = [int(Duration.parse(text)) for text in _STEPS.split()]
"""The slots that may be proposed."""
_ROUND_SLOT_LENGTHS = [
    int(Duration.parse(text))
    for text in ("10ms", "100ms", "1s", "10s", "1m", "5m", "15m", "1h", "6h", "1d", "1w", "4w")
]
"""Those that are preferred for events."""
_EVENT_WINDOW_LENGTHS = [int(Duration.parse(text)) for text in ("1s", "10s", "1m", "5m", "15m", "1h", "1d", "1w", "4w")]
"""The windows that may be proposed for events."""
_ENOUGH_ARRIVALS = 20
"""So many make an empty window, or one that is all errors, stand out by itself."""
_WINDOW_READINGS = 10
"""Where readings are fast, so many share the cost of a window."""
_INTERVAL_TOLERANCE = 0.02
"""A round slot may differ from the readings' interval by this share, as a loop that sleeps and then polls does."""
_REGULAR_SHARE = 0.6
"""Readings keep an interval if so many gaps are within half of the median. Of random arrivals, 35% are."""
_TRIED_VALUES = 300
"""Values of each field that are tried as times."""
_ENOUGH_WINDOWS = 60
"""A whole file should make this many windows, so that some are left after the warm-up."""


@dataclass(frozen=True, slots=True)
class Clock:
    """The fields that hold the event time, their `time_format`, and the times that they give."""

    fields: list[str]
    """Empty for the envelope's or Kafka's timestamp."""
    form: str | None
    times: NDArray[np.int64]


class _Candidate(NamedTuple):
    """Fields that could hold the event time. The highest rank wins."""

    rank: tuple[bool, bool, int]
    fields: list[str]
    form: str | None


def find_clock(sample: Sample, source: Path, form: str | None, stated: list[str]) -> Clock:
    """Text that reads as dates wins over numbers, a telling name over another, and then the finer time."""
    best: _Candidate | None = None
    for name in stated[:1] or sample.columns:
        column = sample.columns[name]
        named = bool(stated or TIME_NAME.search(name))
        values = [value for value in column[:: len(column) // _TRIED_VALUES + 1] if value is not None]
        own = number_form(name, values) if named and form in (None, "day-first", "month-first") else None
        numeric = all(re.fullmatch(r"[-+\d.eE]+", str(value)) and str(value).count(".") < 2 for value in values)
        numeric &= not any("-" in str(value)[1:] for value in values)
        times = np.maximum(*(parse_times(values, None, own or form or order) for order in ("day-first", "month-first")))
        read = times[times != NO_TIME]
        plausible = len(read) and _EARLIEST_PLAUSIBLE < np.median(read) < _LATEST_PLAUSIBLE
        rising = plausible and np.mean(np.diff(read) >= 0) > 0.9 and np.ptp(read) > 0 and "id" not in name.lower()
        if len(read) < max(0.9 * len(values), 1) or (numeric and not (named or rising)):
            continue
        fields = stated or [name]
        if not stated and not (read % DAY).any():
            clocks = [other for other, texts in sample.columns.items() if other != name and _is_clock(other, texts)]
            fields += clocks[:1]
        rank = (
            bool(plausible) or not numeric,
            named,
            len(set(read.tolist())) + _TRIED_VALUES * len(fields) + (name != TIME),
        )
        if best is None or rank > best.rank:
            best = _Candidate(rank, fields, own)
    if best is None:
        if not stated and len(sample.stamps) == len(sample) > 0:
            return Clock([], None, np.array(sample.stamps) * 1000)
        raise _without_time(sample, source, stated)
    _, fields, own = best
    form = own or form or date_order(source, dict.fromkeys(map(str, sample.columns[fields[0]])))
    column = sample.columns[fields[0]] if len(fields) == 1 else join_times(*map(sample.columns.__getitem__, fields))
    if ((times := parse_times(column, None, form)) == NO_TIME).all():
        raise _without_time(sample, source, fields[-1:])
    return Clock([] if fields == [TIME] else fields, form, times)


def _without_time(sample: Sample, source: Path, stated: list[str]) -> InputError:
    problem = f"{source} has no field that reads as a time."
    for name in stated or filter(TIME_NAME.search, sample.columns):
        if name != TIME and (example := next((each for each in sample.columns[name] if each is not None), None)):
            remedy = "Give its pattern, as in --time-format '%d %m %Y', or name another field with --time"
            return InputError(f"{problem} {name!r:.40} holds {example!r:.60}. {remedy}.")
    fields = ", ".join(each[:40] for each in list(sample.columns)[:20] if each != TIME) or "none"
    return InputError(f"{problem} Name one with --time, or add one. Its fields: {fields}.")


def _is_clock(name: str, column: list[Any]) -> bool:
    values = [str(value) for value in column[:_TRIED_VALUES] if value is not None]
    marked = bool(TIME_NAME.search(name)) or any(":" in value for value in values)
    return marked and bool(values) and sum(bool(_CLOCK.fullmatch(value)) for value in values) >= 0.9 * len(values)


def gaps_of(times: NDArray[np.int64], keys: NDArray[Any]) -> NDArray[np.int64]:
    """The times between each key's distinct timestamps."""
    order = np.lexsort((times, keys))
    gaps: NDArray[np.int64] = np.diff(times[order])[keys[order][1:] == keys[order][:-1]]
    return gaps[gaps > 0]


def span_of(times: NDArray[np.int64]) -> float:
    """The time that a sample covers, judged by its middle 98% so that stray times do not count."""
    return max(float(np.ptp(np.percentile(times, [1, 99]))) / 0.98, SECOND)


def usual_gap(times: NDArray[np.int64], keys: NDArray[Any]) -> float:
    """The median of those; 0 if there is none."""
    return float(np.median(gaps)) if len(gaps := gaps_of(times, keys)) else 0.0


def for_sensors(gaps: NDArray[np.int64], steps: float, whole: bool) -> tuple[int, int]:
    """A slot for each reading, and a window of about ten slots but at most a minute.

    It has fewer where a file has too few `steps` to warm up.
    """
    slot = _slot_for(gaps) if len(gaps) else MINUTE
    slots = max(MINUTE // slot, 1)
    if slots > 1.2 * _WINDOW_READINGS:  # twelve slots of 5s make a round minute
        slots = _WINDOW_READINGS
    if whole:
        slots = max(count for count in range(1, slots + 1) if count == 1 or _fits(count, slots, steps))
    return slots * slot, slot


def _fits(count: int, slots: int, steps: float) -> bool:
    return slots % count == 0 and steps / count >= _ENOUGH_WINDOWS


def _slot_for(gaps: NDArray[np.int64]) -> int:
    """The roundest length that the readings' interval may be, given their jitter."""
    median = float(np.median(gaps))
    near = gaps[np.abs(gaps - median) <= median / 2]
    if len(near) < _REGULAR_SHARE * len(gaps):
        return min(_SLOT_LENGTHS, key=lambda step: abs(np.log(step / median)))
    interval = float(near.mean())
    tolerance = _INTERVAL_TOLERANCE * interval + 3 * float(near.std()) / np.sqrt(len(near))
    for unit in reversed(_SLOT_LENGTHS):
        if abs((slot := round(interval / unit) * unit) - interval) <= tolerance and slot:
            return slot
    return max(round(interval / MILLISECOND), 1) * MILLISECOND


def for_events(times: NDArray[np.int64], whole: bool) -> tuple[int, int]:
    """The shortest window that holds enough arrivals at a busy time, unless that leaves a file too few windows.

    Evidence adds up over windows, so a short one costs little, and is heard of sooner.
    """
    tick = int(np.gcd.reduce(times - times.min())) or SECOND
    span = span_of(times)
    # A window needs a few ticks of the clock for its slots, but is not made longer than an hour for that.
    shortest = min(max(tick, min(4 * tick, HOUR)), _EVENT_WINDOW_LENGTHS[-1])
    allowed = [window for window in _EVENT_WINDOW_LENGTHS if window >= shortest]
    if whole:
        allowed = [allowed[0], *(window for window in allowed[1:] if span / window >= _ENOUGH_WINDOWS)]
    window = next((window for window in allowed if _arrivals(times, window, tick) >= _ENOUGH_ARRIVALS), allowed[-1])
    slots = [slot for slot in _SLOT_LENGTHS if window % slot == 0 and slot >= tick and 4 <= window // slot <= 24]
    return window, next((slot for slot in slots if slot in _ROUND_SLOT_LENGTHS), slots[-1] if slots else window)


def _arrivals(times: NDArray[np.int64], window: int, tick: int) -> float:
    """How many the window of a typical event holds.

    Rows with one time, such as the lines of an order, are one arrival, unless the clock is too coarse to part them.
    """
    moments, rows = np.unique(times, return_counts=True)
    _, position, distinct = np.unique(moments // window, return_inverse=True, return_counts=True)
    events = np.bincount(position, rows)
    arrivals = np.where(2 * distinct * tick > window, events, distinct)
    return float(np.median(np.repeat(arrivals, events.astype(np.int64))))
