"""A column as places in a buffer of UTF-8 text, so that kernels can read it without making an object of each value."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core.jit import kernel

ABSENT, NULL, TEXT, ESCAPED, LITERAL, NESTED = range(6)
"""Text stands without its quotes. ESCAPED is JSON text with a backslash, and LITERAL a JSON number or boolean."""

Bytes = NDArray[np.uint8]
Places = NDArray[np.int32]
_FNV_PRIME = 0x100000001B3
"""The multiplier of the 64-bit FNV-1a hash."""
_FIBONACCI_MULTIPLIER = 0x9E3779B97F4A7C15
"""2**64 over the golden ratio, which spreads a hash over the table."""


@dataclass(frozen=True, slots=True)
class Spans:
    """A column whose row `i` is `data[starts[i]:ends[i]]`, to be read as `kinds[i]` says."""

    data: bytes
    """It ends with a byte that belongs to no value, which kernels may read."""
    starts: Places
    ends: Places
    kinds: Bytes

    @classmethod
    def of(cls, texts: Sequence[str]) -> "Spans":
        encoded = [text.encode(errors="surrogatepass") for text in texts]
        lengths = np.fromiter(map(len, encoded), np.int32, len(encoded))
        ends = np.cumsum(lengths + 1, dtype=np.int32) - 1
        return cls(b"\0".join(encoded) + b"\0", ends - lengths, ends, np.full(len(ends), TEXT, np.uint8))

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, row: int) -> Any:
        return self._value(self.starts[row], self.ends[row], self.kinds[row])

    def __iter__(self) -> Iterator[Any]:
        return map(self._value, self.starts.tolist(), self.ends.tolist(), self.kinds.tolist())

    @property
    def arrays(self) -> tuple[Bytes, Places, Places, Bytes]:
        return np.frombuffer(self.data, np.uint8), self.starts, self.ends, self.kinds

    def take(self, rows: Any) -> "Spans":
        return Spans(self.data, self.starts[rows], self.ends[rows], self.kinds[rows])

    def distinct(self) -> tuple[NDArray[np.int32], list[Any]]:
        """Each row's position in a list of the values that are written differently."""
        codes, firsts = _distinct(*self.arrays)
        return codes, list(self.take(firsts))

    def _value(self, start: int, end: int, kind: int) -> Any:
        if kind == TEXT:
            return self.data[start:end].decode(errors="surrogatepass")
        if kind == ESCAPED:
            return json.loads(self.data[start - 1 : end + 1].decode())
        if kind == LITERAL:
            return json.loads(self.data[start:end])
        return {} if kind == NESTED else None


Column = Spans | Sequence[Any]


@kernel
def _distinct(data: Bytes, starts: Places, ends: Places, kinds: Bytes) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
    size = 16
    while size < 2 * len(starts):
        size *= 2
    table = np.zeros(size, np.int32)  # a code plus one, by open addressing
    codes = np.empty(len(starts), np.int32)
    firsts = np.empty(len(starts), np.int32)
    found = 0
    for row in range(len(starts)):
        start, length, digest = starts[row], ends[row] - starts[row], np.uint64(kinds[row])
        for at in range(length):
            digest = (digest ^ np.uint64(data[np.uint32(start + at)])) * np.uint64(_FNV_PRIME)
        slot = np.int64((digest * np.uint64(_FIBONACCI_MULTIPLIER)) >> np.uint64(33)) & (size - 1)
        while table[slot]:
            first, same = firsts[table[slot] - 1], 0
            if ends[first] - starts[first] == length and kinds[first] == kinds[row]:
                while same < length and data[np.uint32(starts[first] + same)] == data[np.uint32(start + same)]:
                    same += 1
                if same == length:
                    break
            slot = (slot + 1) & (size - 1)
        if not table[slot]:
            firsts[found], found = row, found + 1
            table[slot] = found
        codes[row] = table[slot] - 1
    return codes, firsts[:found]
