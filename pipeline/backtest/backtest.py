"""The engine on a file or a frame. The `scan` command and `regimewatch.scan` both run this."""

from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from regimewatch.pipeline.alerts.changes import Change
from regimewatch.pipeline.backtest.diagnosis import Facts, diagnose
from regimewatch.pipeline.backtest.noise import Noise, NoiseMeter
from regimewatch.pipeline.backtest.whole_stream import gather, peer_queue, take_results
from regimewatch.pipeline.core.batch import Batch
from regimewatch.pipeline.core.progress import Progress
from regimewatch.pipeline.core.rejections import Rejections
from regimewatch.pipeline.engine.engine import Engine
from regimewatch.pipeline.engine.plan import Plan
from regimewatch.pipeline.engine.results import Results
from regimewatch.pipeline.fleet.incidents import Incidents
from regimewatch.pipeline.formats.files.inputs import Input, files_of, label_of, place_of
from regimewatch.pipeline.formats.files.reader import read_file
from regimewatch.pipeline.windows.ordering import closings
from regimewatch.schemas.errors import InputError
from regimewatch.schemas.messages import Incident


@dataclass(frozen=True, slots=True)
class Outcome:
    """How a backtest went, and what can only be told of the whole input."""

    facts: Facts
    warmup_left: dict[str, int]
    """Windows, for each key that was still warming up."""
    notes: list[str]
    """Lines on the records that were not used, and on why there may be no alerts."""
    incidents: list[Incident]
    """As each ends, with the status `open` or `resolved`."""
    members: dict[str, str]
    """The id of each alert's incident."""
    messages: list[Incident]
    """What was said of the incidents on the way."""


class Backtest:
    """Sorts the rows by time and feeds them to an `Engine`, so that none is late. Results come a part at a time.

    With `noise_at`, it counts the incidents at the stream's sensitivity and at those others.
    """

    def __init__(
        self, plan: Plan, progress: Progress = lambda *_: None, *, noise_at: Collection[float] | None = None
    ) -> None:
        plan.load_model_files()
        self.engine = Engine(plan)
        self.rejections = Rejections()
        self.records = self.rows = 0
        self._plan = plan
        self._progress = progress
        self._peers = peer_queue(plan)
        self._changes: list[Change] = []
        self._meter = None if noise_at is None else NoiseMeter(plan, self.engine.windower, noise_at)

    def of_file(self, data: Input) -> Iterator[Results]:
        return self.of_batches(self._read(data))

    def of_batches(self, batches: Iterable[Batch]) -> Iterator[Results]:
        for closed in closings(self.engine.windower, batches, self.rejections.add, self._progress):
            self.engine.process(closed)
            results = take_results(self.engine, self._peers, has_ended=closed.is_end)
            if self._meter:
                self._meter.follow(closed, results)
            self.rejections.add(results.rejects)
            self._changes += results.changes
            yield results

    def noise(self) -> Noise | None:
        """Once the results have been read, if it measures that."""
        return self._meter.result() if self._meter else None

    def incidents(self) -> tuple[Incidents, list[Incident]]:
        """Once the results have been read: as they end, and their messages."""
        return gather(self._plan, self._changes)

    def outcome(self, data: Input) -> Outcome:
        """Once the results have been read. It is an error if nothing could be used."""
        keys, place = self.engine.keys, partial(place_of, data)
        if not keys["windows"].any():
            problem = f"{label_of(data)} has no record that can be used. Check it against the configuration."
            raise InputError("\n".join([problem, *self.rejections.lines(place)]))
        young = np.flatnonzero((keys["windows"] > 0) & ~keys["is_warm"]).tolist()
        left = {self.engine.windower.keys[at]: int(keys["warmup_left"][at]) for at in young}
        facts = Facts(
            records=self.records,
            rows=self.rows,
            rejected=self.rejections.counts,
            unseen={},
            keys=int(np.count_nonzero(keys["windows"])),
            windows=int(keys["windows"].sum()),
            warming_up=len(left),
            warmup_windows_left=min(left.values(), default=0),
        )
        notes = [*self.rejections.lines(place), *diagnose(self._plan.stream, facts)]
        if self.engine.windower.common_end() is None:
            notes.append(
                "Many keys end early, at different times, as separate recordings do. So no end is called a silence."
            )
        incidents, messages = self.incidents()
        states = [tally.state(self._plan.name) for tally in incidents.tallies.values()]
        return Outcome(facts, left, notes, states, incidents.members, messages)

    def _read(self, data: Input) -> Iterator[Batch]:
        size = 0
        with suppress(OSError):  # the reader says what is wrong
            size = sum(file.path.stat().st_size for file in files_of(data))
        for chunk in read_file(data, self._plan.stream, lambda done: self._progress("Reading", done, size)):
            self.records += len(chunk.lines)
            self.rows += len(chunk.decoded.batch)
            self.rejections.add(chunk.decoded.rejects)
            yield chunk.decoded.batch
