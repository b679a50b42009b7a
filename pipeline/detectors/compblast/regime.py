"""A regime: events counted by value and component."""

from dataclasses import dataclass

import numpy as np

from regimewatch.pipeline.detectors.compblast.decompose import SMOOTHING, Fit
from regimewatch.pipeline.detectors.compblast.kernels import Floats, Table, bits, predict
from regimewatch.pipeline.detectors.compblast.vocabulary import Cells, Changes
from regimewatch.pipeline.detectors.protocol import State


@dataclass(slots=True)
class Regime:
    number: int
    counts: Table
    """A row for each of the vocabulary's."""
    mixes: Table
    """A row for each slot."""
    last_used: int = 0

    @classmethod
    def empty(cls, number: int, rows: int, slots: int, components: int) -> "Regime":
        return cls(number, np.zeros((rows, components), np.float32), np.zeros((slots, components), np.float32))

    def follow(self, changes: Changes, rows: int) -> None:
        if rows > len(self.counts):
            self.counts = np.pad(self.counts, ((0, rows - len(self.counts)), (0, 0)))
        for row, pool in changes.retired:
            self.counts[pool] += self.counts[row]
            self.counts[row] = 0

    def add(self, cells: Cells, fit: Fit) -> None:
        """Eq. 10."""
        slots = len(self.mixes)
        self.mixes += fit.counts[:slots]
        self.counts[cells.rows] += fit.counts[slots:]

    def bits(self, cells: Cells) -> float:
        """Eq. 5."""
        mixes = self.mixes + SMOOTHING
        sums = self.mixes.sum(axis=0) + SMOOTHING * cells.sizes[:, None].astype(np.float32)
        values = (self.counts.take(cells.rows, axis=0) + SMOOTHING) / sums.take(cells.fields, axis=0)
        return code_length(cells, np.concatenate((mixes / mixes.sum(axis=1, keepdims=True), values)))

    def usual(self, cells: Cells) -> Floats:
        """The share of the regime's events on each of the window's rows."""
        return np.asarray(self.counts.take(cells.rows, axis=0).sum(axis=1) / self.mixes.sum(), np.float64)

    def dump(self) -> State:
        return {
            "number": self.number,
            "counts": self.counts.copy(),
            "mixes": self.mixes.copy(),
            "last_used": self.last_used,
        }


def code_length(cells: Cells, table: Table) -> float:
    shares, chances = np.empty((len(cells.weights), table.shape[1]), np.float32), np.empty(len(cells.weights))
    predict((0,) * table.shape[1], cells.index, table, shares, chances)
    return bits(chances, cells.weights)
