"""B-Decomp (Algorithm 1): a window's components, with the last L windows as prior."""

from dataclasses import dataclass

import numpy as np

from regimewatch.pipeline.detectors.compblast.kernels import Floats, Table, assign, bits
from regimewatch.pipeline.detectors.compblast.options import Options
from regimewatch.pipeline.detectors.compblast.vocabulary import Cells, Changes, Rows
from regimewatch.pipeline.detectors.protocol import State

SMOOTHING = 0.1
"""Events added to every value in every component: the paper's prior has no mass for a value that is new."""
SETTLED = 5e-3
"""Sweeps stop once the mean squared change in an event's shares is below this."""


@dataclass(slots=True)
class Fit:
    """A window split among components."""

    counts: Table
    """Events in each row of the window's table, slots first."""
    totals: Table
    prior: Table
    mass: Table
    chances: Floats
    """Each cell's probability given the window's other events."""
    bits: float
    """The code length that those give."""

    def estimate(self, cells: Cells) -> Table:
        """Eq. 9, as a window's table of probabilities."""
        slots = len(cells.slot_sizes)
        table = self.counts + self.prior
        table[:slots] /= table[:slots].sum(axis=1, keepdims=True)
        table[slots:] /= (self.totals + self.mass).take(cells.fields, axis=0)
        return table


def fit(cells: Cells, prior: Table, mass: Table, sweeps: int, seed: int, settled: float = SETTLED) -> Fit:
    """Sweep eq. 8 over a window. The first sweep draws, unless `seed` is 0; the rest take expectations."""
    width = (0,) * prior.shape[1]
    shares = np.zeros((len(cells.weights), len(width)), np.float32)
    counts, totals = np.zeros(prior.shape, np.float32), np.zeros(len(width), np.float32)
    chances = np.empty(len(shares))
    arguments = (width, cells.index, cells.weights, prior, mass, shares, counts, totals, chances)
    assign(*arguments, seed)
    for _ in range(sweeps - 1):
        if assign(*arguments, 0) < settled * cells.events:
            break
    slots = len(cells.slot_sizes)
    chances /= (cells.slot_sizes - 1 + prior[:slots].sum(axis=1)).take(cells.index[:, 0])
    np.maximum(counts, 0, out=counts)  # rounding can leave an emptied count just below zero
    return Fit(counts, np.maximum(totals, 0), prior, mass, chances, bits(chances, cells.weights))


class Decomposer:
    """Holds the queue Q of past estimates. Each keeps only its window's rows, so its size follows the window's."""

    def __init__(self, options: Options) -> None:
        self.options = options
        self.queue: list[tuple[Rows, Table]] = []

    def prior(self, cells: Cells, rows: int) -> tuple[Table, Table]:
        """The sums over l in eq. 8, with alpha = beta = 1/K, and their total for each attribute."""
        components, slots = self.options.components, len(cells.slot_sizes)
        prior = np.zeros((slots + len(cells.rows), components), np.float32)
        places = np.empty(rows, np.int64)
        for past_rows, past in self.queue:
            places[cells.rows] = len(past) - 1  # a row of zeros
            places[past_rows] = np.arange(slots, slots + len(past_rows))
            prior[:slots] += past[:slots]
            prior[slots:] += past.take(places[cells.rows], axis=0)
        prior *= 1 / components
        prior += SMOOTHING
        mass = np.empty((len(cells.sizes), components), np.float32)
        mass[:] = (len(self.queue) / components + SMOOTHING * cells.sizes)[:, None]
        return prior, mass

    def decompose(self, cells: Cells, rows: int, seed: int) -> Fit:
        prior, mass = self.prior(cells, rows)
        return fit(cells, prior, mass, self.options.sweeps, seed | 1)

    def remember(self, cells: Cells, result: Fit) -> None:
        estimate = np.zeros((len(result.counts) + 1, self.options.components), np.float32)
        estimate[:-1] = result.estimate(cells)
        self.queue = [*self.queue, (cells.rows, estimate)][-self.options.history :]

    def follow(self, changes: Changes) -> None:
        """Forget rows that now stand for other values."""
        retired = [row for row, _ in changes.retired]
        for rows, past in self.queue if retired else ():
            past[-1 - len(rows) : -1][np.isin(rows, retired)] = 0

    def dump(self) -> State:
        return {"queue": [[rows.astype(np.int32), past.copy()] for rows, past in self.queue]}

    def load(self, state: State) -> None:
        self.queue = [(rows.astype(np.int64), past.copy()) for rows, past in state["queue"]]
