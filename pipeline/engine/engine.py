"""Rows in, results out, for the keys of one stream. `scan` and the Kafka pipeline both run this."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from regimewatch.pipeline.alerts.changes import Change, count_open
from regimewatch.pipeline.core.batch import Batch
from regimewatch.pipeline.detectors.protocol import Findings
from regimewatch.pipeline.engine.monitor import Monitor
from regimewatch.pipeline.engine.plan import Plan
from regimewatch.pipeline.engine.results import Results
from regimewatch.pipeline.fleet.summaries import Summary, summarise
from regimewatch.pipeline.tensors import Windows
from regimewatch.pipeline.windows.arrivals import Arrivals
from regimewatch.pipeline.windows.windower import Closed, Windower

_LOAD_AT_ONCE = 500
"""Keys in one request to the loader."""
_BATCH_KEYS = 256
"""Keys in one call of a detector that scores many at once."""
_MONITOR_BYTES = 16_000  # what a key's objects take beyond their state

Loader = Callable[[Sequence[str]], Mapping[str, bytes]]
"""Gives the stored state of those keys that have one."""


class Checkpoint(NamedTuple):
    """A row of the table `checkpoints`."""

    key: str
    closed: int
    latest: int
    windows: int
    warm: bool
    warmup_left: int
    retired: bool
    state: bytes


class Engine:
    """A `Windower` that gathers rows into windows, and a `Monitor` for each key that judges them.

    The caller adds rows, asks the windower to close what may close, hands that to `process`, and takes the results.
    It has no clock and does no I/O, so the same rows always give the same results. Monitors are loaded when needed.
    """

    def __init__(self, plan: Plan, load: Loader = lambda _: {}, *, forgiving: bool = False) -> None:
        self.windower = Windower(plan.stream, lambda key: self.monitors[key].converter, plan.unnamed_channels)
        self.monitors: dict[str, Monitor] = {}
        """Those in memory, least recently used first."""
        self._plan, self._load, self._forgiving = plan, load, forgiving
        self._batched: dict[str, Any] = {
            spec.name: spec.detector for spec in plan.specs if hasattr(spec.detector, "update_many")
        }
        self._results = Results()
        self._changed: set[str] = set()
        self._typical_bytes = 0.0

    @property
    def has_news(self) -> bool:
        """Whether results are waiting that someone should be told of."""
        return bool(self._results.messages or self._results.changes or self._results.rejects)

    @property
    def unsaved(self) -> int:
        """How many keys have changed since the last checkpoints."""
        return len(self._changed)

    def add(self, rows: Batch, now: int = 0) -> None:
        self._results.rejects += self.windower.add(rows, now)

    def process(self, closed: Closed) -> None:
        """Runs the detectors on what the windower has closed."""
        self._results.rejects += closed.rejects
        self._changed.update(closed.keys)
        self._load_monitors(closed.keys)
        models = self._plan.feedback.models  # read once, so that a new version starts at a window boundary
        for group in _groups(closed.runs, _BATCH_KEYS if self._batched else 1):
            monitors, runs = [self.monitors[key] for key in group], list(group.values())
            found: list[dict[str, Findings]] = [{} for _ in runs]
            for name, kind in self._batched.items():
                detectors = [monitor.detector(name, models) for monitor in monitors]
                for own, findings in zip(found, kind.update_many(detectors, runs), strict=True):
                    own[name] = findings
            for key, monitor, windows, own in zip(group, monitors, runs, found, strict=True):
                open_before, first = monitor.open_alerts, len(self._results.changes)
                monitor.update(windows, self._results, models, own, forgiving=self._forgiving)
                self._results.windows.append((key, windows))
                self._share(key, self._results.changes[first:], closed.arrivals)
                if self._plan.stream.peers:
                    self._summarise(key, windows, open_before, self._results.changes[first:], closed.arrivals)
        self._load_monitors([key for key, _, _ in closed.silences])
        for key, since, until in closed.silences:
            was_retired = self.monitors[key].is_retired
            self._take(key, self.monitors[key].fall_silent(since, until), was_retired, until, closed.arrivals)

    def act(self, requests: Sequence[tuple[str, str | None]]) -> None:
        """Closes alerts for an operator, each given with its key. A key that comes without an alert is retired."""
        requests = [(key, alert) for key, alert in requests if self.windower.knows(key)]
        self._load_monitors(list(dict.fromkeys(key for key, _ in requests)))
        for key, alert in requests:
            monitor = self.monitors[key]
            closed, _ = self.windower.mark(key)
            was_retired = monitor.is_retired
            changes = (
                monitor.retire(closed, self.windower.heard_until(key))
                if alert is None
                else monitor.close(alert, closed)
            )
            self._take(key, changes, was_retired, closed, Arrivals())

    def take_results(self) -> Results:
        results, self._results = self._results, Results()
        return results

    def checkpoints(self) -> Iterator[Checkpoint]:
        """The keys that have changed since the last call."""
        changed, self._changed = self._changed, set()
        for key in sorted(changed):
            monitor = self.monitors[key]
            warmup, data = monitor.warmup, monitor.dump()
            self._typical_bytes += (len(data) - self._typical_bytes) / 16
            yield Checkpoint(
                key, *self.windower.mark(key), warmup.windows, warmup.over, warmup.left, monitor.is_retired, data
            )

    def evict(self, memory: int) -> None:
        """Forgets the least recently used models that have been stored, until the rest take about so many bytes."""
        keep = int(memory / (1.5 * self._typical_bytes + _MONITOR_BYTES))
        for key in list(islice(self.monitors, max(len(self.monitors) - keep, 0))):
            if key not in self._changed:
                del self.monitors[key]

    def _take(self, key: str, changes: list[Change], was_retired: bool, at: int, arrivals: Arrivals) -> None:
        """For what has happened to a key between its windows."""
        has_retired = self.monitors[key].is_retired and not was_retired
        if changes or has_retired:
            self._changed.add(key)
        self._share(key, changes, arrivals)
        self._results.add_changes(changes)
        if has_retired and self._plan.stream.peers:
            (due,) = arrivals.due(key, np.array([at])).tolist()
            self._results.summaries.append(Summary.of_retirement(key, at, due))

    def _share(self, key: str, changes: Sequence[Change], arrivals: Arrivals) -> None:
        """Gives changes what is needed to merge them with those of other keys."""
        if changes:
            ends = np.array([change.due for change in changes], np.int64)
            for change, due, group in zip(
                changes, arrivals.due(key, ends).tolist(), arrivals.groups(key, ends), strict=True
            ):
                change.due, change.group = due, group
                if self._plan.stream.peers and change.alert.resolution == "accepted":
                    self._results.summaries.append(Summary.of_acceptance(change))

    def _summarise(
        self, key: str, windows: Windows, open_before: int, changes: Sequence[Change], arrivals: Arrivals
    ) -> None:
        stream = self._plan.stream
        dues = arrivals.due(key, windows.ends)
        for change in changes:
            if change.alert.resolution == "retired":
                self._results.summaries.append(Summary.of_retirement(key, change.at, change.due))
        # The peers of a key that paused have been compared without it by then.
        is_used = (dues == windows.ends) & ~self._plan.mutes.cover(key, windows)
        is_alerting = count_open(windows.ends, open_before, changes) > 0
        groups = arrivals.groups(key, windows.ends)
        self._results.summaries += summarise(stream, key, windows, groups, is_used, is_alerting)

    def _load_monitors(self, keys: Sequence[str]) -> None:
        for start in range(0, len(keys), _LOAD_AT_ONCE):
            some = keys[start : start + _LOAD_AT_ONCE]
            absent = [key for key in some if key not in self.monitors]
            stored = self._load(absent) if absent else {}
            for key in some:
                monitor = self.monitors.pop(key, None) or Monitor(self._plan, key)
                if key in stored:
                    monitor.load(stored[key])
                self.monitors[key] = monitor


def _groups(runs: Iterable[tuple[str, Windows]], size: int) -> Iterator[dict[str, Windows]]:
    """Runs of distinct keys, in their order."""
    group: dict[str, Windows] = {}
    for key, windows in runs:
        if key in group or len(group) == size:
            yield group
            group = {}
        group[key] = windows
    if group:
        yield group
