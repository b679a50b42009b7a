"""The state of one key, as structured arrays. Kernels read the fields as attributes."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Record = Any
"""An element of a structured array."""
Records = Any
"""A structured array."""

HORIZONS = 4
"""Evidence is summed over so many spans of time, from one window up to a day."""
ONE_WINDOW, SHORT_HORIZON, MEDIUM_HORIZON = range(3)
"""The first three horizons. Their lengths grow geometrically."""
MAX_CAUSES = 16
"""Causes that one key can have open. Each has a bit in `SERIES.held_by`."""
VOLUME = 0
"""The row of `values` that counts all events. Row `1 + m` counts attribute m's values that are new or untracked."""
FALL, RISE = range(2)
"""The sides to which a count can stray."""
NONE = -1
"""No row. In a pair's `first`, it marks a row that is free."""

SETTINGS = np.dtype(
    [
        ("window", "i8"),  # microseconds, as are all times
        ("bin", "i8"),  # the step of the rhythms
        ("daily_bins", "i8"),  # 0 where bins do not tile the period
        ("weekly_bins", "i8"),
        ("accept_after", "i8"),
        ("budget", "f8"),  # nats that one test alone would need, to alarm as seldom as the key may
        ("min_change", "f8"),
        ("max_values", "i8"),
        ("max_pairs", "i8"),
        ("decay", "f8", HORIZONS),  # what each horizon keeps of its sums at each window
        ("bin_horizon", "i8"),  # the horizon nearest to a bin's length
        ("blur", "i8"),  # whether a bin may also be like its neighbours
        ("block", "i8"),  # the step of the tails
    ],
    align=True,
)
"""What follows from a stream's configuration. It is not stored."""

KEY = np.dtype(
    [
        ("windows", "i8"),
        ("values", "i8"),  # rows in use
        ("pairs", "i8"),
        ("causes", "i8"),  # how many it has ever had, which numbers them
        ("bin", "i8"),  # the bin that is being filled
        ("bin_windows", "f8"),
        ("bin_events", "f8"),
        ("exposure", "f8"),  # the events behind the levels of slices
        ("value_floor", "f8"),  # the largest share of a value that has lost its row
        ("pair_floor", "f8"),
        ("admitted", "i8"),  # values that have been given a row
        ("empties", "i8"),  # empty windows in a row
    ],
    align=True,
)
"""The counters of the key as a whole."""

ATTRIBUTE = np.dtype(
    [
        ("values", "i4"),
        ("newest", "i4"),  # the row of the latest new value to take a share of the events
        ("previous", "i4"),  # that of the one before, while it is giving way
        ("newest_since", "i8"),  # in the key's windows
        ("rollouts", "i4"),  # how often in a row one new value has replaced another
        ("clump", "f4"),  # the events that come together, as its rare values show
        ("clumps", "f4"),  # how many it has seen
        ("clump_events", "f4"),
    ],
    align=True,
)
"""What is learnt of one attribute, over all its values."""

_STORED = [
    ("name", "i8"),  # a value's hash
    ("held_bin", "i8"),  # the last in which a cause held it
    ("field", "i2"),  # a value's attribute
    ("first", "i2"),  # a pair's two rows in `values`
    ("second", "i2"),
    ("held_by", "u2"),  # the open causes that touch it; it learns nothing meanwhile
    ("held_windows", "i4"),
    ("is_transient", "u1"),  # whether it is one of a line of values that replace each other
    ("was_newest", "u1"),
    ("followed", "i2"),  # the open causes that name it, which keep it in the table
    ("held_events", "f4"),  # while it has been held: what it had, and what was usual
    ("held_usual", "f4"),
    ("held_exposure", "f4"),
    ("level", "f4"),  # events for each unit of exposure: a window for the volume, an event for a slice
    ("scale", "f4"),  # the trend, by which the level and the rhythms are multiplied
    ("trial_windows", "i4"),  # for how much longer an accepted change is kept apart from what was usual before it
    ("trial_factor", "f4"),  # that change: a factor, and then a rate to add
    ("trial_offset", "f4"),
    ("trial_nats", "f4"),  # the evidence that the slice has gone back
    ("recent", "f4"),  # its share of late
    ("events_before", "f4"),  # the key's, when it was first seen
    ("entry_share", "f4"),  # the most that a pair can have had, and been turned away, when it got its row
    ("clump", "f4"),  # the least dispersion that a rare slice of its attributes has
    ("bin_events", "f4"),
    ("events", "f4", HORIZONS),  # decaying sums
    ("low", "f4", HORIZONS),
    ("high", "f4", HORIZONS),
    ("exposure", "f4", HORIZONS),
    ("run_events", "f4", 2),  # for a fall and for a rise: sums since it most likely began
    ("run_usual", "f4", 2),
    ("run_exposure", "f4", 2),
    ("run_windows", "f4", 2),
    ("dispersion", "f4", HORIZONS),  # the mean deviance, which is 1 for Poisson counts
    ("experience", "f4", HORIZONS),  # the independent observations behind it
]
_OF_THE_WINDOW = [
    ("count", "f4"),
    ("usual", "f4"),
    ("least", "f4"),  # the range of counts that would be no surprise
    ("most", "f4"),
    ("former_usual", "f4"),  # without a change that is on trial
    ("run_squared", "f4"),  # the score of a run that may be a fault building up
    ("share", "f4"),  # a value's part of the slice that is being examined
    ("present", "f4"),  # the same in this window, where `share` is the usual part
    ("strength", "f4"),  # its evidence as a multiple of the threshold
    ("horizon", "i2"),  # where that is strongest
    ("side", "i2"),
    ("deviance", "f4", HORIZONS),  # signed
]
SERIES = np.dtype(_STORED + _OF_THE_WINDOW, align=True)
"""The count of one slice: the volume, a value, or a pair of values."""
STORED_BYTES = np.dtype(_STORED).itemsize
"""The leading part of a `SERIES` row that goes into a checkpoint."""

CELL = np.dtype([("rate", "f4"), ("votes", "u1")])
"""One value at one time of the day or the week."""
PHASE = np.dtype([("visits", "f4"), ("windows", "f4"), ("events", "f4")])
"""How much a time of the day or the week has been seen."""

TAILS_OF_A_GROUP = 4
"""A fall and a rise, each sudden or slow."""
TAIL_BINS = 40
"""Bins in a tail's histogram."""
TAIL = np.dtype(
    [
        ("histogram", "f4", TAIL_BINS),  # of each block's highest squared score, on a log scale
        ("threshold", "f4"),
        ("window_most", "f4"),
        ("latest_most", "f4"),  # the highest of the latest windows, held back in case an alert follows
        ("earlier_most", "f4"),  # the same for the windows before those
        ("block_most", "f4"),
        ("block_weight", "f4"),
    ]
)
"""How far one group of slices strays in one way."""

CAUSE = np.dtype(
    [
        ("number", "i8"),  # 0 where none is open
        ("rows", "i8", 3),  # the values that name it
        ("pair", "i8"),  # the row of `pairs` that it follows; with NONE, it follows its first value
        ("rising", "i8"),
        ("windows", "i8"),
        ("opened", "i8"),  # the end of the window that opened it
        ("ended", "i8"),  # the end of its last strange window
        ("steady_since", "i8"),
        ("steady_ratio", "f8"),
        ("events", "f8"),  # decaying sums over its strange windows
        ("usual", "f8"),
        ("exposure", "f8"),
        ("calm_windows", "i8"),  # since its last strange window
        ("calm_events", "f8"),
        ("calm_usual", "f8"),
        ("calm_edge", "f8"),  # the end of the forecasts' range that lies towards the fault
        ("calm_exposure", "f8"),
        ("is_closed", "?"),  # by an operator
    ],
    align=True,
)
"""A strange slice that is being followed."""

STRANGE, RECOVERED, ACCEPTED = range(3)
"""The status of a cause, in `NEWS`."""
NEWS = np.dtype(
    [
        ("window", "i8"),
        ("cause", "i8"),
        ("status", "i8"),
        ("strength", "f8"),
        ("fields", "i8", 3),
        ("names", "i8", 3),
        ("observed", "f8"),  # for each unit of exposure
        ("expected", "f8"),
        ("change", "f8"),  # events more than usual in this window
        ("empties", "i8"),
        ("rising", "i8"),
        ("is_sudden", "i8"),  # whether this window alone opened it
    ],
    align=True,
)
"""What became of a cause in a window."""


class Tables(NamedTuple):
    """All of a key's state, as the kernel's parts pass it on."""

    settings: Record
    key: Record
    attributes: Records
    values: Records
    pairs: Records
    phases: Records
    """The bins of the day, and then those of the week."""
    cells: Records
    """Phase by value."""
    tails: Records
    """Group by kind of change."""
    causes: Records


class Window(NamedTuple):
    """The window that is being judged."""

    number: int
    """Its position in the run."""
    start: int
    end: int
    bin: int
    rows: NDArray[np.int32]
    """Cell by attribute: each event's rows in `values`, or NONE."""
    counts: NDArray[np.int64]
