"""Counts a window's values and pairs, and keeps the tables within their caps.

When a table is full, a newcomer that stands out takes the row of the rarest slice. The largest share that has
lost its row is remembered, as in the Space-Saving algorithm (Metwally, Agrawal and El Abbadi).
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core.jit import inner
from regimewatch.pipeline.detectors.counts import rhythm
from regimewatch.pipeline.detectors.counts.evidence import forget
from regimewatch.pipeline.detectors.counts.rollouts import is_rolling
from regimewatch.pipeline.detectors.counts.tables import HORIZONS, NONE, VOLUME, Record, Records, Tables, Window

MAX_EVICTIONS = 16
"""In one window, for each table. It bounds the time that a flood of new values takes."""
STANDS_OUT = 4.0
"""A newcomer to a full table needs this many events, plus this many times what an untracked slice may usually have."""


class Scratch(NamedTuple):
    """Space for counting, which is all zeros between windows."""

    labels: NDArray[np.int32]
    """For each label of the run: its place in `found`, from 1."""
    found: NDArray[np.int64]
    """The window's distinct labels or pairs, in their order of appearance: which, how many events, and its row."""
    lookup: NDArray[np.int32]
    """A hash table of the rows of `values`."""
    together: NDArray[np.float32]
    """Events for each two rows of `values`."""


WHICH, EVENTS, ROW = range(3)


@inner
def count_values(
    tables: Tables,
    window: Window,
    codes: NDArray[np.int32],
    offsets: NDArray[np.int64],
    names: NDArray[np.int64],
    scratch: Scratch,
) -> bool:
    """Fills in the values' counts and `window.rows`. Gives False, and changes nothing, if `values` must grow first.

    Attribute m's labels are numbered from `offsets[m]`, and `names` has the hash of each.
    """
    key, values, found = tables.key, tables.values, scratch.found
    distinct = _tally(window, codes, offsets, scratch)
    _index(values, len(tables.attributes) + 1, key.values, scratch.lookup)
    unknown = 0
    for at in range(distinct):
        found[ROW, at] = _find(values, names[found[WHICH, at]], scratch.lookup)
        unknown += found[ROW, at] == NONE
    cap = 1 + len(tables.attributes) + tables.settings.max_values
    has_room = min(key.values + unknown, cap) <= len(values)
    if has_room:
        for at in range(distinct):
            if found[ROW, at] != NONE:
                series = values[found[ROW, at]]
                series.count = found[EVENTS, at]
                if not series.level:  # it has been held since it came, and so is still new
                    values[1 + series.field].count += series.count
        _admit_values(tables, distinct, offsets, names, found, cap)
        for cell in range(len(codes)):
            for field in range(len(tables.attributes)):
                window.rows[cell, field] = found[ROW, scratch.labels[offsets[field] + codes[cell, field]] - 1]
    for at in range(distinct):
        scratch.labels[found[WHICH, at]] = 0
    return bool(has_room)


@inner
def _tally(window: Window, codes: NDArray[np.int32], offsets: NDArray[np.int64], scratch: Scratch) -> int:
    distinct = 0
    for field in range(len(offsets) - 1):
        for cell in range(len(codes)):
            label = offsets[field] + codes[cell, field]
            if not scratch.labels[label]:
                scratch.found[WHICH, distinct], scratch.found[EVENTS, distinct] = label, 0
                distinct += 1
                scratch.labels[label] = distinct
            scratch.found[EVENTS, scratch.labels[label] - 1] += window.counts[cell]
    return distinct


@inner
def _index(values: Records, first: int, end: int, lookup: NDArray[np.int32]) -> None:
    for at in range(len(lookup)):
        lookup[at] = NONE
    for row in range(first, end):
        at = values[row].name % len(lookup)
        while lookup[at] != NONE:
            at = (at + 1) % len(lookup)
        lookup[at] = row


@inner
def _find(values: Records, name: int, lookup: NDArray[np.int32]) -> int:
    at = name % len(lookup)
    while lookup[at] != NONE and values[lookup[at]].name != name:
        at = (at + 1) % len(lookup)
    return int(lookup[at])


@inner
def _bar(found: NDArray[np.int64], size: int, room: int, usual: float) -> float:
    """The events that a newcomer needs, so that the largest get the rows that there are."""
    bar = 1.0 if room else STANDS_OUT * (1 + usual)
    while True:
        passing = 0
        for at in range(size):
            passing += found[ROW, at] == NONE and found[EVENTS, at] >= bar
        if passing <= room + MAX_EVICTIONS or bar > 1e15:
            return bar
        bar *= 1.5


@inner
def _rarest(table: Records, first: int, end: int, events: float) -> tuple[int, float]:
    """The row to give up, and its share: the largest of its usual one, its recent one and its present one."""
    rarest, least = NONE, np.inf
    for row in range(first, end):
        series = table[row]
        share = max(series.level * series.scale, series.recent, series.count / events)
        if share < least and not series.followed:
            rarest, least = row, share
    return rarest, least


@inner
def _admit_values(
    tables: Tables,
    distinct: int,
    offsets: NDArray[np.int64],
    names: NDArray[np.int64],
    found: NDArray[np.int64],
    cap: int,
) -> None:
    key, values, events = tables.key, tables.values, tables.values[VOLUME].count
    bar, field = _bar(found, distinct, cap - key.values, key.value_floor * events), 0
    for at in range(distinct):
        while found[WHICH, at] >= offsets[field + 1]:
            field += 1
        if found[ROW, at] != NONE:
            continue
        count, row = found[EVENTS, at], NONE
        values[1 + field].count += count
        if count >= bar and key.values < cap:
            row, key.values = key.values, key.values + 1
        elif count >= bar:
            row, share = _rarest(values, 1 + len(tables.attributes), key.values, events)
            if share * events >= count:
                continue
            key.value_floor = max(key.value_floor, values[row].level * values[row].scale)
            _drop_value(tables, row)
            for other in range(distinct):
                found[ROW, other] = NONE if found[ROW, other] == row else found[ROW, other]
        if row != NONE:
            attribute = tables.attributes[field]
            attribute.values += 1
            key.admitted += 1
            _begin(values[row], count)
            values[row].events_before, values[row].is_passing = key.exposure, is_rolling(attribute)
            values[row].name, values[row].field = names[found[WHICH, at]], field
            rhythm.clear(tables, row)
            found[ROW, at] = row


@inner
def _drop_value(tables: Tables, row: int) -> None:
    attribute = tables.attributes[tables.values[row].field]
    attribute.values -= 1
    if attribute.heir == row:
        attribute.heir = NONE
    if attribute.elder == row:
        attribute.elder = NONE
    for at in range(tables.key.pairs):
        pair = tables.pairs[at]
        if pair.first == row or pair.second == row:
            pair.first = pair.second = NONE
            pair.level = pair.recent = pair.count = 0


@inner
def _begin(series: Record, count: float) -> None:
    """A slice that has counted nothing so far."""
    series.name = series.is_passing = series.was_heir = series.events_before = 0
    series.first = series.second = NONE
    series.held_by = series.held_windows = series.held_events = series.held_usual = series.held_exposure = 0
    series.level = series.trial_windows = series.recent = series.bin_events = 0
    series.held_bin = 0
    series.scale = series.clump = 1
    series.count = count
    forget(series)
    for horizon in range(HORIZONS):
        series.dispersion[horizon] = 1
        series.experience[horizon] = 0


@inner
def count_pairs(tables: Tables, window: Window, scratch: Scratch) -> None:
    """Fills in the pairs' counts. `pairs` must have room for every pair of the window, or be at its cap."""
    key, pairs, found, together = tables.key, tables.pairs, scratch.found, scratch.together
    size, distinct = len(tables.values), 0
    for left in range(window.rows.shape[1]):
        for right in range(left + 1, window.rows.shape[1]):
            for cell in range(len(window.rows)):
                first, second = window.rows[cell, left], window.rows[cell, right]
                if first != NONE and second != NONE:
                    place = first * size + second
                    found[WHICH, distinct] = place
                    distinct += together[place] == 0
                    together[place] += window.counts[cell]
    for row in range(key.pairs):
        if pairs[row].first != NONE:
            place = pairs[row].first * size + pairs[row].second
            pairs[row].count, together[place] = together[place], 0
    for at in range(distinct):
        found[EVENTS, at], found[ROW, at] = together[found[WHICH, at]], NONE
        together[found[WHICH, at]] = 0

    events, cap = tables.values[VOLUME].count, tables.settings.max_pairs
    bar = _bar(found, distinct, cap - key.pairs, key.pair_floor * events)
    for at in range(distinct):
        count = found[EVENTS, at]
        if count < bar:
            continue
        if key.pairs < cap:
            row, key.pairs = key.pairs, key.pairs + 1
        else:
            row, share = _rarest(pairs, 0, key.pairs, events)
            if share * events >= count:
                continue
            key.pair_floor = max(key.pair_floor, pairs[row].level)
        first, second = divmod(found[WHICH, at], size)
        _begin(pairs[row], count)
        pairs[row].first, pairs[row].second, pairs[row].field = first, second, tables.values[first].field
