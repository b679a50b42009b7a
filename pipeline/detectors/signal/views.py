"""The series that are drawn from a channel's readings, each of which makes one kind of fault plain."""

import math

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.detectors.signal.track import CLIP, FIRST, LARGEST, Record, wandering
from regimewatch.pipeline.jit import inner
from regimewatch.schemas.durations import DAY, HOUR, WEEK

# In the order in which they are preferred as a reason.
VALUE, ROUGHNESS, DAILY, WEEKLY, JUMP, PARTNER = range(6)
VIEWS = 6
FIRST_SCALE = (0, 2, 0, 0, 0, 0)
END_SCALE = (4, 4, 4, 4, 1, 4)

PERIODS = (int(DAY), int(WEEK))
BINS = 48 + 168
"""The half hours of a day, and then the hours of a week."""
_HOUR = int(HOUR)
REPEATS = 5
"""Days or weeks that a profile remembers."""
MOVES = 8
"""Changes of value before a channel's resolution is taken as known."""

CHANNEL = np.dtype(
    [
        ("count", "i8"),
        ("born", "i8"),
        ("time", "i8"),
        ("interval", "f8"),
        ("origin", "f8"),  # the first reading; profiles are distances from it
        ("last", "f8"),
        ("last_clipped", "f8"),
        ("moves", "i8"),
        ("resolution", "f8"),
        ("bin", "i8", 2),
        ("bin_sum", "f8", 2),
        ("bin_count", "f8", 2),
        ("profile", "f4", BINS),
        ("first_step", "f8"),  # the largest among the readings that were learnt unjudged
        ("later_step", "f8"),  # and among those that followed
        ("later_count", "i8"),
        ("restarts", "i8"),
        ("checked", "i8"),
        ("partner", "i8"),  # counted from 1
        ("slope", "f8"),
        ("pivot", "f8"),
    ],
    align=True,
)


@inner
def draw(
    channel: Record,
    level: Record,
    pull: float,
    values: NDArray[np.float64],
    column: int,
    low: int,
    slots: int,
    start: int,
    width: int,
    series: NDArray[np.float64],
) -> int:
    """Fills `series`, view by slot, for the window at row `low`, and gives a bit for each view that has a number.

    `level` is the track of the channel's values, and `start` is on the local clock. Profiles learn a reading as if
    it were at most `pull` from them, and not at all if that is 0.
    """
    ceiling, floor = np.inf, -np.inf
    if level.count >= FIRST:
        ceiling, floor = level.centre + CLIP * level.limit[0, 0], level.centre - CLIP * level.limit[1, 0]
    inertia, drawn = 1 - 1 / wandering(level), 0  # the correlation of neighbouring readings
    recent = level.centre + level.average[3]
    for slot in range(slots):
        value, time = values[low + slot, column], start + slot * width
        for view in range(VIEWS):
            series[view, slot] = np.nan
        if value != value:
            continue
        clipped = min(max(value, floor), ceiling)
        series[VALUE, slot] = value
        drawn |= 1 << VALUE
        if not channel.count:
            channel.born, channel.origin = time, value
            for at in range(BINS):
                channel.profile[at] = np.nan
        else:
            step, interval = abs(value - channel.last), abs(time - channel.time)
            if step <= 1e-13 * abs(value):  # the rounding in a slot's mean
                step = 0.0
            elif not channel.moves or step < channel.resolution:
                channel.resolution = step
            channel.moves += step > 0
            if not channel.checked and level.count < FIRST:
                channel.first_step = max(channel.first_step, step)
            elif not channel.checked:
                channel.later_step, channel.later_count = max(channel.later_step, step), channel.later_count + 1
            if channel.count == 1 or interval <= 4 * channel.interval:  # anything may have happened in a gap
                series[ROUGHNESS, slot] = math.sqrt(step)  # the root makes steps about normal
                drawn |= 1 << ROUGHNESS
                if level.count >= FIRST:
                    series[JUMP, slot] = value - recent - inertia * (channel.last_clipped - recent)
                    drawn |= 1 << JUMP
            channel.interval += (interval - channel.interval) * (1 / channel.count if channel.count < 16 else 1 / 16)
        channel.count, channel.time, channel.last, channel.last_clipped = channel.count + 1, time, value, clipped

        distance = min(max(value - channel.origin, -LARGEST), LARGEST)
        for rhythm in range(2 if value == clipped else 0):  # a wild reading would echo in the next period
            usual = _follow(channel, rhythm, time, distance, pull)
            if usual == usual:
                series[DAILY + rhythm, slot] = distance - usual
                drawn |= 1 << DAILY + rhythm
        if channel.partner:
            series[PARTNER, slot] = value - channel.slope * (values[low + slot, channel.partner - 1] - channel.pivot)
            drawn |= 1 << PARTNER
    return drawn


@inner
def _follow(channel: Record, rhythm: int, time: int, distance: float, pull: float) -> float:
    """What earlier periods had at this time, or NaN. A bin enters the profile when it has been left."""
    at = 48 + time // _HOUR % 168 if rhythm else time // (_HOUR // 2) % 48
    if at != channel.bin[rhythm]:
        if channel.bin_count[rhythm]:
            left, mean = channel.bin[rhythm], channel.bin_sum[rhythm] / channel.bin_count[rhythm]
            usual, repeats = channel.profile[left], min(max(time - channel.born, 0) // PERIODS[rhythm] + 1, REPEATS)
            channel.profile[left] = usual + (mean - usual) / repeats if usual == usual else mean
        channel.bin[rhythm], channel.bin_sum[rhythm], channel.bin_count[rhythm] = at, 0, 0
    known = np.float64(channel.profile[at])
    if pull:
        channel.bin_sum[rhythm] += min(max(distance, known - pull), known + pull) if known == known else distance
        channel.bin_count[rhythm] += 1
    return float(known)


@inner
def least_noise(channel: Record, level: Record) -> float:
    """The standard deviation that a channel is credited with, however still it has been."""
    if channel.moves < MOVES:
        # A constant has no scale but its size. Only here can an offset matter.
        return float(min(2e-6 * max(abs(channel.origin), abs(level.centre)), 1e20))
    return float(max(min(0.3 * channel.resolution, 1e20), 1e-3 * level.deviation[0]))
