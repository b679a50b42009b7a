"""A track follows one series at four time scales, and knows how far it may stray at each.

A limit is the wider of two: some standard deviations, which suits noise with a light tail, and the envelope of what
the series has done before, which suits bursts. A window beyond a limit opens an incident, which is not learnt.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.jit import inner

SPANS = (1.0, 4.0, 12.0, 32.0)
"""Readings in the moving average at each scale."""
SCALES = 4
FIRST = 16
"""Readings that are learnt unjudged."""
YOUTH = 28
"""Windows before a track may raise an alert, unless they hold ten times as many readings sooner."""
MEMORY = 8000
"""Windows that the mean and the deviations remember."""
FADE = 2e-5
"""The share of the envelope that is forgotten with each window."""
SPIKE = 1.2
"""Single readings have heavier tails than averages, and so a wider limit."""
MARGIN = 1.08
"""By how much a record must be broken."""
DOUBT = 10.0
"""Widens a limit by this over the number of spans seen."""
WANDER = 4.0
"""The most that wandering widens a limit."""
AGE = 1000.0
"""Readings after which half of that widening has gone."""
LAG = 10.0
"""Windows that a limit takes to widen, so that a gradual onset cannot push it along."""
CLIP = 1.5
"""Averages take a reading as at most this many limits out."""
HOLD = 0.7
"""The share of a limit that keeps an incident open."""
BACK = 0.15
"""A series that stays within this share of an incident's height has come back, if not to quite the same level."""
PLAIN = 3.0
"""Beyond so many limits, a series is astray whatever else speaks for it."""
GROWTH = 1.4
"""The most that one incident widens the envelope."""
HABIT = 0.9
"""The share of their height that two like incidents add to the envelope."""
_WHITE = tuple((2 * span - 1) ** -0.5 for span in SPANS)  # the deviation of each average of unit white noise
HIGHEST = 1000.0
LARGEST = 1e30
"""Distances are cut to this, since they are kept in single precision."""

# Distances are from the centre. Those with a side have the upper one first.
TRACK = np.dtype(
    [
        ("centre", "f8"),
        ("count", "f8"),
        ("windows", "f8"),
        ("step", "f4"),  # the root mean square change between readings
        ("quick", "f4"),  # a short average that is not clipped
        ("average", "f4", SCALES),
        ("deviation", "f4", SCALES),
        ("envelope", "f4", (2, SCALES)),
        ("limit", "f4", (2, SCALES)),
        ("peak", "f4", (2, SCALES)),  # of the open incident
        ("last_peak", "f4", (2, SCALES)),
        ("strange", "i4"),  # windows in the open incident
        ("height", "f4"),  # its largest `quick`
        ("back_count", "f4"),
        ("back_sum", "f4"),
    ],
    align=True,
)
SUMMARY = np.dtype(
    [
        ("count", "f8"),
        ("mean", "f8"),
        ("clipped", "f8"),
        ("steps", "f8"),
        ("squares", "f8", SCALES),
        ("reach", "f8", (2, SCALES)),
        ("ratio", "f8"),
        ("scale", "i8"),
        ("side", "i8"),
        ("adapted", "i8"),  # whether the track has taken the window for its new normal
    ]
)
"""What one window of a series amounts to, and the limit that it came nearest to or went furthest past."""

POLICY = np.dtype([("deviations", "f8"), ("width", "f8"), ("patience", "i8")])
"""The option, the factor that `sensitivity` puts on every limit, and the windows of `accept_after`."""

Record = Any
"""An element of a structured array, whose fields kernels read as attributes."""


@inner
def begin(track: Record, value: float) -> None:
    """Centres a new track, or one that learns afresh and keeps only its envelope."""
    shift = min(max(value - track.centre, -LARGEST), LARGEST) if track.windows else 0.0
    track.centre, track.windows, track.quick = value, 0, 0
    for scale in range(SCALES):
        track.average[scale] = 0
        track.envelope[0, scale] = max(track.envelope[0, scale] - shift, 0.0)
        track.envelope[1, scale] = max(track.envelope[1, scale] + shift, 0.0)


@inner
def summarise(track: Record, series: NDArray[np.float64], view: int, slots: int, clip: float, seen: Record) -> None:
    """Moves the averages through a window. The scales are spelt out so that they stay in registers."""
    high, low = LARGEST, -LARGEST
    if track.count >= FIRST:
        high, low = clip * track.limit[0, 0], -clip * track.limit[1, 0]
    a0: float = np.float64(track.average[0])
    a1: float = np.float64(track.average[1])
    a2: float = np.float64(track.average[2])
    a3: float = np.float64(track.average[3])
    quick: float = np.float64(track.quick)
    count = track.count
    total = clipped = steps = s0 = s1 = s2 = s3 = up0 = up1 = up2 = up3 = down0 = down1 = down2 = down3 = 0.0
    for slot in range(slots):
        value = series[view, slot]
        if value != value:
            continue
        if count == 0:
            begin(track, value)
            a0 = a1 = a2 = a3 = quick = 0.0
        count += 1
        value = min(max(value - track.centre, -LARGEST), LARGEST)
        total, quick = total + value, quick + (value - quick) * (1 / SPANS[1])
        up0, down0 = max(up0, value), min(down0, value)
        value = min(max(value, low), high)
        clipped, steps, a0 = clipped + value, steps + (value - a0) ** 2, value
        least = 1 / count if count < SPANS[3] else 0.0
        a1 += (value - a1) * max(1 / SPANS[1], least)
        a2 += (value - a2) * max(1 / SPANS[2], least)
        a3 += (value - a3) * max(1 / SPANS[3], least)
        s0, s1, s2, s3 = s0 + a0 * a0, s1 + a1 * a1, s2 + a2 * a2, s3 + a3 * a3
        up1, down1 = max(up1, a1), min(down1, a1)
        if track.strange:  # slow averages outlast an incident, so they count only as far as a fast one agrees
            up2, down2 = max(up2, min(a2, a1)), min(down2, max(a2, a1))
            up3, down3 = max(up3, min(a3, a1)), min(down3, max(a3, a1))
        else:
            up2, down2, up3, down3 = max(up2, a2), min(down2, a2), max(up3, a3), min(down3, a3)
    track.average[0], track.average[1], track.average[2], track.average[3], track.quick = a0, a1, a2, a3, quick
    seen.count = count - track.count
    share = 1 / max(seen.count, 1.0)
    seen.mean, seen.clipped, seen.steps = total * share, clipped * share, steps * share
    seen.squares[0], seen.squares[1], seen.squares[2], seen.squares[3] = s0 * share, s1 * share, s2 * share, s3 * share
    seen.reach[0, 0], seen.reach[0, 1], seen.reach[0, 2], seen.reach[0, 3] = up0, up1, up2, up3
    seen.reach[1, 0], seen.reach[1, 1], seen.reach[1, 2], seen.reach[1, 3] = -down0, -down1, -down2, -down3


@inner
def is_young(track: Record) -> bool:
    return bool(track.windows < YOUTH and track.count < 10 * YOUTH)


@inner
def wandering(track: Record) -> float:
    """The variance over half the mean square step (von Neumann's ratio, inverted): 1 for white noise."""
    return float(max(2 * (np.float64(track.deviation[0]) / track.step) ** 2, 1.0)) if track.step > 0 else 1.0


@inner
def compare(track: Record, first_scale: int, end_scale: int, seen: Record) -> None:
    seen.ratio, seen.scale, seen.side = 0.0, first_scale, 0
    for scale in range(first_scale, end_scale):
        if track.count >= 3 * SPANS[scale]:
            for side in range(2):
                if seen.reach[side, scale] > seen.ratio * track.limit[side, scale]:
                    seen.ratio = min(seen.reach[side, scale] / track.limit[side, scale], HIGHEST)
                    seen.scale, seen.side = scale, side


@inner
def advance(track: Record, seen: Record, policy: Record, noise: float) -> bool:
    """Learns a compared window or sets it aside, and tells whether it is part of an incident.

    `noise` is the least standard deviation that the series is taken to have.
    """
    young, strange = is_young(track), seen.ratio >= (HOLD if track.strange else 1)
    seen.adapted = False
    if track.strange and strange and _has_come_back(track, seen):
        track.centre += track.back_sum / track.back_count
        track.average[1], strange = 0, False
    # A track with a short past gives way sooner: it is more likely to be wrong about what is normal.
    absorbed = track.strange >= max(2, 2 * (track.windows - YOUTH)) and seen.ratio < (HIGHEST if young else PLAIN)
    if strange and not absorbed:
        if not track.strange:
            track.height = track.back_count = track.back_sum = 0
        for scale in range(SCALES):
            for side in range(2):
                earlier = track.peak[side, scale] if track.strange else 0.0
                track.peak[side, scale] = max(earlier, seen.reach[side, scale])
        track.strange += 1
        if track.strange >= policy.patience:
            track.count, track.strange, seen.adapted = 0, 0, not young
        return not young
    seen.adapted = strange and not young
    settled = not young and not track.strange
    if track.strange and not strange:
        _close_incident(track)
    else:
        _learn(track, seen)
    track.strange = 0
    _set_limits(track, policy, noise, 1 / LAG if settled else 1.0)
    return False


@inner
def _has_come_back(track: Record, seen: Record) -> bool:
    track.height = max(track.height, abs(track.quick))
    moved = track.height > PLAIN * track.limit[seen.side, 1]
    if moved and abs(track.quick) < BACK * track.height and seen.ratio < PLAIN:
        track.back_count += seen.count
        track.back_sum += seen.count * seen.clipped
    else:
        track.back_count = track.back_sum = 0
    return bool(track.back_count >= FIRST)


@inner
def _close_incident(track: Record) -> None:
    """One wild reading must not blunt a track, but what keeps happening is its habit."""
    for scale in range(SCALES):
        for side in range(2):
            peak, envelope = track.peak[side, scale], track.envelope[side, scale]
            if peak > envelope:
                once = min(peak, GROWTH * max(envelope, track.limit[side, scale] / MARGIN))
                track.envelope[side, scale] = max(once, HABIT * min(peak, track.last_peak[side, scale]))
                track.last_peak[side, scale] = peak
    track.average[2] = track.average[3] = track.quick = 0


@inner
def _learn(track: Record, seen: Record) -> None:
    track.count += seen.count
    track.windows += 1
    rate = max(seen.count / track.count, 1 / MEMORY)
    shift = rate * seen.clipped
    track.centre += shift
    track.quick -= shift
    track.step = math.sqrt((1 - rate) * np.float64(track.step) ** 2 + rate * seen.steps)
    for scale in range(SCALES):
        variance = (1 - rate) * np.float64(track.deviation[scale]) ** 2 + rate * seen.squares[scale] - shift * shift
        track.deviation[scale] = math.sqrt(max(variance, 0.0))
        track.average[scale] -= shift
        track.envelope[0, scale] = max(max(track.envelope[0, scale] * (1 - FADE), seen.reach[0, scale]) - shift, 0.0)
        track.envelope[1, scale] = max(max(track.envelope[1, scale] * (1 - FADE), seen.reach[1, scale]) + shift, 0.0)


@inner
def _set_limits(track: Record, policy: Record, noise: float, pace: float) -> None:
    # The past of a wandering series understates where its level may go.
    wander = min(math.sqrt(1 + (wandering(track) - 1) / (1 + track.count / AGE)), WANDER)
    least, doubt = max(0.7 * track.deviation[0], noise), DOUBT / track.count
    for scale in range(SCALES):
        deviation = max(track.deviation[scale], least * _WHITE[scale])
        chance = policy.deviations * deviation * (wander if scale else SPIKE) * (1 + doubt * SPANS[scale])
        for side in range(2):
            target = policy.width * max(chance, MARGIN * track.envelope[side, scale])
            limit = track.limit[side, scale]
            track.limit[side, scale] = limit + (target - limit) * pace if scale and target > limit else target
