"""Each key's clock. It follows the key's event times, but not a lone reading from far ahead."""

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core.jit import kernel

NEVER = -(2**62)
"""Earlier than any time. It stands for a time that is not known yet."""
FOREVER = 2**62
"""Later than any time."""

STRAY_ROWS = 100
"""Up to so many rows, years apart from the rest of their key, are a wrong clock. More are real."""

MARKS = np.dtype(
    [
        ("clock", np.int64),  # the latest event time that is believed
        ("closed", np.int64),  # every window before this time is closed
        ("latest", np.int64),  # the last event time in a closed window
        ("first", np.int64),  # the earliest and the latest waiting rows
        ("last", np.int64),
        ("previous", np.int64),  # the times of the last two arrivals
        ("before", np.int64),
        ("far", np.int64),  # arrivals in a row from years ahead
        ("heard", np.int64),  # the wall clock at the last arrival
        ("probe", np.int64),  # how far a silent key's clock must run before its silence is judged again
        ("ran_to", np.int64),  # the furthest that the clock has run on while the key was quiet
        ("ran_over", np.int64),  # the windows before this time were closed by then
    ]
)
"""What the windower knows of each key. Times are in microseconds."""
BLANK = np.array(tuple({"first": FOREVER, "far": 0}.get(name, NEVER) for name in MARKS.names or ()), MARKS)
"""The marks of a key that has sent nothing."""


@kernel
def advance(
    marks: NDArray[np.void],
    keys: NDArray[np.int32],
    times: NDArray[np.int64],
    near: int,
    far: int,
    idle_timeout: int,
    now: int,
) -> tuple[NDArray[np.bool_], NDArray[np.int64]]:
    """Takes rows in order of arrival. Says which are late, and for each of those how far its key's clock had come.

    A step of up to `near`, plus the wall time that the key was quiet, is believed at once. A longer one needs three
    arrivals in a row, and one beyond `far` needs more than STRAY_ROWS.
    """
    late = np.zeros(len(times), np.bool_)
    reached = np.empty(len(times), np.int64)
    for row in range(len(times)):
        mark, time = marks[keys[row]], times[row]
        quiet = 0 if mark["heard"] == NEVER else now - mark["heard"]
        mark["heard"] = now
        if quiet >= idle_timeout and mark["closed"] != NEVER:
            mark["ran_to"] = max(mark["ran_to"], mark["clock"] + quiet)
            mark["ran_over"] = mark["closed"]
        if time < mark["closed"]:
            late[row] = True
            reached[row] = max(mark["clock"], mark["ran_to"]) if time < mark["ran_over"] else mark["clock"]
            continue
        mark["first"], mark["last"] = min(mark["first"], time), max(mark["last"], time)
        if mark["clock"] == NEVER:
            mark["clock"] = min(time, mark["previous"])
        mark["far"] = mark["far"] + 1 if time - mark["clock"] > far else 0
        if time - mark["clock"] <= near + quiet:
            mark["clock"] = max(mark["clock"], time)
        elif not 0 < mark["far"] <= STRAY_ROWS:
            mark["clock"] = max(mark["clock"], min(time, mark["previous"], mark["before"]))
        mark["before"], mark["previous"] = mark["previous"], time
    return late, reached[late]
