"""Each key's clock. It follows the key's event times, but not a lone reading from far ahead.

Nor does it follow a leap that Kafka's timestamps do not share. A row's *lead* is how far it is dated ahead of its
timestamp. A row whose lead leaps beyond its key's usual one is *doubted*: it waits among the open rows, and moves no
clock. If the leap lasts, it is believed. If a record that was sent later is dated earlier, the doubted rows are
*refuted*. A producer that sends in time order is never refuted, however fast or far ahead its times run.
"""

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core.batch import MIN_LEAD, NO_LEAD
from regimewatch.pipeline.core.jit import hot, inner, kernel
from regimewatch.schemas.durations import MINUTE, SECOND

NEVER = -(2**62)
"""Earlier than any time. It stands for a time that is not known yet."""
FOREVER = 2**62
"""Later than any time."""

STRAY_ROWS = 100
"""Up to so many rows, years apart from the rest of their key, are a wrong clock. More are real."""
TRIAL_ROWS = 10
TRIAL_DURATION = 5 * MINUTE
"""A leap is believed when it has lasted for more than so many rows, and for so long by Kafka's timestamps."""
STAMP_ERROR = MIN_LEAD + SECOND
"""The most by which a row's time less its lead is later than its Kafka timestamp."""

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
        ("lead", np.int64),  # the largest lead that is believed
        ("racing_until", np.int64),  # up to this timestamp its times are taken to outrun Kafka's, as a simulation's do
        ("doubt_from", np.int64),  # the earliest time of a doubted row
        ("doubts", np.int64),  # doubted arrivals in a row, and the lead and the timestamp of the first
        ("doubt_lead", np.int64),
        ("doubt_stamp", np.int64),
        ("returned_at", np.int64),  # the latest timestamp of a row that came after doubted ones, and is dated earlier
    ]
)
"""What the windower knows of each key. Times are in microseconds."""
_BLANKS = {"first": FOREVER, "far": 0, "doubt_from": FOREVER, "doubts": 0}
BLANK = np.array(tuple(_BLANKS.get(name, NEVER) for name in MARKS.names or ()), MARKS)
"""The marks of a key that has sent nothing."""


@kernel
def advance(
    marks: NDArray[np.void],
    keys: NDArray[np.int32],
    times: NDArray[np.int64],
    leads: NDArray[np.int32],
    tolerance: int,
    near: int,
    far: int,
    idle_timeout: int,
    now: int,
) -> tuple[NDArray[np.bool_], NDArray[np.int64]]:
    """Takes rows in order of arrival. Says which are late, and for each of those how far its key's clock had come.

    A step of up to `near`, plus the wall time that the key was quiet, is believed at once. A longer one needs three
    arrivals in a row, and one beyond `far` needs more than STRAY_ROWS. A lead may grow by `tolerance` without being
    doubted. `leads` is empty for rows that have none.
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
        if len(leads) and leads[row] != NO_LEAD and _is_doubted(mark, time, leads[row] * SECOND, tolerance):
            mark["before"], mark["previous"] = mark["previous"], time
            continue
        if mark["clock"] == NEVER:
            mark["clock"] = min(time, mark["previous"])
        mark["far"] = mark["far"] + 1 if time - mark["clock"] > far else 0
        if time - mark["clock"] <= near + quiet:
            mark["clock"] = max(mark["clock"], time)
        elif not 0 < mark["far"] <= STRAY_ROWS:
            mark["clock"] = max(mark["clock"], min(time, mark["previous"], mark["before"]))
        mark["before"], mark["previous"] = mark["previous"], time
    return late, reached[late]


@hot
def _is_doubted(mark: np.void, time: int, lead: int, tolerance: int) -> bool:
    usual = max(mark["lead"], 0)
    if lead > usual + tolerance:
        return not _believe(mark, time, lead, tolerance)
    mark["lead"] = usual
    if mark["doubt_from"] != FOREVER:
        if time > mark["clock"]:
            mark["doubts"] = 0
        if time < mark["doubt_from"]:
            mark["returned_at"] = max(mark["returned_at"], time - lead)
        elif mark["returned_at"] <= mark["doubt_stamp"] + STAMP_ERROR:  # time went on from them, so they do no harm
            mark["doubt_from"] = FOREVER
    return False


@inner
def _believe(mark: np.void, time: int, lead: int, tolerance: int) -> bool:
    """Takes a row whose lead is unusual, and says whether its key's clock may follow it."""
    stamp = time - lead
    is_new = mark["lead"] == NEVER
    if time <= mark["clock"] and not is_new:
        return True
    if is_new and mark["clock"] > min(stamp + tolerance, time - tolerance):  # it was ahead before a restart too
        is_racing = False
    elif time <= mark["clock"] + tolerance or stamp < mark["racing_until"]:
        is_racing = True
    else:
        if not mark["doubts"] or mark["doubt_from"] == FOREVER:
            mark["doubts"] = 0
            mark["doubt_lead"] = lead
            mark["doubt_stamp"] = stamp
        mark["doubts"] += 1
        mark["doubt_from"] = min(mark["doubt_from"], time)
        is_racing = lead > mark["doubt_lead"] + tolerance
        began_gently = mark["doubt_lead"] <= max(mark["lead"], 0) + 2 * tolerance
        has_lasted = is_new or is_racing or stamp - mark["doubt_stamp"] >= TRIAL_DURATION
        if not ((mark["doubts"] > TRIAL_ROWS and has_lasted) or (is_racing and began_gently)):
            return False
    mark["lead"] = lead
    mark["doubt_from"] = FOREVER
    if is_racing:
        mark["racing_until"] = stamp + TRIAL_DURATION
    return True
