"""B-Decomp's collapsed Gibbs sampler as the paper has it (Algorithm 1). Its time grows with events, not cells."""

import numpy as np

from regimewatch.pipeline.core.jit import kernel
from regimewatch.pipeline.detectors.compblast.kernels import Floats, Index, Table
from regimewatch.pipeline.detectors.compblast.sampler import uniform


@kernel
def gibbs(index: Index, weights: Table, table: Table, sums: Table, chances: Floats, seed: int, sweeps: int) -> None:
    """Draws each event's component by eq. 8 in every sweep. The arguments are as for `sampler.sample`."""
    components = table.shape[1]
    above = table.astype(np.float64)  # beside a large count, one event would round away in a float32
    below = sums.astype(np.float64)
    drawn = np.empty(weights.astype(np.int64).sum(), np.uint8)
    odds = np.empty(components)
    state = np.uint64(seed)
    for sweep in range(sweeps):
        event = 0
        for cell in range(len(index)):
            rows = index[cell]
            chances[cell] = 0.0
            for _ in range(int(weights[cell])):
                if sweep:
                    _count(rows, above, below, drawn[event], -1.0)
                whole = 0.0
                for component in range(components):
                    weight = above[rows[0], component]
                    for field in range(len(below)):
                        weight *= above[rows[field + 1], component] / below[field, component]
                    whole += weight
                    odds[component] = whole
                state, share = uniform(state)
                drawn[event] = min(np.searchsorted(odds, share * whole, "right"), components - 1)
                _count(rows, above, below, drawn[event], 1.0)
                chances[cell] += whole / weights[cell]
                event += 1
    table[:] = above
    sums[:] = below


@kernel
def _count(rows: Index, above: Floats, below: Floats, component: int, events: float) -> None:
    for row in rows:
        above[row, component] += events
    for field in range(len(below)):
        below[field, component] += events
