"""What the windower needs to know of a kind of window."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core.batch import Batch
from regimewatch.pipeline.tensors import Windows
from regimewatch.pipeline.windows.grid import Grid
from regimewatch.schemas.streams import Stream

Times = NDArray[np.int64]


class Cutter(ABC):
    """Says where windows end, and turns their rows into tensors. The defaults are for windows on a grid."""

    def __init__(self, stream: Stream) -> None:
        self.grid = Grid(stream.window, stream.timezone)
        self.slot = int(stream.slot)

    def boundary(self, times: Times) -> Times:
        """How far a key may close once its clock has passed each time."""
        return self.grid.start(self.grid.number(times))

    def whole_until(self, rows: Batch, limits: Times) -> Times:
        """Of the rows before each key's limit, the time before which they make whole windows."""
        return limits

    def end_of(self, times: Times) -> Times:
        """The end of the last window, for keys that have stopped at these times."""
        return self.grid.start(self.grid.number(times) + 1)

    def squash(self, rows: Batch) -> Batch:
        """The same data in fewer rows, where that changes no result."""
        return rows

    @abstractmethod
    def cut(self, rows: Batch, keys: Times, marks: NDArray[np.void], until: Times) -> Iterator[tuple[int, Windows]]:
        """For each key in turn, one or more runs: its windows from where its marks stand to `until`."""
