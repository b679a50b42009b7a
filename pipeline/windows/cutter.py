"""What the windower needs to know of a kind of window."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core.batch import Batch
from regimewatch.pipeline.windows.grid import Grid
from regimewatch.schemas.streams import Stream

Times = NDArray[np.int64]


class Cutter:
    """Says where windows end. A subclass cuts their rows into runs. The defaults are for windows on a grid."""

    def __init__(self, stream: Stream) -> None:
        self.grid = Grid(stream.window, stream.timezone)
        self.slot = int(stream.slot)

    def boundary(self, times: Times) -> Times:
        """How far a key may close once its clock has passed each time."""
        return self.grid.start(self.grid.number(times))

    def whole_until(self, waiting: Callable[[], Batch], limits: Times) -> Times:
        """Of the rows before each key's limit, the time before which they make whole windows."""
        return limits

    def end_of(self, times: Times) -> Times:
        """The end of the last window, for keys that have stopped at these times."""
        return self.grid.start(self.grid.number(times) + 1)
