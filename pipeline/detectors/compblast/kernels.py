"""The compiled inner loops. Tables are float32, with a column for each component.

A window's table stacks a row for each slot, and then a row for each value that it holds. `index` gives each cell's
rows in it: the slot's first, then one for each attribute.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.detectors.compblast.lanes import Width, larger, load, spread, store, total, unit

Table = NDArray[np.float32]
Index = NDArray[np.int32]
Floats = NDArray[np.float64]
_F = TypeVar("_F", bound=Callable[..., Any])

BLOCK = 16
"""Cells that are updated from the same counts, so that the processor can overlap them."""
TINY = 1e-10
"""A floor on shares, which keeps products clear of slow subnormal numbers."""
UNSEEN = 0.3
"""Events granted to every value, so that a new one has a probability."""
SHRINK = 0.3
"""Events for each value of an attribute with which a regime's components lean on its overall frequencies."""
STEPS = (0.1, 0.5, 0.98)


def kernel(function: _F) -> _F:
    return cast(_F, numba.njit(cache=True, error_model="numpy")(function))


@kernel
def assign(
    width: Width,
    index: Index,
    weights: Table,
    prior: Table,
    mass: Table,
    shares: Table,
    counts: Table,
    totals: Table,
    chances: Floats,
    seed: int,
) -> float:
    """One sweep of eq. 8 over the cells, in place. Returns how far their shares moved, squared and summed.

    `shares` is each cell's split among components, `counts` and `totals` are their sums, and `mass` is the sum of each
    attribute's `prior`. With a `seed`, a cell draws one component; with 0 it takes the expectation of that draw.
    `chances` gets the normaliser: a cell's probability given all other events, times its slot's size.
    """
    cells, columns = index.shape
    work = np.empty((BLOCK, len(width)), np.float32)
    sums = load(totals, 0, width)
    moved = spread(0.0, width)
    state = np.uint64(seed)
    for low in range(0, cells, BLOCK):
        # Short loops over the block, one step each, keep many cells in flight at once.
        size = min(BLOCK, cells - low)
        for at in range(size):
            cell = np.uint64(low + at)
            row = index[cell, 0]
            own = load(shares, cell, width)
            store(work, at, larger(load(counts, row, width) - own, 0.0) + load(prior, row, width))
            chances[cell] = 1.0
        for column in range(1, columns):
            if column % 3 == 1 and column > 1:  # many attributes would underflow
                for at in range(size):
                    p = load(work, at, width)
                    chances[low + at] *= total(p)
                    store(work, at, larger(p / total(p), TINY))
            least = load(mass, column - 1, width)
            whole = larger(sums, 0.0) + least
            for at in range(size):
                cell = np.uint64(low + at)
                row = index[cell, np.uint64(column)]
                own = load(shares, cell, width)
                seen = larger(load(counts, row, width) - own, 0.0) + load(prior, row, width)
                store(work, at, load(work, at, width) * (seen / larger(whole - own, least)))
        for at in range(size):
            p = load(work, at, width)
            chances[np.uint64(low + at)] *= total(p)
            store(work, at, larger(p / total(p), TINY))
        for at in range(size if seed else 0):
            state = state * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
            left = np.float32(state >> np.uint64(40)) * np.float32(2.0**-24)
            drawn = 0
            for component in range(len(width) - 1):
                left -= work[at, component]
                drawn += left >= 0
            store(work, at, unit(drawn, width))
        for at in range(size):
            cell = np.uint64(low + at)
            new = load(work, at, width)
            change = new - load(shares, cell, width)
            step = change * weights[cell]
            store(shares, cell, new)
            moved, sums = moved + step * change, sums + step
            for column in range(columns):
                row = index[cell, np.uint64(column)]
                store(counts, row, load(counts, row, width) + step)
    store(totals, 0, sums)
    return float(total(moved))


@kernel
def likelihoods(width: Width, index: Index, table: Table, result: Table, scales: Floats) -> None:
    """Each cell's probability under each component of a table of probabilities, as `result` times `scales`."""
    cells, columns = index.shape
    for cell in range(cells):
        store(result, cell, load(table, index[cell, 1], width))
        scales[cell] = 1.0
    for column in range(2, columns):
        for cell in range(cells if column % 3 == 1 else 0):
            p = load(result, cell, width)
            scales[cell] *= total(p)
            store(result, cell, larger(p / total(p), TINY))
        for cell in range(cells):
            store(result, cell, load(result, cell, width) * load(table, index[cell, column], width))


@kernel
def fold_in(
    width: Width, index: Index, weights: Table, table: Table, sizes: Floats, sweeps: int, shares: Table, chances: Floats
) -> None:
    """Eq. 8 with the components fixed at `table`, whose slot rows are the prior of each slot's mix.

    Gives each cell's split, and its probability given the rest of its slot. With one sweep the mix is the prior's.
    """
    cells = len(index)
    odds, scales = np.empty((cells, len(width)), np.float32), np.empty(cells, np.float64)
    likelihoods(width, index, table, odds, scales)
    mixes = np.empty((len(sizes), len(width)), np.float32)
    for row in range(len(sizes)):
        store(mixes, row, spread(0.0, width))
    for cell in range(cells):
        store(shares, cell, spread(0.0, width))
    for sweep in range(sweeps):
        for cell in range(cells):
            row = index[cell, 0]
            mix = larger(load(mixes, row, width) - load(shares, cell, width), 0.0) + load(table, row, width)
            p = mix * load(odds, cell, width)
            if sweep == sweeps - 1:
                chances[cell] = scales[cell] * total(p) / total(mix)
            store(shares, cell, larger(p / total(p), TINY))
        for row in range(len(sizes)):
            store(mixes, row, spread(0.0, width))
        for cell in range(cells if sweep < sweeps - 1 else 0):
            row = index[cell, 0]
            store(mixes, row, load(mixes, row, width) + load(shares, cell, width) * weights[cell])


@kernel
def accumulate(width: Width, index: Index, weights: Table, shares: Table, counts: Table) -> None:
    """Add each cell's events to its rows, split by its shares."""
    for cell in range(len(index)):
        step = load(shares, cell, width) * weights[cell]
        for column in range(index.shape[1]):
            store(counts, index[cell, column], load(counts, index[cell, column], width) + step)


@kernel
def smooth(
    width: Width,
    counts: Table,
    totals: Table,
    rows: NDArray[np.int64],
    fields: NDArray[np.int64],
    sizes: Floats,
    table: Table,
    usual: Floats,
) -> None:
    """Probabilities of some rows: overall in `usual`, and in each component, shrunk towards those, in `table`."""
    sums = load(totals, 0, width)
    events = total(sums)
    for at in range(len(rows)):
        seen, size = load(counts, rows[at], width), sizes[fields[at]]
        usual[at] = (total(seen) + UNSEEN) / (events + UNSEEN * size)
        store(table, at, larger((seen + SHRINK * size * usual[at]) / (sums + SHRINK * size), 1e-8))


@kernel
def frequency_excess(counts: Floats, fields: NDArray[np.int64], sizes: Floats, usual: Floats, events: float) -> float:
    """Bits saved by moving each attribute's frequencies from `usual` towards the window's own.

    Each event is coded by the others, so chance alone saves a bit or two, whatever the volume and the vocabulary.
    """
    gains = np.zeros((len(sizes), len(STEPS)), np.float64)
    for at in range(len(counts)):
        ratio = (counts[at] - 1 + UNSEEN) / ((events - 1 + UNSEEN * sizes[fields[at]]) * usual[at])
        for step in range(len(STEPS)):
            gains[fields[at], step] += counts[at] * math.log(1 + STEPS[step] * (ratio - 1))
    result = 0.0
    for field in range(len(sizes)):
        best = 0.0
        for step in range(len(STEPS)):
            best = max(best, gains[field, step])
        result += best
    return result / math.log(2.0)


@kernel
def bits(chances: Floats, weights: Table) -> float:
    """The code length of cells with these probabilities."""
    result, product = 0.0, 1.0
    for cell in range(len(chances)):
        chance = max(chances[cell], 1e-200)
        if weights[cell] != 1:
            result += weights[cell] * math.log(chance)
            continue
        product *= chance  # most cells hold one event, and can share a logarithm
        if not 1e-100 < product < 1e100:
            result += math.log(product)
            product = 1.0
    return -(result + math.log(product)) / math.log(2.0)


@kernel
def tally(
    codes: Index, counts: NDArray[np.int64], offsets: NDArray[np.int64], marks: Index, found: NDArray[np.int64]
) -> int:
    """List a window's distinct labels as (label, events) in `found`, and leave their places, from 1, in `marks`."""
    size = 0
    for field in range(codes.shape[1]):
        for cell in range(codes.shape[0]):
            label = offsets[field] + codes[cell, field]
            if marks[label] == 0:
                found[0, size] = label
                found[1, size] = 0
                size += 1
                marks[label] = size
            found[1, marks[label] - 1] += counts[cell]
    return size


@kernel
def arrange(
    slot: Index,
    codes: Index,
    counts: NDArray[np.int64],
    offsets: NDArray[np.int64],
    marks: Index,
    places: Index,
    index: Index,
    weights: Table,
    sizes: Floats,
    stride: int,
) -> None:
    """Fill `index`, `weights` and the slots' `sizes`. The stride parts similar cells, which sorting put together."""
    cells = len(slot)
    at = 0
    for cell in range(cells):
        row = min(max(slot[cell], 0), len(sizes) - 1)
        index[at, 0] = row
        sizes[row] += counts[cell]
        weights[at] = counts[cell]
        for field in range(codes.shape[1]):
            index[at, field + 1] = places[marks[offsets[field] + codes[cell, field]] - 1]
        at += stride
        if at >= cells:
            at -= cells
