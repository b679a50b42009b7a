"""The compiled loops that lay out a window and code it under a regime.

Tables are float32, with a column for each component. A window's table has a row for each slot, and then one for each
value that it holds. `index` gives each cell's rows in it: the slot's first, then one for each attribute.
"""

import math

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core.jit import kernel
from regimewatch.pipeline.detectors.compblast.lanes import Width, larger, load, spread, store, total

Table = NDArray[np.float32]
Index = NDArray[np.int32]
Rows = NDArray[np.int64]
Floats = NDArray[np.float64]

MIN_SHARE = 1e-10
"""A floor on shares, which keeps products clear of slow subnormal numbers."""
UNSEEN_EVENTS = 0.3
"""Events granted to every value, so that a new one has a probability."""
SHRINKAGE_EVENTS = 0.3
"""Events for each value of an attribute with which a regime's components lean on its overall frequencies."""
MIX_PRIOR_EVENTS = 2.0
"""Events with which a slot's mix leans on the regime's."""
INTERPOLATION_WEIGHTS = (0.15, 0.98)
"""How far frequencies may move towards a window's own: a little suits small windows and rare values."""


@kernel
def fold_in(
    width: Width, index: Index, weights: Table, table: Table, slots: int, sweeps: int, shares: Table, chances: Floats
) -> None:
    """Eq. 8 with the components fixed at `table`, whose slot rows are the prior of each slot's mix.

    Gives each cell's split, and its probability given the rest of its slot. With one sweep the mix is the prior's.
    """
    cells, columns = index.shape
    odds = np.empty((cells, len(width)), np.float32)
    mixes = np.empty((2 * slots, len(width)), np.float32)
    for cell in range(cells):
        store(odds, cell, load(table, index[cell, 1], width))
        store(shares, cell, spread(0.0, width))
        chances[cell] = 1.0
    for column in range(2, columns):
        for cell in range(cells if column % 3 == 1 else 0):  # more than three factors could underflow
            p = load(odds, cell, width)
            chances[cell] *= total(p)
            store(odds, cell, larger(p / total(p), MIN_SHARE))
        for cell in range(cells):
            store(odds, cell, load(odds, cell, width) * load(table, index[cell, column], width))
    for row in range(slots):
        store(mixes, slots + row, load(table, row, width))
    for sweep in range(sweeps):
        for row in range(slots):  # the first half is read, while the second gathers the next sweep's
            store(mixes, row, load(mixes, slots + row, width))
            store(mixes, slots + row, load(table, row, width))
        for cell in range(cells):
            row = index[cell, 0]
            mix = larger(load(mixes, row, width) - load(shares, cell, width), 1e-3)
            p = mix * load(odds, cell, width)
            new = larger(p / total(p), MIN_SHARE)
            store(shares, cell, new)
            if sweep < sweeps - 1:
                store(mixes, slots + row, load(mixes, slots + row, width) + new * weights[cell])
            else:
                chances[cell] *= total(p) / total(mix)


@kernel
def absorb(width: Width, index: Index, weights: Table, shares: Table, rows: Rows, counts: Table, totals: Table) -> None:
    """Add each cell's events to a regime, split by its shares. `rows` maps the window's table to the regime's."""
    gained = np.empty((len(rows), len(width)), np.float32)  # summed apart: beside a large count one event rounds away
    for row in range(len(rows)):
        store(gained, row, spread(0.0, width))
    for cell in range(len(index)):
        step = load(shares, cell, width) * weights[cell]
        for column in range(index.shape[1]):
            store(gained, index[cell, column], load(gained, index[cell, column], width) + step)
    for row in range(len(rows)):
        if rows[row] < 0:
            store(totals, 0, load(totals, 0, width) + load(gained, row, width))
        else:
            store(counts, rows[row], load(counts, rows[row], width) + load(gained, row, width))


@kernel
def agglomerate(counts: Table, totals: Table, wanted: int, groups: Rows) -> None:
    """Put the components in `wanted` groups, numbered from 0, by Ward's method on the square roots of their shares.

    Ward's loss is then about proportional to the bits that a merger adds to the description of their events.
    """
    size = len(totals)
    weights = np.empty(size)
    roots = np.empty(size)
    loss = np.zeros((size, size))
    for a in range(size):
        weights[a] = totals[a] + MIN_SHARE
        groups[a] = a
    for row in range(len(counts)):
        for a in range(size):
            roots[a] = math.sqrt(counts[row, a] / weights[a])
        for a in range(size):
            root = roots[a]
            for b in range(size):
                loss[a, b] += (root - roots[b]) ** 2
    for a in range(size):
        for b in range(size):
            loss[a, b] *= weights[a] * weights[b] / (weights[a] + weights[b])
    for _ in range(size - wanted):
        kept = 0
        gone = 0
        least = math.inf
        for a in range(size):
            for b in range(a + 1, size):
                if groups[a] == a and groups[b] == b and loss[a, b] < least:
                    kept = a
                    gone = b
                    least = loss[a, b]
        for c in range(size):  # the update of Lance and Williams
            summed = (weights[kept] + weights[c]) * loss[kept, c] + (weights[gone] + weights[c]) * loss[gone, c]
            loss[kept, c] = (summed - weights[c] * least) / (weights[kept] + weights[gone] + weights[c])
            loss[c, kept] = loss[kept, c]
            if groups[c] == gone:
                groups[c] = kept
        weights[kept] += weights[gone]
    numbered = 0
    for a in range(size):  # a group is named after its first member, so that one is renumbered before the rest
        if groups[a] == a:
            groups[a] = numbered
            numbered += 1
        else:
            groups[a] = groups[groups[a]]


@kernel
def smooth(
    width: Width,
    counts: Table,
    totals: Table,
    rows: Rows,
    fields: Rows,
    sizes: Floats,
    table: Table,
    usual: Floats,
) -> None:
    """A regime as a window's table of probabilities, each shrunk towards the value's overall one, in `usual`."""
    sums = load(totals, 0, width)
    events = total(sums)
    slots = len(table) - len(rows)
    for at in range(slots):
        store(table, at, sums * (MIX_PRIOR_EVENTS / events) + 0.01)
    for at in range(len(rows)):
        seen = load(counts, rows[at], width)
        size = sizes[fields[at]]
        usual[at] = (total(seen) + UNSEEN_EVENTS) / (events + UNSEEN_EVENTS * size)
        store(
            table,
            slots + at,
            larger((seen + SHRINKAGE_EVENTS * size * usual[at]) / (sums + SHRINKAGE_EVENTS * size), 1e-8),
        )


@kernel
def frequency_excess(
    counts: Floats, fields: Rows, sizes: Floats, usual: Floats, events: float, allowance: float
) -> float:
    """Bits saved by moving each attribute's frequencies from `usual` towards the window's own.

    Each event is coded by the others, so chance alone saves a bit or two, whatever the volume and the vocabulary.
    Each attribute's saving is less an `allowance` for each of its values.
    """
    gains = np.zeros((len(sizes), len(INTERPOLATION_WEIGHTS)), np.float64)
    for at in range(len(counts)):
        ratio = (counts[at] - 1 + UNSEEN_EVENTS) / ((events - 1 + UNSEEN_EVENTS * sizes[fields[at]]) * usual[at])
        for step in range(len(INTERPOLATION_WEIGHTS)):
            gains[fields[at], step] += counts[at] * math.log(
                1 + INTERPOLATION_WEIGHTS[step] * (ratio - 1)
            ) - allowance * math.log(2.0)
    result = 0.0
    for field in range(len(sizes)):
        best = 0.0
        for step in range(len(INTERPOLATION_WEIGHTS)):
            best = max(best, gains[field, step])
        result += best
    return result / math.log(2.0)


@kernel
def bits(chances: Floats, weights: Table) -> float:
    """The code length of cells with these probabilities."""
    result = 0.0
    product = 1.0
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
def tally(codes: Index, counts: Rows, offsets: Rows, marks: Index, labels: Rows, events: Rows) -> int:
    """List a window's distinct `labels` and their `events`, leave their places, from 1, in `marks`, and count them."""
    size = 0
    for field in range(codes.shape[1]):
        for cell in range(codes.shape[0]):
            label = offsets[field] + codes[cell, field]
            if marks[label] == 0:
                labels[size] = label
                events[size] = 0
                size += 1
                marks[label] = size
            events[marks[label] - 1] += counts[cell]
    return size


@kernel
def arrange(
    slot: Index,
    codes: Index,
    counts: Rows,
    offsets: Rows,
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
