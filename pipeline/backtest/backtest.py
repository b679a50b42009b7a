"""The engine on a file."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from regimewatch.pipeline.core.batch import Batch
from regimewatch.pipeline.core.progress import Progress
from regimewatch.pipeline.core.rejections import Rejections
from regimewatch.pipeline.engine.engine import Engine
from regimewatch.pipeline.engine.plan import Plan
from regimewatch.pipeline.engine.results import Results
from regimewatch.pipeline.formats.files.reader import read_file
from regimewatch.pipeline.windows.ordering import closings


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
