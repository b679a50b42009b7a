"""Rows in, results out, for the keys of one stream. `scan` and the Kafka pipeline both run this."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import islice
from typing import Any, NamedTuple

from regimewatch.pipeline.core.batch import Batch
from regimewatch.pipeline.detectors.protocol import Findings
from regimewatch.pipeline.engine.monitor import Monitor
from regimewatch.pipeline.engine.plan import Plan
from regimewatch.pipeline.engine.results import Results
from regimewatch.pipeline.tensors import Windows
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
        return bool(self._results.messages or self._results.rejects)

    @property
    def unsaved(self) -> int:
        """How many keys have changed since the last checkpoints."""
        return len(self._changed)

    def add(self, rows: Batch, now: int = 0) -> None:
        self._results.rejects += self.windower.add(rows, now)

    def process(self, closed: Closed) -> None:
        """Runs the detectors on what the windower has closed."""
        self._results.rejects += closed.strays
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
                monitor.update(windows, self._results, models, own, forgiving=self._forgiving)
                self._results.windows.append((key, windows.as_readings()))
        self._load_monitors([key for key, _, _ in closed.silences])
        for key, since, until in closed.silences:
            if alerts := self.monitors[key].fall_silent(since, until):
                self._results.messages += alerts
                self._changed.add(key)

    def take_results(self) -> Results:
        results, self._results = self._results, Results()
        return results

    def checkpoints(self) -> Iterator[Checkpoint]:
        """The keys that have changed since the last call."""
        changed, self._changed = self._changed, set()
        for key in sorted(changed):
            warmup, data = self.monitors[key].warmup, self.monitors[key].dump()
            self._typical_bytes += (len(data) - self._typical_bytes) / 16
            yield Checkpoint(key, *self.windower.mark(key), warmup.windows, warmup.over, warmup.left, data)

    def evict(self, memory: int) -> None:
        """Forgets the least recently used models that have been stored, until the rest take about so many bytes."""
        keep = int(memory / (1.5 * self._typical_bytes + _MONITOR_BYTES))
        for key in list(islice(self.monitors, max(len(self.monitors) - keep, 0))):
            if key not in self._changed:
                del self.monitors[key]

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
