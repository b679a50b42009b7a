"""What a channel is expected to read: from its last few readings, and from its level, trend and rhythms."""

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core.jit import hot, inner
from regimewatch.pipeline.detectors.signal.limits import MIN_RUN_ROWS
from regimewatch.pipeline.detectors.signal.tables import (
    AR_ORDER,
    EXPIRED,
    FROZEN,
    LARGEST,
    NO_RHYTHM,
    RHYTHMS,
    START_READINGS,
    TICK_ROWS,
    VIEWS,
    Record,
    Records,
)

LOCAL_RATE = 2 / 17
"""The local level is an exponential mean of about 16 readings."""
TREND_LOSS_SHARE = 0.3
"""A trend is believed if it leaves this share of the level's errors. Any wandering seems one for a while."""


@hot
def nearer(first: float, second: float) -> float:
    """The smaller of two errors."""
    return first if abs(first) <= abs(second) else second


@hot
def clipped(value: float, most: float) -> float:
    return min(max(value, -most), most)


@inner
def start(channel: Record, views: Records, first: NDArray[np.float64], reading: float) -> None:
    """Takes one of a channel's first readings, and begins the channel with the last of them."""
    at = channel.readings
    while at and first[at - 1] > reading:
        first[at] = first[at - 1]
        at -= 1
    first[at] = reading
    channel.readings += 1
    if channel.readings < START_READINGS:
        return
    channel.origin = first[START_READINGS // 2]
    spread = min(first[START_READINGS - 3] - first[2], LARGEST / 8)
    channel.last = clipped(reading - channel.origin, LARGEST)
    channel.rhythm = NO_RHYTHM
    channel.missing_rows = 0
    channel.phase_end = channel.former_until = EXPIRED
    channel.phase_low, channel.phase_high = LARGEST, -LARGEST
    for number in range(VIEWS):
        views[number].limit = LARGEST if number < FROZEN else MIN_RUN_ROWS
        views[number].clip = 8 * spread


@hot
def residual(channel: Record, rhythms: Records, reading: float) -> float:
    """A reading's distance from the nearest forecast that is to be believed."""
    error = reading - channel.base
    for number in range(RHYTHMS if channel.has_rhythms else 0):
        error = nearer(error, reading - min(max(reading, rhythms[number].low), rhythms[number].high))
    return float(error)


@hot
def jump(channel: Record, clip: float) -> float:
    """The last reading's error in an autoregression on the readings before, by Burg's lattice filter.

    A wild reading enters the filter clipped, so that it leaves no echo.
    """
    excess = channel.residual - clipped(channel.residual, clip)
    forward = backward = channel.last - channel.level - excess
    for stage in range(AR_ORDER):
        earlier = channel.backward[stage]
        channel.backward[stage] = backward
        if not channel.is_held:
            channel.products[stage] += 2 * forward * earlier
            channel.squares[stage] += forward * forward + earlier * earlier
        backward = earlier - channel.reflection[stage] * forward
        forward -= channel.reflection[stage] * earlier
    return float(forward + excess)


@hot
def follow_locally(channel: Record, most: float) -> None:
    """Moves the local level toward the last reading by at most so much, unless a rhythm foresaw the step."""
    step = channel.last - channel.local
    moved = channel.residual - channel.local_residual
    channel.local += LOCAL_RATE * (clipped(step, most) if abs(step) <= abs(moved) + most else step)
    channel.local_residual += LOCAL_RATE * clipped(moved, most)


@inner
def fit_jumps(channel: Record, readings: float, memory: float) -> None:
    keep = 1 - readings / min(max(channel.learnt / 2, 32.0), memory)
    for stage in range(AR_ORDER):
        channel.reflection[stage] = channel.products[stage] / (channel.squares[stage] + 1e-100)
        channel.products[stage] *= keep
        channel.squares[stage] *= keep


@inner
def resume(channel: Record) -> None:
    """After a gap, in which anything may have happened, earlier readings say nothing of the last."""
    channel.local = channel.last
    channel.local_residual = channel.residual
    forward = channel.last - channel.level
    for stage in range(AR_ORDER):
        channel.backward[stage] = forward
        forward -= channel.reflection[stage] * forward


@hot
def learn_level(settings: Record, key: Record, channel: Record) -> None:
    """Moves the level and the line by a tick. The line has the gains of least squares, until its memory is full."""
    ticks = max(channel.learnt / TICK_ROWS, 1.0)
    memory = key.level_memory / TICK_ROWS
    mean = channel.tick_mean - channel.tick_excess / channel.tick_readings
    off_level = mean - channel.level
    off_line = mean - channel.line
    rate = 1 / min(ticks, memory)
    channel.level_loss += rate * (abs(off_level) - channel.level_loss)
    channel.line_loss += rate * (abs(off_line) - channel.line_loss)
    channel.level += rate * off_level
    ticks = min(ticks, 2 * memory)
    gain = off_line / (ticks * (ticks + 1))
    channel.line += 2 * (2 * ticks - 1) * gain
    channel.slope += 6 * gain * (ticks >= 2)
    channel.has_trend = settings.has_trend and channel.line_loss < TREND_LOSS_SHARE * channel.level_loss


@hot
def clear_tick(channel: Record) -> None:
    channel.tick_sum = channel.tick_residuals = channel.tick_excess = 0
    channel.tick_jumps = channel.tick_noise = channel.tick_readings = 0


@hot
def level_now(channel: Record) -> float:
    return float(channel.line if channel.has_trend else channel.level)


@hot
def extend_line(channel: Record, ticks: float) -> None:
    channel.line += channel.slope * ticks
    if channel.base != np.inf:
        channel.base = level_now(channel)


@inner
def shift(channel: Record, rhythms: Records, distance: float) -> None:
    """Moves every forecast."""
    channel.level += distance
    channel.line += distance
    channel.local_residual -= distance
    channel.phase_end = EXPIRED
    for number in range(RHYTHMS):
        rhythms[number].offset += distance
