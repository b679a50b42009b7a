"""What the rows of one close say beyond their windows: when each window could close, and each key's group."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core.batch import Batch
from regimewatch.pipeline.windows.clocks import FOREVER

Times = NDArray[np.int64]


@dataclass
class Arrivals:
    """The rows that were waiting when windows closed. They are sorted only if asked about, which few closes do."""

    waiting: Callable[[], Batch] | None = None
    """Gathers those of the keys that closed."""
    numbers: Mapping[str, int] = field(default_factory=dict)
    """Each key's code among them."""
    grace: int = 0
    boundary: Callable[[Times], Times] = lambda times: times
    has_ended: bool = False
    """Whether the end of the input closed them."""
    count: int = 0
    """How many there were, of all keys."""

    @cached_property
    def rows(self) -> Batch | None:
        return self.waiting() if self.waiting else None

    def due(self, key: str, ends: Times) -> Times:
        """How far the key's clock had come with the record that closed each of these windows.

        That is the window's own end, unless the key paused. It depends on the records alone, so what the shards find
        can be put in an order that a backtest and any replay agree on.
        """
        due = np.full(len(ends), FOREVER) if self.has_ended else ends.copy()
        times, _ = self._of(key)
        closing = np.searchsorted(times, ends + self.grace)
        known = closing < len(times)
        due[known] = self.boundary(times[closing[known]] - self.grace)
        return due

    def groups(self, key: str, ends: Times) -> list[str]:
        """The key's group of peers in each of these windows, by its last row up to there."""
        if self.rows is None or self.rows.group is None:
            return [""] * len(ends)
        times, order = self._of(key)
        if not len(times):
            return [""] * len(ends)
        last = order[np.maximum(np.searchsorted(times, ends) - 1, 0)]
        return [self.rows.group.values[code] for code in self.rows.group.codes[last].tolist()]

    def _of(self, key: str) -> tuple[Times, Times]:
        """A key's times in order, and their rows."""
        if self.rows is None:
            return np.zeros(0, np.int64), np.zeros(0, np.int64)
        order, codes = self._by_key
        number = np.int32(self.numbers[key])
        own = order[codes.searchsorted(number) : codes.searchsorted(number, side="right")]
        own = own[np.argsort(self.rows.time[own], kind="stable")]
        return self.rows.time[own], own

    @cached_property
    def _by_key(self) -> tuple[Times, NDArray[np.int32]]:
        assert self.rows is not None
        codes = self.rows.key.codes
        order = np.argsort(codes.astype(np.min_scalar_type(len(self.numbers))), kind="stable")
        return order, codes[order]
