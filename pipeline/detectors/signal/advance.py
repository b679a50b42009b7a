"""The kernel: takes one key through a run of windows, a reading at a time, so that the window changes no finding."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core.jit import hot, inner, kernel
from regimewatch.pipeline.detectors.signal import causes, forecasts, groups, limits, rhythms, runs, ticks
from regimewatch.pipeline.detectors.signal.forecasts import clipped, nearer
from regimewatch.pipeline.detectors.signal.tables import (
    FINE,
    JUMP,
    LARGEST,
    LOCAL,
    MISSING,
    PRIMARY,
    RESIDUAL,
    START_READINGS,
    TICK_ROWS,
    Record,
    Records,
    Tables,
)

GAP_INTERVALS = 8
"""After so many of the usual intervals without a row, a jump is no surprise."""
KNOWN_JUMPS = 2
"""A rhythm excuses no plain jump until the channel has made so many: a smooth wave has a wide range, but no steps."""
GARBAGE_CLIPS = 100.0
"""A reading so far out does not move the level, even while the channel only learns."""
INTERVAL_MEMORY_ROWS = 64
"""The rows of which a key's usual interval is the mean."""
BLANK_ROW_INTERVALS = 0.9
"""A window of error codes counts a row each time that this share of the usual interval has passed."""
RECENT_LOCAL_READINGS = 16
"""The readings of which `recent_local` is the mean, during a cause."""


class Run(NamedTuple):
    """The windows, as `SensorWindows` has them."""

    values: NDArray[np.float64]
    bounds: NDArray[np.int64]
    starts: NDArray[np.int64]
    ends: NDArray[np.int64]
    local_starts: NDArray[np.int64]
    muted: NDArray[np.bool_]
    warm: int


@kernel
def advance(tables: Tables, run: Run, first: int, scores: NDArray[np.float64], news: Records) -> tuple[int, int]:
    """Goes from window `first` until the run ends or `news` is full. Gives the next window, and how full it is."""
    return _advance(tables, run, first, scores, news)


@inner
def _advance(tables: Tables, run: Run, first: int, scores: NDArray[np.float64], news: Records) -> tuple[int, int]:
    """Apart from `advance`, so that it counts no references."""
    key = tables.key[0]
    news_count = 0
    for window in range(first, len(run.starts)):
        if news_count + groups.MAX_NEWS > len(news):
            return window, news_count
        key.may_alert = window >= run.warm
        scores[window] = np.nan if run.muted[window] else _take_window(tables, run, window)
        if key.has_news:
            news_count = groups.report(tables, window, run.ends[window], news, news_count)
    return len(run.starts), news_count


@hot
def _take_window(tables: Tables, run: Run, window: int) -> float:
    """Gives the highest strength of any view. An empty slot is no row, unless the window held only error codes."""
    settings = tables.settings[0]
    key = tables.key[0]
    highest = 0.0
    first, end = run.bounds[window], run.bounds[window + 1]
    is_blank = not _has_readings(run.values, first, end)
    for row in range(first, end):
        since = (row - first) * settings.slot
        time = run.starts[window] + since
        if (
            time - key.time >= BLANK_ROW_INTERVALS * key.interval
            if is_blank
            else _has_readings(run.values, row, row + 1)
        ):
            key.local_time = run.local_starts[window] + since
            highest = max(highest, _take_row(tables, run.values[row], time))
    return highest


@hot
def _has_readings(values: NDArray[np.float64], first: int, end: int) -> bool:
    for row in range(first, end):
        for column in range(values.shape[1]):
            if values[row, column] == values[row, column]:  # not NaN
                return True
    return False


@hot
def _take_row(tables: Tables, row: NDArray[np.float64], time: int) -> float:
    """Judges each channel's reading, or the lack of one. Gives the highest strength."""
    key = tables.key[0]
    highest = 0.0
    is_after_gap = _move_clock(tables.settings[0], key, tables.channels, time)
    if is_after_gap and key.open_causes:
        groups.repeat(tables)
    if key.is_joined:
        _admit_new_channels(tables, row)
    for column in range(len(row)):
        if row[column] != row[column]:  # NaN
            strength = runs.note_absence(tables.settings[0], tables.channels[column], tables.views[column, MISSING])
            if strength >= 1 and key.may_alert and not tables.channels[column].warmup_rows:
                causes.step(tables, column, has_reading=False)
        elif tables.channels[column].readings < START_READINGS:
            forecasts.start(tables.channels[column], tables.views[column], tables.first_readings[column], row[column])
            strength = 0.0
        else:
            strength = _read(tables, column, row[column], is_after_gap)
        highest = max(highest, strength)
    return max(highest, ticks.tick(tables)) if key.rows % TICK_ROWS == 0 else highest


@inner
def _admit_new_channels(tables: Tables, row: NDArray[np.float64]) -> None:
    """Counts a row toward the warm-up of each channel that was added later, from its first reading on.

    A row that only such channels fill would not have been one before, so the others are not missing from it.
    """
    is_joined = False
    has_old = False
    has_new = False
    for column in range(len(row)):
        channel = tables.channels[column]
        has_reading = row[column] == row[column]
        has_new |= has_reading and channel.warmup_rows > 0
        has_old |= has_reading and not channel.warmup_rows
        if channel.warmup_rows and channel.readings:
            channel.warmup_rows -= 1
        is_joined |= channel.warmup_rows > 0
    tables.key[0].is_joined = is_joined
    for column in range(len(row) if has_new and not has_old else 0):
        view = tables.views[column, MISSING]
        if view.strength < 1:
            view.limit = max(view.limit, limits.RUN_FACTOR * (tables.channels[column].missing_rows + 1))


@hot
def _move_clock(settings: Record, key: Record, channels: Records, time: int) -> bool:
    """Says whether there has been a gap."""
    elapsed = float(max(time - key.time, settings.slot) if key.rows else settings.slot)
    is_gap = key.rows > 1 and elapsed > GAP_INTERVALS * key.interval
    if is_gap:
        for column in range(len(channels)):
            forecasts.extend_line(channels[column], min(elapsed / key.interval, channels[column].learnt) / TICK_ROWS)
        elapsed = GAP_INTERVALS * key.interval
    key.interval += (elapsed - key.interval) * (1 / INTERVAL_MEMORY_ROWS if key.rows > 1 else 1.0)
    key.rows += 1
    key.time = time
    if key.rows <= 2 or not key.memory:
        limits.set_time_scales(settings, key)
    return bool(is_gap)


@hot
def _read(tables: Tables, column: int, value: float, is_after_gap: bool) -> float:
    """Judges one channel's reading, and gives its strength."""
    settings = tables.settings[0]
    key = tables.key[0]
    channel = tables.channels[column]
    views = tables.views[column]
    channel.readings += 1
    if channel.missing_rows:
        is_after_gap |= runs.note_return(key, channel, views)
    if key.time >= channel.phase_end:
        opened = tables.causes[column, PRIMARY].opened
        rhythms.begin_phase(settings, key, channel, views, tables.rhythms[column], tables.cells[column], opened)
    reading = clipped(value - channel.origin, LARGEST)
    error = forecasts.residual(channel, tables.rhythms[column], reading)
    strength = runs.note_step(settings, key, channel, views, reading)
    channel.last = reading
    channel.residual = error
    if is_after_gap:
        forecasts.resume(channel)

    jump = forecasts.jump(channel, 2 * views[RESIDUAL].clip)
    most = 0.5 * views[JUMP].clip
    channel.tick_noise += min(abs(jump), most)
    local = reading - channel.local
    moved = error - channel.local_residual
    has_steps = channel.jumps == KNOWN_JUMPS
    channel.jumps += not has_steps and 2 * abs(jump) > views[JUMP].limit + 4 * channel.mean_jump
    if error != reading - channel.base:  # a step that a rhythm foresaw is no surprise
        local = nearer(local, moved) if local * moved > 0 else 0.0
        jump = nearer(jump, moved) if has_steps or abs(jump) < 2 * views[JUMP].limit else jump
    channel.tick_jumps += min(abs(jump), most)
    channel.jump = clipped(jump, LARGEST)
    strength = max(strength, limits.observe(views[JUMP], jump), limits.observe(views[LOCAL], local))
    if not (settings.has_jumps and settings.has_local):
        views[JUMP].strength *= settings.has_jumps
        views[LOCAL].strength *= settings.has_local
        strength = max(views[JUMP].strength, views[LOCAL].strength)
    strength = max(strength, limits.observe(views[RESIDUAL], error), ticks.trace(tables, column, FINE, reading))

    channel.tick_sum += reading
    channel.tick_residuals += clipped(error, views[RESIDUAL].clip)
    channel.tick_excess += error if abs(error) > GARBAGE_CLIPS * views[RESIDUAL].clip else 0.0
    channel.tick_readings += 1
    channel.phase_sum += reading
    channel.phase_readings += 1
    channel.phase_low, channel.phase_high = min(channel.phase_low, reading), max(channel.phase_high, reading)
    most = 0.5 * views[LOCAL].clip
    if channel.is_held or (strength >= 1 and causes.is_judged(key, channel)):
        causes.step(tables, column, has_reading=True)
        if channel.is_held and tables.causes[column, PRIMARY].readings >= causes.CALM_READINGS:
            most = LARGEST  # it follows a lasting change, so that a second cause stands out from that
            size = min(abs(local), 4 * channel.recent_local + views[LOCAL].clip)
            channel.recent_local += (size - channel.recent_local) / RECENT_LOCAL_READINGS
    forecasts.follow_locally(channel, most)
    return strength
