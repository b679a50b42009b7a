"""Alerts about keys that are unlike their peers."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import groupby
from typing import Any

import msgspec
import numpy as np

from regimewatch.pipeline.alerts.calibration import HOLD_LEVEL, MAX_LEVEL
from regimewatch.pipeline.alerts.changes import Change, Step
from regimewatch.pipeline.alerts.episode import MAX_REASONS, Episode
from regimewatch.pipeline.alerts.severity import Critical
from regimewatch.pipeline.core.ids import message_id
from regimewatch.pipeline.feedback.verdict_filter import VerdictFilter
from regimewatch.pipeline.feedback.verdicts import Feedback
from regimewatch.pipeline.fleet.norms import MIN_PEERS, Comparison, Floats, compare
from regimewatch.pipeline.fleet.summaries import SEPARATOR, Summary
from regimewatch.pipeline.windows.clocks import FOREVER, NEVER
from regimewatch.schemas.messages import PEERS, Resolution
from regimewatch.schemas.streams import Stream

STREAK_WINDOWS = 3
"""Windows in a row that open an alert, or end one. A key may trail a change of the whole fleet by one or two."""
FORGET_WINDOWS = 30
"""After so many windows like its peers, a key's accepted difference is dropped."""
_MAX_WAITING_WINDOWS = 1000
"""In a stream with too few keys, nothing is ever compared."""


class Outlier(msgspec.Struct):
    """A key that is unlike its peers, or is accepted to be. The others need no state."""

    group: str
    since: int = 0
    """The start of its streak of strange windows."""
    streak: int = 0
    calm: int = 0
    episode: Episode | None = None
    distances: dict[str, float] = {}
    """Of each feature, when it was last strange in this alert."""
    accepted: dict[str, float] = {}
    to_accept: list[str] = []
    """Fields on which an alert of the key's own was accepted. The same change must not come back as this one."""


class Peers:
    """Compares the keys of each group, a window at a time, and follows the odd ones out."""

    def __init__(self, name: str, stream: Stream, feedback: Feedback) -> None:
        self._name = name
        self._stream = stream
        self._critical = Critical.of(stream.kind, stream.window)
        self._verdict_filter = VerdictFilter(feedback)
        self._outliers: dict[str, Outlier] = {}

    def update(self, summaries: Sequence[Summary]) -> list[Change]:
        """Takes all that are due at one time."""
        changes = []
        for each in sorted((each for each in summaries if not each.is_window), key=lambda each: (each.key, each.end)):
            if each.accepted:
                self._outliers.setdefault(each.key, Outlier(each.group)).to_accept += each.accepted
            else:
                changes += self.retire(each.key, each.end, each.due)
        windows = sorted((each for each in summaries if each.is_window), key=lambda each: (each.group, each.key))
        for _, members in groupby(windows, key=lambda each: each.group):
            if len(group := list(members)) >= MIN_PEERS:
                is_suspect = np.array([each.is_alerting or self._is_odd(each.key) for each in group])
                changes += self._judge(group, compare(self._stream, group, is_suspect))
        return changes

    def close(self, key: str, alert_id: str) -> list[Change]:
        """An operator accepts that the key differs so from its peers."""
        outlier = self._outliers.get(key)
        if not (outlier and outlier.episode and outlier.episode.id == alert_id):
            return []
        return [self._resolve(key, outlier, "accepted", outlier.episode.ended, outlier.episode.ended)]

    def retire(self, key: str, at: int, due: int) -> list[Change]:
        outlier = self._outliers.pop(key, None)
        return [self._resolve(key, outlier, "retired", at, due)] if outlier and outlier.episode else []

    def abandon(self) -> list[Change]:
        """For a stream that no longer has `peers`."""
        outliers, self._outliers = self._outliers, {}
        episodes = [(key, each, each.episode.ended) for key, each in outliers.items() if each.episode]
        return [self._resolve(key, each, "reset", ended, ended) for key, each, ended in episodes]

    def dump(self) -> Any:
        return self._outliers

    def load(self, state: Any) -> None:
        self._outliers = msgspec.convert(state, dict[str, Outlier])

    def _is_odd(self, key: str) -> bool:
        return bool((outlier := self._outliers.get(key)) and (outlier.episode or outlier.accepted))

    def _judge(self, group: Sequence[Summary], found: Comparison) -> Iterator[Change]:
        levels = self._levels(found)
        highest = np.fmax.reduce(levels, axis=1).tolist()
        for row, summary in enumerate(group):
            if highest[row] >= 1 or (summary.key in self._outliers and highest[row] == highest[row]):
                outlier = self._outliers.setdefault(summary.key, Outlier(summary.group))
                outlier.group = summary.group
                _accept(outlier, found, row, levels[row])
                outlier.calm = outlier.calm + 1 if highest[row] < HOLD_LEVEL else 0
                if change := self._follow(summary, outlier, found, row, _unaccepted(outlier, found, row, levels[row])):
                    yield change
                if not (outlier.episode or outlier.streak or (outlier.accepted and outlier.calm < FORGET_WINDOWS)):
                    del self._outliers[summary.key]

    def _levels(self, found: Comparison) -> Floats:
        levels: Floats = np.abs(found.distances) / found.limits
        for column, name in enumerate(found.names):
            if rule := self._stream.watch.get(name):
                levels[:, column] *= [rule.allows(distance) for distance in found.distances[:, column].tolist()]
        return levels

    def _follow(self, summary: Summary, outlier: Outlier, found: Comparison, row: int, levels: Floats) -> Change | None:
        level = min(float(np.nanmax(levels)), MAX_LEVEL)
        due = 2 * summary.end - summary.start  # a window is compared once the next has come
        episode = outlier.episode
        step = Step.ESCALATED
        if episode is None:
            # While the key has an alert of its own, this would most likely be the same fault again.
            outlier.since = outlier.since if outlier.streak else summary.start
            outlier.streak = outlier.streak + 1 if level >= 1 and not summary.is_alerting else 0
            if outlier.streak < STREAK_WINDOWS:
                return None
            own = message_id(PEERS, self._name, summary.key, outlier.since)
            episode = Episode(id=own, started=outlier.since, raised=summary.end, ended=summary.end, detectors=[PEERS])
            outlier.episode = episode
            outlier.streak = 0
            outlier.distances = {}
            step = Step.OPENED
        if level < HOLD_LEVEL and _is_back(outlier, found, row):
            episode.calm += 1
            is_over = episode.calm >= STREAK_WINDOWS
            return self._resolve(summary.key, outlier, "recovered", summary.end, due) if is_over else None
        episode.calm = 0
        episode.ended = summary.end
        strange = [column for column in np.argsort(-levels, kind="stable").tolist() if levels[column] >= HOLD_LEVEL]
        outlier.distances |= {found.names[column]: float(found.distances[row, column]) for column in strange}
        if level > episode.peak:
            episode.peak = level
            telling = [column for column in strange if levels[column] >= 1][:MAX_REASONS]
            episode.reasons = [found.reason(self._stream, row, column) for column in telling]
        if step != Step.OPENED and summary.end - episode.started >= self._stream.acceptance:
            return self._resolve(summary.key, outlier, "accepted", summary.end, due)
        if episode.escalate(summary.end, self._critical) or step == Step.OPENED:
            alert = self._verdict_filter.annotate(episode.message(self._name, summary.key), {})
            return Change(step, alert, summary.end, due, outlier.group)
        return None

    def _resolve(self, key: str, outlier: Outlier, resolution: Resolution, at: int, due: int) -> Change:
        episode, outlier.episode = outlier.episode, None
        assert episode is not None
        if resolution == "accepted":
            outlier.accepted |= outlier.distances
        alert = self._verdict_filter.annotate(episode.message(self._name, key, resolution), {})
        return Change(Step.RESOLVED, alert, at, due, outlier.group)


def _is_back(outlier: Outlier, found: Comparison, row: int) -> bool:
    """Whether the key has come nearer to its peers. That they have spread out is no recovery."""
    now = dict(zip(found.names, found.distances[row].tolist(), strict=True))
    return not any(now.get(name, 0) / then > HOLD_LEVEL for name, then in outlier.distances.items())


def _accept(outlier: Outlier, found: Comparison, row: int, levels: Floats) -> None:
    for column in np.flatnonzero(levels >= HOLD_LEVEL).tolist() if outlier.episode is None else ():
        if found.names[column].partition(SEPARATOR)[0] in outlier.to_accept:
            outlier.accepted[found.names[column]] = float(found.distances[row, column])
    outlier.to_accept = []


def _unaccepted(outlier: Outlier, found: Comparison, row: int, levels: Floats) -> Floats:
    """A key's levels, where anything from its peers up to its accepted difference is ordinary."""
    accepted, distances = np.array([outlier.accepted.get(name, 0.0) for name in found.names]), found.distances[row]
    beyond = distances - np.clip(distances, np.minimum(accepted, 0), np.maximum(accepted, 0))
    lower: Floats = np.minimum(levels, np.abs(beyond) / found.limits[row])
    return lower


def ready(counts: Mapping[int, int], until: int | None = None) -> list[int]:
    """The times whose summaries are all there, since several keys have gone on to a later one, in order.

    `counts` has the number that wait for each time. `until` bounds the result, and as FOREVER says that no more come.
    """
    dues = sorted(counts)
    if until == FOREVER:
        return dues
    reached = max((due for due in dues if counts[due] >= MIN_PEERS and due != FOREVER), default=NEVER)
    reached = reached if until is None else min(reached, until)
    overdue = len(dues) - _MAX_WAITING_WINDOWS if reached == NEVER else 0
    return [due for at, due in enumerate(dues) if due < reached or at < overdue]


class PeerQueue:
    """Holds summaries until their time is ready, where all keys are in one process."""

    def __init__(self, peers: Peers) -> None:
        self._peers = peers
        self._waiting = defaultdict[int, list[Summary]](list)

    def update(self, summaries: Iterable[Summary], *, has_ended: bool = False) -> list[Change]:
        for summary in summaries:
            self._waiting[summary.due].append(summary)
        taken = ready({due: len(waiting) for due, waiting in self._waiting.items()}, FOREVER if has_ended else None)
        return [change for due in taken for change in self._peers.update(self._waiting.pop(due))]

    def dump(self) -> Any:
        return self._peers.dump(), [summary for waiting in self._waiting.values() for summary in waiting]

    def load(self, state: Any) -> None:
        outliers, waiting = state
        self._peers.load(outliers)
        for summary in msgspec.convert(waiting, list[Summary]):
            self._waiting[summary.due].append(summary)
