"""How surprising a count is, and whether that is enough for an alert.

Counts are taken as quasi-Poisson (McCullagh and Nelder, Generalized Linear Models): the squared score is the Poisson
deviance, over a dispersion that each slice learns for each horizon. So a window of 3 events and one of 30,000 are
judged alike, and weak evidence adds up over the longer horizons.
"""

from math import expm1, log, sqrt

from regimewatch.pipeline.detectors.counts import tails
from regimewatch.pipeline.detectors.counts.tables import HORIZONS, NONE, VOLUME, Record, Tables
from regimewatch.pipeline.jit import inner

MIN_EXPECTED_EVENTS = 0.5
"""A forecast of nothing would make one event infinitely strange."""
PRIOR_OBSERVATIONS = 4.0
"""What the first guess at a dispersion, which is Poisson's, counts for."""
MAX_FREEDOM = 30.0
"""Scores have Student's tails with at most so many degrees of freedom. Chosen by benchmarks/event_streams.py."""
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
    slack = WINSOR_DEVIATIONS * sqrt(dispersion * (high + 1))
    return nearest(count, low - slack, high + slack)


@inner
def spread(series: Record, horizon: int, expected: float) -> float:
    """A slice's dispersion. One that is smaller than a clump of events cannot have learnt it, and takes the clump's."""
    return float(max(series.dispersion[horizon], series.clump * series.clump / (series.clump + expected), 1.0))


@inner
def accumulate(series: Record, settings: Record, exposure: float) -> None:
    """Adds the window to the sums of each horizon."""
    for horizon in range(HORIZONS):
        decay = settings.decay[horizon]
        series.events[horizon] = decay * series.events[horizon] + series.count + 1e-20  # subnormals are slow
        series.low[horizon] = decay * series.low[horizon] + series.least + 1e-20
        series.high[horizon] = decay * series.high[horizon] + series.most + 1e-20
        series.exposure[horizon] = decay * series.exposure[horizon] + exposure


@inner
def forget(series: Record) -> None:
    """Drops the evidence that a slice has gathered."""
    for horizon in range(HORIZONS):
        series.events[horizon] = series.low[horizon] = series.high[horizon] = series.exposure[horizon] = 0


@inner
def _ratio(series: Record, horizon: int) -> float:
    """A slice's count over its forecast."""
    count = series.events[horizon]
    expected = nearest(count, series.low[horizon], series.high[horizon])
    return float((count + MIN_EXPECTED_EVENTS) / (expected + MIN_EXPECTED_EVENTS))


@inner
def squared_score(series: Record, horizon: int, count: float, expected: float, unscaled: float) -> float:
    """A deviance in units of the slice's dispersion."""
    dispersion = spread(series, horizon, expected)
    if series.field != NONE or count <= expected or unscaled <= 0:
        return unscaled / dispersion
    # The volume's own swings multiply, so beyond Poisson's noise a rise is measured on a log scale.
    relative = (expected + dispersion) * log((count + dispersion) / (expected + dispersion)) ** 2
    return 1 / (1 / unscaled + (dispersion - 1) / (relative + 1e-30))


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
    observations = tables.key.windows * max(own, sqrt(own) / max(series.dispersion[0], 1.0) ** 2)
    freedom = PRIOR_OBSERVATIONS + min(observations, MAX_FREEDOM)
    needed = freedom * expm1(2 * (settings.budget + log(tests)) / (freedom + 1))
    return sqrt(max(squared, 0.0) / max(needed, tails.threshold(tables, series, side)))


@inner
def weigh(tables: Tables, series: Record, is_routine: bool) -> float:
    """Sets a slice's deviances and strength. Gives its highest squared score, even if the change is too slight to tell.

    A slice is strange only so far as what it is part of does not explain it. A value may keep its share or its count
    when the volume moves, and a pair may move with either of its values or with both.
    """
    settings, values, most = tables.settings, tables.values, 0.0
    series.strength = series.horizon = 0
    for horizon in range(HORIZONS):
        count, low, high = series.events[horizon], series.low[horizon], series.high[horizon]
        if series.first != NONE:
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
        unscaled, side = deviance(count, expected), int(count > expected)
        series.deviance[horizon] = unscaled if side else -unscaled
        squared = squared_score(series, horizon, count, expected, unscaled)
        most = max(most, squared)
        if not series.held_by:
            tails.note(tables, series, side, squared)
        if squared > settings.budget and max(count, expected) >= settings.min_change * min(count, expected):
            strength = strength_of(tables, series, side, horizon, squared)
            if strength > series.strength:
                series.strength, series.horizon = strength, horizon
    return most
