"""Follows a channel's swings between low and high: how long it stays at each, and whether it rises on a schedule.

Rises at equal intervals make a cycle, such as a defrost every seven hours. A phase-locked loop keeps to its timing.
"""

from math import log

from regimewatch.pipeline.core.jit import hot, inner
from regimewatch.pipeline.detectors.signal import limits
from regimewatch.pipeline.detectors.signal.tables import (
    CELLS,
    CYCLE,
    DWELL_HIGH,
    DWELL_LOW,
    EXPIRED,
    LONGEST_RUN,
    NO_RHYTHM,
    TICK_ROWS,
    Record,
    Records,
    Tables,
)

HYSTERESIS_SHARE = 0.15
"""The share of its range by which a channel must pass the middle to count as high, or as low."""
STATE_WIDTH = 0.15
"""A load has two states if `STATE_SHARE` of its readings are within this share of its range from either end."""
STATE_SHARE = 0.9
"""The share of such a load's readings that lie near an end of its range."""
MIN_DUTY = 0.1
"""The share of the time that such a load must spend in each state."""
MIN_SWITCHES = 12
"""Switches that must be seen before a stay in one state can be too long."""
LOCK_NATS = 5.5
"""The odds against chance at which a period is believed: three intervals within 1.5%, or five within 5%."""
MIN_PERIOD_ROWS = CELLS[CYCLE] * TICK_ROWS
"""Shorter cycles are judged by their shape."""
LOST_PERIODS = 4
"""After so many without a rise on time, the cycle is given up."""
ON_TIME_NATS = 1.5
"""The odds against chance from which a rise is on time. A rise out of turn costs a cycle as much."""


@hot
def is_locked(channel: Record) -> bool:
    """Whether the channel's cycle is believed."""
    return bool(channel.cycle_nats >= LOCK_NATS)


@hot
def has_two_states(channel: Record) -> bool:
    margin = MIN_DUTY * (channel.high - channel.low)
    is_shared = channel.low + margin < channel.level < channel.high - margin
    return bool(is_shared and channel.state_share > STATE_SHARE and channel.switches >= MIN_SWITCHES)


@hot
def follow(tables: Tables, column: int) -> float:
    """Takes a channel through a tick, and gives the strength of its present stay."""
    key = tables.key[0]
    channel = tables.channels[column]
    mean = channel.tick_mean
    span = channel.high - channel.low
    if is_locked(channel) or has_two_states(channel):  # so that one incident does not dwarf the swings
        mean = min(max(mean, channel.low - span / 8), channel.high + span / 8)
    fade = 0.0 if channel.is_held else TICK_ROWS / key.memory * span
    channel.low, channel.high = min(mean, channel.low + fade), max(mean, channel.high - fade)
    span = channel.high - channel.low
    if not channel.is_held:
        is_at_an_end = min(channel.last - channel.low, channel.high - channel.last) <= STATE_WIDTH * span
        rate = TICK_ROWS / min(channel.learnt + TICK_ROWS, key.memory)
        channel.state_share += rate * (is_at_an_end - channel.state_share)

    view = tables.views[column, DWELL_HIGH if channel.is_high else DWELL_LOW]
    above = mean - channel.low - span / 2
    if (-above if channel.is_high else above) > HYSTERESIS_SHARE * span:
        limits.end_run(key, channel, view, float(channel.dwell_rows))
        channel.is_high = not channel.is_high
        channel.dwell_rows = TICK_ROWS
        channel.switches = min(channel.switches + 1, MIN_SWITCHES)
        if channel.is_high:
            _rise(key, channel, tables.rhythms[column, CYCLE], tables.cells[column])
        return 0.0
    channel.dwell_rows = min(channel.dwell_rows + TICK_ROWS, LONGEST_RUN)
    is_judged = tables.settings[0].has_runs and has_two_states(channel) and channel.rhythm == NO_RHYTHM
    view.strength = channel.dwell_rows / view.limit if is_judged else 0.0
    return float(view.strength)


@inner
def _rise(key: Record, channel: Record, rhythm: Record, cells: Records) -> None:
    """Takes a rise: corrects the period and the phase if it is on time, and else may start a new candidate cycle."""
    since = key.time - channel.last_rise
    period = channel.period
    if period:
        periods = max(round(since / period), 1) if is_locked(channel) else 1
        late = since - periods * period
        nats = log(0.25 * period / max(abs(late), 0.005 * period))
        if periods <= LOST_PERIODS and (nats > ON_TIME_NATS or abs(late) <= TICK_ROWS * key.interval):
            channel.cycle_nats = min(channel.cycle_nats + max(nats, ON_TIME_NATS), 2 * LOCK_NATS)
            channel.period += late // (4 * periods)
            channel.last_rise = channel.cycle_start = key.time - late // 2
            channel.phase_end = EXPIRED
            return
        if is_locked(channel) and periods <= LOST_PERIODS:
            channel.cycle_nats -= ON_TIME_NATS  # out of turn, which is for the other views to judge
            channel.phase_end = EXPIRED
            return
    is_candidate = channel.last_rise != 0 and since >= MIN_PERIOD_ROWS * key.interval
    channel.last_rise = channel.cycle_start = key.time
    if period or is_candidate:
        channel.period = since * is_candidate
        channel.cycle_nats = 0
        channel.phase_end = EXPIRED
        rhythm.offset = rhythm.tested_readings = rhythm.cell_readings = rhythm.loss = rhythm.rival_loss = 0
        rhythm.cell = -1
        if channel.rhythm == CYCLE:
            channel.rhythm = NO_RHYTHM
        for cell in range(CELLS[CYCLE]):
            cells[cell].visits = 0
