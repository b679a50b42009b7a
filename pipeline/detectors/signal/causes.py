"""Opens a cause for a strange channel, follows it against what was usual then, and ends it only when that is true.

A channel learns nothing while its cause is open. It has room for a second one, which is something new and sudden.
"""

from math import sqrt

from regimewatch.pipeline.core.jit import hot, inner
from regimewatch.pipeline.detectors.signal import diagnosis, forecasts, groups, joint, limits, rules
from regimewatch.pipeline.detectors.signal.forecasts import nearer
from regimewatch.pipeline.detectors.signal.limits import HOLD_STRENGTH
from regimewatch.pipeline.detectors.signal.tables import (
    EXPIRED,
    FROZEN,
    JOINT,
    JUMP,
    LOCAL,
    LONG_MEAN,
    LONGEST_RUN,
    MISSING,
    NO_RHYTHM,
    NOISE,
    PRIMARY,
    RESIDUAL,
    SECONDARY,
    SHORT_MEAN,
    VIEWS,
    Record,
    Records,
    Tables,
)
from regimewatch.schemas.durations import WEEK

CALM_READINGS = 4
"""Ordinary readings in a row that end a cause."""
MAX_CALM_READINGS = 128
"""The most that a flickering one needs."""
SMOOTH_READINGS = 32
"""After so many without a jump, the next is a second cause."""
RECOVERY_SHARE = 0.3
"""A channel is back when it is within its range, and within this share of a sudden change from where it was."""
DRIFT_READINGS = 16.0
"""Where a channel would have been by now is less sure with each reading: the variance doubles in so many."""
WORSENING_FACTOR = 1.25
"""A change that has grown by this factor is not yet steady."""
PROVEN_READINGS = 400
"""Until a channel has gone so long without a cause, its bursts may be its nature, and their peaks are learnt."""
MARGINAL_STRENGTH = 1.5
"""A cause whose peak stays below this may be the ordinary tail, and so be learnt as a peak at the limit."""
BRIEF_READINGS = 2
"""Such a slight cause is learnt if it lasts at most so many readings."""
BUDGET_CAUSES = 1.3
"""A longer one is learnt if there are more causes than this within the memory: the limit is then too narrow."""
FLOOD_CAUSES = 24
"""So many causes within the memory are the channel's nature too."""
TRIAL_DURATION = 2 * WEEK
"""Microseconds after a change was accepted in which going back is no surprise."""
SIZE_MEMORY_READINGS = 16
"""The readings of which a cause's size is the mean."""
SETTLING_PARTS = 4
"""A cause's size is unknown in the first of so many parts of `accept_after`, so growth then is no worsening."""


@hot
def is_judged(key: Record, channel: Record) -> bool:
    """Whether a channel may open a cause yet."""
    is_known = channel.readings > limits.MIN_READINGS or key.interval >= limits.SLOW_INTERVAL
    return bool(key.may_alert and is_known and not channel.warmup_rows)


@hot
def age(channel: Record, readings: float, memory: float) -> None:
    """Takes a channel through readings without a cause."""
    channel.recent_causes = max(channel.recent_causes * (1 - readings / memory), 1e-9)  # subnormals are slow
    channel.lone_cause = max(channel.lone_cause * (1 - readings / memory), 1e-9)
    channel.clean_readings = min(channel.clean_readings + readings, PROVEN_READINGS)
    channel.is_proven |= channel.clean_readings == PROVEN_READINGS


@inner
def _strongest(views: Records) -> int:
    best = 0
    for number in range(1, VIEWS):
        if views[number].strength > views[best].strength:
            best = number
    return best


@inner
def step(tables: Tables, column: int, has_reading: bool) -> None:
    """Takes a channel that is strange, or has a cause, through a row. `channel.local` must not yet have moved."""
    channel = tables.channels[column]
    views = tables.views[column]
    first, second = tables.causes[column, PRIMARY], tables.causes[column, SECONDARY]
    is_sudden = views[LOCAL].strength >= 1
    is_further = abs(channel.residual) > abs(channel.local_residual)
    if not first.group:
        if not has_reading or not _has_gone_back(tables, column):
            _begin(tables, column, PRIMARY, _strongest(views))
    elif not second.group and first.opening_view != MISSING:
        if views[MISSING].strength >= 1:
            _begin(tables, column, SECONDARY, MISSING)
        elif is_sudden and is_further and not first.is_noisy and first.smooth_readings >= SMOOTH_READINGS:
            _begin(tables, column, SECONDARY, LOCAL)
    first.smooth_readings = 0 if is_sudden else min(first.smooth_readings + 1, SMOOTH_READINGS)
    for place in (SECONDARY, PRIMARY):
        cause = tables.causes[column, place]
        if cause.group and (has_reading or cause.opening_view == MISSING):
            _follow(tables, column, place)


@inner
def _has_gone_back(tables: Tables, column: int) -> bool:
    """Drops a change that was accepted lately, if the channel has just undone it."""
    channel = tables.channels[column]
    views = tables.views[column]
    if tables.key[0].time >= channel.former_until or views[RESIDUAL].strength < 1:
        return False
    if abs(channel.residual + channel.former_shift) > HOLD_STRENGTH * views[RESIDUAL].limit:
        return False
    forecasts.shift(channel, tables.rhythms[column], -channel.former_shift)
    channel.residual += channel.former_shift
    channel.former_until = EXPIRED
    _forget(tables, column)
    return True


@inner
def _begin(tables: Tables, column: int, place: int, view: int) -> None:
    channel = tables.channels[column]
    cause = tables.causes[column, place]
    cause.opened = cause.steady_since = tables.key[0].time
    cause.usual = channel.local
    cause.usual_residual = channel.local_residual
    cause.size = cause.steady_size = cause.furthest = cause.strength = 0
    cause.readings = cause.calm_readings = cause.smooth_readings = 0
    cause.is_noisy = cause.is_lasting = False
    cause.opening_view = view
    cause.group = groups.join(tables, column, view != JOINT) + 1
    tables.key[0].open_causes += 1
    channel.is_held = True
    channel.phase_end = EXPIRED


@inner
def _follow(tables: Tables, column: int, place: int) -> None:
    """Takes a cause through a row. It ends after enough calm readings, or is accepted once it has been steady."""
    key = tables.key[0]
    channel = tables.channels[column]
    views = tables.views[column]
    cause = tables.causes[column, place]
    cause.readings = min(cause.readings + 1, LONGEST_RUN)
    change = nearer(channel.residual - cause.usual_residual, channel.last - cause.usual)
    cause.furthest = max(cause.furthest, abs(change))
    cause.size += (channel.residual - cause.size) / min(cause.readings, SIZE_MEMORY_READINGS)
    if not _is_still_strange(channel, views, cause, change, place):
        cause.calm_readings += 1
        if cause.calm_readings >= _calm_needed(key, views, cause):
            _end(tables, column, place, is_accepted=False)
        return
    cause.calm_readings = 0
    if abs(cause.size) > WORSENING_FACTOR * cause.steady_size:
        cause.steady_size = abs(cause.size)
        if SETTLING_PARTS * (key.time - cause.steady_since) > tables.settings[0].accept_after:
            cause.steady_since = key.time
    group = tables.groups[cause.group - 1]
    if rules.allows(tables.rules[column], channel, views, cause, change, group.reported_strength > 0):
        groups.note(tables, cause.group - 1, diagnosis.diagnose(tables, column, place))
    else:
        groups.rule_out(tables, cause.group - 1)
    is_steady = key.time - cause.steady_since >= tables.settings[0].accept_after
    is_closed = group.is_closed and cause.readings >= SIZE_MEMORY_READINGS  # by then its size is known
    # A channel that has stopped is never the new normal.
    if (is_steady or is_closed) and cause.opening_view != MISSING and place == PRIMARY:
        _end(tables, column, place, is_accepted=True)


@inner
def _calm_needed(key: Record, views: Records, cause: Record) -> int:
    """Noisy channels, and those that disagree, look ordinary for a while now and then."""
    is_rough = views[NOISE].strength > HOLD_STRENGTH and not cause.is_lasting and key.interval < limits.SLOW_INTERVAL
    if is_rough or cause.is_noisy or cause.opening_view == JOINT:
        return int(min(max(cause.readings // 3, 3 * CALM_READINGS), MAX_CALM_READINGS))
    return CALM_READINGS


@inner
def _is_still_strange(channel: Record, views: Records, cause: Record, change: float, place: int) -> bool:
    """Whether a row keeps a cause open, which takes less than opening one."""
    if cause.opening_view == MISSING:
        return bool(views[MISSING].strength >= 1)
    if views[JUMP].strength >= 1 and place == PRIMARY:
        return True
    if cause.opening_view <= LOCAL and change * channel.residual > 0:
        allowed = HOLD_STRENGTH * views[LOCAL].limit * sqrt(1 + cause.readings / DRIFT_READINGS)
        if abs(change) > max(allowed, RECOVERY_SHARE * cause.furthest):
            return True
    if place == SECONDARY:
        return False
    if views[RESIDUAL].strength > HOLD_STRENGTH or views[FROZEN].strength >= 1:
        return True
    # A step too small for one reading's limit holds while it keeps half its size, and readings are nearer to it.
    has_kept_size = views[SHORT_MEAN].strength >= 1 and 2 * abs(cause.size) > cause.steady_size
    if has_kept_size and abs(channel.residual - cause.size) < abs(channel.residual):
        return True
    if cause.opening_view in (SHORT_MEAN, LONG_MEAN):  # a long mean outlasts its fault, so the short one must agree
        short = abs(channel.short_mean) / views[cause.opening_view].limit
        return bool(min(short, views[cause.opening_view].strength) > HOLD_STRENGTH)
    if cause.is_noisy and views[NOISE].strength > HOLD_STRENGTH:
        return True
    return bool(cause.opening_view > NOISE and views[cause.opening_view].strength > HOLD_STRENGTH)


@inner
def _end(tables: Tables, column: int, place: int, is_accepted: bool) -> None:
    """Closes a cause. The primary one takes the secondary with it, and lets the channel learn again."""
    channel = tables.channels[column]
    cause = tables.causes[column, place]
    groups.leave(tables, cause.group - 1, channel, is_accepted)
    cause.group = 0
    tables.key[0].open_causes -= 1
    if place == SECONDARY:
        return
    second = tables.causes[column, SECONDARY]
    if second.group:
        groups.leave(tables, second.group - 1, channel, is_accepted)
        second.group = 0
        tables.key[0].open_causes -= 1
    if is_accepted:
        _accept(tables, column)
    else:
        _learn_peaks(channel, tables.views[column], cause)
    # Spikes that keep coming add up to noise, so that evidence is kept.
    is_spike = not (is_accepted or cause.is_lasting or cause.is_noisy)
    channel.noise = min(max(channel.noise, 0.0), HOLD_STRENGTH * tables.views[column, NOISE].limit) * is_spike
    channel.is_held = False
    channel.phase_end = EXPIRED
    channel.clean_readings = 0
    _forget(tables, column)
    limits.set_limits(tables.settings[0], tables.key[0], channel, tables.views[column])


@inner
def _learn_peaks(channel: Record, views: Records, cause: Record) -> None:
    """Learns the peaks of a cause that has ended, if they are the channel's nature or may be chance."""
    channel.recent_causes += 1
    is_bursty = not channel.is_proven or channel.recent_causes > FLOOD_CAUSES
    is_brief = cause.readings - cause.calm_readings <= BRIEF_READINGS
    may_be_chance = is_brief or cause.opening_view > LONG_MEAN or channel.recent_causes > BUDGET_CAUSES
    for view in views[:FROZEN]:
        if is_bursty:
            limits.add_peak(view, view.peak)
        elif may_be_chance and view.peak < MARGINAL_STRENGTH * view.limit:
            limits.add_peak(view, min(view.peak, view.limit))
    is_whole = cause.furthest > 0.5 and abs(cause.furthest - round(cause.furthest)) < 0.01
    if is_brief and is_whole and not (channel.origin or channel.resolution):
        channel.resolution = 1  # a zero that blips by a whole number counts something


@inner
def _accept(tables: Tables, column: int) -> None:
    """Takes the channel as it now is for the usual."""
    channel = tables.channels[column]
    views = tables.views[column]
    distance = channel.local_residual
    forecasts.shift(channel, tables.rhythms[column], distance)
    channel.residual -= distance
    channel.former_shift = distance
    channel.former_until = tables.key[0].time + TRIAL_DURATION
    channel.level = channel.line = channel.local if channel.rhythm == NO_RHYTHM else channel.level
    channel.learnt = min(channel.learnt, limits.MIN_READINGS)
    channel.is_proven = False
    channel.slope = 0
    channel.usual_noise += channel.noise
    channel.low, channel.high = min(channel.low, channel.local), max(channel.high, channel.local)
    for number in range(VIEWS):
        view = views[number]
        if number <= LONG_MEAN:
            view.mean = max(view.mean, channel.recent_local, abs(channel.residual))
            view.count = min(view.count, limits.MIN_READINGS)
        elif number < FROZEN:
            limits.forget(view)
        elif view.strength >= 1:
            channel.moving_share = channel.state_share = 0
    joint.forget(tables)


@inner
def _forget(tables: Tables, column: int) -> None:
    """Drops the evidence that a channel has gathered, so that a cause leaves no echo."""
    channel = tables.channels[column]
    forecasts.resume(channel)
    channel.short_mean = channel.long_mean = channel.joint = 0
    forecasts.clear_tick(channel)
    channel.block_readings = channel.block_ticks = channel.block_moves = 0
    for view in tables.views[column]:
        view.strength = view.peak = view.total = 0
    for shape in tables.shapes[column]:
        shape.filled = 0
