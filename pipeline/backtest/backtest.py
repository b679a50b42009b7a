"""The engine on a file."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from regimewatch.pipeline.core.batch import Batch, Reject
from regimewatch.pipeline.detectors.trained import Progress
from regimewatch.pipeline.engine.engine import Engine
from regimewatch.pipeline.engine.plan import Plan
from regimewatch.pipeline.engine.results import Results
from regimewatch.pipeline.formats.files.reader import read_file
from regimewatch.pipeline.windows.ordering import TimeOrder
from regimewatch.pipeline.windows.windower import Closed, Windower

_EXAMPLES = 5


@dataclass(slots=True)
class Rejections:
    """Records that were not used: how many for each cause, and the first few."""

    counts: Counter[str] = field(default_factory=Counter)
    first: dict[str, list[Reject]] = field(default_factory=dict)

    def add(self, rejects: Iterable[Reject]) -> None:
        for reject in rejects:
            self.counts[reject.cause] += 1
            if len(examples := self.first.setdefault(reject.cause, [])) < _EXAMPLES:
                examples.append(reject)


def closings(
    windower: Windower,
    batches: Iterable[Batch],
    reject: Callable[[list[Reject]], None],
    progress: Progress = lambda *_: None,
) -> Iterator[Closed]:
    """Every window of rows that come in any order, a part at a time."""
    order, done = TimeOrder(batches), 0
    for rows, bound in order:
        reject(windower.add(rows, 0))
        yield windower.flush() if bound is None else windower.close(windower.clocks(bound), caught_up=False)
        done += len(rows)
        progress("Detecting", done, order.rows)


class Backtest:
    def __init__(self, plan: Plan, progress: Progress = lambda *_: None) -> None:
        plan.load_model_files()
        self.engine = Engine(plan)
        self.rejections = Rejections()
        self.records = self.rows = 0
        self._plan, self._progress = plan, progress

    def of_file(self, path: Path) -> Iterator[Results]:
        return self.of_batches(self._read(path))

    def of_batches(self, batches: Iterable[Batch]) -> Iterator[Results]:
        for closed in closings(self.engine.windower, batches, self.rejections.add, self._progress):
            self.engine.process(closed)
            results = self.engine.take_results()
            self.rejections.add(results.rejects)
            yield results

    def _read(self, path: Path) -> Iterator[Batch]:
        for chunk in read_file(
            path, self._plan.stream, lambda done: self._progress("Reading", done, path.stat().st_size)
        ):
            self.records += len(chunk.lines)
            self.rows += len(chunk.decoded.batch)
            self.rejections.add(chunk.decoded.rejects)
            yield chunk.decoded.batch
