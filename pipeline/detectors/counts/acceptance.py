"""Takes a change that has lasted for the new normal, and the old normal again if the slice goes back to it."""

from math import log

from regimewatch.pipeline.detectors.counts import rhythm
from regimewatch.pipeline.detectors.counts.evidence import deviance, forget, spread
from regimewatch.pipeline.detectors.counts.tables import HORIZONS, NONE, Record, Tables
from regimewatch.pipeline.jit import inner

FORMER_ACCEPTANCES = 14
"""For so many times `accept_after`, a return to the level before an accepted change is no alert."""
MAX_SCALED_RISE = 10.0
"""After a greater rise, the past is too small a part of the slice to say what its rhythm is."""


@inner
def accept(tables: Tables, series: Record, row: int) -> None:
    """Takes what a slice has counted while it was held for its level. `row` is NONE for a pair."""
    longest, before = HORIZONS - 1, series.level
    chance = rhythm.DISAGREEMENT_DEVIANCE * spread(series, longest, series.held_usual)
    if deviance(series.held_events, series.held_usual) < chance:
        return
    if series.held_events <= MAX_SCALED_RISE * series.held_usual:
        _rescale(tables, series, row, (series.held_events + 1) / (series.held_usual + 1))
    else:
        series.level = series.events[longest] / (series.exposure[longest] * series.scale + 1e-9)
        if row != NONE:
            rhythm.fill(tables, row, series.level)
    series.calm_level = series.level
    series.former, series.former_nats = min(max(before / (series.level + 1e-20), 1e-6), 1e9), 0
    series.former_windows = min(FORMER_ACCEPTANCES * (tables.settings.accept_after / tables.settings.window), 2e9)


@inner
def undo(tables: Tables, series: Record, row: int) -> bool:
    """Goes back to the former level once the slice has (Page's CUSUM), so that the same fault alerts again."""
    odds = series.count * log(series.former) - series.usual * (series.former - 1)
    series.former_nats = max(series.former_nats + odds / spread(series, 0, series.usual), 0.0)
    series.former_windows -= 1
    if series.former_nats <= tables.settings.budget:
        return False
    _rescale(tables, series, row, series.former)
    series.former_windows = 0
    forget(series)
    return True


@inner
def _rescale(tables: Tables, series: Record, row: int, factor: float) -> None:
    series.level *= factor
    series.calm_level = series.level
    if row != NONE:
        rhythm.rescale(tables, row, factor)
