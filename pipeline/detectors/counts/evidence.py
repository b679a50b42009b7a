"""How surprising a count is, and whether that is enough for an alert.

Counts are taken as quasi-Poisson (McCullagh and Nelder, Generalized Linear Models): the squared score is the Poisson
deviance, over a dispersion that each slice learns for each horizon. So a window of 3 events and one of 30,000 are
judged alike, and weak evidence adds up over the longer horizons.
"""

from math import expm1, log, sqrt

from regimewatch.pipeline.core.jit import inner
from regimewatch.pipeline.detectors.counts import tails
from regimewatch.pipeline.detectors.counts.tables import (
    FALL,
    HORIZONS,
    NONE,
    ONE_WINDOW,
    RISE,
    SHORT_HORIZON,
    VOLUME,
    Record,
    Tables,
)
from regimewatch.schemas.durations import HOUR

MIN_EXPECTED_EVENTS = 0.5
"""A forecast of nothing would make one event infinitely strange."""
PRIOR_OBSERVATIONS = 4.0
"""What the first guess at a dispersion, which is Poisson's, counts for."""
MAX_DEGREES_OF_FREEDOM = 30.0
"""Scores have Student's tails with at most so many degrees of freedom. Chosen by benchmarks/events/streams.py."""
RESTLESS_DISPERSION = 2.0
"""A slice is restless, or overdispersed, above this multiple of Poisson's dispersion."""
MAX_BUILD_UP_DURATION = 6 * HOUR
"""A slice that has strayed for longer without an alert is taken to drift, and is learnt again."""
CUSUM_RISE_RATIO = 1 / log(2)
"""The ratio to the usual count from which twice the usual rate is the likelier."""
CUSUM_FALL_RATIO = 0.5 / log(2)
"""The ratio below which half the usual rate is the likelier."""
WINSOR_DEVIATIONS = 1.5
"""A forecast learns a count as at most so far from it (Huber's usual constant), so that an incident hardly moves it."""


@inner
def deviance(count: float, expected: float) -> float:
    """Twice the log-likelihood ratio of a Poisson count."""
    if count > expected:
        expected = min(max(expected, MIN_EXPECTED_EVENTS), count)
    return 2 * (count * log(count / expected) - count + expected) if count > 1e-9 else 2 * expected


@inner
def nearest(count: float, low: float, high: float) -> float:
    """The forecast in a range that suits a count best."""
    return min(max(count, low), high)


@inner
def winsorised(count: float, low: float, high: float, dispersion: float) -> float:
    """A count, moved to within `WINSOR_DEVIATIONS` of the range of forecasts."""
    slack = WINSOR_DEVIATIONS * sqrt(dispersion * (high + 1))
    return nearest(count, low - slack, high + slack)


@inner
def spread(series: Record, horizon: int, expected: float) -> float:
    """A slice's dispersion. One that is smaller than a clump of events cannot have learnt it, and takes the clump's."""
    return float(max(series.dispersion[horizon], series.clump * series.clump / (series.clump + expected), 1.0))


@inner
def is_restless(series: Record) -> bool:
    most = 0.0
    for dispersion in series.dispersion:
        most = max(most, dispersion)
    return bool(most > RESTLESS_DISPERSION)


@inner
def accumulate(tables: Tables, series: Record) -> None:
    """Adds the window to the sums of each horizon, and to the two runs."""
    settings = tables.settings
    volume = tables.values[VOLUME]
    exposure = 1.0 if series.field == NONE else volume.count
    for horizon in range(HORIZONS):
        decay = settings.decay[horizon]
        series.events[horizon] = decay * series.events[horizon] + series.count + 1e-20  # subnormals are slow
        series.low[horizon] = decay * series.low[horizon] + series.least + 1e-20
        series.high[horizon] = decay * series.high[horizon] + series.most + 1e-20
        series.exposure[horizon] = decay * series.exposure[horizon] + exposure
    moved = 1.0 if series.field == NONE else _ratio(volume, SHORT_HORIZON)
    _extend_run(series, FALL, series.least / max(moved, 1.0), exposure)
    _extend_run(series, RISE, series.most / min(moved, 1.0), exposure)


@inner
def _extend_run(series: Record, side: int, usual: float, exposure: float) -> None:
    """Page's CUSUM: a run goes on while a changed rate is likelier than the usual one over all of it."""
    events = series.run_events[side] + series.count
    usual = series.run_usual[side] + usual
    goes_on = events > CUSUM_RISE_RATIO * usual if side == RISE else events < CUSUM_FALL_RATIO * usual
    series.run_events[side] = goes_on * events
    series.run_usual[side] = goes_on * usual
    series.run_exposure[side] = goes_on * (series.run_exposure[side] + exposure)
    series.run_windows[side] = goes_on * (series.run_windows[side] + 1)


@inner
def forget(series: Record) -> None:
    """Drops the evidence that a slice has gathered."""
    for horizon in range(HORIZONS):
        series.events[horizon] = series.low[horizon] = series.high[horizon] = series.exposure[horizon] = 0
    for side in range(2):
        series.run_events[side] = series.run_usual[side] = series.run_exposure[side] = series.run_windows[side] = 0


@inner
def _ratio(series: Record, horizon: int) -> float:
    """A slice's count over its forecast."""
    count = series.events[horizon]
    expected = nearest(count, series.low[horizon], series.high[horizon])
    return float((count + MIN_EXPECTED_EVENTS) / (expected + MIN_EXPECTED_EVENTS))


@inner
def squared_score(series: Record, dispersion: float, count: float, expected: float, unscaled: float) -> float:
    """A deviance in units of a dispersion."""
    if series.field != NONE or count <= expected or unscaled <= 0:
        return unscaled / dispersion
    # The volume's own swings multiply, so beyond Poisson's noise a rise is measured on a log scale.
    # The swings of its busy hours are no measure of its idle ones, which a tenth of its level stands for.
    log_ratio = log((count + dispersion) / (expected + dispersion))
    relative = (expected + dispersion + series.level * series.scale / 10) * log_ratio**2
    return float(1 / (1 / unscaled + (dispersion - 1) / (relative + 1e-30)))


@inner
def strength_of(tables: Tables, series: Record, side: int, horizon: int, squared: float) -> float:
    """A score as a multiple of its threshold.

    That is Bonferroni's bound, with equal parts of the budget for the volume, the values and the pairs, unless the
    slice's group has shown a wilder tail.
    """
    settings = tables.settings
    if series.first != NONE:
        tests = tables.key.pairs
    elif series.field != NONE:
        tests = len(tables.attributes) * (tables.attributes[series.field].values + 1)
    else:
        tests = 1
    # A long horizon has had few sums of its own. But where single windows are Poisson's, sums most likely are too.
    own = 1 - settings.decay[horizon]
    observations = tables.key.windows * max(own, sqrt(own) / max(series.dispersion[ONE_WINDOW], 1.0) ** 2)
    freedom = PRIOR_OBSERVATIONS + min(observations, MAX_DEGREES_OF_FREEDOM)
    needed = freedom * expm1(2 * (settings.budget + log(tests)) / (freedom + 1))
    return sqrt(max(squared, 0.0) / max(needed, tails.threshold(tables, series, side, horizon)))


@inner
def weigh(tables: Tables, series: Record, is_routine: bool) -> float:
    """Sets a slice's deviances and strength. Gives its highest squared score, even if the change is too slight to tell.

    A slice is strange only so far as what it is part of does not explain it. A value may keep its share or its count
    when the volume moves, and a pair may move with either of its values or with both.
    """
    settings = tables.settings
    values = tables.values
    most = 0.0
    series.strength = series.horizon = series.side = series.run_squared = 0
    has_fallen = has_risen = False
    for horizon in range(HORIZONS):
        count = series.events[horizon]
        low = series.low[horizon]
        high = series.high[horizon]
        if series.first != NONE:
            # A long sum dilutes a change that began lately, so a shorter one may vouch for its size.
            has_fallen |= (count + 2 * sqrt(count + 1)) * settings.min_change <= low
            has_risen |= count - 2 * sqrt(count) >= high * settings.min_change
            first, second = _ratio(values[series.first], horizon), _ratio(values[series.second], horizon)
            low *= min(1.0, first, second, first * second)
            high *= max(1.0, first, second, first * second)
        if series.field != NONE:
            volume = _ratio(values[VOLUME], horizon)
            low, high = low / max(volume, 1.0), high / min(volume, 1.0)
        expected = nearest(count, low, high)
        if count == expected or is_routine:
            series.deviance[horizon] = 0
            continue
        unscaled = deviance(count, expected)
        side = int(count > expected)
        series.deviance[horizon] = unscaled if side else -unscaled
        squared = squared_score(series, spread(series, horizon, expected), count, expected, unscaled)
        most = max(most, squared)
        is_large = max(count, expected) >= settings.min_change * min(count, expected)
        _consider(tables, series, side, horizon, squared, is_large or (has_risen if side else has_fallen))
    for side in range(2 if series.first == NONE and not is_routine else 0):  # a pair's values have no sums to match
        if series.run_windows[side] > 1 and (series.run_events[side] > series.run_usual[side]) == side:
            squared, horizon = _weigh_run(series, settings, side)
            most = max(most, squared)
            count, usual = series.run_events[side], series.run_usual[side]
            is_large = max(count, usual) >= settings.min_change * min(count, usual)
            if (
                is_large
                and not is_restless(series)
                and series.run_windows[side] * settings.window <= MAX_BUILD_UP_DURATION
            ):
                series.run_squared = max(series.run_squared, squared)
            _consider(tables, series, side, horizon, squared, is_large)
    return most


@inner
def _weigh_run(series: Record, settings: Record, side: int) -> tuple[float, int]:
    """Its squared score, and the horizon that spans it. A plain sum varies twice as much as a decaying one."""
    horizon = SHORT_HORIZON
    while horizon < HORIZONS - 1 and series.run_windows[side] * (1 - settings.decay[horizon]) > 2:
        horizon += 1
    count, usual = series.run_events[side], series.run_usual[side]
    dispersion = max(spread(series, ONE_WINDOW, usual), (1 + settings.decay[horizon]) * series.dispersion[horizon])
    return squared_score(series, dispersion, count, usual, deviance(count, usual)), horizon


@inner
def _consider(tables: Tables, series: Record, side: int, horizon: int, squared: float, is_large: bool) -> None:
    """Notes a score in its group's tail, and keeps it if it is the slice's strongest."""
    if not series.held_by:
        tails.note(tables, series, side, horizon, squared)
    if is_large and squared > tables.settings.budget:
        strength = strength_of(tables, series, side, horizon, squared)
        if strength > series.strength:
            series.strength = strength
            series.horizon = horizon
            series.side = side
