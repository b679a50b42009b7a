"""How far a view may stray, learnt from the peaks that it has had outside incidents.

A limit is a multiple of the sixth highest peak of about the last week. So it suits light and heavy tails alike, and
the size of an incident has no bearing on it. Constants with no other source were chosen by
benchmarks/sensors/streams.py, on the series that it does not hold out.
"""

from math import log, sqrt

import numpy as np

from regimewatch.pipeline.core.jit import hot, inner
from regimewatch.pipeline.detectors.signal.tables import (
    DAILY,
    FINE_SHAPE,
    FROZEN,
    JOINT,
    LARGEST,
    LONG_MEAN,
    NOISE,
    PEAKS,
    RESIDUAL,
    SHORT_MEAN,
    SPAN_READINGS,
    Record,
    Records,
)
from regimewatch.schemas.durations import DAY, HOUR, WEEK

PEAK_FACTORS = (2.1, 2.1, 2.1, 2.5, 2.5, 2.1, 2.25, 1.8, 1.8)
"""For each view, its limit as a multiple of its sixth highest peak."""
RUN_FACTOR = 2.25
"""The same, for the views that are lengths of runs."""
RECORD_FACTORS = (LARGEST, LARGEST, 1.2, 1.45, 1.45, LARGEST, LARGEST, LARGEST, LARGEST)
"""Or of its highest, if that is less: a bounded signal is at fault soon after it leaves its bounds."""
RHYTHM_FACTOR = 1.25
"""Real days differ from each other by more than a few of them show."""
REFERENCE_NATS = 13.0
"""The budget at which those factors hold as they are: about that of one channel with a reading every minute."""
MIN_WIDTH = 0.5
"""The most that a generous budget narrows the limits."""
MIN_MEAN_WIDTH = 1.15
"""A mean is also wrong by the error of the level that it is measured from."""

FADE = 0.05
"""The share of their height that peaks lose in the length of the memory."""
MIN_MEMORY_ROWS, MIN_LEVEL_MEMORY_ROWS = 500.0, 100.0
"""For slow readings, of which a week and a day hold too few."""
MIN_READINGS = 64
"""Before a channel is judged, unless its readings are `SLOW` or further apart."""
SLOW = HOUR / 2
READINGS_PER_RANK = 48.0
"""A short past has had few chances of a peak, so its limit rests on a higher one."""
DOUBT_SPANS = 6.0
"""A limit is twice as wide while the past holds only so many independent values."""
WANDER_READINGS = 100.0
"""Or so many readings, for each time that the variance of a channel's wandering holds that of its noise."""
MAX_WANDER = 3.0
YOUTH_READINGS = 512
"""Until a view has learnt so many, it learns whatever raises no alert."""
SUSPECT_STRENGTH = 0.4
OVER_SHARE = 0.8
"""An excursion is over when the view has fallen to this share of its peak, and below `HOLD`."""
HOLD = 0.6
"""The share of a limit that keeps a cause open."""
FORMER_MEMORIES, FORMER_FADE = 0.8, 10.0
"""A limit that is learnt afresh stays until a weekend has been seen, and then fades by so many nats a week."""

RESOLUTION_STEPS, MEAN_RESOLUTION_STEPS = 4.0, 1.5
"""One reading, and a mean, must be off by so many of the sensor's smallest steps."""
DITHER_SHARE = 0.1
"""Where so many readings move, a mean resolves less than a step."""
LAST_DIGIT = 1e-5
"""A channel that has hardly ever moved has no scale but its size. A change by less than this share is no alert."""
MIN_RUN_ROWS = 16.0
DEVIATIONS_PER_MEAN = 1.2533
"""A normal distribution's standard deviation over its mean absolute value."""


@inner
def set_pace(settings: Record, key: Record) -> None:
    """Turns what is set in time into rows, and the budget into a width, as a normal tail would have it."""
    key.memory = max(WEEK / key.interval, MIN_MEMORY_ROWS)
    key.level_memory = max(DAY / key.interval, MIN_LEVEL_MEMORY_ROWS)
    key.block_rows = 16 if key.interval < SLOW and key.rows > 2 * MIN_READINGS else 4
    nats = -log(settings.alarms_per_microsecond * key.interval)
    key.width = sqrt(max(nats / REFERENCE_NATS, MIN_WIDTH**2))


@hot
def see(view: Record, value: float) -> float:
    """Takes a view's next value, and gives its strength."""
    size = np.float32(abs(value))  # as the view is kept, which saves converting its fields
    view.peak = max(view.peak, size)
    view.total += min(size, view.clip)
    strength = size / view.limit
    view.strength = strength
    return float(strength)


@hot
def add_peak(view: Record, peak: float) -> None:
    if peak > view.peaks[PEAKS - 1]:
        for place in range(PEAKS):
            higher = max(peak, view.peaks[place])
            peak = min(peak, view.peaks[place])
            view.peaks[place] = higher


@hot
def learn(view: Record, readings: float, values: float, memory: float) -> None:
    """Learns the values since the last call, which came from so many readings.

    A slow leak sets one record after another, and must not push the limit ahead of it. So an excursion is learnt only
    once it is over.
    """
    view.count += readings
    is_young, memories = view.count < YOUTH_READINGS, readings / memory
    if is_young or view.strength < SUSPECT_STRENGTH:
        view.mean += max(readings / view.count, memories) * (view.total / values - view.mean)
    view.total = 0
    _fade(view, memories)
    if view.former_limit and view.count > FORMER_MEMORIES * memory:
        view.former_limit *= max(1 - FORMER_FADE * memories, 0.0) * (view.former_limit > view.limit / 2)
    if is_young or (view.strength * view.limit < OVER_SHARE * view.peak and view.strength < HOLD):
        add_peak(view, view.peak)
        view.peak = 0


@hot
def _fade(view: Record, memories: float) -> None:
    keep = np.float32(max(1 - FADE * memories, 0.0))
    for place in range(PEAKS):
        view.peaks[place] *= keep


@inner
def forget(view: Record) -> None:
    view.count = view.strength = view.peak = view.total = view.mean = view.former_limit = 0
    view.limit = LARGEST
    for place in range(PEAKS):
        view.peaks[place] = 0


@inner
def relearn(view: Record) -> None:
    """Forgets a view's past, but goes on judging by its limit meanwhile."""
    limit = min(view.limit, RUN_FACTOR * view.peaks[0]) if view.limit < LARGEST and view.peaks[0] else view.limit
    forget(view)
    view.limit, view.former_limit = limit, limit * (limit < LARGEST)


@inner
def set_limits(settings: Record, key: Record, channel: Record, views: Records) -> None:
    """For every view but the runs."""
    per_mean = settings.deviations * DEVIATIONS_PER_MEAN
    wandering = min(views[LONG_MEAN].mean / (channel.mean_jump + 1e-30), 1e6) ** 2
    for number in range(FROZEN):
        view, span = views[number], SPAN_READINGS[number]
        if not view.count:
            continue
        is_shape = number >= FINE_SHAPE
        normal = per_mean * (max(view.mean, channel.mean_jump) if number <= RESIDUAL else view.mean) * (not is_shape)
        least = max(_least_change(channel, number), view.former_limit)
        usual_peak = view.peaks[min(int(view.count * (1 / 12)), PEAKS - 1)]
        view.clip = min(max(1.5 * normal, least, RUN_FACTOR * usual_peak), LARGEST)
        if view.count < (8 * span if is_shape else MIN_READINGS / 2):
            view.limit = view.former_limit or LARGEST
            continue

        spans = DOUBT_SPANS * span
        if RESIDUAL <= number <= LONG_MEAN or number == JOINT:
            spans = max(spans, min(WANDER_READINGS * wandering, (MAX_WANDER - 1) * view.count))
        doubt = 1 + spans / view.count
        rank = min(int(view.count / max(READINGS_PER_RANK, 2 * span)), PEAKS - 1)
        tail = min(PEAK_FACTORS[number] * view.peaks[rank], RECORD_FACTORS[number] * view.peaks[0])
        limit = max(tail * key.width * doubt, normal * max(key.width, doubt))
        if RESIDUAL <= number <= LONG_MEAN and channel.rhythm >= DAILY:
            limit *= RHYTHM_FACTOR
        if SHORT_MEAN <= number <= LONG_MEAN:  # no less than white noise would need
            white = max(per_mean * channel.mean_jump * max(key.width, MIN_MEAN_WIDTH), 0.9 * views[RESIDUAL].limit)
            limit = max(limit, white / sqrt(span))
        view.limit = min(max(limit, least), LARGEST)


@hot
def _least_change(channel: Record, view: int) -> float:
    """Less is within the sensor's resolution."""
    size, step = abs(channel.origin + channel.level), channel.resolution
    least = RESOLUTION_STEPS * step
    if SHORT_MEAN <= view <= LONG_MEAN:
        if step == 1 and size <= 1:  # a switch or a rare count, for which one step is much
            least *= 0.125 if view == SHORT_MEAN else 0.044
        else:
            least = MEAN_RESOLUTION_STEPS * step * (channel.moving_share < DITHER_SHARE)
    if channel.moving_share < DITHER_SHARE / 10:
        least = max(least, min(LAST_DIGIT * size, 1e20))
    least = max(least, 1e-30)
    return sqrt(least) if view == NOISE else float(least)


@inner
def end_run(key: Record, channel: Record, view: Record, rows: float) -> None:
    """For the views that are lengths of runs."""
    if view.strength < 1 or not channel.is_proven:
        view.count += 1
        _fade(view, rows / key.memory)
        add_peak(view, rows)
        usual = view.peaks[min(int(view.count / 8), PEAKS - 1)]
        view.limit = max(RUN_FACTOR * key.width * usual, RECORD_FACTORS[RESIDUAL] * view.peaks[1], MIN_RUN_ROWS)
    view.strength = 0
