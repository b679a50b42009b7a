"""B-Decomp's inner loops, compiled for each number of components and of attributes."""

import numpy as np

from regimewatch.pipeline.core.jit import hot, kernel
from regimewatch.pipeline.detectors.compblast.kernels import MIN_SHARE, Floats, Index, Rows, Table
from regimewatch.pipeline.detectors.compblast.lanes import Width, larger, load, spread, store, total, unit

BLOCK_CELLS = 16
"""Cells that are updated from the same counts, so that the processor can overlap them."""
SMOOTHING_EVENTS = 0.1
"""Events added to every value in every component: the paper's prior has no mass for a value that is new."""
LCG_MULTIPLIER = 6364136223846793005
"""Of the linear congruential generator that draws the first sweep's components."""
LCG_INCREMENT = 1442695040888963407
"""Of the same generator."""


@hot
def uniform(state: np.uint64) -> tuple[np.uint64, np.float32]:
    """The generator's next state, and a number from 0 up to 1."""
    state = state * np.uint64(LCG_MULTIPLIER) + np.uint64(LCG_INCREMENT)
    return state, np.float32(state >> np.uint64(40)) * np.float32(2.0**-24)


@kernel
def sample(
    width: Width,
    columns: Width,
    index: Index,
    weights: Table,
    table: Table,
    sums: Table,
    shares: Table,
    chances: Floats,
    seed: int,
    sweeps: int,
    settled: float,
) -> None:
    """Sweep eq. 8 over the cells, until the squared change in their shares sums to less than `settled`.

    `table` and `sums` are its numerators and each attribute's denominators: they come holding the prior, and gain the
    counts. `shares`, each cell's split among the components, comes as zeros. With a `seed` the first sweep draws a
    component for each cell; every other takes the expectation of that draw. `chances` gets the normaliser.
    """
    cells = len(index)
    work = np.empty((BLOCK_CELLS, len(width)), np.float32)
    state = np.uint64(seed)
    for sweep in range(sweeps):
        moved = spread(0.0, width)
        for low in range(0, cells, BLOCK_CELLS):
            # Short loops over the block, one step each, keep many cells in flight at once.
            size = min(BLOCK_CELLS, cells - low)
            for at in range(size):
                cell = np.uint64(low + at)
                own = load(shares, cell, width)
                above = larger(load(table, index[cell, 0], width) - own, SMOOTHING_EVENTS)
                below = spread(1, width)
                scale = 1.0
                for column in range(1, len(columns)):
                    if column % 3 == 1 and column > 1:  # more than three factors could leave float32's range
                        p = above / below
                        scale *= total(p)
                        above, below = larger(p / total(p), MIN_SHARE), spread(1, width)
                    above = above * larger(load(table, index[cell, column], width) - own, SMOOTHING_EVENTS)
                    below = below * larger(load(sums, column - 1, width) - own, SMOOTHING_EVENTS)
                store(work, at, above / below)
                chances[cell] = scale
            for at in range(size):
                p = load(work, at, width)
                chances[np.uint64(low + at)] *= total(p)
                store(work, at, larger(p / total(p), MIN_SHARE))
            for at in range(size if seed and not sweep else 0):
                state, left = uniform(state)
                drawn = 0
                for component in range(len(width) - 1):
                    left -= work[at, component]
                    drawn += left >= 0
                store(work, at, unit(drawn, width))
            gained = spread(0.0, width)
            for at in range(size):
                cell = np.uint64(low + at)
                new = load(work, at, width)
                change = new - load(shares, cell, width)
                step = change * weights[cell]
                store(shares, cell, new)
                moved = moved + step * change
                gained = gained + step
                for column in range(len(columns)):
                    row = index[cell, column]
                    store(table, row, load(table, row, width) + step)
            for row in range(len(columns) - 1):
                store(sums, row, load(sums, row, width) + gained)
        if total(moved) < settled:
            break


@kernel
def conclude(
    width: Width,
    index: Index,
    fields: Rows,
    slot_sizes: Floats,
    prior: Table,
    table: Table,
    sums: Table,
    counts: Table,
    chances: Floats,
) -> int:
    """Part `counts` from the prior, turn `table` into eq. 9, and `chances` into probabilities.

    Returns how many of the attributes' counts round to an event or more.
    """
    slots = len(slot_sizes)
    parameters = 0
    scales = np.empty(slots, np.float64)
    for row in range(len(table)):
        cell = larger(load(table, row, width), SMOOTHING_EVENTS)
        store(counts, row, larger(cell - load(prior, row, width), 0.0))
        if row < slots:
            scales[row] = 1 / (slot_sizes[row] - 1 + total(load(prior, row, width)))
            store(table, row, cell / total(cell))
        else:
            store(table, row, cell / larger(load(sums, fields[row - slots], width), SMOOTHING_EVENTS))
            for component in range(len(width)):
                parameters += counts[row, component] >= 0.5
    for at in range(len(index)):
        chances[at] *= scales[index[at, 0]]
    return parameters


@kernel
def recall(width: Width, past_rows: Rows, past: Table, rows: Rows, places: Index, weight: float, prior: Table) -> None:
    """Add a past window's estimate to the prior of this one. `places` is scratch space, with an entry for each row."""
    slots = len(prior) - len(rows)
    for at in range(len(rows)):
        places[rows[at]] = -1
    for at in range(len(past_rows)):
        places[past_rows[at]] = slots + at
    for at in range(len(prior)):
        place = at if at < slots else places[rows[at - slots]]
        if place >= 0:
            store(prior, at, load(prior, at, width) + load(past, place, width) * weight)
