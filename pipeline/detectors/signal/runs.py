"""The views that are lengths of runs: of equal readings, and of rows without one."""

from regimewatch.pipeline.core.jit import hot
from regimewatch.pipeline.detectors.signal import limits
from regimewatch.pipeline.detectors.signal.tables import FROZEN, LONGEST_RUN, MISSING, RESIDUAL, Record, Records

MIN_MOVING_SHARE = 0.5
"""A channel moves freely if so many of its readings usually differ from the one before."""
GAP_FACTOR = 3
"""After so many times its usual interval, a channel's jump is no surprise."""


@hot
def moves_freely(channel: Record) -> bool:
    return bool(channel.moving_share > MIN_MOVING_SHARE)


@hot
def is_at_rest(channel: Record, reading: float) -> bool:
    """Or saturated. Either way it is right to be still."""
    return bool(not channel.low < reading < channel.high or channel.origin + reading == 0)


@hot
def note_step(settings: Record, key: Record, channel: Record, views: Records, reading: float) -> float:
    """Learns how finely and how often the channel moves, and gives the strength of a run of equal readings."""
    step = abs(reading - channel.last)
    view = views[FROZEN]
    if step > 1e-13 * abs(channel.origin + reading):  # more than the rounding in a slot's mean
        channel.block_moves += 1
        is_finest = step < channel.resolution if channel.resolution else step < views[RESIDUAL].limit
        if is_finest and not channel.is_held:
            channel.resolution = step
        if channel.same_readings:
            channel.noise *= view.strength < 1  # it has thawed, and is no quieter than before
            limits.end_run(key, channel, view, channel.same_readings + 1.0)
            channel.same_readings = 0
        return 0.0
    if is_at_rest(channel, reading):
        return 0.0
    channel.same_readings = min(channel.same_readings + 1, LONGEST_RUN)
    if settings.has_runs and moves_freely(channel):
        view.strength = (channel.same_readings + 1) / view.limit
    return float(view.strength)


@hot
def note_absence(settings: Record, channel: Record, view: Record) -> float:
    """Takes a row in which only other channels have a reading, and gives the strength of that."""
    channel.missing_rows = min(channel.missing_rows + 1, LONGEST_RUN)
    if settings.has_runs and channel.readings > limits.MIN_READINGS:
        view.strength = channel.missing_rows / view.limit
    return float(view.strength)


@hot
def note_return(key: Record, channel: Record, views: Records) -> bool:
    """Says whether the channel was away for longer than usual."""
    was_long = (channel.missing_rows + 1) * channel.readings > GAP_FACTOR * key.rows
    limits.end_run(key, channel, views[MISSING], float(channel.missing_rows))
    channel.missing_rows = 0
    return bool(was_long)
