"""Takes a change that has lasted for the new normal, at first on trial.

While it is on trial, what was usual before is kept whole, and is no surprise either. If the slice goes back, the change
is dropped, so that the same fault alerts again. The first quiet weekend is such a change.
"""

from math import log

from regimewatch.pipeline.core.jit import inner
from regimewatch.pipeline.detectors.counts import rhythm
from regimewatch.pipeline.detectors.counts.evidence import deviance, forget, spread
from regimewatch.pipeline.detectors.counts.tables import HORIZONS, NONE, ONE_WINDOW, Record, Tables
from regimewatch.schemas.durations import WEEK

TRIAL_DURATION = 2 * WEEK
"""Microseconds for which an accepted change stays on trial, unless `accept_after` is longer."""


@inner
def accept(tables: Tables, series: Record) -> None:
    """Takes what a slice has counted while it was held for its level. Values must come before their pairs."""
    settings = tables.settings
    events = series.held_events
    usual = series.held_usual
    has_moved = deviance(events, usual) > rhythm.DISAGREEMENT_DEVIANCE * spread(series, HORIZONS - 1, usual)
    if series.first != NONE:  # a small pair has too few events to show that it has moved with its value
        has_moved |= tables.values[series.first].trial_windows > 0 or tables.values[series.second].trial_windows > 0
    if not has_moved or not series.held_exposure:
        return
    if not series.trial_windows:
        series.trial_factor = 1
        series.trial_offset = 0
    if events <= rhythm.MAX_SCALED_CHANGE * usual:
        factor = (events + 1) / (usual + 1)
        series.trial_factor *= factor
        series.trial_offset *= factor
    else:
        series.trial_offset += (events - usual) / series.held_exposure
    series.trial_windows = min(max(TRIAL_DURATION, settings.accept_after) // settings.window + 1, 2**31 - 1)
    series.trial_nats = 0


@inner
def adjust(series: Record, exposure: float) -> None:
    """Puts a change that is on trial into the window's forecast."""
    if series.trial_windows:
        factor = series.trial_factor
        added = series.trial_offset * exposure
        series.former_usual = series.usual
        series.usual = factor * series.usual + added
        series.least = min(series.least, factor * series.least + added)
        series.most = max(series.most, factor * series.most + added)


@inner
def continue_trial(tables: Tables, series: Record, row: int) -> None:
    """Ends a trial once the slice has gone back (Page's CUSUM), or its time is up. `row` is NONE for a pair."""
    former = series.former_usual + 1e-3
    usual = series.usual + 1e-3
    odds = series.count * log(former / usual) - former + usual
    series.trial_nats = max(series.trial_nats + odds / spread(series, ONE_WINDOW, usual), 0.0)
    series.trial_windows -= 1
    if series.trial_nats > tables.settings.budget:
        series.trial_windows = 0
        forget(series)
    elif not series.trial_windows:
        offset = series.trial_offset / series.scale
        series.level = series.level * series.trial_factor + offset
        if row != NONE:
            rhythm.shift(tables, row, series.trial_factor, offset)
