"""When a change happened, to the window, though it was found between spans of many windows."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from regimewatch.pipeline.detectors.modes.layout import Features, Floats, Record, Records
from regimewatch.pipeline.detectors.modes.profile import Profile
from regimewatch.pipeline.detectors.modes.strength import NOISE_FLOOR

STEP_ERRORS = 4.0
"""Standard errors within which a sharp move is taken to be the step itself."""


class Mark(NamedTuple):
    """The start of a window, with the numbers of windows and of rows before it."""

    start: int
    number: int
    row: int


def step_row(spans: Records, moments: Records, split: int, old: Record, new: Record) -> float:
    """The row of a step near the start of span `split`, given the channel's moments by span and on either side.

    A span that holds the step has a level between the two, which says how much of it lies on each side.
    """
    around = slice(split - 1, split + 1)
    step = new["level"] - old["level"]
    shares = np.where(moments["blocks"][around] > 0, (new["level"] - moments["level"][around]) / step, (1, 0))
    row = _row_of(spans, split, shares)
    variance = max(side["between"] + side["within"] for side in (old, new))
    error = math.sqrt(variance * (spans["row"][split + 1] - spans["row"][split - 1])) / abs(step)
    near = spans[around][abs(spans["jump_row"][around] - row) <= STEP_ERRORS * error + 1]
    return float(near["jump_row"][near["jump"].argmax()]) if len(near) else row


def change_row(spans: Records, features: Features, split: int, channel: int, old: Profile, new: Profile) -> float:
    """The same for a change in the features of a channel, or of all if it is -1."""
    assert old.features is not None
    assert new.features is not None
    change = np.nan_to_num(new.features - old.features)
    is_used = old.moments["blocks"] * new.moments["blocks"] > 0 if channel < 0 else np.arange(len(change)) == channel
    line = is_used[:, None] * change / (old.errors + new.errors + NOISE_FLOOR**2)
    gaps = np.nan_to_num(new.features - features[split - 1 : split + 1])
    shares = (gaps * line).sum((1, 2)) / ((change * line).sum() + 1e-9)
    return _row_of(spans, split, shares)


def _row_of(spans: Records, split: int, shares: Floats) -> float:
    """`shares` say how much of the span before the split, and of that after it, is like the old side."""
    edges = spans["row"][split - 1 : split + 2]
    return float(edges[0] + (np.diff(edges) * shares.clip(0, 1)).sum())


def nearest_window(marks: list[Mark], row: float, width: int, after: int) -> Mark | None:
    """The window that begins nearest to a row, among those with a number above `after`.

    Windows between two of `marks` are known too, if they follow each other without a gap.
    """
    known = list(marks)
    for low, high in pairwise(marks):
        count = high.number - low.number
        if count > 1 and high.start - low.start == count * width and high.row > low.row:
            rows = (high.row - low.row) / count
            index = min(max(round((row - low.row) / rows), after + 1 - low.number, 0), count)
            known.append(Mark(low.start + index * width, low.number + index, round(low.row + index * rows)))
    return min((mark for mark in known if mark.number > after), key=lambda mark: abs(mark.row - row), default=None)
