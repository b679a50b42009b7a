"""Tells which causes are no news, being a short job that comes at the same time each day or week.

The rhythms have a cell for each hour, so a job of ten minutes stands out from its cell every night.
"""

from typing import Any

import msgspec

from regimewatch.pipeline.detectors.counts.tables import STRANGE
from regimewatch.schemas.durations import DAY, HOUR, MINUTE, WEEK

MAX_OCCURRENCES = 96
"""The ended causes that a key remembers."""
LONGEST_JOB = 2 * HOUR
"""What lasts longer fills a cell of the rhythms, which learn it."""
START_TOLERANCE = 20 * MINUTE
"""How far a job's start may wander, and how much longer it may run than before."""
LOOK_BACK = ((DAY, 7), (WEEK, 3))
"""Each period, and in how many of them a job must have run twice."""
MAX_SIZE_FACTOR = 3.0
"""A job that is so many times its usual size is news again."""
MIN_RUNS = 2
"""The earlier runs that make a job. One will do while the key is too young to have seen two."""


class Occurrence(msgspec.Struct, array_like=True):
    """One cause, from its start until now or its end. Times are on the local clock."""

    names: list[int]
    """The hashes of its values; the attribute's number for its new values, and -1 for the volume."""
    rising: bool
    start: int
    end: int
    size: float
    """The most events by which it moved a window."""
    excused_until: int = 0
    excused_size: float = 0.0
    """It is reported once it passes either."""


class RecurringJobs:
    """Filters a key's news: a cause is not reported while it is no longer or larger than its earlier runs."""

    def __init__(self, window: int) -> None:
        self._window = window
        self._past: list[Occurrence] = []
        self._open: dict[int, Occurrence] = {}
        self._reported: set[int] = set()

    def is_news(self, news: Any, start: int, age: int) -> bool:
        """Takes a row of the kernel's news. `start` is its window's on the local clock, and `age` the key's."""
        number = int(news["cause"])
        if news["status"] != STRANGE:
            if occurrence := self._open.pop(number, None):
                self._past = [*self._past, occurrence][-MAX_OCCURRENCES:]
            was_reported = number in self._reported
            self._reported.discard(number)
            return was_reported
        if number not in self._open:
            self._open[number] = self._begin(news, start, age)
        occurrence = self._open[number]
        occurrence.end = start + self._window
        occurrence.size = max(occurrence.size, abs(float(news["change"])))
        if occurrence.end > occurrence.excused_until or occurrence.size > occurrence.excused_size:
            self._reported.add(number)
        return number in self._reported

    def _begin(self, news: Any, start: int, age: int) -> Occurrence:
        """A new cause, with the time and size up to which its earlier runs excuse it."""
        pairs = zip(news["names"].tolist(), news["fields"].tolist(), strict=True)
        names = [name or field for at, (name, field) in enumerate(pairs) if name or not at]
        occurrence = Occurrence(names, bool(news["rising"]), start, start, 0.0)
        related = [each for each in self._past if set(each.names) & set(names)]
        jobs = [each for each in related if each.rising == occurrence.rising and each.end - each.start <= LONGEST_JOB]
        for period, repeats in LOOK_BACK if self._window < HOUR else ():
            runs = {}
            for job in jobs:
                ago, off = divmod(start - job.start + START_TOLERANCE, period)
                if 1 <= ago <= repeats and off <= 2 * START_TOLERANCE:
                    runs[ago] = job
            if len(runs) >= (1 if age < 2 * period else MIN_RUNS):
                occurrence.excused_until = start + max(job.end - job.start for job in runs.values()) + START_TOLERANCE
                occurrence.excused_size = MAX_SIZE_FACTOR * max(job.size for job in runs.values())
        return occurrence

    def resume(self, number: int) -> None:
        """For a cause that was reported before this record began."""
        self._reported.add(number)

    def dump(self) -> Any:
        return msgspec.to_builtins([self._past, list(self._open.items()), sorted(self._reported)])

    def load(self, state: Any) -> None:
        self._past, occurrences, self._reported = msgspec.convert(
            state, tuple[list[Occurrence], list[tuple[int, Occurrence]], set[int]]
        )
        self._open = dict(occurrences)
