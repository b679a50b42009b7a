"""Finds a stretch of readings that is unlike any before it, though each may be within range.

The view is the left matrix profile (Yeh and others, 2016) over a bounded past, with means removed but not scales. A
distance matters only if it could be one of the view's peaks, so the search stops at the first match that is near
enough, as in DAMP (Lu and others, 2022). The past is kept as steps of one byte.
"""

from math import sqrt

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core.jit import hot, inner
from regimewatch.pipeline.detectors.signal import limits
from regimewatch.pipeline.detectors.signal.tables import PEAKS, SHAPE_POINTS, TICK_ROWS, Record

HOP_POINTS = 8
"""Points between one subsequence and the next."""
POINT_READINGS = (1, TICK_ROWS)
"""Readings in a point, at each scale."""
MIN_PAST_READINGS = 512
"""Readings that the past must hold. Against less, every subsequence is new."""
MAX_USUAL_DISTANCE = 0.6
"""Between a subsequence and its like, as a share of their swing."""
TRIAL_POINTS = 64
"""Points in which a channel must show that it has shapes."""
REST_READINGS = 32_768
"""For so many readings one that shows none is left alone, since noise is the costliest thing to search."""
MAX_MISFIT_FACTOR = 3.0
"""The past is dropped if the channel's steps come to be so many times larger or smaller than its unit allows for."""
MAX_STEP_UNITS = 127
"""The largest step that one byte holds."""


@inner
def review(shape: Record, view: Record, scale: int, largest_step: float, readings: int) -> None:
    """Begins afresh if the unit no longer fits or a rest is over, and rests while the channel has no shapes."""
    unit = largest_step / MAX_STEP_UNITS
    if not unit / MAX_MISFIT_FACTOR < shape.unit < unit * MAX_MISFIT_FACTOR:
        shape.unit = unit
        shape.resting_readings = 0
    elif shape.resting_readings:
        shape.resting_readings = max(shape.resting_readings - readings, 0)
        return
    elif view.count >= TRIAL_POINTS * POINT_READINGS[scale] and not _repeats(shape, view):
        shape.resting_readings = REST_READINGS
    else:
        return
    shape.filled = shape.written = shape.kept = 0
    limits.forget(view)


@hot
def add(shape: Record, point: float) -> bool:
    """Says whether that completes a subsequence."""
    step = (point - shape.traced) / shape.unit
    whole = min(max(np.floor(step + 0.5), -float(MAX_STEP_UNITS)), float(MAX_STEP_UNITS))
    shape.traced = shape.traced + whole * shape.unit if abs(step) < MAX_STEP_UNITS else point
    shape.steps[shape.filled] = whole
    shape.filled += 1
    return bool(shape.filled == SHAPE_POINTS)


@inner
def _repeats(shape: Record, view: Record) -> bool:
    """Whether the channel has shapes at all. Noise is as far from its own past as it is from a flat line."""
    return bool(view.peaks[PEAKS - 1] < MAX_USUAL_DISTANCE * shape.swing)


@inner
def _swing(shape: Record) -> float:
    """The standard deviation of the latest subsequence."""
    height = total = squares = 0
    for at in range(1, SHAPE_POINTS):
        height += shape.steps[at]
        total += height
        squares += height * height
    return float(shape.unit * sqrt(SHAPE_POINTS * squares - total * total) / SHAPE_POINTS)


@inner
def judge(
    shape: Record, history: NDArray[np.int8], view: Record, scale: int, memory: float, is_held: bool, is_judged: bool
) -> None:
    """Sets the view from the latest subsequence, learns that if it is ordinary, and moves on by a hop."""
    if shape.kept >= min(len(history), MIN_PAST_READINGS // POINT_READINGS[scale]):
        enough = 0.5 * view.limit if is_held else min(view.peaks[PEAKS - 1], 0.5 * view.limit)
        limits.observe(view, shape.unit * _nearest(shape, history, enough / shape.unit))
        view.strength *= is_judged
        if not is_held and view.strength < 1:
            readings = float(HOP_POINTS * POINT_READINGS[scale])
            limits.learn(view, readings, 1.0, memory)
            shape.swing += readings / min(view.count, memory) * (_swing(shape) - shape.swing)
    if not is_held and view.strength < 1:
        for at in range(HOP_POINTS):
            history[shape.written + at] = shape.steps[at]
        shape.kept = max(shape.kept, shape.written + HOP_POINTS)
        shape.written = 0 if shape.written + HOP_POINTS == len(history) else shape.written + HOP_POINTS
    for at in range(SHAPE_POINTS - HOP_POINTS):
        shape.steps[at] = shape.steps[at + HOP_POINTS]
    shape.filled -= HOP_POINTS


@inner
def _nearest(shape: Record, history: NDArray[np.int8], enough: float) -> float:
    """The root mean square distance to the nearest past subsequence, or to the first that is within `enough`."""
    places = shape.kept - SHAPE_POINTS + 1
    least = np.inf
    enough = (enough * SHAPE_POINTS) ** 2
    place = shape.match + HOP_POINTS  # what followed the last match is likely to match again
    for _ in range(places):
        place = 0 if place >= places else place
        apart = total = squares = 0
        for at in range(1, SHAPE_POINTS):
            apart += shape.steps[at] - history[np.uint32(place + at)]
            total += apart
            squares += apart * apart
        distance = SHAPE_POINTS * squares - total * total
        if distance < least:
            least = distance
            shape.match = place
            if least <= enough:
                break
        place += 1
    return sqrt(least) / SHAPE_POINTS
