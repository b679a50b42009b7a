"""How long a key learns before it may raise alerts."""

from typing import Any

import numpy as np

from regimewatch.pipeline.tensors import Windows
from regimewatch.schemas.streams import Stream

WARMUP_WINDOWS = 30
"""The length of warm-up for a stream that sets no `warmup`."""


def windows_left(stream: Stream, windows: Any, elapsed: Any) -> Any:
    """Of warm-up, for one key or an array of them that have had so many windows in so much time."""
    if stream.warmup is None:
        return np.maximum(WARMUP_WINDOWS - windows, 0)
    return np.maximum(-((elapsed - int(stream.warmup)) // int(stream.window)), 0)


class Warmup:
    """Counts a key's first windows, in which its detectors learn and no alert opens."""

    def __init__(self, stream: Stream) -> None:
        self._length = stream.warmup
        self._stream = stream
        self._first = self._end = 0
        self.windows = 0
        self.over = False

    @property
    def left(self) -> int:
        """About how many more windows it will take."""
        return 0 if self.over else int(windows_left(self._stream, self.windows, self._end - self._first))

    def count(self, windows: Windows) -> int:
        """Counts a run in, and gives the position of its first window past warm-up."""
        earlier = self.windows
        self.windows += len(windows)
        if self.over:
            return 0
        if not earlier:
            self._first = int(windows.starts[0])
        self._end = int(windows.ends[-1])
        if self._length is None:
            position = min(max(WARMUP_WINDOWS - earlier, 0), len(windows))
        else:
            position = int(np.searchsorted(windows.starts, self._first + self._length))
        self.over = position < len(windows)
        return position

    def dump(self) -> tuple[int, int, int, bool]:
        return self._first, self._end, self.windows, self.over

    def load(self, state: tuple[int, int, int, bool]) -> None:
        self._first, self._end, self.windows, self.over = state
