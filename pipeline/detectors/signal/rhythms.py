"""What a channel usually reads at each phase of the day, of the week, and of a cycle of its own.

A cell has a centre and a reach, so a job of ten minutes is within the range of its half hour. A cell that a visit
disagrees with is left alone, and replaced only if that goes on: an incident is not learnt, and a new habit is.
"""

import numpy as np

from regimewatch.pipeline.core.jit import hot, inner
from regimewatch.pipeline.detectors.signal import cycles, limits
from regimewatch.pipeline.detectors.signal.forecasts import clipped, level_now
from regimewatch.pipeline.detectors.signal.tables import (
    CELLS,
    CYCLE,
    DAILY,
    FIRST_CELL,
    LARGEST,
    LONG_MEAN,
    NO_RHYTHM,
    RESIDUAL,
    RHYTHMS,
    WEEKLY,
    Record,
    Records,
)
from regimewatch.schemas import durations

DAY = int(durations.DAY)
WEEK = int(durations.WEEK)
HOUR = int(durations.HOUR)
HALF_HOUR = HOUR // 2
CELL_EDGE_TOLERANCE = 5 * int(durations.MINUTE)
"""Within so many microseconds of the edge of a cell, the next cell's readings are usual too."""
CELL_RATE = 0.25
"""A cell remembers about four visits."""
MAX_DISAGREEMENTS = 2
"""Disagreements in a row that a cell outlasts, so that a weekend does not undo the working day."""
LEEWAY_SHARE = 0.2
"""Noise grows with the load, so a cell is allowed this share of its distance from the channel's level."""
RELEARN_RIVAL_SHARE = 0.4
RELEARN_NOISE_SHARE = 0.7
"""The limits are learnt afresh once a rhythm's errors are below these shares of its rival's and of the mean jump."""
REACH_FACTOR = 1.4
"""A cell's reach is a mean over visits, so half of them go further."""
TAKEOVER_LOSS_SHARE = 0.85
"""A rhythm takes over when its errors are this share of the simpler forecast's."""
NOISE_REACH_JUMPS = 4.0
"""So many mean jumps of a cell's reach are plain noise, which the limits allow for already."""
_DISAGREEMENT = 16
"""What a disagreement adds to a cell's `visits`, whose low four bits count the visits themselves."""


@hot
def pack(value: float) -> int:
    """To bfloat16."""
    return int((np.float32(value).view(np.uint32) + 0x8000) >> 16)


@hot
def unpack(bits: int) -> float:
    """From bfloat16."""
    return float(np.uint32(np.uint32(bits) << 16).view(np.float32))


@hot
def _period(channel: Record, number: int) -> int:
    return int(channel.period) if number == CYCLE else DAY if number == DAILY else WEEK


@inner
def begin_phase(
    settings: Record, key: Record, channel: Record, views: Records, rhythms: Records, cells: Records, opened: int
) -> None:
    """Learns the phase that has ended, and sets the forecasts for the present one. `opened` is its cause's time."""
    if channel.phase_readings:
        _end_phase(key, channel, rhythms, views, cells)
    held_for = key.time - opened if channel.is_held else 0
    into = key.local_time % HALF_HOUR
    is_fine = key.interval <= CELL_EDGE_TOLERANCE
    edge = CELL_EDGE_TOLERANCE if into < CELL_EDGE_TOLERANCE else HALF_HOUR - CELL_EDGE_TOLERANCE
    channel.phase_end = key.time - into + (edge if is_fine and into < edge else HALF_HOUR)
    channel.has_rhythms = False
    noise = NOISE_REACH_JUMPS * channel.mean_jump
    is_covered = False
    for number in range(WEEKLY, NO_RHYTHM, -1):
        rhythm = rhythms[number]
        period = _period(channel, number)
        rhythm.low = rhythm.high = np.inf
        if not _is_on(settings, channel, number):
            continue
        if number == CYCLE:
            width = period // CELLS[CYCLE]
            cell, into = divmod(key.time - channel.cycle_start, width)
            channel.phase_end = min(channel.phase_end, key.time + width - into)
            before = after = True  # its phase is only estimated
        else:
            cell = key.local_time // HALF_HOUR if number == DAILY else key.local_time // HOUR
            width = HALF_HOUR if number == DAILY else HOUR
            into = key.local_time - cell * width
            before, after = is_fine and into < CELL_EDGE_TOLERANCE, is_fine and width - into <= CELL_EDGE_TOLERANCE
        # A fault that has lasted a whole period must not come to pass for the rhythm.
        is_spoilt = held_for >= period - width
        if cell != rhythm.cell:
            if rhythm.cell_readings:
                _learn_cell(channel, rhythm, _cell(cells, number, rhythm.cell), views[RESIDUAL].limit, noise, is_spoilt)
            rhythm.cell = cell
            rhythm.cell_sum = 0
            rhythm.cell_readings = 0
            rhythm.cell_low, rhythm.cell_high = LARGEST, -LARGEST
        visits = _cell(cells, number, cell).visits % _DISAGREEMENT
        is_believed = cycles.is_locked(channel) if number == CYCLE else not is_covered
        if visits and is_believed and (number == channel.rhythm or not is_spoilt):
            _expect(channel, rhythm, cells, number, noise, before, after)
            channel.has_rhythms = True
            is_covered |= number <= channel.rhythm and visits > 1
    channel.base = np.inf if is_covered else level_now(channel)


@hot
def _is_on(settings: Record, channel: Record, number: int) -> bool:
    if number == CYCLE:
        return bool(settings.has_cycle and channel.period)
    return bool(settings.has_day if number == DAILY else settings.has_week)


@hot
def _cell(cells: Records, number: int, cell: int) -> Record:
    if number == CYCLE:  # a constant divisor is several times faster
        return cells[FIRST_CELL[CYCLE] + cell % CELLS[CYCLE]]
    if number == DAILY:
        return cells[FIRST_CELL[DAILY] + cell % CELLS[DAILY]]
    return cells[FIRST_CELL[WEEKLY] + cell % CELLS[WEEKLY]]


@hot
def _expect(
    channel: Record, rhythm: Record, cells: Records, number: int, noise: float, before: bool, after: bool
) -> None:
    """Sets a rhythm's range from its present cell and, if asked, from the cells `before` and `after` it."""
    low = high = unpack(_cell(cells, number, rhythm.cell).centre)
    for at in range(rhythm.cell - before, rhythm.cell + after + 1):
        cell = _cell(cells, number, at)
        centre = unpack(cell.centre)
        reach = max(REACH_FACTOR * unpack(cell.reach) - noise, 0.0)
        visits = cell.visits % _DISAGREEMENT
        if visits > 1 or at == rhythm.cell:  # a burst that was seen once is no habit
            reach = reach * (visits > 1) + _leeway(channel, rhythm, centre) / visits
            low, high = min(low, centre - reach), max(high, centre + reach)
    rhythm.low, rhythm.high = low + rhythm.offset, high + rhythm.offset


@hot
def _leeway(channel: Record, rhythm: Record, centre: float) -> float:
    return float(LEEWAY_SHARE * abs(centre + rhythm.offset - channel.level))


@hot
def _end_phase(key: Record, channel: Record, rhythms: Records, views: Records, cells: Records) -> None:
    """Adds the phase to each rhythm's cell, and scores each forecast on it."""
    readings = channel.phase_readings
    mean = channel.phase_sum / readings
    is_learnt = not channel.is_held
    rival = abs(mean - level_now(channel))
    best = NO_RHYTHM
    for number in range(RHYTHMS):
        rhythm = rhythms[number]
        rhythm.cell_sum += channel.phase_sum - readings * rhythm.offset
        rhythm.cell_readings += readings
        rhythm.cell_low = min(rhythm.cell_low, channel.phase_low - rhythm.offset)
        rhythm.cell_high = max(rhythm.cell_high, channel.phase_high - rhythm.offset)
        cell = _cell(cells, number, rhythm.cell)
        loss = rival
        if cell.visits and is_learnt and (number != CYCLE or cycles.is_locked(channel)):
            error = mean - rhythm.offset - unpack(cell.centre)
            rhythm.offset += clipped(error, views[RESIDUAL].limit) * min(readings / key.level_memory, 1.0)
            rhythm.tested_readings += readings
            # A cell that holds an incident must not count against the rhythm for long.
            loss = min(abs(error), rival + views[RESIDUAL].clip)
            rate = readings / min(rhythm.tested_readings, key.memory)
            rhythm.loss += rate * (loss - rhythm.loss)
            rhythm.rival_loss += rate * (rival - rhythm.rival_loss)
        margin = (1 + TAKEOVER_LOSS_SHARE) / 2 if number <= channel.rhythm else TAKEOVER_LOSS_SHARE
        tested = rhythm.tested_readings * key.interval
        period = _period(channel, number)
        if rhythm.loss < margin * rhythm.rival_loss and 2 * tested > period:
            best = number
            rival = loss
            if not rhythm.has_led and rhythm.loss < min(
                RELEARN_RIVAL_SHARE * rhythm.rival_loss, RELEARN_NOISE_SHARE * channel.mean_jump
            ):
                rhythm.has_led = True
                for view in views[RESIDUAL : LONG_MEAN + 1]:
                    limits.relearn(view)
    channel.rhythm = best
    channel.phase_sum = channel.phase_readings = 0
    channel.phase_low, channel.phase_high = LARGEST, -LARGEST


@inner
def _learn_cell(channel: Record, rhythm: Record, cell: Record, limit: float, noise: float, is_spoilt: bool) -> None:
    """Averages a visit into its cell, or counts a disagreement, or replaces the cell."""
    mean = rhythm.cell_sum / rhythm.cell_readings
    low = rhythm.cell_low
    high = rhythm.cell_high
    centre = unpack(cell.centre)
    reach = unpack(cell.reach)
    disagreements, visits = divmod(cell.visits, _DISAGREEMENT)
    if visits and is_spoilt:
        return
    limit += _leeway(channel, rhythm, centre)
    beyond = max(high - centre, centre - low) - max(reach - noise, 0.0)
    disagrees = visits and (beyond > limit or reach - noise - max(high - mean, mean - low) > limit)
    if disagrees and disagreements < min(visits, MAX_DISAGREEMENTS):
        cell.visits += _DISAGREEMENT
        return
    visits = 1 if disagrees else min(visits + 1, _DISAGREEMENT - 1)
    rate = max(1 / visits, CELL_RATE)
    if visits == 1:
        centre = mean
        reach = 0.0
    cell.centre = pack(centre + rate * (mean - centre))
    cell.visits = visits
    centre = unpack(cell.centre)
    cell.reach = pack(reach + rate * (max(high - centre, centre - low) - reach))
