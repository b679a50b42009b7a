"""What an open cause does to the other slices, so that one cause is one alert and a second cause is still seen.

When a carrier's flights vanish, so do some of its airports' flights, and the other carriers' shares rise. Each slice's
forecast is widened by as much as the cause can account for, and no more.
"""

from math import sqrt

from regimewatch.pipeline.core.jit import inner
from regimewatch.pipeline.detectors.counts.evidence import accumulate, forget, spread
from regimewatch.pipeline.detectors.counts.naming import holds, present_shares, usual_shares
from regimewatch.pipeline.detectors.counts.tables import (
    FALL,
    HORIZONS,
    NONE,
    ONE_WINDOW,
    RISE,
    VOLUME,
    Record,
    Records,
    Tables,
    Window,
)

EFFECT_MARGIN_FACTOR = 1.5
"""A cause's effect on another slice is an estimate, and is allowed this much more."""
HOLD_ALL_CAUSES = 6
"""With so many causes open at once the whole mix has changed, so every slice is held."""
MATERIAL_SHARE = 0.2
"""A slice whose forecast a cause widens by this share is held: it learns nothing until the cause ends."""


@inner
def followed(tables: Tables, cause: Record) -> Record:
    """The slice whose count decides whether a cause goes on."""
    return tables.values[cause.rows[0]] if cause.pair == NONE else tables.pairs[cause.pair]


@inner
def follows(cause: Record, row: int, is_pair: bool) -> bool:
    """Whether a row of `values` or of `pairs` is the slice that a cause follows."""
    return bool(cause.pair == row if is_pair else cause.pair == NONE and cause.rows[0] == row)


@inner
def explain_away(tables: Tables, place: int, window: Window) -> None:
    """Widens the forecasts for the cause in `place`. A new one also claims the evidence that those slices had."""
    cause = tables.causes[place]
    values = tables.values
    own = followed(tables, cause)
    volume = values[VOLUME]
    is_new = cause.opened == window.end
    if cause.rows[0] == VOLUME:  # the others are judged by their shares, or by their counts
        own.held_by |= 1 << place
        return
    factor = (cause.events + 1e-3) / (cause.usual + 1e-3)
    if cause.rising:
        present_shares(tables, cause, window)
        size = max(own.count - own.usual, own.count * (1 - 1 / factor), 0.0)
        moved = volume.count - volume.least
    else:
        usual_shares(tables, cause)
        size = max(own.usual - own.count, own.usual * (1 - factor), 0.0)
        moved = volume.most - volume.count
    # Events that came or went, as against those that only changed a value.
    net = min(size, max(moved, 0.0) + 2 * sqrt(spread(volume, ONE_WINDOW, volume.usual) * (volume.most + 1)))
    if not cause.rising and moved > 0:  # what is usual was reckoned from the events that are left
        growth = min(volume.most / volume.count, 1 / max(1 - own.usual * (1 - factor) / volume.count, 1e-6))
        size = size * growth
        net = net * growth
    causes = 0
    for other in tables.causes:
        causes += other.number != 0
    for table, end, are_pairs in ((values, tables.key.values, False), (tables.pairs, tables.key.pairs, True)):
        for row in range(end):
            series = table[row]
            if (series.first if are_pairs else series.field) == NONE:
                continue
            left = series.first if are_pairs else row
            right = series.second if are_pairs else row
            along, against = _effects(values, len(tables.attributes), cause, series, left, right, size, net)
            rise, fall = (along, against) if cause.rising else (against, along)
            if follows(cause, row, are_pairs) or max(rise, fall) > MATERIAL_SHARE * series.usual:
                if is_new:
                    forget(series)
                    accumulate(tables, series)
                series.held_by |= 1 << place
            elif causes >= HOLD_ALL_CAUSES:
                series.held_by |= 1 << place
            _widen(series, rise, fall, is_new)
            if are_pairs:
                _follow_values(series, values[left], values[right], is_new)


@inner
def _follow_values(pair: Record, first: Record, second: Record, is_summed: bool) -> None:
    """A pair may move as its held values do. Their own forecasts have been widened, and so no longer show it."""
    left = (first.count + 1) / (first.usual + 1) if first.held_by else 1.0
    right = (second.count + 1) / (second.usual + 1) if second.held_by else 1.0
    rise = pair.usual * max(left, right, left * right) - pair.most
    fall = pair.least - pair.usual * min(left, right, left * right)
    _widen(pair, max(rise, 0.0), max(fall, 0.0), is_summed)


@inner
def _effects(
    values: Records, fields: int, cause: Record, series: Record, left: int, right: int, size: float, net: float
) -> tuple[float, float]:
    """The events by which a cause may move a slice in its own direction, and in the other."""
    events = values[VOLUME].count
    is_part = holds(cause, left) or holds(cause, right) or left <= fields
    along = EFFECT_MARGIN_FACTOR * (size if is_part else net) * min(values[left].share, values[right].share)
    against = series.most * net / events  # shares move when the volume does
    for own, other in ((left, right), (right, left)):
        for row in cause.rows:
            if row != NONE and not holds(cause, own) and values[row].field == values[own].field:
                # Events that changed this attribute's value came from its other values, or went to them.
                part = values[own].usual / max(events - values[row].usual, values[own].usual, 1e-9)
                reach = 1.0 if own == other else values[other].share
                against = max(against, EFFECT_MARGIN_FACTOR * size * part * reach)
    return along, against


@inner
def _widen(series: Record, rise: float, fall: float, is_summed: bool) -> None:
    """Widens a slice's range of forecasts by so many events. If `is_summed`, its sums hold this window already."""
    fall = min(fall, series.least)
    series.most += rise
    series.least -= fall
    for horizon in range(HORIZONS if is_summed else 0):
        series.high[horizon] += rise
        series.low[horizon] = max(series.low[horizon] - fall, 0.0)
    if is_summed and series.run_windows[RISE]:
        series.run_usual[RISE] += rise
    if is_summed and series.run_windows[FALL]:
        series.run_usual[FALL] = max(series.run_usual[FALL] - fall, 0.0)
