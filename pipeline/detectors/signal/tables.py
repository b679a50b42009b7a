"""The layout of a key's state: a few structured arrays, with a row for each channel.

Readings are kept as distances from their channel's `origin`, and times are microseconds.
"""

from typing import Any, NamedTuple

import numpy as np

Record = Any
"""An element of a structured array, whose fields kernels read as attributes."""
Records = Any

# The columns of `Tables.views`. The code compares them, so their order matters.
JUMP = 0
"""The error of an autoregression on the last readings."""
LOCAL = 1
"""The distance from the mean of the last few readings."""
RESIDUAL = 2
"""The distance from the forecast."""
SHORT_MEAN = 3
LONG_MEAN = 4
"""Two exponential means of the residual."""
NOISE = 5
"""The change in the size of the jumps."""
JOINT = 6
"""The error of a regression on the other channels."""
FINE_SHAPE = 7
COARSE_SHAPE = 8
"""The distance to the nearest past subsequence, at each scale."""
FROZEN = 9
"""The run of equal readings. This view and those after it are lengths of runs."""
DWELL_LOW = 10
DWELL_HIGH = 11
"""The stay in each state of a load with two."""
MISSING = 12
"""The run of rows without a reading."""
VIEWS = 13
SPAN_READINGS = (1.0, 1.0, 1.0, 16.0, 64.0, 32.0, 12.0, 32.0, 128.0)
"""How many readings make up a value of each view. The rest are lengths of runs."""

# The rhythms, in the order in which they are preferred. `NO_RHYTHM` stands for the level, with or without a trend.
CYCLE, DAILY, WEEKLY = range(3)
NO_RHYTHM = -1
RHYTHMS = 3
CELLS = (32, 48, 168)
"""The phases of each rhythm: parts of the cycle, half hours of the day, and hours of the week."""
FIRST_CELL = (0, 32, 80)
"""Where each rhythm begins in a channel's row of `Tables.cells`."""

FINE, COARSE = range(2)
SCALES = 2
"""Of shapes: a point for each reading, and one for each tick."""

TICK_ROWS = 4
"""What looks at more than one reading is worked out once in so many rows."""
START_READINGS = 9
"""A channel's origin is the median of its first readings, which may hold garbage from power-on."""
PEAKS = 6
"""A limit rests on a view's sixth highest peak, so that five incidents leave it where it was."""
AR_ORDER = 2
"""The readings from which the autoregression predicts the next."""
SHAPE_POINTS = 32
"""Points in a subsequence."""
MAX_GROUPS = 16
"""Groups that one key can have open."""
MAX_REASONS = 5
"""The most that a group reports in one window."""
LARGEST = 1e30
"""Distances are cut to this, since some are kept in single precision. As a limit, it means none."""
LONGEST_RUN = 2**30
"""Counts of rows stop here, so that they fit 32 bits."""
EXPIRED = -(2**62)
"""A time that has always passed."""

PARTS = ("jumps", "local", "means", "noise", "joint", "shape", "runs", "trend", "cycle", "day", "week", "corroboration")
"""What benchmarks/sensors/streams.py switches off in turn."""

SETTINGS = np.dtype(
    [
        ("slot", "i8"),
        ("accept_after", "i8"),
        ("deviations", "f8"),
        ("alarms_per_microsecond", "f8"),  # one view's share of the key's budget
        *((f"has_{part}", "?") for part in PARTS),
    ],
    align=True,
)
"""What follows from a stream's configuration. It is not stored."""

RULE = np.dtype([("sign", "f8"), ("min_change", "f8")])
"""What the configuration says of one channel. It is not stored."""

KEY = np.dtype(
    [
        ("rows", "i8"),  # slots in which any channel sent something
        ("time", "i8"),  # of the latest
        ("local_time", "i8"),
        ("interval", "f8"),  # the usual time between rows
        ("memory", "f8"),  # of limits, in rows
        ("level_memory", "f8"),
        ("block_rows", "i8"),
        ("unlearnt_rows", "i8"),
        ("width", "f8"),  # the factor that the budget puts on every limit
        ("joint_ticks", "i8"),
        ("groups", "i8"),  # ever begun
        ("open_causes", "i8"),
        ("may_alert", "?"),
        ("has_news", "?"),
        ("is_joined", "?"),  # by a channel that is still warming up
    ],
    align=True,
)
"""The clock and the counters of the key as a whole."""

CHANNEL = np.dtype(
    [
        ("readings", "i8"),
        ("learnt", "f8"),  # those outside causes
        ("origin", "f8"),
        ("last", "f8"),
        ("level", "f8"),
        ("line", "f8"),  # the level with a trend
        ("slope", "f8"),  # for each tick
        ("base", "f8"),  # whichever of the two has predicted better; infinite where a rhythm replaces it
        ("residual", "f8"),  # the last reading's distance from the forecast
        ("local", "f8"),  # the level of the last few readings
        ("local_residual", "f8"),
        ("backward", "f8", AR_ORDER),  # the lattice filter's errors, sums and coefficients
        ("products", "f8", AR_ORDER),
        ("squares", "f8", AR_ORDER),
        ("reflection", "f8", AR_ORDER),
        ("tick_sum", "f8"),
        ("tick_residuals", "f8"),  # clipped
        ("tick_excess", "f8"),  # the residuals of wild readings
        ("tick_jumps", "f8"),  # their sizes, but for what a rhythm foresaw
        ("tick_noise", "f8"),  # and with it
        ("tick_readings", "f8"),
        ("tick_mean", "f8"),
        ("phase_sum", "f8"),  # a phase lasts until any rhythm's forecast changes
        ("phase_low", "f8"),
        ("phase_high", "f8"),
        ("phase_readings", "f8"),
        ("phase_end", "i8"),
        ("cycle_start", "i8"),
        ("period", "i8"),
        ("last_rise", "i8"),
        ("low", "f8"),  # the envelope of its recent swings
        ("high", "f8"),
        ("former_shift", "f8"),  # of the last change that was accepted
        ("former_until", "i8"),
        ("joint_mean", "f8"),  # its level, over the ticks that the joint view has learnt
        ("jump", "f4"),  # this and the next four are the latest values of views
        ("short_mean", "f4"),
        ("long_mean", "f4"),
        ("noise", "f4"),
        ("joint", "f4"),
        ("usual_noise", "f4"),
        ("recent_local", "f4"),  # the size of local errors, in causes too
        ("level_loss", "f4"),
        ("line_loss", "f4"),
        ("mean_jump", "f4"),  # with no rhythm's excuse, so it measures the noise
        ("resolution", "f4"),
        ("moving_share", "f4"),
        ("state_share", "f4"),  # of readings that are near `low` or `high`
        ("cycle_nats", "f4"),  # the evidence that `period` is real
        ("recent_causes", "f4"),
        ("lone_cause", "f4"),  # 1 after a cause that no other channel shared, fading
        ("block_readings", "i4"),
        ("block_ticks", "i4"),
        ("block_moves", "i4"),
        ("same_readings", "i4"),
        ("missing_rows", "i4"),
        ("dwell_rows", "i4"),
        ("switches", "i4"),
        ("clean_readings", "i4"),  # since its last cause
        ("warmup_rows", "i4"),  # left until it may alert, if it was added to the key later
        ("partner", "i2"),  # the channel that says most about it, counted from 1
        ("jumps", "i1"),  # that it has made, foreseen or not, up to `KNOWN_JUMPS`
        ("blocks", "i1"),  # since its limits were set
        ("rhythm", "i1"),  # the one that has predicted best
        ("has_rhythms", "?"),  # any of them has a forecast for this phase
        ("has_trend", "?"),
        ("is_high", "?"),
        ("is_proven", "?"),  # it has had a long stretch without a cause
        ("is_held", "?"),  # a cause is open, so it learns nothing
    ],
    align=True,
)
"""One channel's forecasts and running sums."""

VIEW = np.dtype(
    [
        ("strength", "f4"),  # the latest value as a multiple of the limit
        ("limit", "f4"),
        ("former_limit", "f4"),  # the least that it may be while it is learnt afresh, fading
        ("clip", "f4"),  # the most that one value counts for in any average
        ("mean", "f4"),  # of the sizes of its values
        ("total", "f4"),  # of those not yet learnt
        ("peak", "f4"),
        ("count", "f4"),  # readings learnt, or runs
        ("peaks", "f4", PEAKS),  # highest first
    ]
)
"""One view of one channel, with its limit and the peaks that this rests on."""

RHYTHM = np.dtype(
    [
        ("low", "f8"),  # the range of its present forecast; infinite while it has none
        ("high", "f8"),
        ("offset", "f8"),  # how far the channel has moved since the cells were learnt
        ("cell_sum", "f8"),
        ("cell_low", "f4"),
        ("cell_high", "f4"),
        ("cell_readings", "f4"),
        ("loss", "f4"),  # its mean error
        ("rival_loss", "f4"),  # that of the best simpler forecast, at the same times
        ("tested_readings", "f4"),
        ("cell", "i4"),  # counted from the epoch, or from the start of the cycle
        ("has_led", "?"),
    ],
    align=True,
)
"""One rhythm of one channel: its present forecast, the cell being filled, and how well it has predicted."""

CELL = np.dtype([("centre", "u2"), ("reach", "u2"), ("visits", "u1")])
"""What a channel usually reads at one phase, in bfloat16. `visits` also counts the disagreements in a row."""

SHAPE = np.dtype(
    [
        ("traced", "f8"),  # where the steps so far lead
        ("unit", "f4"),
        ("swing", "f4"),  # the usual root mean square of a subsequence
        ("resting_readings", "i4"),  # until it is looked at again, having shown no shapes
        ("filled", "i4"),  # points in `steps`
        ("written", "i4"),  # the next place in the history
        ("kept", "i4"),
        ("match", "i4"),  # where the last subsequence found its like
        ("steps", "i1", SHAPE_POINTS),
    ],
    align=True,
)
"""One channel's latest subsequence, at one scale."""

CAUSE = np.dtype(
    [
        ("opened", "i8"),
        ("steady_since", "i8"),
        ("usual", "f8"),  # the local level before it
        ("usual_residual", "f4"),
        ("size", "f4"),  # the recent mean distance from that
        ("steady_size", "f4"),
        ("furthest", "f4"),
        ("strength", "f4"),
        ("readings", "i4"),
        ("calm_readings", "i4"),
        ("smooth_readings", "i4"),  # since the last jump
        ("is_noisy", "?"),  # the noise has passed its limit
        ("is_lasting", "?"),  # it is a new level, and no spike
        ("opening_view", "i1"),  # the view that opened it
        ("group", "i1"),  # counted from 1; 0 while the place is free
    ],
    align=True,
)
"""A fault that is being followed in one channel."""
PRIMARY, SECONDARY = range(2)
"""The places of a channel's causes. The second is for a new fault while the first is open."""
CAUSES_OF_A_CHANNEL = 2

GROUP = np.dtype(
    [
        ("number", "i8"),  # 0 while the place is free
        ("first_row", "i8"),
        ("ended", "i8"),  # the end of its last strange window
        ("strange_row", "i8"),  # the last
        ("strength", "f4"),
        ("reported_strength", "f4"),
        ("first_channel", "i2"),
        ("members", "i2"),  # channels that were strange by themselves
        ("support", "f4"),  # the same, but those that often stray count for less
        ("is_joint", "?"),
        ("open_members", "i2"),
        ("is_accepted", "?"),
        ("is_strange", "?"),  # in this window
        ("is_ruled_out", "?"),  # in this window, a rule has said that one of its causes does not matter
        ("is_closed", "?"),  # by an operator
    ],
    align=True,
)
"""Causes that are sides of one thing, and so one alert."""

DIAGNOSIS = np.dtype(
    [
        ("observed", "f8"),
        ("expected", "f8"),
        ("reading", "f8"),
        ("strength", "f8"),
        ("kind", "i8"),  # the view that tells it best
        ("rhythm", "i8"),
        ("partner", "i8"),
        ("group", "i8"),
    ]
)
"""What a cause looked like at its strangest in this window. It is not stored."""

STRANGE, RECOVERED, ACCEPTED = range(3)
"""The status of a group, in `NEWS`."""
NEWS = np.dtype([("window", "i8"), ("status", "i8"), ("ended", "i8"), ("channel", "i8"), *DIAGNOSIS.descr])
"""What became of a group in a window: a row for each reason, or one for its end."""


class Tables(NamedTuple):
    """All of a key's state, as the kernel's parts pass it on."""

    settings: Records
    key: Records
    """Both have one element."""
    channels: Records
    views: Records
    """Channel by view."""
    rhythms: Records
    cells: Records
    shapes: Records
    """Channel by scale."""
    history: Records
    """Channel by scale by point: the steps of past subsequences."""
    covariance: Records
    """Each channel with those of its block."""
    weights: Records
    causes: Records
    groups: Records
    first_readings: Records
    """Of the channels that have not yet begun, sorted."""
    rules: Records
    diagnoses: Records
    """Like `causes`. It and the rest are for scratch."""
    deviations: Records
    matrix: Records
