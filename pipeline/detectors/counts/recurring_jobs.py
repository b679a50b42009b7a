"""Tells which causes are no news, being a short job that comes at the same time each day or week.

The rhythms have a cell for each hour, so a job of ten minutes stands out from its cell every night.
"""

from typing import Any

import msgspec

from regimewatch.pipeline.detectors.counts.tables import STRANGE
from regimewatch.schemas.durations import DAY, HOUR, MINUTE, WEEK

MAX_PRECEDENTS = 96
LONGEST_JOB = 2 * HOUR
"""What lasts longer fills a cell of the rhythms, which learn it."""
PUNCTUALITY = 20 * MINUTE
"""How far a job's start may wander, and how much longer it may run than before."""
LOOK_BACK = ((DAY, 7), (WEEK, 3))
"""Each period, and in how many of them a job must have run twice."""
LARGER = 3.0
"""A job that is so many times its usual size is news again."""


class Spell(msgspec.Struct, array_like=True):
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


class Habits:
    def __init__(self, window: int) -> None:
        self._window = window
        self._past: list[Spell] = []
        self._open: dict[int, Spell] = {}
        self._told: set[int] = set()

    def is_news(self, news: Any, start: int, age: int) -> bool:
        """Takes a row of the kernel's news. `start` is its window's on the local clock, and `age` the key's."""
        number = int(news["cause"])
        if news["status"] != STRANGE:
            if spell := self._open.pop(number, None):
                self._past = [*self._past, spell][-MAX_PRECEDENTS:]
            was_told = number in self._told
            self._told.discard(number)
            return was_told
        if number not in self._open:
            self._open[number] = self._begin(news, start, age)
        spell = self._open[number]
        spell.end, spell.size = start + self._window, max(spell.size, abs(float(news["change"])))
        if spell.end > spell.excused_until or spell.size > spell.excused_size:
            self._told.add(number)
        return number in self._told

    def _begin(self, news: Any, start: int, age: int) -> Spell:
        pairs = zip(news["names"].tolist(), news["fields"].tolist(), strict=True)
        names = [name or field for at, (name, field) in enumerate(pairs) if name or not at]
        spell = Spell(names, bool(news["rising"]), start, start, 0.0)
        related = [each for each in self._past if set(each.names) & set(names)]
        jobs = [each for each in related if each.rising == spell.rising and each.end - each.start <= LONGEST_JOB]
        for period, repeats in LOOK_BACK if self._window < HOUR else ():
            runs = {}
            for job in jobs:
                ago, off = divmod(start - job.start + PUNCTUALITY, period)
                if 1 <= ago <= repeats and off <= 2 * PUNCTUALITY:
                    runs[ago] = job
            if len(runs) >= (1 if age < 2 * period else 2):
                spell.excused_until = start + max(job.end - job.start for job in runs.values()) + PUNCTUALITY
                spell.excused_size = LARGER * max(job.size for job in runs.values())
        return spell

    def resume(self, number: int) -> None:
        """For a cause that was told of before this record began."""
        self._told.add(number)

    def dump(self) -> Any:
        return msgspec.to_builtins([self._past, list(self._open.items()), sorted(self._told)])

    def load(self, state: Any) -> None:
        self._past, spells, self._told = msgspec.convert(state, tuple[list[Spell], list[tuple[int, Spell]], set[int]])
        self._open = dict(spells)
