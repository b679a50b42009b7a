"""Rows in, results out, for the keys of one stream. `scan` and the Kafka pipeline both run this."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.alerts.changes import Change, count_open
from regimewatch.pipeline.alerts.warmup import windows_left
from regimewatch.pipeline.core.batch import Batch
from regimewatch.pipeline.core.ragged import Integers
from regimewatch.pipeline.engine.history import RegimeCount, first_shift
from regimewatch.pipeline.engine.judge import Judge
from regimewatch.pipeline.engine.keys import BLANK
from regimewatch.pipeline.engine.monitor import Monitor
from regimewatch.pipeline.engine.plan import Plan
from regimewatch.pipeline.engine.results import Results
from regimewatch.pipeline.fleet.summaries import Summary, summarise
from regimewatch.pipeline.tensors import Windows
from regimewatch.pipeline.windows.arrivals import Arrivals
from regimewatch.pipeline.windows.runs import Readings
from regimewatch.pipeline.windows.windower import Closed, Windower
from regimewatch.schemas.durations import NEVER
from regimewatch.schemas.messages import Alert

if TYPE_CHECKING:
    from regimewatch.pipeline.engine.quiet import Quiet

KEYS_AT_ONCE = 512
"""Keys that are loaded and judged together."""

Loader = Callable[[Sequence[str]], Mapping[str, bytes]]
"""Gives the stored state of those keys that have one."""


class Checkpoint(NamedTuple):
    """A key's marks and its state."""

    key: str
    closed: int
    latest: int
    windows: int
    warm: bool
    warmup_left: int
    retired: bool
    state: bytes


class Engine:
    """A `Windower` that gathers rows into windows, and a `Judge` that has each key's state and judges them.

    The caller adds rows, asks the windower to close what may close, hands that to `process`, and takes the results.
    It has no clock and does no I/O, so the same rows always give the same results. States are loaded when needed.
    """

    min_bulk_keys = 1000
    """With fewer, a backtest or a watcher would not earn back the minute that the bulk kernel takes to compile."""

    def __init__(
        self, plan: Plan, load: Loader = lambda _: {}, *, forgiving: bool = False, windower: Windower | None = None
    ) -> None:
        self.windower = windower or Windower(plan.stream, plan.unnamed_channels)
        self.judge = Judge(plan, forgiving=forgiving)
        self._plan, self._load = plan, load
        self._results = Results()
        self._keys = np.full(16, BLANK)
        self.unsaved = 0
        """How many keys have changed since they were last stored."""

    @property
    def keys(self) -> NDArray[np.void]:
        """A `KEY` for each of the windower's."""
        count = len(self.windower.keys)
        if count > len(self._keys):
            self._keys = np.concatenate((self._keys, np.full(count - len(self._keys) + count // 4, BLANK)))
        return self._keys[:count]

    @property
    def has_news(self) -> bool:
        """Whether results are waiting that someone should be told of."""
        return bool(self._results.messages or self._results.changes or self._results.rejects)

    @property
    def has_new_alert(self) -> bool:
        return any(isinstance(each, Alert) and each.status == "open" for each in self._results.messages)

    def add(self, rows: Batch, now: int = 0) -> None:
        self._results.rejects += self.windower.add(rows, now)

    def process(self, closed: Closed) -> None:
        """Runs the detectors on what the windower has closed."""
        self._results.rejects += closed.rejects
        self._note_changed(closed.keys)
        if (runs := closed.runs) is not None:
            for low in range(0, len(runs.keys), KEYS_AT_ONCE):
                self._judge(replace(closed, runs=runs.between(low, min(low + KEYS_AT_ONCE, len(runs.keys)))))
        for low in range(0, len(closed.silences), KEYS_AT_ONCE):
            self._judge_silences(closed.silences[low : low + KEYS_AT_ONCE], closed.arrivals)

    def act(self, requests: Sequence[tuple[str, str | None]]) -> None:
        """Closes alerts for an operator, each given with its key. A key that comes without an alert is retired."""
        requests = [(key, alert) for key, alert in requests if key in self.windower.numbers]
        self._fetch(keys := list(dict.fromkeys(key for key, _ in requests)))
        for key, alert in requests:
            monitor = self.judge.monitor(key)
            closed, _ = self.windower.mark(key)
            was_retired = monitor.is_retired
            changes = (
                monitor.retire(closed, self.windower.heard_until(key))
                if alert is None
                else monitor.close(alert, closed)
            )
            self._take(key, monitor, changes, was_retired, closed, Arrivals())
        self._release(keys)

    def take_results(self) -> Results:
        results, self._results = self._results, Results()
        return results

    def checkpoints(self) -> Iterator[Checkpoint]:
        """The keys that have changed since the last call."""
        numbers = np.flatnonzero(self.keys["is_changed"])
        self.keys["is_changed"] = False
        self.unsaved = 0
        self._fetch(self._names(numbers))
        return self._snapshots(numbers)

    @property
    def _is_bulk(self) -> bool:
        return self._plan.has_bulk_path and len(self.windower.keys) >= self.min_bulk_keys

    def _names(self, numbers: Integers) -> list[str]:
        return list(map(self.windower.keys.__getitem__, numbers.tolist()))

    def _snapshots(self, numbers: Integers) -> Iterator[Checkpoint]:
        own = self.keys[numbers]
        columns = *self.windower.marks(numbers), own["windows"], own["is_warm"], own["warmup_left"], own["is_retired"]
        for key, *marks in zip(self._names(numbers), *(column.tolist() for column in columns), strict=True):
            yield Checkpoint._make([key, *marks, self.judge.state(key)])

    def _fetch(self, keys: Sequence[str]) -> None:
        """Brings the stored states of these keys into memory."""
        if absent := self.judge.absent(keys):
            stored = self._load(absent)
            for key in filter(stored.__contains__, absent):
                self.judge.install(key, stored[key], packed=False)
                self._note_state(key, self.judge.monitors[key])

    def _release(self, keys: Sequence[str]) -> None:
        """After their monitors have been used."""

    def _judge(self, closed: Closed) -> None:
        assert closed.runs is not None
        numbers = closed.runs.keys
        keys = self._names(numbers)
        self._fetch(keys)
        self._note_runs(closed)
        chosen = np.arange(len(keys))
        if self._is_bulk and isinstance(closed.runs, Readings):
            found, chosen = self.judge.advance(keys, closed.runs)
            for quiet in found:
                self._take_quiet(numbers[quiet.positions], quiet, closed.arrivals)
        if not len(chosen):
            return
        self._before_monitors(numbers[chosen])
        for key, windows, open_before, changes, has_news in self.judge.update(keys, closed, chosen, self._results):
            self._note_state(key, self.judge.monitors[key], has_news=has_news)
            self._share(key, changes, closed.arrivals)
            if self._plan.stream.peers:
                self._summarise(key, windows, open_before, changes, closed.arrivals)
        self._release([keys[at] for at in chosen.tolist()])

    def _note_runs(self, closed: Closed) -> None:
        """Just before they are judged."""

    def _before_monitors(self, numbers: Integers) -> None:
        """Just before the monitors of these keys judge their runs."""

    def _take_quiet(self, numbers: Integers, quiet: "Quiet", arrivals: Arrivals) -> None:
        own, heads, scored = self.keys, quiet.heads, quiet.scored
        for at in np.flatnonzero(heads["windows"] == scored.lengths).tolist():
            self._results.messages.append(first_shift(self._plan.name, scored.keys[at], int(heads["since"][at])))
            own["needs_snapshot"][numbers[at]] = True
        own["windows"][numbers] = heads["windows"]
        own["is_warm"][numbers] = heads["is_warm"]
        own["warmup_left"][numbers] = (
            windows_left(self._plan.stream, heads["windows"], heads["end"] - heads["first"]) * ~heads["is_warm"]
        )
        self._report_quiet(numbers, quiet)
        if self._plan.stream.peers:
            for (key, windows), open_alerts in zip(scored.runs(), heads["open_alerts"].tolist(), strict=True):
                self._summarise(key, windows, open_alerts, (), arrivals)

    def _report_quiet(self, numbers: Integers, quiet: "Quiet") -> None:
        """As their monitors would have."""
        scored = quiet.scored
        self._results.windows += scored.runs()
        self._results.scores += scored.by_key()
        columns = quiet.heads["regime"], quiet.heads["since"], scored.last_ends, scored.lengths
        for at, count in enumerate(zip(scored.keys, *(column.tolist() for column in columns), strict=True)):
            self._results.regime_counts.append(RegimeCount(*count, parts=quiet.parts.get(at) or None))  # type: ignore[misc]

    def _judge_silences(self, silences: Sequence[tuple[str, int, int]], arrivals: Arrivals) -> None:
        """A key that is retired or still warming up raises nothing, so its state is not even loaded."""
        retirement = self._plan.stream.retirement
        numbers = np.array([self.windower.numbers[key] for key, _, _ in silences])
        own = self.keys[numbers]
        is_young = (own["windows"] > 0) & ~own["is_warm"] & [until - since < retirement for _, since, until in silences]
        self.windower.rest(numbers[is_young], retirement)
        self.windower.rest(numbers[own["is_retired"]], NEVER)
        silences = [silences[at] for at in np.flatnonzero(~is_young & ~own["is_retired"]).tolist()]
        self._fetch(keys := [key for key, _, _ in silences])
        for key, since, until in silences:
            monitor = self.judge.monitor(key)
            was_retired = monitor.is_retired
            self._take(key, monitor, monitor.fall_silent(since, until), was_retired, until, arrivals)
        self._release(keys)

    def _take(
        self, key: str, monitor: Monitor, changes: list[Change], was_retired: bool, at: int, arrivals: Arrivals
    ) -> None:
        """For what has happened to a key between its windows."""
        has_retired = monitor.is_retired and not was_retired
        self._note_state(key, monitor, has_news=bool(changes or has_retired or monitor.open_alerts))
        if changes or has_retired:
            self._note_changed(np.array([self.windower.numbers[key]]))
        self._share(key, changes, arrivals)
        self._results.add_changes(changes)
        if has_retired and self._plan.stream.peers:
            (due,) = arrivals.due(key, np.array([at])).tolist()
            self._results.summaries.append(Summary.of_retirement(key, at, due))

    def _note_changed(self, numbers: Integers) -> None:
        is_changed = self.keys["is_changed"]
        self.unsaved += len(numbers) - int(np.count_nonzero(is_changed[numbers]))
        is_changed[numbers] = True

    def _note_state(self, key: str, monitor: Monitor, *, has_news: bool = False) -> None:
        own, warmup = self.keys[self.windower.numbers[key]], monitor.warmup
        own["windows"] = warmup.windows
        own["is_warm"] = warmup.over
        own["warmup_left"] = warmup.left
        own["is_retired"] = monitor.is_retired
        own["needs_snapshot"] |= has_news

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
