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
ADMISSION_FACTOR = 4.0
"""A newcomer to a full table needs this many events, plus this many times what an untracked slice may usually have."""


class Distinct(NamedTuple):
    """A window's distinct labels or pairs, in their order of appearance."""

    ids: NDArray[np.int64]
    """A label's number in the run, or a pair's place in `Scratch.together`."""
    events: NDArray[np.int64]
    rows: NDArray[np.int64]
    """In its table, or NONE."""


class Scratch(NamedTuple):
    """Space for counting, which is all zeros between windows."""

    labels: NDArray[np.int32]
    """For each label of the run: its place in `found`, from 1."""
    found: Distinct
    lookup: NDArray[np.int32]
    """A hash table of the rows of `values`."""
    together: NDArray[np.float32]
    """Events for each two rows of `values`."""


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
    key = tables.key
    values = tables.values
    found = scratch.found
    distinct = _tally(window, codes, offsets, scratch)
    _index(values, len(tables.attributes) + 1, key.values, scratch.lookup)
    unknown = 0
    for at in range(distinct):
        found.rows[at] = _find(values, names[found.ids[at]], scratch.lookup)
        unknown += found.rows[at] == NONE
    cap = 1 + len(tables.attributes) + tables.settings.max_values
    has_room = min(key.values + unknown, cap) <= len(values)
    if has_room:
        for at in range(distinct):
            if found.rows[at] != NONE:
                series = values[found.rows[at]]
                series.count = found.events[at]
                if not series.level:  # it has been held since it came, and so is still new
                    values[1 + series.field].count += series.count
        _admit_values(tables, distinct, offsets, names, found, cap)
        for cell in range(len(codes)):
            for field in range(len(tables.attributes)):
                window.rows[cell, field] = found.rows[scratch.labels[offsets[field] + codes[cell, field]] - 1]
    for at in range(distinct):
        scratch.labels[found.ids[at]] = 0
    return bool(has_room)


@inner
def _tally(window: Window, codes: NDArray[np.int32], offsets: NDArray[np.int64], scratch: Scratch) -> int:
    """Lists the window's distinct labels in `scratch.found`, and gives their number."""
    distinct = 0
    for field in range(len(offsets) - 1):
        for cell in range(len(codes)):
            label = offsets[field] + codes[cell, field]
            if not scratch.labels[label]:
                scratch.found.ids[distinct] = label
                scratch.found.events[distinct] = 0
                distinct += 1
                scratch.labels[label] = distinct
            scratch.found.events[scratch.labels[label] - 1] += window.counts[cell]
    return distinct


@inner
def _index(values: Records, first: int, end: int, lookup: NDArray[np.int32]) -> None:
    """Fills `lookup`, a hash table with linear probing, with the rows `first:end`."""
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
def _admission_threshold(found: Distinct, size: int, room: int, usual: float) -> float:
    """The events that a newcomer needs, so that the largest get the rows that there are."""
    needed = 1.0 if room else ADMISSION_FACTOR * (1 + usual)
    while True:
        passing = 0
        for at in range(size):
            passing += found.rows[at] == NONE and found.events[at] >= needed
        if passing <= room + MAX_EVICTIONS or needed > 1e15:
            return needed
        needed *= 1.5


@inner
def _rarest(table: Records, first: int, end: int, events: float) -> tuple[int, float]:
    """The row to give up, and its share: the largest of its usual one, its recent one and its present one."""
    rarest = NONE
    least = np.inf
    for row in range(first, end):
        series = table[row]
        share = max(series.level * series.scale, series.recent, series.count / events)
        if share < least and not series.followed:
            rarest = row
            least = share
    return rarest, least


@inner
def _admit_values(
    tables: Tables,
    distinct: int,
    offsets: NDArray[np.int64],
    names: NDArray[np.int64],
    found: Distinct,
    cap: int,
) -> None:
    """Gives rows to the values that have none, and evicts rarer ones if the table is at its cap."""
    key = tables.key
    values = tables.values
    events = tables.values[VOLUME].count
    needed = _admission_threshold(found, distinct, cap - key.values, key.value_floor * events)
    field = 0
    for at in range(distinct):
        while found.ids[at] >= offsets[field + 1]:
            field += 1
        if found.rows[at] != NONE:
            continue
        count = found.events[at]
        row = NONE
        values[1 + field].count += count
        if count >= needed and key.values < cap:
            row = key.values
            key.values += 1
        elif count >= needed:
            row, share = _rarest(values, 1 + len(tables.attributes), key.values, events)
            if share * events >= count:
                continue
            key.value_floor = max(key.value_floor, values[row].level * values[row].scale)
            _drop_value(tables, row)
            for other in range(distinct):
                found.rows[other] = NONE if found.rows[other] == row else found.rows[other]
        if row != NONE:
            attribute = tables.attributes[field]
            attribute.values += 1
            key.admitted += 1
            _begin(values[row], count)
            values[row].events_before = key.exposure
            values[row].is_transient = is_rolling(attribute)
            values[row].name = names[found.ids[at]]
            values[row].field = field
            rhythm.clear(tables, row)
            found.rows[at] = row


@inner
def _drop_value(tables: Tables, row: int) -> None:
    """Frees a value's row, and those of its pairs."""
    attribute = tables.attributes[tables.values[row].field]
    attribute.values -= 1
    if attribute.newest == row:
        attribute.newest = NONE
    if attribute.previous == row:
        attribute.previous = NONE
    for at in range(tables.key.pairs):
        pair = tables.pairs[at]
        if pair.first == row or pair.second == row:
            pair.first = pair.second = NONE
            pair.level = pair.recent = pair.count = 0


@inner
def _begin(series: Record, count: float) -> None:
    """A slice that has counted nothing so far."""
    series.name = series.is_transient = series.was_newest = series.events_before = 0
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
    key = tables.key
    pairs = tables.pairs
    found = scratch.found
    together = scratch.together
    size = len(tables.values)
    distinct = 0
    for left in range(window.rows.shape[1]):
        for right in range(left + 1, window.rows.shape[1]):
            for cell in range(len(window.rows)):
                first, second = window.rows[cell, left], window.rows[cell, right]
                if first != NONE and second != NONE:
                    place = first * size + second
                    found.ids[distinct] = place
                    distinct += together[place] == 0
                    together[place] += window.counts[cell]
    for row in range(key.pairs):
        if pairs[row].first != NONE:
            place = pairs[row].first * size + pairs[row].second
            pairs[row].count = together[place]
            together[place] = 0
    for at in range(distinct):
        found.events[at] = together[found.ids[at]]
        found.rows[at] = NONE
        together[found.ids[at]] = 0

    events = tables.values[VOLUME].count
    cap = tables.settings.max_pairs
    needed = _admission_threshold(found, distinct, cap - key.pairs, key.pair_floor * events)
    for at in range(distinct):
        count = found.events[at]
        if count < needed:
            continue
        if key.pairs < cap:
            row = key.pairs
            key.pairs += 1
        else:
            row, share = _rarest(pairs, 0, key.pairs, events)
            if share * events >= count:
                continue
            key.pair_floor = max(key.pair_floor, pairs[row].level)
        first, second = divmod(found.ids[at], size)
        _begin(pairs[row], count)
        pairs[row].entry_share = (needed - 1) / events
        pairs[row].first = first
        pairs[row].second = second
        pairs[row].field = tables.values[first].field
