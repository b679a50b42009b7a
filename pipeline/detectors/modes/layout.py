"""The records in which the detector keeps a key's state."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Features = NDArray[np.float32]
"""Whole numbers that fit 16 bits, in which they are stored. The last axis is a channel's features."""
Records = NDArray[np.void]
Record = Any
Lanes = Any

BLOCK_ROWS = 16
"""Rows of readings that are summed up together."""
LANES = BLOCK_ROWS
"""Numbers that a kernel takes at once: a block's changes, or a chunk of features."""
WIDTH = (0,) * LANES
"""`LANES` in the form that the vector operations take."""

CHANNEL = np.dtype(
    [
        ("gauge", "f8"),  # takes the unit out of a change
        ("grain", "f8"),  # the step of a quantised channel, or 0
        ("move", "f8"),  # the latest that was not 0...
        ("stairs", "i4"),  # ...and how many in a row were equal to it
        ("is_seen", "i4"),
        ("paired_row", "i8"),  # from which it has had its present neighbour, if the channels have changed
    ]
)
"""The scale and the quantisation of one channel."""

MOMENTS = np.dtype(
    [
        ("blocks", "f8"),  # a channel's readings, over BLOCK_ROWS
        ("level", "f8"),
        ("between", "f8"),  # the variance of the blocks' means...
        ("within", "f8"),  # ...and about them
        ("step", "f8"),  # the mean move from one reading to the next
    ]
)
"""One channel's readings over a span, or over a whole regime."""
_SHORTENED = ("between", "within", "step")
_STORED_MOMENTS = np.dtype([("readings", "u2"), ("level", "f8"), *((name, "u4") for name in _SHORTENED)])

MARK = np.dtype([("start", "i8"), ("window", "i8"), ("row", "i8")])
"""The start of a window, with the numbers of windows and of rows before it."""

SPAN = np.dtype(
    [
        ("row", "i8"),  # its first...
        ("mark", MARK),  # ...and the window that holds it
        ("blocks", "f4"),
        ("jump", "f4"),  # its sharpest move, as a multiple of the mean move in that block...
        ("jump_row", "i8"),  # ...and where that was
    ]
)
"""Where a span lies. Its moments and features are in tables of their own."""

SEGMENT = np.dtype(
    [
        ("windows", "i8"),
        ("rows", "i8"),
        ("latest_row", "i8"),  # the first of the latest window
        ("open", MARK),  # the window in which the open block began
        ("began", "i8"),  # the number of the window at which the last shift was dated
        ("usual_rows", "f8"),  # how long the key's segments have lately been
        ("size", "i8"),  # spans in use
        ("search_row", "i8"),  # when the next search is due...
        ("review_row", "i8"),  # ...and the next comparison with the stored regimes
        ("strength", "f8"),  # of the best split, as a multiple of its limit
        ("split", "i8"),  # the first span after it
        ("channel", "i4"),  # that it is about, or -1 for all together...
        ("is_step", "i4"),  # ...and whether it is about that channel's level
        ("kept_row", "i8"),  # the start of a span that may yet become a split
    ]
)
"""The counters of the present segment, and its best split."""


def pack_moments(moments: Records) -> NDArray[np.uint8]:
    """Nothing is lost, since the kernels have already shortened what is stored in 32 bits."""
    stored = np.empty(moments.shape, _STORED_MOMENTS)
    stored["readings"] = moments["blocks"] * BLOCK_ROWS
    stored["level"] = moments["level"]
    for name in _SHORTENED:
        stored[name] = moments[name].view(np.uint64) >> np.uint64(32)
    return stored.reshape(-1).view(np.uint8)


def unpack_moments(data: NDArray[np.uint8], channels: int) -> Records:
    """With a column for each channel."""
    stored = data.view(_STORED_MOMENTS).reshape(-1, channels)
    moments = np.empty(stored.shape, MOMENTS)
    moments["blocks"] = stored["readings"] / BLOCK_ROWS
    moments["level"] = stored["level"]
    for name in _SHORTENED:
        moments[name] = (stored[name].astype(np.uint64) << np.uint64(32)).view(np.float64)
    return moments
