"""What each slice is expected to count in a window, and what it learns from the window afterwards."""

from math import log

from regimewatch.pipeline.core.jit import inner
from regimewatch.pipeline.detectors.counts import rhythm
from regimewatch.pipeline.detectors.counts.evidence import PRIOR_OBSERVATIONS, nearest, spread, winsorised
from regimewatch.pipeline.detectors.counts.tables import HORIZONS, NONE, ONE_WINDOW, Record, Tables
from regimewatch.schemas.durations import DAY, HOUR, WEEK

LEVEL_MEMORY = 4 * WEEK
"""Microseconds that a mature key's levels remember."""
FIRST_DAY_MEMORY = HOUR
"""Until the key has seen each time of the day, the level has to follow the day's course."""
MIN_MEMORY_WINDOWS = 16
"""However long windows are, a level is the mean of at least so many."""
TREND_MEMORY = WEEK
"""Microseconds that a trend remembers."""
TREND_PRIOR_EVENTS = 20.0
"""Imagined events that keep a rare slice's trend from wandering."""
NEVER_EMPTY_EVENTS = 10.0
"""Where windows usually hold so many, an empty one is no chance, and is kept out of the level."""
MAX_NEWCOMER_SHARE = 0.01
"""A value is no news while it has less than all of its attribute's new values usually have, up to this share."""
MIN_PAST_EVENTS = 5.0
"""What a value must have counted before its pairs are judged."""
SUSPECT_SQUARED_SCORE = 9.0
"""A run that scores more, which is three standard deviations, may be a fault building up."""
DISPERSION_CLIP = 3.0
"""A dispersion learns a deviance as at most so many times itself, so that an incident hardly widens it."""
CLIPPED_MEAN = 0.86
"""The mean of a chi-squared variable that is clipped so."""
DISPERSION_MEMORY_OBSERVATIONS = 200
"""The independent observations that a dispersion remembers."""
CLUMP_CLIP = 10.0
"""A clump is learnt as at most so many times the usual one."""
MIN_CLUMPS = 30
"""What an attribute must have seen for its clump to be known."""
CLUMP_MEMORY_CLUMPS = 1000
"""The clumps that an attribute's usual clump remembers."""
CLUMPS_PER_LOG_VALUE = 0.6
"""The largest clump among many values grows with the log of their number. Chosen by benchmarks/events/streams.py."""


@inner
def expect_value(tables: Tables, row: int, bin_number: int, exposure: float) -> None:
    """Sets the forecast and its range for a row of `values`."""
    series = tables.values[row]
    settings = tables.settings
    if series.field != NONE:
        series.clump = _clump(tables, series)
    rate, low, high = rhythm.forecast(tables, row, bin_number, bin_number)
    if settings.blur:
        for neighbour in (bin_number - 1, bin_number + 1):
            _, its_low, its_high = rhythm.forecast(tables, row, neighbour, bin_number)
            low, high = min(low, its_low), max(high, its_high)
    series.usual = exposure * series.scale * rate
    series.least = exposure * series.scale * low
    series.most = exposure * series.scale * high
    if row > len(tables.attributes):
        new_values = tables.values[1 + series.field]
        series.most = max(series.most, exposure * min(new_values.level * new_values.scale, MAX_NEWCOMER_SHARE))


@inner
def _clump(tables: Tables, series: Record) -> float:
    """The size of the clumps in which a value's events come. See `learn_clump`."""
    attribute = tables.attributes[series.field]
    clump = attribute.clump * max(CLUMPS_PER_LOG_VALUE * log(attribute.values + 1), 1.0)
    if attribute.clumps < MIN_CLUMPS:  # with no rare values to show it, it goes by the other attributes'
        for other in tables.attributes:
            if other.clumps >= MIN_CLUMPS:  # but counts that are plainly Poisson's do not come in clumps
                clump = max(clump, min(other.clump, series.dispersion[ONE_WINDOW] ** 2))
    return float(clump)


@inner
def expect_pair(pair: Record, first: Record, second: Record, events: float, key: Record) -> None:
    """A pair follows the rhythms of its values: both, if they are independent, or else the stronger."""
    pair.clump = max(first.clump, second.clump)
    mean = events * pair.level
    first_mean = events * first.level * first.scale + 1e-12
    second_mean = events * second.level * second.scale + 1e-12
    pair.usual = min(mean * first.usual / first_mean * second.usual / second_mean, first.usual, second.usual)
    low = min(_together(first.least / first_mean, second.least / second_mean))
    high = max(_together(first.most / first_mean, second.most / second_mean))
    pair.least = min(mean * low, first.least, second.least)
    # While it had no row it may have had a small share: that of one given up, or what chance gives its two values.
    unseen = max(2 * events * key.pair_floor, min(2 * events * pair.entry_share, first.usual * second.usual / events))
    pair.most = min(max(mean * high, unseen), first.most, second.most)
    if min(first.level * first.scale, second.level * second.scale) * key.exposure < MIN_PAST_EVENTS:
        pair.most = max(pair.most, pair.count)  # so new a value has no usual partners, and is judged by itself


@inner
def _together(first: float, second: float) -> tuple[float, float]:
    """The product of two factors, and the stronger of them."""
    return first * second, min(first, second) if first * second < 1 else max(first, second)


@inner
def memory_windows(tables: Tables) -> float:
    """How many windows the levels remember."""
    age = tables.key.windows * tables.settings.window
    memory = FIRST_DAY_MEMORY if age < DAY else min(age / 2, LEVEL_MEMORY)
    return float(max(memory / tables.settings.window, MIN_MEMORY_WINDOWS))


@inner
def learn_level(series: Record, settings: Record, exposure: float, gain: float) -> None:
    """Moves a slice's level and trend towards its winsorised count."""
    count = series.count
    dispersion = spread(series, ONE_WINDOW, series.usual)
    if series.experience[ONE_WINDOW] > PRIOR_OBSERVATIONS:
        count = winsorised(count, series.least, series.most, dispersion)
    if series.first == NONE:  # a pair has no rhythm of its own to keep in step
        events = max(TREND_MEMORY / settings.window, 1.0) * exposure * series.level * series.scale
        surplus = count - nearest(count, series.least, series.most)
        step = surplus / (events + series.usual + TREND_PRIOR_EVENTS * dispersion)
        series.scale = nearest(series.scale * (1 + step), 1e-3, 1e3)
    series.level += gain * (count / (exposure * series.scale) - series.level) + 1e-20


@inner
def learn_dispersion(series: Record, settings: Record, key: Record) -> None:
    """Moves each horizon's dispersion towards its clipped deviance."""
    for horizon in range(HORIZONS):
        if not series.deviance[horizon]:  # within a range of forecasts, a count says nothing of the spread
            continue
        # Sums of a long horizon overlap, and counts near zero say little.
        weight = (1 - settings.decay[horizon]) * min(series.events[horizon] + series.low[horizon], 1.0)
        series.experience[horizon] += weight
        # Twice a plain mean's gain, so that the first days, whose rhythm was unknown, soon count for little.
        gain = max(2 / (series.experience[horizon] + PRIOR_OBSERVATIONS), 1 / DISPERSION_MEMORY_OBSERVATIONS)
        limit = DISPERSION_CLIP * max(series.dispersion[horizon], series.clump)
        if series.field == NONE and key.windows < 2 * PRIOR_OBSERVATIONS:
            limit *= DISPERSION_CLIP**2  # for a large volume, Poisson's may be a million times too small
        clipped = min(abs(series.deviance[horizon]), limit) / CLIPPED_MEAN
        series.dispersion[horizon] += weight * gain * (clipped - series.dispersion[horizon])
    # A decaying sum has at least half the dispersion of its terms, even if it has seldom had the chance to show it.
    least = 0.0
    for horizon in range(1, HORIZONS):
        least = max(least, series.dispersion[horizon - 1] / 2)
        series.dispersion[horizon] = max(series.dispersion[horizon], least)


@inner
def learn_clump(attribute: Record, series: Record) -> None:
    """Events come in clumps: one order has a hundred lines, one session a hundred connections.

    Where a rare value appears, its count is one clump. The dispersion of clumped counts is the clumps' mean size,
    weighted by size.
    """
    if series.count and series.usual < 1:
        size = min(series.count, CLUMP_CLIP * attribute.clump)
        attribute.clumps += 1
        keep = 1 - max(2 / (attribute.clumps + PRIOR_OBSERVATIONS), 1 / CLUMP_MEMORY_CLUMPS)
        attribute.clump_events = keep * attribute.clump_events + size
        gain = size / (attribute.clump_events + PRIOR_OBSERVATIONS)
        attribute.clump = max(attribute.clump + gain * (size - series.usual - attribute.clump), 1.0)


@inner
def is_suspect(series: Record) -> bool:
    """Whether a slice seems to be at the start of a fault, which must not raise the bar as it builds up."""
    return bool(series.run_squared > SUSPECT_SQUARED_SCORE)
