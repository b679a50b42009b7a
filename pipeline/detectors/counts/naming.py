"""Finds the simplest slice that explains a strange one.

When `carrier=UA` is strange because its flights to one city are gone, the pair holds the same change in fewer expected
events, and so has the greater likelihood. A value is added to the name only where it gains that by more than chance.
"""

from math import log

from regimewatch.pipeline.core.jit import inner
from regimewatch.pipeline.detectors.counts.evidence import deviance, nearest, spread
from regimewatch.pipeline.detectors.counts.tables import NONE, ONE_WINDOW, Record, Tables, Window

NARROWING_DEVIANCE = 4.0
"""What one more value in a name must gain: two standard deviations."""


@inner
def holds(cause: Record, row: int) -> bool:
    """Whether a row of `values` is one of those that name a cause."""
    return bool(row != NONE and (cause.rows[0] == row or cause.rows[1] == row or cause.rows[2] == row))


@inner
def usual_shares(tables: Tables, cause: Record) -> None:
    """Sets each value's `share` to about its usual part of a cause's slice: its largest part of any of its values."""
    values = tables.values
    for row in range(tables.key.values):
        values[row].share = holds(cause, row)
    for at in range(tables.key.pairs):
        pair = tables.pairs[at]
        for own, other in ((pair.first, pair.second), (pair.second, pair.first)):
            if holds(cause, own):
                share = pair.level / (values[own].level * values[own].scale + 1e-12)
                values[other].share = min(max(values[other].share, share), 1.0)


@inner
def _is_inside(tables: Tables, cause: Record, window: Window, cell: int) -> bool:
    for row in cause.rows:
        if row != NONE:
            field = tables.values[row].field
            own = window.rows[cell, field]
            # The row of an attribute's new values stands for those that have no past.
            if own != row and not (row == 1 + field and (own == NONE or tables.values[own].level < 1e-12)):
                return False
    return True


@inner
def present_shares(tables: Tables, cause: Record, window: Window) -> float:
    """Sets each value's `share` to its part of a cause's events in this window, and gives their number."""
    values = tables.values
    events = 0.0
    for row in range(tables.key.values):
        values[row].share = 0
    first = cause.rows[0]
    first_field = values[first].field
    is_plain_value = first > len(tables.attributes)
    for cell in range(len(window.rows)):
        if is_plain_value and window.rows[cell, first_field] != first:
            continue  # most cells are passed over here, at a fraction of the cost
        if _is_inside(tables, cause, window, cell):
            events += window.counts[cell]
            for field in range(window.rows.shape[1]):
                row = window.rows[cell, field]
                if row != NONE:
                    values[row].share += window.counts[cell]
                if row == NONE or values[row].level < 1e-12:
                    values[1 + field].share += window.counts[cell]
    for row in range(tables.key.values):
        values[row].share /= max(events, 1.0)
    return events


@inner
def _signed_deviance(series: Record, horizon: int) -> float:
    count = series.events[horizon]
    expected = nearest(count, series.low[horizon], series.high[horizon])
    return deviance(count, expected) * (1 if count > expected else -1)


@inner
def widen_to_value(tables: Tables, cause: Record) -> bool:
    """Makes a cause follow one of its pair's values instead, if that value as a whole is plainly the stranger."""
    pair = tables.pairs[cause.pair]
    sign = 1 if cause.rising else -1
    best = sign * _signed_deviance(pair, ONE_WINDOW)
    chosen = NONE
    for row in (pair.first, pair.second):
        series = tables.values[row]
        whole = sign * _signed_deviance(series, ONE_WINDOW) - NARROWING_DEVIANCE * spread(
            series, ONE_WINDOW, series.usual
        )
        if whole > max(best, 0.0) and not series.followed:
            best = whole
            chosen = row
    if chosen != NONE:
        cause.rows[0] = chosen
        cause.rows[1] = NONE
        cause.pair = NONE
    return chosen != NONE


@inner
def narrow_to_newcomer(tables: Tables, cause: Record) -> None:
    """Makes a cause of an attribute's new values follow one of them, if that has most of their events."""
    new_values = tables.values[cause.rows[0]]
    for row in range(1 + len(tables.attributes), tables.key.values):
        series = tables.values[row]
        if (
            series.field == new_values.field
            and not series.level
            and new_values.count >= series.count > new_values.count / 2
        ):
            cause.rows[0] = row


@inner
def narrow_to_pair(tables: Tables, cause: Record, horizon: int) -> None:
    """Makes a cause follow the pair of its value that explains the value best, if one does."""
    row = cause.rows[0]
    sign = 1 if cause.rising else -1
    whole = sign * _signed_deviance(tables.values[row], horizon)
    best = 0.0
    for at in range(tables.key.pairs):
        pair = tables.pairs[at]
        if pair.first == row or pair.second == row:
            gain = (
                sign * _signed_deviance(pair, horizon) - whole - NARROWING_DEVIANCE * spread(pair, horizon, pair.usual)
            )
            if gain > best:
                best = gain
                cause.pair = at
    if cause.pair != NONE:
        cause.rows[0] = tables.pairs[cause.pair].first
        cause.rows[1] = tables.pairs[cause.pair].second


@inner
def narrow_to_triple(tables: Tables, cause: Record, window: Window) -> None:
    """Adds a third value to a pair that rose, as when one carrier's flights to one city are cancelled.

    Triples are not tracked, so this rests on the present window alone.
    """
    pair = tables.pairs[cause.pair]
    values = tables.values
    events = present_shares(tables, cause, window)
    for row in range(tables.key.values):
        values[row].present = values[row].share
    usual_shares(tables, cause)
    best = NARROWING_DEVIANCE * spread(pair, ONE_WINDOW, pair.usual)
    candidate = NONE
    for row in range(1 + len(tables.attributes), tables.key.values):
        count = values[row].present * events
        share = values[row].share
        if 2 * count > events and share > 0 and not holds(cause, row):
            # The change in deviance from blaming these events alone, and leaving the rest as usual.
            expected = max(pair.most, 1e-3)
            narrow = count * log(count / (share * expected)) - count + share * expected
            wide = events * log(events / expected) - events + expected
            if 2 * (narrow - wide) > best:
                best = 2 * (narrow - wide)
                candidate = row
    cause.rows[2] = candidate
