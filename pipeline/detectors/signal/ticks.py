"""What is worked out once in a few rows: the views that span many readings, and all that a channel learns."""

from math import sqrt

from regimewatch.pipeline.core.jit import hot
from regimewatch.pipeline.detectors.signal import causes, cycles, forecasts, joint, limits, runs, shape
from regimewatch.pipeline.detectors.signal.tables import (
    COARSE,
    DAILY,
    FINE_SHAPE,
    JOINT,
    LOCAL,
    LONG_MEAN,
    NOISE,
    PRIMARY,
    RESIDUAL,
    SCALES,
    SHORT_MEAN,
    SPAN_READINGS,
    TICK_ROWS,
    Record,
    Records,
    Tables,
)

LIMIT_BLOCKS = 8
"""A mature channel's limits move slowly, and are set once in so many blocks."""


@hot
def tick(tables: Tables) -> float:
    """Judges and learns the last `TICK_ROWS` rows. Gives the highest strength of any channel."""
    settings = tables.settings[0]
    key = tables.key[0]
    highest = 0.0
    for column in range(len(tables.channels)):
        channel = tables.channels[column]
        if channel.tick_readings:
            channel.tick_mean = channel.tick_sum / channel.tick_readings
    has_joint = settings.has_joint and len(tables.channels) > 1
    if has_joint:
        joint.judge(tables)
    key.unlearnt_rows += TICK_ROWS
    ends_block = key.unlearnt_rows >= key.block_rows
    for column in range(len(tables.channels)):
        channel = tables.channels[column]
        if channel.tick_readings:
            highest = max(highest, _tick_channel(tables, column))
        forecasts.extend_line(channel, 1.0)
        if ends_block and channel.block_readings and not channel.is_held:
            _learn_block(settings, key, channel, tables.views[column], tables.shapes[column])
    if has_joint and not key.open_causes:
        joint.learn(tables)
    if ends_block:
        key.unlearnt_rows = 0
        limits.set_time_scales(settings, key)
    return highest


@hot
def trace(tables: Tables, column: int, scale: int, point: float) -> float:
    """Adds a point to a channel's shape at one scale. Gives the strength of the subsequence, if it ends one."""
    own = tables.shapes[column, scale]
    if own.resting_readings or not own.unit or not shape.add(own, point):
        return 0.0
    channel = tables.channels[column]
    view = tables.views[column, FINE_SHAPE + scale]
    has_shapes = channel.rhythm < DAILY and runs.moves_freely(channel) and not cycles.has_two_states(channel)
    shape.judge(own, tables.history[column, scale], view, scale, tables.key[0].memory, channel.is_held, has_shapes)
    return float(view.strength)


@hot
def _rate(view: int) -> float:
    """For each reading, of an exponential mean that moves a tick at a time."""
    return 2 / (SPAN_READINGS[view] + TICK_ROWS)


@hot
def _tick_channel(tables: Tables, column: int) -> float:
    """Judges a channel's slower views, and learns the tick unless a cause holds it. Gives its strength."""
    settings = tables.settings[0]
    key = tables.key[0]
    channel = tables.channels[column]
    views = tables.views[column]
    readings = channel.tick_readings
    share = 1 / readings
    residual = channel.tick_residuals * share
    mean_jump = channel.tick_noise * share
    channel.short_mean += readings * _rate(SHORT_MEAN) * (residual - channel.short_mean)
    channel.long_mean += readings * _rate(LONG_MEAN) * (residual - channel.long_mean)
    roughness = sqrt(mean_jump)  # the root makes it about normal
    if channel.learnt >= limits.MIN_READINGS / 2:  # until then the usual noise is not known
        is_displaced = channel.is_held and tables.causes[column, PRIMARY].is_lasting
        _follow_noise(channel, roughness, 0.0 if is_displaced else sqrt(channel.tick_jumps * share))

    strength = limits.observe(views[SHORT_MEAN], channel.short_mean * settings.has_means)
    strength = max(strength, limits.observe(views[LONG_MEAN], channel.long_mean * settings.has_means))
    strength = max(strength, limits.observe(views[NOISE], channel.noise * settings.has_noise))
    strength = max(strength, views[JOINT].strength, cycles.follow(tables, column))
    strength = max(strength, trace(tables, column, COARSE, channel.tick_mean))
    if strength >= 1 and not channel.is_held and causes.is_judged(key, channel):
        causes.step(tables, column, has_reading=True)
    if not channel.is_held and channel.tick_readings:
        channel.learnt += readings
        channel.block_readings += readings
        channel.block_ticks += 1
        rate = readings / min(channel.learnt, key.memory)
        channel.usual_noise += rate * (roughness - channel.usual_noise)
        channel.mean_jump += rate * (mean_jump - channel.mean_jump)
        forecasts.learn_level(settings, key, channel)
    forecasts.clear_tick(channel)
    return strength


@hot
def _follow_noise(channel: Record, roughness: float, unforeseen: float) -> None:
    """A new level, or steps that a rhythm foresaw, make a channel no noisier, and rest makes it no quieter."""
    rougher = min(roughness - channel.usual_noise, max(unforeseen - channel.usual_noise, 0.0))
    if runs.is_at_rest(channel, channel.last):
        rougher = max(rougher, 0.0)
    channel.noise += channel.tick_readings * _rate(NOISE) * (rougher - channel.noise)


@hot
def _learn_block(settings: Record, key: Record, channel: Record, views: Records, shapes: Records) -> None:
    """Learns a block of ticks into the views, and now and then sets the limits from them."""
    readings = float(channel.block_readings)
    ticks = float(channel.block_ticks)
    for number in range(JOINT + (channel.partner != 0)):
        limits.learn(views[number], readings, readings if number <= RESIDUAL else ticks, key.memory)
    channel.moving_share += (channel.block_moves - readings * channel.moving_share) / min(channel.learnt, key.memory)
    channel.block_readings = channel.block_moves = channel.block_ticks = 0
    channel.recent_local = views[LOCAL].mean
    causes.age(channel, readings, key.memory)
    forecasts.fit_jumps(channel, readings, key.memory)
    channel.blocks += 1
    if channel.blocks < LIMIT_BLOCKS and channel.learnt > 2 * limits.BURN_IN_READINGS:
        return
    blocks = channel.blocks
    channel.blocks = 0
    limits.set_limits(settings, key, channel, views)
    for scale in range(SCALES if settings.has_shape and channel.readings > 2 * limits.MIN_READINGS else 0):
        shape.review(shapes[scale], views[FINE_SHAPE + scale], scale, views[LOCAL].clip, int(readings) * blocks)
