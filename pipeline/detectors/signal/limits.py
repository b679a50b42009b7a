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
"""A limit is at most this multiple of the highest peak, for a signal that is bounded."""
RHYTHM_FACTOR = 1.25
"""Widens the limits under a daily or weekly rhythm: real days differ by more than a few of them show."""
REFERENCE_NATS = 13.0
"""The budget at which those factors hold as they are: about that of one channel with a reading every minute."""
MIN_WIDTH = 0.5
"""The most that a generous budget narrows the limits."""
MIN_MEAN_WIDTH = 1.15
"""A mean is also wrong by the error of the level that it is measured from."""

PEAK_FADE_SHARE = 0.05
"""The share of their height that peaks lose in the length of the memory."""
MIN_MEMORY_ROWS = 500.0
"""The least that limits remember, for slow readings of which a week holds too few."""
MIN_LEVEL_MEMORY_ROWS = 100.0
"""The least that a level remembers, where a day holds too few."""
MIN_READINGS = 64
"""Readings before a channel is judged, unless they are `SLOW_INTERVAL` or further apart."""
SLOW_INTERVAL = HOUR / 2
"""Microseconds between readings from which a channel is slow."""
READINGS_PER_RANK = 48.0
"""A short past has had few chances of a peak, so its limit rests on a higher one."""
SHORT_PAST_SPANS = 6.0
"""A limit is twice as wide while the past holds only so many independent values."""
WANDER_READINGS = 100.0
"""It is also twice as wide with so many readings, times the variance of its wandering over that of its noise."""
MAX_WANDER_FACTOR = 3.0
"""The most that wandering widens a limit."""
BURN_IN_READINGS = 512
"""Until a view has learnt so many readings, it learns whatever raises no alert."""
SUSPECT_STRENGTH = 0.4
"""From this strength on, a mature view's values are kept out of its mean."""
EXCURSION_END_SHARE = 0.8
"""An excursion is over when the view has fallen to this share of its peak, and below `HOLD_STRENGTH`."""
HOLD_STRENGTH = 0.6
"""The share of a limit that keeps a cause open."""
FORMER_MEMORIES = 0.8
"""The share of the memory for which a limit stays while it is learnt afresh: until a weekend has been seen."""
FORMER_FADE_NATS = 10.0
"""After that, it fades by so many nats in the length of the memory."""

RESOLUTION_STEPS = 4.0
"""One reading must be off by so many of the sensor's smallest steps."""
MEAN_RESOLUTION_STEPS = 1.5
"""The same for a mean."""
DITHER_SHARE = 0.1
"""Where so many readings move, a mean resolves less than a step."""
LAST_DIGIT_SHARE = 1e-5
"""A channel that has hardly ever moved has no scale but its size. A change by less than this share is no alert."""
MIN_RUN_ROWS = 16.0
"""The least limit of a view that is the length of a run."""
DEVIATIONS_PER_MEAN = 1.2533
"""A normal distribution's standard deviation over its mean absolute value."""
BLOCK_ROWS = 16
"""Rows that are learnt into the views at once."""
SHORT_BLOCK_ROWS = 4
"""The same for a young key, or a slow one."""
CLIP_READINGS_PER_RANK = 12
"""As `READINGS_PER_RANK`, for the peak on which a view's clip rests."""
RUNS_PER_RANK = 8
"""As `READINGS_PER_RANK`, for the views that are lengths of runs."""
MIN_SHAPE_SPANS = 8
"""Subsequences' worth of readings that a shape view must learn before it has a limit."""
SWITCH_SHORT_MEAN_SHARE = 0.125
"""The share of one reading's least change that the short mean of a switch or a rare count must show."""
SWITCH_LONG_MEAN_SHARE = 0.044
"""The same for its long mean."""


@inner
def set_time_scales(settings: Record, key: Record) -> None:
    """Turns what is set in time into rows, and the budget into a width, as a normal tail would have it."""
    key.memory = max(WEEK / key.interval, MIN_MEMORY_ROWS)
    key.level_memory = max(DAY / key.interval, MIN_LEVEL_MEMORY_ROWS)
    key.block_rows = BLOCK_ROWS if key.interval < SLOW_INTERVAL and key.rows > 2 * MIN_READINGS else SHORT_BLOCK_ROWS
    nats = -log(settings.alarms_per_microsecond * key.interval)
    key.width = sqrt(max(nats / REFERENCE_NATS, MIN_WIDTH**2))


@hot
def observe(view: Record, value: float) -> float:
    """Takes a view's next value, and gives its strength."""
    size = np.float32(abs(value))  # as the view is kept, which saves converting its fields
    view.peak = max(view.peak, size)
    view.total += min(size, view.clip)
    strength = size / view.limit
    view.strength = strength
    return float(strength)


@hot
def add_peak(view: Record, peak: float) -> None:
    """Inserts a peak among the view's highest, which are kept in order."""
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
    is_young = view.count < BURN_IN_READINGS
    memories = readings / memory
    if is_young or view.strength < SUSPECT_STRENGTH:
        view.mean += max(readings / view.count, memories) * (view.total / values - view.mean)
    view.total = 0
    _fade(view, memories)
    if view.former_limit and view.count > FORMER_MEMORIES * memory:
        view.former_limit *= max(1 - FORMER_FADE_NATS * memories, 0.0) * (view.former_limit > view.limit / 2)
    if is_young or (view.strength * view.limit < EXCURSION_END_SHARE * view.peak and view.strength < HOLD_STRENGTH):
        add_peak(view, view.peak)
        view.peak = 0


@hot
def _fade(view: Record, memories: float) -> None:
    keep = np.float32(max(1 - PEAK_FADE_SHARE * memories, 0.0))
    for place in range(PEAKS):
        view.peaks[place] *= keep


@inner
def forget(view: Record) -> None:
    """Drops a view's past, and leaves it without a limit."""
    view.count = view.strength = view.peak = view.total = view.mean = view.former_limit = 0
    view.limit = LARGEST
    for place in range(PEAKS):
        view.peaks[place] = 0


@inner
def relearn(view: Record) -> None:
    """Forgets a view's past, but goes on judging by its limit meanwhile."""
    limit = min(view.limit, RUN_FACTOR * view.peaks[0]) if view.limit < LARGEST and view.peaks[0] else view.limit
    forget(view)
    view.limit = limit
    view.former_limit = limit * (limit < LARGEST)


@inner
def set_limits(settings: Record, key: Record, channel: Record, views: Records) -> None:
    """Sets the limit and the clip of every view but the runs.

    A limit is the largest of what the past peaks ask for, what normal noise would, and the sensor's resolution.
    """
    per_mean = settings.deviations * DEVIATIONS_PER_MEAN
    wandering = min(views[LONG_MEAN].mean / (channel.mean_jump + 1e-30), 1e6) ** 2
    for number in range(FROZEN):
        view = views[number]
        span = SPAN_READINGS[number]
        if not view.count:
            continue
        is_shape = number >= FINE_SHAPE
        normal = per_mean * (max(view.mean, channel.mean_jump) if number <= RESIDUAL else view.mean) * (not is_shape)
        least = max(_least_change(channel, number), view.former_limit)
        usual_peak = view.peaks[min(int(view.count * (1 / CLIP_READINGS_PER_RANK)), PEAKS - 1)]
        view.clip = min(max(1.5 * normal, least, RUN_FACTOR * usual_peak), LARGEST)
        if view.count < (MIN_SHAPE_SPANS * span if is_shape else MIN_READINGS / 2):
            view.limit = view.former_limit or LARGEST
            continue

        spans = SHORT_PAST_SPANS * span
        if RESIDUAL <= number <= LONG_MEAN or number == JOINT:
            spans = max(spans, min(WANDER_READINGS * wandering, (MAX_WANDER_FACTOR - 1) * view.count))
        uncertainty = 1 + spans / view.count
        rank = min(int(view.count / max(READINGS_PER_RANK, 2 * span)), PEAKS - 1)
        tail = min(PEAK_FACTORS[number] * view.peaks[rank], RECORD_FACTORS[number] * view.peaks[0])
        limit = max(tail * key.width * uncertainty, normal * max(key.width, uncertainty))
        if RESIDUAL <= number <= LONG_MEAN and channel.rhythm >= DAILY:
            limit *= RHYTHM_FACTOR
        if SHORT_MEAN <= number <= LONG_MEAN:  # no less than white noise would need
            white = max(per_mean * channel.mean_jump * max(key.width, MIN_MEAN_WIDTH), 0.9 * views[RESIDUAL].limit)
            limit = max(limit, white / sqrt(span))
        view.limit = min(max(limit, least), LARGEST)


@hot
def _least_change(channel: Record, view: int) -> float:
    """Less is within the sensor's resolution."""
    size = abs(channel.origin + channel.level)
    step = channel.resolution
    least = RESOLUTION_STEPS * step
    if SHORT_MEAN <= view <= LONG_MEAN:
        if step == 1 and size <= 1:  # a switch or a rare count, for which one step is much
            least *= SWITCH_SHORT_MEAN_SHARE if view == SHORT_MEAN else SWITCH_LONG_MEAN_SHARE
        else:
            least = MEAN_RESOLUTION_STEPS * step * (channel.moving_share < DITHER_SHARE)
    if channel.moving_share < DITHER_SHARE / 10:
        least = max(least, min(LAST_DIGIT_SHARE * size, 1e20))
    least = max(least, 1e-30)
    return sqrt(least) if view == NOISE else float(least)


@inner
def end_run(key: Record, channel: Record, view: Record, rows: float) -> None:
    """Learns the length of a run that has ended, unless it was a fault, and sets the view's limit."""
    if view.strength < 1 or not channel.is_proven:
        view.count += 1
        _fade(view, rows / key.memory)
        add_peak(view, rows)
        usual = view.peaks[min(int(view.count / RUNS_PER_RANK), PEAKS - 1)]
        view.limit = max(RUN_FACTOR * key.width * usual, RECORD_FACTORS[RESIDUAL] * view.peaks[1], MIN_RUN_ROWS)
    view.strength = 0
