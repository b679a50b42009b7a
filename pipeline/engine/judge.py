"""The states of the keys that are in memory, and the two ways in which their windows are judged."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from regimewatch.pipeline.alerts.changes import Change
from regimewatch.pipeline.core.ragged import Integers
from regimewatch.pipeline.detectors.protocol import Findings
from regimewatch.pipeline.engine import checkpoint
from regimewatch.pipeline.engine.checkpoint import Packed
from regimewatch.pipeline.engine.monitor import Monitor, checkpoint_name
from regimewatch.pipeline.engine.plan import Plan
from regimewatch.pipeline.engine.results import Results
from regimewatch.pipeline.tensors import Windows
from regimewatch.pipeline.windows.runs import Readings
from regimewatch.pipeline.windows.windower import Closed

if TYPE_CHECKING:
    from regimewatch.pipeline.engine.quiet import Quiet, QuietPath

_BATCH_KEYS = 256
"""Keys in one call of a detector that scores many at once."""
_MAX_BULK_SLOTS = 1024
"""A key with more in one close is left to its monitor, whose fixed cost is then the smaller part."""
_MONITOR_BYTES = 16_000
_PACKED_BYTES = 200
"""What a key's objects take beyond their state, in each of the two forms."""


class Judged(NamedTuple):
    """One run that a monitor has judged."""

    key: str
    windows: Windows
    open_before: int
    """The key's open alerts before it."""
    changes: Sequence[Change]
    has_news: bool


class Judge:
    """Holds each key either as a `Monitor`, or packed for the `QuietPath`. Both give the same results."""

    def __init__(self, plan: Plan, *, forgiving: bool = False) -> None:
        self.monitors: dict[str, Monitor] = {}
        self._packed: dict[str, Packed] = {}
        self._plan = plan
        self._forgiving = forgiving
        self._batched: dict[str, Any] = {
            spec.name: spec.detector for spec in plan.specs if hasattr(spec.detector, "update_many")
        }
        self._packed_bytes = 0
        self._typical_bytes = 0.0

    def __contains__(self, key: str) -> bool:
        return key in self._packed or key in self.monitors

    def __len__(self) -> int:
        return len(self._packed) + len(self.monitors)

    @property
    def size(self) -> int:
        """About how many bytes it holds."""
        return self._packed_bytes + len(self.monitors) * (int(1.5 * self._typical_bytes) + _MONITOR_BYTES)

    @property
    def state_size(self) -> float:
        """Of a typical checkpoint."""
        return self._typical_bytes

    def absent(self, keys: Iterable[str]) -> list[str]:
        return [key for key in keys if key not in self._packed and key not in self.monitors]

    def install(self, key: str, state: bytes, *, packed: bool) -> None:
        """Takes a checkpoint. With `packed` it makes no monitor, if it can help it."""
        stored = checkpoint.read(state, checkpoint_name(self._plan, key))
        self._note_size(state)
        if packed and isinstance(stored, Packed) and self._quiet_path.knows(stored):
            self._keep(key, stored)
            return
        monitor = Monitor(self._plan, key)
        monitor.restore(stored)
        self.monitors[key] = monitor
        if packed:
            self.pack([key])

    def monitor(self, key: str) -> Monitor:
        """A new one, if the key is not in memory."""
        if key not in self.monitors:
            monitor = Monitor(self._plan, key)
            if key in self._packed:
                monitor.restore(self._packed[key])
                self.forget(key)
            self.monitors[key] = monitor
        return self.monitors[key]

    def pack(self, keys: Iterable[str]) -> None:
        """Those of them that are monitors."""
        for key in self.monitors.keys() & keys:
            self._keep(key, self._quiet_path.pack(self.monitors.pop(key)))

    def state(self, key: str) -> bytes:
        state = (self._packed.get(key) or self.monitors[key]).dump()
        self._note_size(state)
        return state

    def forget(self, key: str) -> None:
        if (packed := self._packed.pop(key, None)) is None:
            del self.monitors[key]
        else:
            self._packed_bytes -= self._size_of(packed)

    def advance(self, keys: Sequence[str], readings: Readings) -> "tuple[list[Quiet], Integers]":
        """Takes keys through their windows in bulk. Gives the positions of those that need their monitors instead."""
        path = self._quiet_path
        is_left = np.diff(readings.slot_bounds()[readings.firsts]) > _MAX_BULK_SLOTS
        chosen = np.flatnonzero(~is_left)
        if len(chosen) < len(keys):
            keys, readings = [keys[at] for at in chosen.tolist()], readings.take(chosen)
        self.pack(keys)
        states = list(map(self._packed.get, keys))
        newborn = {at: keys[at] for at, state in enumerate(states) if state is None}
        for at in newborn:
            states[at] = Packed(path.newborn.form, path.newborn.rest, path.newborn.record)
        known: list[Any] = states
        before = sum([len(each.record) for each in known])
        found = [replace(each, positions=chosen[each.positions]) for each in path.advance(keys, known, readings)]
        self._packed_bytes += sum([len(each.record) for each in known]) - before
        for at, key in newborn.items():
            if known[at].record is not path.newborn.record:
                self._packed_bytes -= len(known[at].record) - len(path.newborn.record)
                self._keep(key, known[at])
        is_left[chosen] = True
        for each in found:
            is_left[each.positions] = False
        return found, np.flatnonzero(is_left)

    def update(self, keys: Sequence[str], closed: Closed, chosen: Integers, results: Results) -> Iterator[Judged]:
        """Has the monitors of the keys at these positions judge their runs."""
        models = self._plan.feedback.models  # read once, so that a new version starts at a window boundary
        runs = (
            (keys[at], run) for at in chosen.tolist() for run in closed.windows(at, self.monitor(keys[at]).converter)
        )
        for group in _groups(runs, _BATCH_KEYS if self._batched else 1):
            monitors, tensors = [self.monitors[key] for key in group], list(group.values())
            found: list[dict[str, Findings]] = [{} for _ in tensors]
            for name, kind in self._batched.items():
                detectors = [monitor.detector(name, models) for monitor in monitors]
                for own, findings in zip(found, kind.update_many(detectors, tensors), strict=True):
                    own[name] = findings
            for key, monitor, windows, own in zip(group, monitors, tensors, found, strict=True):
                open_before, first = monitor.open_alerts, len(results.changes)
                told = len(results.messages), results.failures
                monitor.update(windows, results, models, own, forgiving=self._forgiving)
                results.windows.append((key, windows))
                changes = results.changes[first:]
                has_news = bool(changes) or told != (len(results.messages), results.failures)
                yield Judged(key, windows, open_before, changes, has_news)

    @cached_property
    def _quiet_path(self) -> "QuietPath":
        from regimewatch.pipeline.engine.quiet import QuietPath  # its detectors are slow to import

        return QuietPath(self._plan)

    def _keep(self, key: str, packed: Packed) -> None:
        """Most keys have the form and the rest of a newborn, and can share those."""
        newborn = self._quiet_path.newborn
        packed.form = newborn.form if packed.form == newborn.form else packed.form
        packed.rest = newborn.rest if packed.rest == newborn.rest else packed.rest
        self._packed[key] = packed
        self._packed_bytes += self._size_of(packed)

    def _size_of(self, packed: Packed) -> int:
        own = 0 if packed.rest is self._quiet_path.newborn.rest else len(packed.rest)
        return _PACKED_BYTES + len(packed.record) + own

    def _note_size(self, state: bytes) -> None:
        self._typical_bytes += (len(state) - self._typical_bytes) / (16 if self._typical_bytes else 1)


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
