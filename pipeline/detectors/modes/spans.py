"""The present stay as a few spans of blocks: the latest blocks singly, and older ones merged ever more coarsely."""

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.detectors.modes.bins import BASE, COUNT, SQUARES, SUM, TRAVEL, Floats, Integers
from regimewatch.pipeline.jit import kernel

Roots = NDArray[np.uint8]
"""Cells' shares as square roots, in a byte each: rounding then costs rare and common cells alike."""

FULL = 255
SHARES = (np.arange(FULL + 1) / FULL) ** 2
SPANS = 12
SINGLE = 3
"""The latest blocks are not merged."""
MEMORY = 512
"""The most blocks that a span weighs."""
FREAK = 64.0
"""A short excursion with this many times the variance of its surroundings is left out."""

# A channel's moments: the variance is BETWEEN the blocks' means and WITHIN blocks, and STEP is the mean move.
READINGS, LEVEL, BETWEEN, WITHIN, STEP, MOMENTS = range(6)
# A span's marks: when its first window starts, that window's number, and its blocks.
START, FIRST, BLOCKS, MARKS = range(4)


@kernel
def close(channels: Floats, counts: Integers, roots: Roots, moments: Floats) -> None:
    """Empties the open block into one span."""
    for channel in range(len(channels)):
        row, span = channels[channel], moments[channel]
        each = 1 / max(row[COUNT], 1.0)
        mean = row[SUM] * each
        span[READINGS], span[LEVEL], span[BETWEEN] = row[COUNT], row[BASE] + mean, 0.0
        span[WITHIN], span[STEP] = max(row[SQUARES] * each - mean * mean, 0.0), row[TRAVEL] * each
        row[COUNT] = row[SUM] = row[SQUARES] = row[TRAVEL] = 0.0
        for cell in range(roots.shape[1]):
            roots[channel, cell] = int(FULL * np.sqrt(counts[channel, cell] * each) + 0.5)
            counts[channel, cell] = 0


@kernel
def absorb(roots: Roots, moments: Floats, other_roots: Roots, other: Floats) -> None:
    """Adds the second span to the first."""
    for channel in range(len(moments)):
        own, new = moments[channel], other[channel]
        if not new[READINGS]:
            continue
        total = own[READINGS] + new[READINGS]
        keep, take, gap = own[READINGS] / total, new[READINGS] / total, new[LEVEL] - own[LEVEL]
        own[READINGS], own[LEVEL] = total, own[LEVEL] + take * gap if keep else new[LEVEL]
        own[BETWEEN] = keep * own[BETWEEN] + take * new[BETWEEN] + keep * take * gap * gap
        own[WITHIN], own[STEP] = keep * own[WITHIN] + take * new[WITHIN], keep * own[STEP] + take * new[STEP]
        for cell in range(roots.shape[1]):
            mine, theirs = float(roots[channel, cell]), float(other_roots[channel, cell])
            roots[channel, cell] = int(np.sqrt(keep * mine * mine + take * theirs * theirs) + 0.5)


@kernel
def drop_freaks(moments: Floats, size: int) -> None:
    """Once a channel is back from a spike, takes it out of the moments, lest it blunt them for the whole stay."""
    for channel in range(moments.shape[1]):
        before = size - 4
        while before >= 0 and not moments[before, channel, READINGS]:
            before -= 1
        usual, latest = moments[before if before >= 0 else size - 2, channel], moments[size - 1, channel]
        if usual[READINGS] and latest[READINGS]:
            limit = FREAK * ((latest[LEVEL] - usual[LEVEL]) ** 2 + latest[WITHIN] + usual[WITHIN] + usual[BETWEEN])
            for span in range(size - 3, size - 1):
                block = moments[span, channel]
                if (block[LEVEL] - usual[LEVEL]) ** 2 + block[WITHIN] > limit:
                    block[LEVEL], block[WITHIN], block[STEP] = usual[LEVEL], usual[WITHIN], usual[STEP]


@kernel
def make_room(roots: Roots, moments: Floats, marks: Integers, spare: int) -> int:
    """Merges the two neighbours that are shortest for their age, sparing the start of one span: gives its place."""
    chosen, least, age = 0, np.inf, 0
    for span in range(SPANS - 1, 0, -1):
        age += marks[span, BLOCKS]
        cost = (marks[span - 1, BLOCKS] + marks[span, BLOCKS]) / (age + 4)
        if span < SPANS - SINGLE and span != spare and cost < least:
            chosen, least = span, cost
    absorb(roots[chosen - 1], moments[chosen - 1], roots[chosen], moments[chosen])
    blocks = marks[chosen - 1, BLOCKS] + marks[chosen, BLOCKS]
    marks[chosen - 1, BLOCKS] = min(blocks, MEMORY)
    for channel in range(moments.shape[1]):
        moments[chosen - 1, channel, READINGS] *= min(1.0, MEMORY / blocks)
    for span in range(chosen, SPANS - 1):
        for mark in range(MARKS):
            marks[span, mark] = marks[span + 1, mark]
        for channel in range(moments.shape[1]):
            for moment in range(MOMENTS):
                moments[span, channel, moment] = moments[span + 1, channel, moment]
            for cell in range(roots.shape[2]):
                roots[span, channel, cell] = roots[span + 1, channel, cell]
    return spare - (chosen < spare)
