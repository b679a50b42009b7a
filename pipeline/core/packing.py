"""Packs a record of 32-bit words by leaving out those that are 0. That takes a twentieth of the time of zstd.

A line is 32 words, and a group is 32 lines. A group is stored as a mask of its lines that hold anything, and each of
those as a mask of its words that are not 0, followed by the words. Before that, each row of some tables is XORed with
the row before it, since the channels of a key share most of their counters and times.
"""

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core.jit import inner, kernel

LINE_WORDS = 32
"""A record's length is a multiple of this."""
_GROUP_WORDS = LINE_WORDS * LINE_WORDS
_WHOLE_LINE = 2**LINE_WORDS - 1

Words = NDArray[np.uint32]
Strides = NDArray[np.int64]
"""For each table whose rows are XORed: its first word, the word after its last, and the words in a row."""


def most_words(record_words: int) -> int:
    """The room that `pack` needs."""
    return record_words + 2 * (record_words // LINE_WORDS + 1)


@kernel
def pack(record: Words, strides: Strides, packed: Words) -> int:
    """Gives how many words of `packed` it has used. `record` is spoilt."""
    return _pack(record, strides, packed)


@kernel
def unpack(packed: Words, strides: Strides, record: Words) -> None:
    _unpack(packed, strides, record)


@inner
def _pack(record: Words, strides: Strides, packed: Words) -> int:
    """Unsigned positions spare the check for a negative index."""
    for table in range(len(strides)):
        first, end, stride = strides[table, 0], strides[table, 1], strides[table, 2]
        for row in range(end - stride, first, -stride):
            _xor(record[row : row + stride], record[row - stride : row])
    u = np.uint32
    used = 0
    for group in range(0, len(record), _GROUP_WORDS):
        lines_at = used
        lines = 0
        used += 1
        for line in range(min(LINE_WORDS, (len(record) - group) // LINE_WORDS)):
            words = record[group + line * LINE_WORDS :]
            mask = u(0)
            for at in range(LINE_WORDS):
                mask = u(mask | u(u(words[at] != 0) << u(at)))
            if not mask:
                continue
            lines |= 1 << line
            packed[u(used)] = mask
            used += 1
            if mask == _WHOLE_LINE:
                _copy_line(packed[used:], words)
                used += LINE_WORDS
                continue
            for at in range(LINE_WORDS):
                packed[u(used)] = words[at]
                used += words[at] != 0
        packed[u(lines_at)] = lines
    return used


@inner
def _unpack(packed: Words, strides: Strides, record: Words) -> None:
    u = np.uint32
    last = len(packed) - 1
    used = 0
    for at in range(len(record)):
        record[at] = 0
    for group in range(0, len(record), _GROUP_WORDS):
        lines = packed[u(used)]
        used += 1
        for line in range(LINE_WORDS):
            if not lines >> line & 1:
                continue
            words = record[group + line * LINE_WORDS :]
            mask = packed[u(used)]
            used += 1
            if mask == _WHOLE_LINE:
                _copy_line(words, packed[used:])
                used += LINE_WORDS
                continue
            for at in range(LINE_WORDS):
                is_set = mask >> at & 1
                words[at] = packed[u(min(used, last))] * is_set
                used += is_set
    for table in range(len(strides)):
        first, end, stride = strides[table, 0], strides[table, 1], strides[table, 2]
        for row in range(first + stride, end, stride):
            _xor(record[row : row + stride], record[row - stride : row])


@inner
def _copy_line(target: Words, source: Words) -> None:
    for at in range(LINE_WORDS):
        target[at] = source[at]


@inner
def _xor(target: Words, other: Words) -> None:
    for at in range(len(target)):
        target[at] ^= other[at]


@inner
def clear_records(table: NDArray[np.void]) -> None:
    """Of a contiguous table with one axis."""
    table.view(np.uint8).fill(0)
