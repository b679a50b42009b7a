"""The daily and weekly rhythm of the volume and of each value's share, on the local clock.

A cell holds a value's rate at one time of the day or the week. A visit that disagrees with it is not averaged in: it
costs the cell a vote, and replaces the rate only once the votes are gone (Boyer and Moore's majority vote). That keeps
what a median over weeks would, in five bytes. So a holiday changes nothing, and a new habit takes three weeks.
"""

from regimewatch.pipeline.core.jit import inner
from regimewatch.pipeline.detectors.counts.evidence import deviance, spread, winsorised
from regimewatch.pipeline.detectors.counts.tables import VOLUME, Record, Tables

MAX_VOTES = 3
"""Visits in a row that overturn a settled cell: a majority of five."""
DAILY_MEMORY_VISITS = 14
"""Two weeks, so that each weekday counts alike."""
WEEKLY_MEMORY_VISITS = 6
"""About what a median of five weeks remembers."""
DISAGREEMENT_DEVIANCE = 9.0
"""Three standard deviations: what sets a visit apart from its cell, and a cell from the coarser forecast."""
MAX_SCALED_CHANGE = 10.0
"""Across a greater factor, the smaller level has too few events to say what the larger one's rhythm is."""
FLOOD_FACTOR = 3.0
"""Events beyond so many times the usual say no more of the usual mix, and so have no weight."""


@inner
def phase_of(settings: Record, bin_number: int, weekly: bool) -> int:
    """The row of `phases` for a bin, in the day or in the week."""
    if weekly:
        return int(settings.daily_bins + bin_number % settings.weekly_bins)
    return int(bin_number % settings.daily_bins)


@inner
def _outlasts(series: Record, settings: Record, weekly: bool) -> bool:
    """Whether a cause has held a slice for about a whole period, so that its own visits are coming round again."""
    bins = settings.weekly_bins if weekly else settings.daily_bins
    return bool(series.held_windows * settings.window > max(bins - 2, 1) * settings.bin)


@inner
def forecast(tables: Tables, row: int, bin_number: int, now: int) -> tuple[float, float, float]:
    """A value's rate in a bin before its trend: the best guess, the least and the most.

    The day refines the level, and the week the day, each so far as it differs by more than chance (James and Stein).
    While a cell has a single vote, it is only an excuse: the coarser forecast may yet be the right one.
    """
    settings = tables.settings
    series = tables.values[row]
    rate = low = high = float(series.level)
    for weekly in (False, True):
        if not (settings.weekly_bins if weekly else settings.daily_bins):
            continue
        phase = phase_of(settings, bin_number, weekly)
        cell = tables.cells[phase, row]
        seen = tables.phases[phase]
        # A single vote may be that of the very fault which is being judged. On the first day there is nothing else.
        is_first_day = not weekly and seen.visits <= 1 and bin_number > series.held_bin
        is_suspect = (bin_number < now and not is_first_day) or _outlasts(series, settings, weekly)
        if not cell.votes or (cell.votes == 1 and is_suspect):
            continue
        refined = _refine(
            series, settings, rate, cell.rate, seen.windows if row == VOLUME else seen.events, seen.visits
        )
        if cell.votes > 1:
            rate = low = high = refined
        else:
            low, high = min(low, refined), max(high, refined)
    return rate, low, high


@inner
def _refine(series: Record, settings: Record, coarse: float, fine: float, exposure: float, visits: float) -> float:
    """Shrinks a cell's rate towards the coarser forecast, the more so the less they differ beside chance."""
    events = exposure * series.scale + 1e-9
    variance = spread(series, settings.bin_horizon, coarse * events / max(visits, 1.0)) * (coarse + fine) / 2 / events
    squared = (fine - coarse) ** 2 / (DISAGREEMENT_DEVIANCE * variance + 1e-30)
    return float(fine - (fine - coarse) / (1 + squared * (1 + squared)))


@inner
def close_bin(tables: Tables) -> None:
    """Lets the bin that has just ended vote on its cells."""
    settings = tables.settings
    key = tables.key
    for weekly in (False, True):
        if not (settings.weekly_bins if weekly else settings.daily_bins) or not key.bin_windows:
            continue
        number = phase_of(settings, key.bin, weekly)
        phase = tables.phases[number]
        keep = 1 - 1 / (WEEKLY_MEMORY_VISITS if weekly else DAILY_MEMORY_VISITS)
        events = key.bin_events
        if phase.visits:
            events = min(events, FLOOD_FACTOR * (phase.events / phase.visits + 3))
        phase.visits = keep * phase.visits + 1
        phase.windows = keep * phase.windows + key.bin_windows
        phase.events = keep * phase.events + events
        for row in range(key.values if key.bin_events else 1):
            series = tables.values[row]
            exposure = key.bin_windows if row == VOLUME else key.bin_events
            gain = exposure / phase.windows if row == VOLUME else events / phase.events
            cell = tables.cells[number, row]
            count = series.bin_events
            if series.trial_windows and weekly:  # the change may be this weekday's own, so it is only an excuse
                if not cell.votes:
                    cell.rate = count / (exposure * series.scale)
                    cell.votes = 1
                continue
            if series.trial_windows:
                if series.trial_factor < 1 / MAX_SCALED_CHANGE or series.trial_offset:
                    continue
                count /= series.trial_factor
            if not _outlasts(series, settings, weekly):
                _vote(cell, series, settings, count, exposure * series.scale, gain)
    for row in range(key.values):
        tables.values[row].bin_events = 0
    key.bin_windows = key.bin_events = 0


@inner
def _vote(cell: Record, series: Record, settings: Record, count: float, exposure: float, gain: float) -> None:
    """Averages a visit into a cell that agrees with it, and else takes a vote from the cell or replaces it."""
    expected = cell.rate * exposure
    is_far = max(count, expected) > settings.min_change * min(count, expected)
    # The cell is itself a mean of few visits, and so uncertain.
    dispersion = spread(series, settings.bin_horizon, expected) / max(1 - gain, 1e-3)
    if cell.votes and not (is_far and deviance(count, expected) > DISAGREEMENT_DEVIANCE * dispersion):
        cell.rate += gain * (winsorised(count, expected, expected, dispersion) / exposure - cell.rate)
        cell.votes = min(cell.votes + 1, MAX_VOTES)
    elif cell.votes > 1:
        cell.votes -= 1
    else:
        cell.rate = count / exposure
        cell.votes = 1


@inner
def drop_unconfirmed_day(tables: Tables, row: int) -> None:
    """What has held a value around the clock is no daily rhythm, even if it was the first to fill the cells."""
    if _outlasts(tables.values[row], tables.settings, tables.settings.daily_bins == 0):
        for phase in range(tables.settings.daily_bins):
            tables.cells[phase, row].votes *= tables.cells[phase, row].votes > 1


@inner
def shift(tables: Tables, row: int, factor: float, offset: float) -> None:
    """Moves the settled cells to a new level. Those with one vote may hold the new level already."""
    for phase in range(len(tables.phases)):
        cell = tables.cells[phase, row]
        if cell.votes > 1:
            cell.rate = cell.rate * factor + offset


@inner
def clear(tables: Tables, row: int) -> None:
    """For a value that has been absent at every time that the key has seen."""
    for phase in range(len(tables.phases)):
        tables.cells[phase, row].rate = 0
        tables.cells[phase, row].votes = tables.cells[phase, VOLUME].votes
