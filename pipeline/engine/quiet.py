"""Takes packed sensor keys through the windows in which nothing happens to them, and makes results of that."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core import packing, ragged
from regimewatch.pipeline.core.ragged import Integers
from regimewatch.pipeline.core.time import to_local
from regimewatch.pipeline.detectors.modes import segment
from regimewatch.pipeline.detectors.modes.layout import MOMENTS
from regimewatch.pipeline.detectors.modes.reasons import parts
from regimewatch.pipeline.detectors.protocol import Part
from regimewatch.pipeline.detectors.signal.groups import MAX_NEWS
from regimewatch.pipeline.detectors.signal.tables import NEWS
from regimewatch.pipeline.engine import bulk
from regimewatch.pipeline.engine.checkpoint import CONVERTER, HEAD, Packed, form_of
from regimewatch.pipeline.engine.monitor import Monitor
from regimewatch.pipeline.engine.plan import Plan
from regimewatch.pipeline.engine.results import ScoredRuns
from regimewatch.pipeline.tensors import SensorWindows, Windows
from regimewatch.pipeline.windows.runs import Readings

_CALL_BYTES = 2**22
"""The records of one kernel call, unpacked. Packed, they then stay in the processor's cache."""
_HEAVY_WINDOWS = 2
"""For each key, on average."""

_Call = tuple[Integers, list[str], list[Packed], Readings]


@dataclass(frozen=True, slots=True)
class Quiet:
    """The keys of one kernel call that had no news."""

    positions: Integers
    """Among those that were given."""
    heads: NDArray[np.void]
    scored: ScoredRuns
    parts: dict[int, list[Part]]
    """What some of their regimes are now made of, by position among these."""


class QuietPath:
    """Prepares the calls of `bulk.advance_keys` for a stream that has the default detectors."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._detectors = [spec.name for spec in plan.specs]
        self._spaces: dict[bytes, tuple[bulk.Workspace, bulk.Workspace]] = {}  # one for each thread
        stream, monitor = plan.stream, Monitor(plan, "")
        limits = [
            (
                stream.channels.index(name),
                -np.inf if rule.below is None else rule.below,
                np.inf if rule.above is None else rule.above,
                name in stream.angles,
            )
            for name, rule in stream.watch.items()
            if (rule.below, rule.above) != (None, None)
        ]
        self._rules = bulk.Rules(
            int(stream.slot),
            bulk.BY_COUNT if stream.warmup is None else int(stream.warmup),
            stream.retirement,
            np.array(monitor.converter.counter_columns, np.int64),
            np.array(monitor.converter.angle_columns, np.int64),
            np.array(limits, np.float64).reshape(-1, 4),
        )
        monitor.begin()
        self.newborn = self.pack(monitor)
        """The state of any key just before its first window."""

    def knows(self, packed: Packed) -> bool:
        """Whether it is in a form that these settings give. Any other must first pass through a monitor."""
        return packed.form in self._spaces

    def pack(self, monitor: Monitor) -> Packed:
        packed = monitor.pack()
        if not self.knows(packed):
            self._spaces[packed.form] = self._workspace(monitor, packed.form), self._workspace(monitor, packed.form)
        return packed

    def advance(self, keys: Sequence[str], states: Sequence[Packed], readings: Readings) -> Iterator[Quiet]:
        """Gives each quiet key's state a new record. The others are left as they were."""
        forms = [each.form for each in states]
        for form in dict.fromkeys(forms):
            spaces = self._spaces[form]
            own = np.flatnonzero(list(map(form.__eq__, forms)))
            step = max(_CALL_BYTES // spaces[0].record.nbytes, 1)
            calls = []
            for start in range(0, len(own), step):
                some = own[start : start + step]
                part = readings.between(start, start + len(some)) if len(own) == len(forms) else readings.take(some)
                places = some.tolist()
                calls.append((some, [keys[at] for at in places], [states[at] for at in places], part))
            yield from self._share_out(spaces, calls, is_heavy=len(readings.starts) >= _HEAVY_WINDOWS * len(keys))

    def _share_out(self, spaces: Sequence[bulk.Workspace], calls: Sequence[_Call], *, is_heavy: bool) -> list[Quiet]:
        """The kernel holds no lock, so a second thread takes half of a backlog or of a replay of the log."""

        def take(space: bulk.Workspace, own: Sequence[_Call]) -> list[Quiet]:
            return [self._advance(space, *call) for call in own]

        if not (half := len(calls) // 2 * is_heavy):
            return take(spaces[0], calls)
        with ThreadPoolExecutor(1) as helper:
            later = helper.submit(take, spaces[1], calls[half:])
            return take(spaces[0], calls[:half]) + later.result()

    def _advance(
        self, space: bulk.Workspace, positions: Integers, keys: list[str], states: list[Packed], readings: Readings
    ) -> Quiet:
        given = self._input(keys, [each.record for each in states], readings)
        count, channels = len(keys), readings.numbers.shape[1]
        outcome = bulk.Outcome(
            np.empty(count, np.int8),
            np.empty(count * packing.most_words(len(space.record)), np.uint32),
            np.empty(count + 1, np.int64),
            np.empty(count, HEAD),
            np.empty((count, channels), MOMENTS),
            np.empty((given.bounds[-1], channels)),
            np.empty((2, len(readings.starts))),
        )
        bulk.advance_keys(space, self._rules, given, outcome)
        words = outcome.packed.data
        for each, (low, high) in zip(states, pairwise(outcome.packed_bounds.tolist()), strict=True):
            if low < high:
                each.record = words[low:high].tobytes()

        windows = SensorWindows(readings.starts, readings.ends, given.bounds, outcome.values)
        scored = ScoredRuns(keys, readings.firsts, windows, self._detectors, outcome.scores)
        quiet = np.flatnonzero(outcome.status != bulk.NEWS)
        described = {
            at: parts(self._plan.stream.channels, outcome.moments[quiet[at]])
            for at in np.flatnonzero(outcome.status[quiet] == bulk.DESCRIBED).tolist()
        }
        if len(quiet) == count:
            return Quiet(positions, outcome.heads, scored, described)
        return Quiet(positions[quiet], outcome.heads[quiet], scored.take(quiet), described)

    def _input(self, keys: list[str], records: list[bytes], readings: Readings) -> bulk.Input:
        bounds, lengths = readings.slot_bounds(), readings.lengths
        origins = bounds[:-1] - bounds[readings.firsts[:-1]].repeat(lengths)
        return bulk.Input(
            np.frombuffer(b"".join(records), np.uint32),
            ragged.bounds_of(np.fromiter(map(len, records), np.int64, len(records))) // 4,
            readings.firsts,
            readings.starts,
            readings.ends,
            to_local(readings.starts, self._plan.stream.timezone),
            self._plan.mutes.cover_many(keys, lengths, Windows(readings.starts, readings.ends)),
            bounds,
            readings.edges,
            readings.times,
            readings.numbers,
            readings.slot_positions() + origins.repeat(readings.edges[1:] - readings.edges[:-1]),
        )

    def _workspace(self, monitor: Monitor, form: bytes) -> bulk.Workspace:
        layout = form_of(form)
        record = np.empty(layout.words, np.uint32)
        data = record.view(np.uint8)
        views: dict[str, dict[str, Any]] = {
            owner: {
                name: np.ndarray(like.shape, like.dtype, data[layout.places[owner, name]]) for name, like in own.items()
            }
            for owner, own in monitor.tables().items()
        }
        modes, signal = self._detectors
        features = views[modes]["features"]
        return bulk.Workspace(
            record,
            layout.strides,
            data[: HEAD.itemsize].view(HEAD),
            **views[CONVERTER],
            signal=monitor.detector(signal, {}).model.tables()._replace(**views[signal]),
            modes=segment.Tables(**views[modes] | {"features": np.empty(features.shape, np.float32)}),
            features=features,
            news=np.empty(2 * MAX_NEWS, NEWS),
        )
