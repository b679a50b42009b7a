"""Gathers the alerts of a stream that share a time and a cause into incidents."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from itertools import count, groupby

from regimewatch.pipeline.alerts.changes import Change
from regimewatch.pipeline.core.ids import message_id
from regimewatch.pipeline.core.time import from_datetime
from regimewatch.pipeline.fleet.subjects import subjects_of
from regimewatch.pipeline.fleet.tally import Tally
from regimewatch.schemas.durations import MINUTE
from regimewatch.schemas.messages import Incident

SAME_TIME = 5 * MINUTE
SAME_TIME_WINDOWS = 3
"""An alert shares an incident's time if it starts within the longer of these of one of its alerts."""
MAX_SPREAD_FACTOR = 12
"""An incident takes alerts for so many times that long. Or a large fleet's stray alerts would chain without end."""


def same_time(window: int) -> int:
    return max(SAME_TIME, SAME_TIME_WINDOWS * window)


def rank(change: Change) -> bytes:
    """The order of changes that are due together. An alert with more subjects comes first, and so draws in the rest."""
    breadth = 255 - min(len(subjects_of(change.alert)), 255)
    return (change.at + 2**63).to_bytes(8) + bytes([change.step, breadth]) + change.alert.id.encode()


def in_order(changes: Iterable[Change]) -> list[Change]:
    return sorted(changes, key=lambda change: (change.due, rank(change)))


class Incidents:
    """A stream's incidents, or as much of them as some changes need.

    An alert joins the open incident that shares a subject with it and began at about its time, or else begins one. An
    incident is resolved when all of its alerts are.
    """

    def __init__(self, stream: str, window: int, exists: Callable[[str], bool] = lambda _: False) -> None:
        """`exists` says whether an id belongs to an incident that has not been loaded."""
        self._stream = stream
        self._same_time = same_time(window)
        self._exists = exists
        self._by_subject = defaultdict[str, dict[str, Tally]](dict)  # those that are open
        self.tallies: dict[str, Tally] = {}
        self.members: dict[str, str] = {}
        """Each alert's incident, by their ids."""
        self.keys: set[tuple[str, str]] = set()
        """Each incident's id with each of its keys."""

    def load(self, tally: Tally) -> None:
        self.tallies[tally.id] = tally
        for subject in tally.subjects:
            self._by_subject[subject][tally.id] = tally

    def update(self, changes: Iterable[Change]) -> Iterator[Incident]:
        """Takes changes `in_order`. What happened at one time makes at most one message of each status."""
        for _, together in groupby(changes, key=lambda change: (change.due, change.at)):
            touched = {tally.id: tally for change in together if (tally := self._take(change))}
            for tally in touched.values():
                yield from tally.tell(self._stream)
                for subject in () if tally.open_alerts else tally.subjects:
                    del self._by_subject[subject][tally.id]

    def finish(self) -> Iterator[Incident]:
        """At the end of the input, open incidents say how far they have grown."""
        for tally in self.tallies.values():
            if tally.open_alerts:
                yield from tally.tell(self._stream, any_growth=True)

    def _take(self, change: Change) -> Tally | None:
        """Any step may be the first that is heard of an alert, as after an upgrade."""
        alert = change.alert
        if alert.id not in self.members:
            subjects = subjects_of(alert)
            own = self._find(subjects, from_datetime(alert.started_at)) or self._begin(subjects, change)
            own.admit(change, is_new_key=(own.id, alert.key) not in self.keys)
            self.members[alert.id] = own.id
            self.keys.add((own.id, alert.key))
        if not ((tally := self.tallies.get(self.members[alert.id])) and tally.open_alerts):
            return None
        tally.note(alert)
        return tally

    def _find(self, subjects: list[str], start: int) -> Tally | None:
        for subject in subjects:
            fitting = [
                tally
                for tally in self._by_subject[subject].values()
                if tally.started - self._same_time <= start <= tally.last_start + self._same_time
                and start - tally.started <= MAX_SPREAD_FACTOR * self._same_time
            ]
            if fitting:
                return min(fitting, key=lambda tally: (-tally.last_start, tally.id))
        return None

    def _begin(self, subjects: list[str], change: Change) -> Tally:
        """The id names no key, so it is the same whichever key of a storm is heard of first."""
        raised = from_datetime(change.alert.raised_at)
        ids = (message_id(f"incident {number}", self._stream, min(subjects), raised) for number in count())
        tally = Tally.begin(
            next(each for each in ids if each not in self.tallies and not self._exists(each)), subjects, change
        )
        self.load(tally)
        return tally
