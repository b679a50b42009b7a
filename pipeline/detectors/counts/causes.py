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
    NONE,
    RECOVERED,
    STRANGE,
    VOLUME,
    Record,
    Tables,
    Window,
)

CALM_WINDOWS = 2
"""Ordinary windows in a row before a cause can end, so that a flicker is one alert."""
STILL_STRANGE_DEVIANCE = 6.0
"""About two and a half standard deviations: less keeps a cause open than opens one."""
RECOVERY_NATS = 2.0
"""The odds for the usual rate against the faulty one that end a cause of one window. A longer one needs more."""
WORSENING = 1.5
"""A change that has grown by this factor is not yet steady."""
TOTAL_CHANGE = 20.0
"""Beyond this factor a slice is simply gone or new, and the ratio grows only because the sums do."""


@inner
def begin(tables: Tables, place: int, series: Record, row: int, window: Window, news: Record) -> None:
    """Opens a cause in `place` for the strange slice in `row` of its table."""
    cause, horizon, strength = tables.causes[place], series.horizon, series.strength
    tables.key.causes += 1
    cause.number, cause.rising = tables.key.causes, series.side
    cause.rows[0], cause.rows[1], cause.rows[2], cause.pair = row, NONE, NONE, NONE
    if series.first != NONE:
        cause.rows[0], cause.rows[1], cause.pair = series.first, series.second, row
        if naming.widen_to_value(tables, cause):
            horizon = 0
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
        cause.events, cause.exposure = series.run_events[side], series.run_exposure[side]
        cause.usual, windows = series.run_usual[side], series.run_windows[side]
    else:
        cause.events, cause.exposure = series.events[horizon], series.exposure[horizon]
        usual = series.usual / _exposure(tables, cause) * cause.exposure
        cause.usual = nearest(usual, series.low[horizon], series.high[horizon])
        windows = 1 / (1 - tables.settings.decay[horizon])
    cause.windows = windows
    cause.opened = cause.ended = window.end
    cause.steady_since, cause.steady_ratio = window.start, _size(cause)
    cause.calm_windows = cause.calm_events = cause.calm_usual = cause.calm_edge = cause.calm_exposure = 0
    _report(tables, cause, STRANGE, window, news)
    news.is_sudden = horizon == 0
    news.strength, news.change = strength, (cause.events - cause.usual) / windows
    if cause.rows[0] != VOLUME:  # a small window's own share may show little of what has added up
        news.observed, news.expected = (
            cause.events / cause.exposure,
            min(cause.usual / cause.exposure, series.most / _exposure(tables, cause)),
        )


@inner
def _exposure(tables: Tables, cause: Record) -> float:
    """What a cause's rates are for: the window itself for the volume, and else its events."""
    return 1.0 if cause.rows[0] == VOLUME else float(max(tables.values[VOLUME].count, 1.0))


@inner
def _pin(tables: Tables, cause: Record, step: int) -> None:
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
    cause, settings = tables.causes[place], tables.settings
    series, events = followed(tables, cause), tables.values[VOLUME].count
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
        keep = settings.decay[2] ** cause.calm_windows
        cause.events, cause.usual = keep * cause.events + cause.calm_events, keep * cause.usual + cause.calm_edge
        cause.exposure = keep * cause.exposure + cause.calm_exposure
        cause.ended = window.end
        cause.calm_windows = cause.calm_events = cause.calm_usual = cause.calm_edge = cause.calm_exposure = 0
        if min(_size(cause), TOTAL_CHANGE) > WORSENING * cause.steady_ratio:
            cause.steady_ratio = _size(cause)
            if 4 * (window.end - cause.steady_since) > settings.accept_after:  # at first its size is still unknown
                cause.steady_since = window.start
    # Silence is never the new normal: a key that has stopped is not well.
    since = cause.steady_since if is_strange else cause.ended  # a slice may also be too rare to show that it is back
    if window.end - since >= settings.accept_after and events:
        return _end(tables, place, ACCEPTED, window, news)
    if is_strange:
        _report(tables, cause, STRANGE, window, news)
        squared = squared_score(series, spread(series, 0, usual), series.count, usual, deviance(series.count, usual))
        news.strength = strength_of(tables, series, cause.rising, 0, squared)
    return bool(is_strange)


@inner
def _calm_needed(cause: Record, series: Record, settings: Record) -> float:
    """The ordinary windows in a row that can end a cause."""
    if _is_off(cause, series, settings, cause.calm_events, cause.calm_usual):
        # It is only just within the range of forecasts, which is wide around a step of the rhythm.
        return float(max(CALM_WINDOWS, 2 * settings.bin / settings.window))
    if is_restless(series):  # it reaches its usual count now and then even during a fault
        return float(max(CALM_WINDOWS, int(1 / (1 - settings.decay[1]))))
    return float(CALM_WINDOWS)


@inner
def _is_off(cause: Record, series: Record, settings: Record, count: float, usual: float) -> bool:
    more, less = (count, usual) if cause.rising else (usual, count)
    is_far = more > sqrt(settings.min_change) * less
    return bool(is_far and deviance(count, usual) > STILL_STRANGE_DEVIANCE * spread(series, 0, usual))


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
    odds = (faulty - usual + cause.calm_events * log(usual / faulty)) / max(
        spread(series, 0, usual), spread(series, 1, usual)
    )
    return bool(odds > RECOVERY_NATS + 2 * log(strange_windows))


@inner
def _end(tables: Tables, place: int, status: int, window: Window, news: Record) -> bool:
    cause, bit = tables.causes[place], 1 << place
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
    series = followed(tables, cause)
    news.window, news.cause, news.status = window.number, cause.number, status
    for at in range(len(cause.rows)):
        row = cause.rows[at]
        news.fields[at] = NONE if row == NONE else tables.values[row].field
        news.names[at] = 0 if row == NONE else tables.values[row].name
    exposure = _exposure(tables, cause)
    news.observed, news.expected = series.count / exposure, series.usual / exposure
    news.change, news.rising = series.count - series.usual, cause.rising
    news.empties, news.strength, news.is_sudden = tables.key.empties, 0, 0
