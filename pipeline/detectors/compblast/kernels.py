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

from regimewatch.pipeline.detectors.compblast.lanes import Width, larger, load, spread, store, total

Table = NDArray[np.float32]
Index = NDArray[np.int32]
Floats = NDArray[np.float64]
_F = TypeVar("_F", bound=Callable[..., Any])

BLOCK = 8
"""Cells that are updated from the same counts, so that the processor can overlap them."""
TINY = 1e-10
"""A floor on shares, which keeps products clear of slow subnormal numbers."""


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
    learn: bool,
) -> float:
    """One sweep of eq. 8 over the cells, in place. Returns how far their shares moved, squared and summed.

    `shares` is each cell's split among components, `counts` and `totals` are their sums, and `mass` is the sum of each
    attribute's `prior`. With a `seed`, a cell draws one component; with 0 it takes the expectation of that draw.
    `chances` gets the normaliser: a cell's probability given all other events, times its slot's size.
    Without `learn`, the counts are added to but not read, so that the prior alone decides.
    """
    cells, columns = index.shape
    steps = np.empty((BLOCK, len(width)), np.float32)
    sums = load(totals, 0, width)
    moved = spread(0.0, width)
    gate = spread(1.0 if learn else 0.0, width)
    state = np.uint64(seed)
    for low in range(0, cells, BLOCK):
        high = min(low + BLOCK, cells)
        for cell in range(low, high):
            own = load(shares, cell, width)
            rest = larger(sums - own, 0.0) * gate
            row = index[cell, 0]
            p = larger(load(counts, row, width) - own, 0.0) * gate + load(prior, row, width)
            scale = 1.0
            for column in range(1, columns):
                if column % 3 == 1 and column > 1:  # many attributes would underflow
                    norm = total(p)
                    scale *= norm
                    p = larger(p / norm, TINY)
                row = index[cell, column]
                seen = larger(load(counts, row, width) - own, 0.0) * gate + load(prior, row, width)
                p = p * (seen / (rest + load(mass, column - 1, width)))
            norm = total(p)
            chances[cell] = scale * norm
            new = larger(p / norm, TINY)
            store(shares, cell, new)
            if seed:
                state = state * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
                left = np.float32(state >> np.uint64(40)) * np.float32(2.0**-24)
                drawn = 0
                for component in range(len(width) - 1):
                    left -= shares[cell, component]
                    drawn += left >= 0
                store(shares, cell, spread(0.0, width))
                shares[cell, drawn] = 1.0
                new = load(shares, cell, width)
            step = (new - own) * weights[cell]
            store(steps, cell - low, step)
            moved = moved + step * (new - own)
        for cell in range(low, high):
            step = load(steps, cell - low, width)
            sums = sums + step
            for column in range(columns):
                row = index[cell, column]
                store(counts, row, load(counts, row, width) + step)
    store(totals, 0, sums)
    return float(total(moved))


@kernel
def predict(width: Width, index: Index, table: Table, shares: Table, chances: Floats) -> None:
    """Each cell's probability under a table of probabilities (eq. 5), and its split among the components."""
    cells, columns = index.shape
    for cell in range(cells):
        p = load(table, index[cell, 0], width)
        scale = 1.0
        for column in range(1, columns):
            if column % 3 == 1 and column > 1:
                norm = total(p)
                scale *= norm
                p = larger(p / norm, TINY)
            p = p * load(table, index[cell, column], width)
        norm = total(p)
        chances[cell] = scale * norm
        store(shares, cell, larger(p / norm, TINY))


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
