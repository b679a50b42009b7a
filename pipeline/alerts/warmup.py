"""How long a key learns before it may raise alerts."""

import numpy as np

from regimewatch.pipeline.tensors import Windows
from regimewatch.schemas.streams import Stream

WARMUP_WINDOWS = 30


class Warmup:
    def __init__(self, stream: Stream) -> None:
        self._length, self._window = stream.warmup, stream.window
        self._first = self._end = 0
        self.windows = 0
        self.over = False

    @property
    def left(self) -> int:
        """About how many more windows it will take."""
        if self.over:
            return 0
        if self._length is None:
            return max(WARMUP_WINDOWS - self.windows, 0)
        return max(-((self._end - self._first - self._length) // self._window), 0)

    def count(self, windows: Windows) -> int:
        """Counts a run in, and gives the position of its first window past warm-up."""
        seen = self.windows
        self.windows += len(windows)
        if self.over:
            return 0
        self._first, self._end = self._first if seen else int(windows.starts[0]), int(windows.ends[-1])
        if self._length is None:
            position = min(max(WARMUP_WINDOWS - seen, 0), len(windows))
        else:
            position = int(np.searchsorted(windows.starts, self._first + self._length))
        self.over = position < len(windows)
        return position

    def dump(self) -> tuple[int, int, int, bool]:
        return self._first, self._end, self.windows, self.over

    def load(self, state: tuple[int, int, int, bool]) -> None:
        self._first, self._end, self.windows, self.over = state
