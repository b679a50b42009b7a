"""Opens a cause for a strange slice, follows it against what was usual then, and ends it only when that is true."""

from math import log, sqrt

from regimewatch.pipeline.core.jit import inner
from regimewatch.pipeline.detectors.counts import acceptance, naming, rhythm
from regimewatch.pipeline.detectors.counts.evidence import (
    MIN_EXPECTED_EVENTS,
    deviance,
    forget,
    is_restless,
    nearest,
    spread,
    squared_score,
    strength_of,
)
from regimewatch.pipeline.detectors.counts.explaining_away import followed, follows
from regimewatch.pipeline.detectors.counts.rollouts import is_routine
from regimewatch.pipeline.detectors.counts.tables import (
    ACCEPTED,
    MEDIUM_HORIZON,
    NONE,
    ONE_WINDOW,
    RECOVERED,
    SHORT_HORIZON,
    STRANGE,
    VOLUME,
    Record,
    Tables,
    Window,
)

MIN_CALM_WINDOWS = 2
"""Ordinary windows in a row before a cause can end, so that a flicker is one alert."""
STILL_STRANGE_DEVIANCE = 6.0
"""About two and a half standard deviations: less keeps a cause open than opens one."""
RECOVERY_NATS = 2.0
"""The odds for the usual rate against the faulty one that end a cause of one window. A longer one needs more."""
WORSENING_FACTOR = 1.5
"""A change that has grown by this factor is not yet steady."""
TOTAL_CHANGE_FACTOR = 20.0
"""Beyond this factor a slice is simply gone or new, and the ratio grows only because the sums do."""
SETTLING_PARTS = 4
"""A cause's size is unknown in the first of so many parts of `accept_after`, so growth then is no worsening."""


@inner
def begin(tables: Tables, place: int, series: Record, row: int, window: Window, news: Record) -> None:
    """Opens a cause in `place` for the strange slice in `row` of its table."""
    cause = tables.causes[place]
    horizon = series.horizon
    strength = series.strength
    tables.key.causes += 1
    cause.number = tables.key.causes
    cause.rising = series.side
    cause.is_closed = False
    cause.rows[0] = row
    cause.rows[1] = NONE
    cause.rows[2] = NONE
    cause.pair = NONE
    if series.first != NONE:
        cause.rows[0] = series.first
        cause.rows[1] = series.second
        cause.pair = row
        if naming.widen_to_value(tables, cause):
            horizon = ONE_WINDOW
    elif row > len(tables.attributes):
        naming.narrow_to_pair(tables, cause, horizon)
    elif row != VOLUME:
        naming.narrow_to_newcomer(tables, cause)
    if cause.pair != NONE and cause.rising:
        naming.narrow_to_triple(tables, cause, window)
    _pin(tables, cause, 1)

    series = followed(tables, cause)
    side = cause.rising
    if horizon and series.run_windows[side]:  # a run knows when the change began, so it is not diluted
        cause.events = series.run_events[side]
        cause.exposure = series.run_exposure[side]
        cause.usual = series.run_usual[side]
        windows = series.run_windows[side]
    else:
        cause.events = series.events[horizon]
        cause.exposure = series.exposure[horizon]
        usual = series.usual / _exposure(tables, cause) * cause.exposure
        cause.usual = nearest(usual, series.low[horizon], series.high[horizon])
        windows = 1 / (1 - tables.settings.decay[horizon])
    cause.windows = windows
    cause.opened = cause.ended = window.end
    cause.steady_since = window.start
    cause.steady_ratio = _size(cause)
    cause.calm_windows = cause.calm_events = cause.calm_usual = cause.calm_edge = cause.calm_exposure = 0
    _report(tables, cause, STRANGE, window, news)
    news.is_sudden = horizon == ONE_WINDOW
    news.strength = strength
    news.change = (cause.events - cause.usual) / windows
    if cause.rows[0] != VOLUME:  # a small window's own share may show little of what has added up
        news.observed = cause.events / cause.exposure
        news.expected = min(cause.usual / cause.exposure, series.most / _exposure(tables, cause))


@inner
def _exposure(tables: Tables, cause: Record) -> float:
    """What a cause's rates are for: the window itself for the volume, and else its events."""
    return 1.0 if cause.rows[0] == VOLUME else float(max(tables.values[VOLUME].count, 1.0))


@inner
def _pin(tables: Tables, cause: Record, step: int) -> None:
    """Adds `step` to the count of causes that keep each of this one's slices in its table."""
    for row in cause.rows:
        if row != NONE:
            tables.values[row].followed += step
    if cause.pair != NONE:
        tables.pairs[cause.pair].followed += step


@inner
def _size(cause: Record) -> float:
    """The factor by which a cause has moved its slice, in either direction."""
    factor = (cause.events + MIN_EXPECTED_EVENTS) / (cause.usual + MIN_EXPECTED_EVENTS)
    return float(factor if cause.rising else 1 / factor)


@inner
def follow(tables: Tables, place: int, window: Window, news: Record) -> bool:
    """Takes the cause in `place` through a window, and says whether it has filled in `news`."""
    cause = tables.causes[place]
    settings = tables.settings
    series = followed(tables, cause)
    events = tables.values[VOLUME].count
    for row in cause.rows:
        if row != NONE and is_routine(tables, row):
            return _end(tables, place, ACCEPTED, window, news)
    if not events and cause.rows[0] != VOLUME:
        return False
    usual = nearest(series.count, series.least, series.most)
    cause.windows += 1
    cause.calm_windows += 1
    cause.calm_events += series.count
    cause.calm_exposure += _exposure(tables, cause)
    cause.calm_usual += nearest(series.usual, series.least, series.most)
    cause.calm_edge += series.most if cause.rising else series.least
    is_strange = _is_off(cause, series, settings, series.count, usual)
    is_strange |= _is_off(cause, series, settings, cause.calm_events, cause.calm_edge)
    is_strange |= not cause.rising and not cause.calm_events and usual > MIN_EXPECTED_EVENTS  # still none at all
    if not is_strange:
        if cause.calm_windows >= _calm_needed(cause, series, settings) and _is_back(cause, series):
            return _end(tables, place, RECOVERED, window, news)
    else:
        keep = settings.decay[MEDIUM_HORIZON] ** cause.calm_windows
        cause.events = keep * cause.events + cause.calm_events
        cause.usual = keep * cause.usual + cause.calm_edge
        cause.exposure = keep * cause.exposure + cause.calm_exposure
        cause.ended = window.end
        cause.calm_windows = cause.calm_events = cause.calm_usual = cause.calm_edge = cause.calm_exposure = 0
        if min(_size(cause), TOTAL_CHANGE_FACTOR) > WORSENING_FACTOR * cause.steady_ratio:
            cause.steady_ratio = _size(cause)
            if SETTLING_PARTS * (window.end - cause.steady_since) > settings.accept_after:
                cause.steady_since = window.start
    # Silence is never the new normal: a key that has stopped is not well.
    since = cause.steady_since if is_strange else cause.ended  # a slice may also be too rare to show that it is back
    if (window.end - since >= settings.accept_after or (cause.is_closed and is_strange)) and events:
        return _end(tables, place, ACCEPTED, window, news)
    if is_strange:
        _report(tables, cause, STRANGE, window, news)
        dispersion = spread(series, ONE_WINDOW, usual)
        squared = squared_score(series, dispersion, series.count, usual, deviance(series.count, usual))
        news.strength = strength_of(tables, series, cause.rising, ONE_WINDOW, squared)
    return bool(is_strange)


@inner
def _calm_needed(cause: Record, series: Record, settings: Record) -> float:
    """The ordinary windows in a row that can end a cause."""
    if _is_off(cause, series, settings, cause.calm_events, cause.calm_usual):
        # It is only just within the range of forecasts, which is wide around a step of the rhythm.
        return float(max(MIN_CALM_WINDOWS, 2 * settings.bin / settings.window))
    if is_restless(series):  # it reaches its usual count now and then even during a fault
        return float(max(MIN_CALM_WINDOWS, int(1 / (1 - settings.decay[SHORT_HORIZON]))))
    return float(MIN_CALM_WINDOWS)


@inner
def _is_off(cause: Record, series: Record, settings: Record, count: float, usual: float) -> bool:
    """Whether a count is still far from the usual in the cause's direction, and by more than chance."""
    more, less = (count, usual) if cause.rising else (usual, count)
    is_far = more > sqrt(settings.min_change) * less
    return bool(is_far and deviance(count, usual) > STILL_STRANGE_DEVIANCE * spread(series, ONE_WINDOW, usual))


@inner
def _is_back(cause: Record, series: Record) -> bool:
    """Wald's test of the usual rate against the faulty one. A quiet night proves nothing, so it ends no cause.

    The odds that it asks for grow with the cause's age, so that chance does not end a fault however long it lasts.
    """
    strange_windows = cause.windows - cause.calm_windows
    usual = max(cause.calm_usual, 1e-9)
    faulty = usual / _size(cause)
    if cause.rising:
        faulty = max(cause.calm_edge, 1e-9) * _size(cause)
        if cause.usual < max(MIN_EXPECTED_EVENTS, cause.events / rhythm.MAX_SCALED_CHANGE):
            # A slice with next to no past has no ratio to go by.
            faulty = max(faulty, cause.calm_exposure * cause.events / cause.exposure)
        usual = min(max(usual, MIN_EXPECTED_EVENTS, min(cause.calm_events, cause.calm_edge)), faulty)
    dispersion = max(spread(series, ONE_WINDOW, usual), spread(series, SHORT_HORIZON, usual))
    odds = (faulty - usual + cause.calm_events * log(usual / faulty)) / dispersion
    return bool(odds > RECOVERY_NATS + 2 * log(strange_windows))


@inner
def _end(tables: Tables, place: int, status: int, window: Window, news: Record) -> bool:
    """Closes the cause in `place`, and releases the slices that it held."""
    cause = tables.causes[place]
    bit = 1 << place
    _report(tables, cause, status, window, news)
    _pin(tables, cause, -1)
    cause.number = 0
    for table, end, are_pairs in ((tables.values, tables.key.values, False), (tables.pairs, tables.key.pairs, True)):
        for row in range(end):
            series = table[row]
            if not series.held_by & bit:
                continue
            series.held_by &= ~bit
            if not are_pairs:
                rhythm.drop_unconfirmed_day(tables, row)
            if status == ACCEPTED and (follows(cause, row, are_pairs) or not series.followed):
                acceptance.accept(tables, series)
                series.usual = series.least = series.most = series.count
                series.held_events = series.held_usual = series.held_exposure = 0
            if not series.held_by:
                series.held_windows = series.held_events = series.held_usual = series.held_exposure = 0
            forget(series)
    return True


@inner
def _report(tables: Tables, cause: Record, status: int, window: Window, news: Record) -> None:
    """Fills in a row of news."""
    series = followed(tables, cause)
    news.window = window.number
    news.cause = cause.number
    news.status = status
    for at in range(len(cause.rows)):
        row = cause.rows[at]
        news.fields[at] = NONE if row == NONE else tables.values[row].field
        news.names[at] = 0 if row == NONE else tables.values[row].name
    exposure = _exposure(tables, cause)
    news.observed, news.expected = series.count / exposure, series.usual / exposure
    news.change = series.count - series.usual
    news.rising = cause.rising
    news.empties = tables.key.empties
    news.strength = 0
    news.is_sudden = 0
