"""An angle's readings to a level without a seam: 359 may become -1, and a shaft's third turn runs from 720 on.

Every value is the slot's circular mean plus whole turns. The turn is the one nearest to where the channel has just
been. But a channel that comes back to its usual direction comes back to its usual turn, whichever way round it went,
since an alert could not recover otherwise.
"""

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core.jit import inner, kernel
from regimewatch.schemas.durations import WEEK

TURN = 360.0
"""Degrees in a full turn. All angles here are in degrees."""

USUAL_MEMORY = WEEK
"""Of the usual direction: long beside the day for which an alert waits to recover."""
TRACK_SLOTS = 4
"""The memory of where it has just been. With more than one slot, a lone gust cannot add a turn."""
SPIN_SLOTS = 16
"""The memory of the speed at which it turns."""
STEADY_SPIN_DEVIATIONS = 2.0
"""It turns steadily if its speed is so many times the speed's mean absolute deviation."""
MIN_CONCENTRATION = 0.8
"""It has a usual direction if the mean cosine about that is so high, as with a standard deviation of 38 degrees."""
HOME_SECTOR = 45.0
"""So near to its usual direction, it is back."""
AMBIGUOUS_STEP = 120.0
"""A step this large may as well have gone the other way round."""

ANGLE = np.dtype(
    [
        ("slots", np.int64),
        ("last", np.float64),  # the last slot's level, and the time of its last reading
        ("time", np.int64),
        ("track", np.float64),  # where it has just been
        ("usual", np.float64),  # its usual direction, and the mean cosine about that
        ("concentration", np.float64),
        ("spin", np.float64),  # degrees a microsecond, and their mean absolute deviation
        ("spin_deviation", np.float64),
    ]
)
"""What is remembered of one angle channel."""


@kernel
def slot_angles(
    degrees: NDArray[np.float64],
    times: NDArray[np.int64],
    slots: NDArray[np.int64],
    slot: int,
    angle: np.void,
    levels: NDArray[np.float64],
) -> None:
    """Fills `levels`. `slots` gives each reading's position in it, and `slot` is a slot's length."""
    levels[:] = np.nan
    first = np.nan
    sines = 0.0
    cosines = 0.0
    time = 0
    for row in range(len(times)):
        if not np.isnan(degrees[row]):
            # About the slot's first reading, so that a constant stays exactly constant.
            first = degrees[row] % TURN if np.isnan(first) else first
            offset = np.radians(degrees[row] % TURN - first)
            sines += np.sin(offset)
            cosines += np.cos(offset)
            time = times[row]
        if not np.isnan(first) and (row + 1 == len(times) or slots[row + 1] != slots[row]):
            levels[slots[row]] = _unwrap(angle, first + np.degrees(np.arctan2(sines, cosines)), time, slot)
            first = np.nan
            sines = 0.0
            cosines = 0.0


@inner
def _unwrap(angle: np.void, direction: float, time: int, slot: int) -> float:
    """Gives a slot's level for its mean direction, and learns it."""
    if angle["slots"] == 0:
        angle["last"] = angle["track"] = angle["usual"] = direction
    elapsed = max(time - angle["time"], 1)
    spins = abs(angle["spin"]) > STEADY_SPIN_DEVIATIONS * angle["spin_deviation"]
    # Only one that has already gone right round is taken to have gone on turning through a gap.
    ahead = angle["spin"] * (elapsed if abs(angle["last"] - angle["usual"]) > TURN else min(elapsed, slot))
    step = _nearest(direction, angle["last"] + (ahead if spins else 0.0)) - angle["last"]

    level = _nearest(direction, angle["last"] + step if spins else angle["track"])
    home = _nearest(direction, angle["usual"])
    is_back = angle["concentration"] >= MIN_CONCENTRATION and abs(home - angle["usual"]) <= HOME_SECTOR
    may_be_home = abs(step) >= AMBIGUOUS_STEP and abs(home - angle["last"]) <= TURN - AMBIGUOUS_STEP
    if not spins and (is_back or may_be_home) and level != home:
        level = angle["track"] = home
    angle["track"] += (level - angle["track"]) / (1 if spins else TRACK_SLOTS)

    if angle["slots"]:
        weight = 1 / min(angle["slots"], SPIN_SLOTS)
        error = step / elapsed - angle["spin"]
        angle["spin"] += weight * error
        angle["spin_deviation"] += weight * (abs(error) - angle["spin_deviation"])
    angle["slots"] += 1
    weight = max(1 / angle["slots"], min(slot / USUAL_MEMORY, 1 / SPIN_SLOTS))
    angle["concentration"] += weight * (np.cos(np.radians(level - angle["usual"])) - angle["concentration"])
    angle["usual"] += weight * (level - angle["usual"])
    angle["last"] = level
    angle["time"] = time
    return level


@inner
def _nearest(direction: float, reference: float) -> float:
    """The direction, plus the whole turns that bring it nearest to the reference."""
    return float(direction + TURN * np.rint((reference - direction) / TURN))
