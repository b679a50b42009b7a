"""Takes a run of windows through every track of every channel."""

import math

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.detectors.signal.partners import REVIEW, choose, observe
from regimewatch.pipeline.detectors.signal.track import (
    CLIP,
    FIRST,
    HIGHEST,
    HOLD,
    MARGIN,
    Record,
    advance,
    compare,
    is_young,
    summarise,
)
from regimewatch.pipeline.detectors.signal.views import (
    DAILY,
    END_SCALE,
    FIRST_SCALE,
    JUMP,
    PERIODS,
    ROUGHNESS,
    VALUE,
    VIEWS,
    WEEKLY,
    draw,
    least_noise,
)
from regimewatch.pipeline.jit import inner, kernel

RHYTHM = 0.8
"""A profile is consulted if it leaves less than this share of a channel's deviation."""
STEP_CLIP = 0.8
"""Steps are clipped harder than readings, so that one spike is not taken for noise."""
YOUNG = 0.7
"""The most that a young track adds to a score: its limits are still rough."""
FAULTS = 5
"""The channels that are kept as reasons for a window."""
RATIO, COLUMN, VIEW, OBSERVED, EXPECTED, READING, SUSTAINED, OTHER = range(8)
FIELDS = 8


@kernel
def judge(
    values: NDArray[np.float64],
    bounds: NDArray[np.int64],
    starts: NDArray[np.int64],
    width: int,
    policies: Record,
    rows: int,
    channels: Record,
    tracks: Record,
    products: NDArray[np.float32],
    summaries: Record,
    series: NDArray[np.float64],
    standard: NDArray[np.float64],
    scores: NDArray[np.float64],
    notable: NDArray[np.bool_],
    adapted: NDArray[np.bool_],
    faults: NDArray[np.float64],
) -> None:
    """Fills the last four arguments. `rows` counts earlier slots, and `summaries` to `standard` are for scratch.

    `channels` and `tracks` end with a blank element, and `faults` with a spare row for each window.
    """
    columns, seen = values.shape[1], summaries[0]
    stride = max(columns // 2, 3) | 1  # the cost of correlations stays linear in the number of channels
    for window in range(len(starts)):
        low, slots, highest = bounds[window], bounds[window + 1] - bounds[window], -1.0
        for column in range(columns):
            channel, level = channels[column], tracks[column, VALUE]
            calm = not (level.strange or tracks[column, DAILY].strange or tracks[column, WEEKLY].strange)
            # A fault's first window is learnt before it is judged, so a proven profile moves only so far at once.
            daily = tracks[column, DAILY]
            pull = 0.0 if not calm else np.inf if is_young(daily) else 3.0 * daily.deviation[0] + 1e-30
            drawn = draw(channel, level, pull, values, column, low, slots, starts[window], width, series)
            noise, worst, distance, named = least_noise(channel, level), 0.0, 0.0, False
            for view in range(VIEWS):
                if not drawn >> view & 1:
                    continue
                track = tracks[column, view]
                summarise(track, series, view, slots, STEP_CLIP if view == ROUGHNESS else CLIP, seen)
                if not seen.count:
                    continue
                seen.ratio, centre, held = 0.0, track.centre, track.strange > 0
                distance, waiting = seen.mean if view == VALUE else distance, False
                if DAILY <= view <= WEEKLY and not track.strange:
                    # A rhythm takes one period to learn, and another to learn how well it holds.
                    waiting = channel.time - channel.born < 2 * PERIODS[view - DAILY]
                    waiting |= track.deviation[0] > RHYTHM * level.deviation[0]
                if track.count >= FIRST and not waiting:
                    compare(track, FIRST_SCALE[view], END_SCALE[view], seen)
                    highest = max(highest, min(seen.ratio, YOUNG if is_young(track) else 1.0))
                floor = 0.5 * math.sqrt(noise) if view == ROUGHNESS else noise
                if view == ROUGHNESS and track.count >= FIRST:  # single steps are not judged, so they may be wild
                    seen.reach[0, 0] = min(seen.reach[0, 0], track.limit[0, 0] / MARGIN)
                if view == JUMP:  # what jumps one way jumps back
                    track.envelope[0, 0] = track.envelope[1, 0] = max(track.envelope[0, 0], track.envelope[1, 0])
                is_incident = advance(track, seen, policies[0], floor)
                adapted[window] |= seen.adapted != 0
                if is_incident:
                    ratio = min(max(seen.ratio / HOLD, 1.0), HIGHEST) if held else seen.ratio
                    # Noise throws up spikes and moves short averages, but is the better account of them.
                    if not named or (view == ROUGHNESS and (ratio > worst or not faults[window, FAULTS, SUSTAINED])):
                        _describe(track, centre, seen, series, view, slots, faults, window)
                    worst, named = max(worst, ratio), True
            if named:
                faults[window, FAULTS, RATIO], faults[window, FAULTS, COLUMN] = worst, column
                faults[window, FAULTS, OTHER] = channel.partner - 1
                _rank(faults, window)
                highest, notable[window] = max(highest, worst), True
            if _is_spoilt(channel, level, distance):
                restarts = channel.restarts + (not level.count)
                channels[column] = channels[columns]
                channel.checked, channel.restarts = 1, restarts
                for view in range(VIEWS):
                    tracks[column, view] = tracks[columns, view]
        # Ratios crowd below 1. Their cube has the exponential tail that the alert policy fits.
        scores[window] = np.nan if highest < 0 else highest**3 if highest < 1 else 3 * highest - 2

        if columns > 1:
            for row in range(low + (stride - 1 - (rows + low) % stride), low + slots, stride):
                sample = (rows + row + 1) // stride
                observe(products, sample, tracks, values, row, standard)
                if sample % REVIEW == 0:
                    choose(products, channels, tracks, tracks[columns, VALUE])


@inner
def _is_spoilt(channel: Record, level: Record, distance: float) -> bool:
    """Whether a channel's past would blind it. `distance` is how far its values were from their centre."""
    if level.windows > 1000:
        channel.restarts = 0
    if channel.later_count >= FIRST and not channel.checked:
        # The first readings are learnt unjudged, and may be garbage from power-on.
        channel.checked = 1
        return bool(0 < 50 * channel.later_step < channel.first_step)
    # So vast a change, once accepted, is most likely a stand-in for "no reading". If it recurs, it is a mode.
    vast = HIGHEST if channel.restarts < 2 else HIGHEST**2
    return bool(not level.count and 0 < vast * max(level.limit[0, 0], level.limit[1, 0]) < abs(distance))


@inner
def _describe(
    track: Record,
    centre: float,
    seen: Record,
    series: NDArray[np.float64],
    view: int,
    slots: int,
    faults: NDArray[np.float64],
    window: int,
) -> None:
    """Puts what a track saw into the spare row, in the channel's units."""
    sign = -1.0 if seen.side else 1.0
    furthest, reading, total = -np.inf, 0.0, 0.0
    for slot in range(slots):
        if series[view, slot] == series[view, slot]:
            total += series[VALUE, slot]
            if sign * (series[view, slot] - centre) > furthest:
                furthest, reading = sign * (series[view, slot] - centre), series[VALUE, slot]
    beyond = seen.reach[seen.side, 0] > track.limit[seen.side, 0]
    sustained = not beyond or (sign * seen.mean > 0.4 * furthest and (seen.count > 2 or track.strange != 1))
    observed = total / seen.count if sustained else reading
    expected = observed - (seen.mean if sustained else sign * furthest)
    if view == VALUE:
        expected = centre
    elif view == ROUGHNESS:
        recent = centre + seen.mean if seen.count > 2 or centre + seen.mean == 0 else centre + track.average[2]
        observed, expected = (recent**2 if recent > 1e-6 * centre else 0.0), centre**2
    faults[window, FAULTS, VIEW], faults[window, FAULTS, SUSTAINED] = view, sustained
    faults[window, FAULTS, OBSERVED], faults[window, FAULTS, EXPECTED] = observed, expected
    faults[window, FAULTS, READING] = reading


@inner
def _rank(faults: NDArray[np.float64], window: int) -> None:
    for place in range(FAULTS, 0, -1):
        if faults[window, place, RATIO] > faults[window, place - 1, RATIO]:
            for field in range(FIELDS):
                above = faults[window, place - 1, field]
                faults[window, place - 1, field], faults[window, place, field] = faults[window, place, field], above
