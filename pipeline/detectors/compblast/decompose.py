"""B-Decomp (Algorithm 1): a window's components, with the last L windows as prior."""

from dataclasses import dataclass

import numpy as np

from regimewatch.pipeline.detectors.compblast.gibbs import gibbs
from regimewatch.pipeline.detectors.compblast.kernels import Floats, Rows, Table, bits
from regimewatch.pipeline.detectors.compblast.options import Options
from regimewatch.pipeline.detectors.compblast.sampler import SMOOTHING_EVENTS, conclude, recall, sample
from regimewatch.pipeline.detectors.compblast.vocabulary import Cells, Changes
from regimewatch.pipeline.detectors.protocol import State

CONVERGED_CHANGE = 0.01
"""Sweeps stop once the mean squared change in an event's shares is below this."""
SMALL_WINDOW_CELLS = 300
"""With fewer cells than this, sweeps are cheap and stop later."""


@dataclass(slots=True)
class Fit:
    """A window split among components."""

    counts: Table
    """Events in each row of the window's table, slots first."""
    table: Table
    """The same rows as probabilities (eq. 9)."""
    bits: float
    """The code length of the window, each event given the others."""
    parameters: int


def fit(cells: Cells, prior: Table, sums: Table, sweeps: int, seed: int, settled: float) -> Fit:
    """Fit a window. `sums` has each attribute's total of the prior, and is overwritten. A `seed` of 0 draws nothing."""
    width = (0,) * prior.shape[1]
    columns = (0,) * cells.index.shape[1]
    shares = np.zeros((len(cells.weights), len(width)), np.float32)
    chances = np.empty(len(cells.weights))
    settled *= min(1.0, len(chances) / SMALL_WINDOW_CELLS) ** 2
    table = prior.copy()
    sample(
        width, columns, cells.index, cells.weights, table, sums, shares, chances, seed, sweeps, settled * cells.events
    )
    return _concluded(cells, prior, table, sums, chances)


def fit_by_gibbs(cells: Cells, prior: Table, sums: Table, sweeps: int, seed: int) -> Fit:
    """As `fit`, with a draw for each event in every one of the sweeps."""
    table = prior.copy()
    chances = np.empty(len(cells.weights))
    gibbs(cells.index, cells.weights, table, sums, chances, seed, sweeps)
    return _concluded(cells, prior, table, sums, chances)


def _concluded(cells: Cells, prior: Table, table: Table, sums: Table, chances: Floats) -> Fit:
    width = (0,) * prior.shape[1]
    counts = np.empty_like(prior)
    parameters = conclude(width, cells.index, cells.fields, cells.slot_sizes, prior, table, sums, counts, chances)
    return Fit(counts, table, bits(chances, cells.weights), parameters)


class Decomposer:
    """Holds the queue Q of past estimates. Each keeps only its window's rows, so its size follows the window's."""

    def __init__(self, options: Options) -> None:
        self.options = options
        self.queue: list[tuple[Rows, Table]] = []

    def prior(self, cells: Cells, rows: int) -> tuple[Table, Table]:
        """The sums over l in eq. 8, with alpha = beta = 1/K, and their total for each attribute."""
        components = self.options.components
        prior = np.empty((len(cells.slot_sizes) + len(cells.rows), components), np.float32)
        prior.fill(SMOOTHING_EVENTS)
        places = np.empty(rows, np.int32)
        for past_rows, past in self.queue:
            recall((0,) * components, past_rows, past, cells.rows, places, 1 / components, prior)
        sums = [[len(self.queue) / components + SMOOTHING_EVENTS * size] * components for size in cells.sizes.tolist()]
        return prior, np.array(sums, np.float32)

    def decompose(self, cells: Cells, rows: int, seed: int) -> Fit:
        """The candidate regime. `rows` is the size of the vocabulary."""
        if self.options.sampler == "gibbs":
            result = fit_by_gibbs(cells, *self.prior(cells, rows), self.options.sweeps, seed | 1)
        else:
            result = fit(cells, *self.prior(cells, rows), self.options.sweeps, seed | 1, CONVERGED_CHANGE)
        self.queue = [*self.queue, (cells.rows, result.table)][-self.options.history :]
        return result

    def follow(self, changes: Changes) -> None:
        """Forget rows that now stand for other values."""
        retired = [row for row, _ in changes.retired]
        for at, (rows, past) in enumerate(self.queue if retired else ()):
            kept = np.concatenate((np.ones(len(past) - len(rows), np.bool_), ~np.isin(rows, retired)))
            self.queue[at] = rows[kept[-len(rows) :]] if len(rows) else rows, past[kept]

    def dump(self) -> State:
        return {"queue": [[rows.astype(np.int32), past.copy()] for rows, past in self.queue]}

    def load(self, state: State) -> None:
        self.queue = [(rows.astype(np.int64), past.copy()) for rows, past in state["queue"]]
