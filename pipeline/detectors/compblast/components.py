"""What a regime is made of: events counted by value and component."""

from dataclasses import dataclass

import numpy as np

from regimewatch.pipeline.detectors.compblast import kernels
from regimewatch.pipeline.detectors.compblast.decompose import Fit, fit
from regimewatch.pipeline.detectors.compblast.kernels import Floats, Table
from regimewatch.pipeline.detectors.compblast.sampler import SMOOTHING_EVENTS
from regimewatch.pipeline.detectors.compblast.vocabulary import Cells, Changes
from regimewatch.pipeline.detectors.protocol import State

MIX_SWEEPS = 3
"""Sweeps in which each slot's mix of fixed components adapts to a window."""
REFIT_CONVERGED_CHANGE = 1e-3
"""A refit stops once the mean squared change in an event's shares is below this."""


@dataclass(slots=True)
class Coding:
    """A window described by fixed components, with a mix of them for each slot."""

    bits: float
    shares: Table


@dataclass(slots=True)
class Components:
    """A regime's events, counted by value and by latent component."""

    counts: Table
    """A row for each of the vocabulary's."""
    totals: Table
    """Events in each component."""

    @classmethod
    def of(cls, cells: Cells, candidate: Fit, rows: int) -> "Components":
        result = cls(np.zeros((rows, candidate.counts.shape[1]), np.float32), np.zeros_like(candidate.counts[0]))
        result.add(cells, candidate.counts)
        return result

    @property
    def events(self) -> float:
        return sum(self.totals.tolist(), 0.0)

    def table(self, cells: Cells) -> tuple[Table, Floats]:
        """The window's table of probabilities, and the overall probability of each of its values."""
        slots = len(cells.slot_sizes)
        width = (0,) * len(self.totals)
        table = np.empty((slots + len(cells.rows), len(width)), np.float32)
        usual = np.empty(len(cells.rows))
        kernels.smooth(width, self.counts, self.totals, cells.rows, cells.fields, cells.sizes, table, usual)
        return table, usual

    def add(self, cells: Cells, counts: Table) -> None:
        """Eq. 10, for counts whose components are in the same order as these."""
        slots = len(cells.slot_sizes)
        self.totals += counts[:slots].sum(axis=0)
        self.counts[cells.rows] = self.counts.take(cells.rows, axis=0) + counts[slots:]

    def absorb(self, cells: Cells, coding: Coding) -> None:
        """Add a window as these components split it: cheap, and enough if they explain it."""
        rows = np.concatenate(([-1] * len(cells.slot_sizes), cells.rows))
        kernels.absorb(
            (0,) * len(self.totals), cells.index, cells.weights, coding.shares, rows, self.counts, self.totals
        )

    def refit(self, cells: Cells, sweeps: int) -> None:
        """Add a window by eq. 8 with these counts as the prior, so that its events can reshape the components."""
        slots = len(cells.slot_sizes)
        prior = np.full((slots + len(cells.rows), len(self.totals)), SMOOTHING_EVENTS, np.float32)
        prior[slots:] += self.counts.take(cells.rows, axis=0)
        mass = (self.totals + SMOOTHING_EVENTS * cells.sizes[:, None]).astype(np.float32)
        self.add(cells, fit(cells, prior, mass, sweeps, 0, REFIT_CONVERGED_CHANGE).counts)

    def combine(self, other: "Components") -> None:
        """Pool both sets of components, and merge the most alike until K are left.

        Unlike a refit, this makes room for a component that is new, by merging two that were the same.
        """
        counts = np.concatenate((self.counts, other.counts), axis=1)
        totals = np.concatenate((self.totals, other.totals))
        groups = np.empty(len(totals), np.int64)
        kernels.agglomerate(counts, totals, len(self.totals), groups)
        self.counts = np.zeros_like(self.counts)
        self.totals = np.zeros_like(self.totals)
        for component, group in enumerate(groups.tolist()):
            self.counts[:, group] += counts[:, component]
            self.totals[group] += totals[component]

    def fade(self, factor: float) -> None:
        self.counts *= factor
        self.counts[self.counts < 1e-12] = 0  # subnormal numbers are slow
        self.totals *= factor

    def follow(self, changes: Changes, rows: int) -> None:
        """Keep up with the vocabulary."""
        if rows > len(self.counts):
            self.counts = np.concatenate(
                (self.counts, np.zeros((rows - len(self.counts), len(self.totals)), np.float32))
            )
        if changes.retired:
            retired, pools = np.array(changes.retired).T
            np.add.at(self.counts, pools, self.counts[retired])
            self.counts[retired] = 0

    def promote(self, changes: Changes) -> None:
        """Give back to each promoted value the event that was counted in its pool."""
        for pool in {pool for _, pool in changes.promoted}:
            rows = [row for row, owner in changes.promoted if owner == pool]
            each = self.counts[pool] / max(float(self.counts[pool].sum()), len(rows))
            self.counts[rows] += each
            self.counts[pool] = np.maximum(self.counts[pool] - len(rows) * each, 0)

    def dump(self) -> State:
        return {"counts": self.counts.copy(), "totals": self.totals.copy()}

    @classmethod
    def load(cls, state: State) -> "Components":
        return cls(state["counts"].copy(), state["totals"].copy())


def code(cells: Cells, table: Table, sweeps: int = MIX_SWEEPS) -> Coding:
    """Eq. 5. With one sweep the slots' mixes are the table's; with more they adapt to the window."""
    shares = np.empty((len(cells.weights), table.shape[1]), np.float32)
    chances = np.empty(len(cells.weights))
    kernels.fold_in(
        (0,) * table.shape[1], cells.index, cells.weights, table, len(cells.slot_sizes), sweeps, shares, chances
    )
    return Coding(kernels.bits(chances, cells.weights), shares)
