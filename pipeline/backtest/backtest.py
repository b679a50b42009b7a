"""The engine on a file or a frame. The `scan` command and `regimewatch.scan` both run this."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from regimewatch.pipeline.backtest.diagnosis import Facts, diagnose
from regimewatch.pipeline.core.batch import Batch
from regimewatch.pipeline.core.progress import Progress
from regimewatch.pipeline.core.rejections import Rejections
from regimewatch.pipeline.engine.engine import Engine
from regimewatch.pipeline.engine.plan import Plan
from regimewatch.pipeline.engine.results import Results
from regimewatch.pipeline.formats.files.reader import Input, label_of, read_file
from regimewatch.pipeline.windows.ordering import closings
from regimewatch.schemas.errors import InputError


@dataclass(frozen=True, slots=True)
class Outcome:
    """How a backtest went, apart from what it found."""

    facts: Facts
    warmup_left: dict[str, int]
    """Windows, for each key that was still warming up."""
    notes: list[str]
    """Lines on the records that were not used, and on why there may be no alerts."""


class Backtest:
    """Sorts the rows by time and feeds them to an `Engine`, so that none is late. Results come a part at a time."""

    def __init__(self, plan: Plan, progress: Progress = lambda *_: None) -> None:
        plan.load_model_files()
        self.engine = Engine(plan)
        self.rejections = Rejections()
        self.records = self.rows = 0
        self._plan = plan
        self._progress = progress

    def of_file(self, data: Input) -> Iterator[Results]:
        return self.of_batches(self._read(data))

    def of_batches(self, batches: Iterable[Batch]) -> Iterator[Results]:
        for closed in closings(self.engine.windower, batches, self.rejections.add, self._progress):
            self.engine.process(closed)
            results = self.engine.take_results()
            self.rejections.add(results.rejects)
            yield results

    def outcome(self, data: Input) -> Outcome:
        """Once the results have been read. It is an error if nothing could be used."""
        warmups = {key: monitor.warmup for key, monitor in self.engine.monitors.items()}
        if not warmups:
            problem = f"{label_of(data)} has no record that can be used. Check it against the configuration."
            raise InputError("\n".join([problem, *self.rejections.lines()]))
        left = {key: warmup.left for key, warmup in warmups.items() if not warmup.over}
        facts = Facts(
            records=self.records,
            rows=self.rows,
            rejected=self.rejections.counts,
            unseen={},
            keys=len(warmups),
            windows=sum(warmup.windows for warmup in warmups.values()),
            warming_up=len(left),
            warmup_windows_left=min(left.values(), default=0),
        )
        return Outcome(facts, left, [*self.rejections.lines(), *diagnose(self._plan.stream, facts)])

    def _read(self, data: Input) -> Iterator[Batch]:
        def report(done: int) -> None:
            self._progress("Reading", done, data.stat().st_size if isinstance(data, Path) else 0)

        for chunk in read_file(data, self._plan.stream, report):
            self.records += len(chunk.lines)
            self.rows += len(chunk.decoded.batch)
            self.rejections.add(chunk.decoded.rejects)
            yield chunk.decoded.batch
