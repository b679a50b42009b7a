"""A column as places in a buffer of UTF-8 text, so that kernels can read it without making an object of each value."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core.jit import kernel
from regimewatch.pipeline.formats.values.vectors import WORD_BYTES, word

ABSENT, NULL, TEXT, ESCAPED, LITERAL, NESTED = range(6)
"""Text stands without its quotes. ESCAPED is JSON text with a backslash, and LITERAL a JSON number or boolean."""

Bytes = NDArray[np.uint8]
Places = NDArray[np.int32]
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

    @classmethod
    def absent(cls, rows: int) -> "Spans":
        places = np.zeros(rows, np.int32)
        return cls(b"\0", places, places, np.zeros(rows, np.uint8))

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
        codes, firsts = self.grouped()
        return codes, list(firsts)

    def grouped(self) -> tuple[NDArray[np.int32], "Spans"]:
        """As `distinct`, with the values still as spans."""
        table = np.zeros(2 << len(self).bit_length(), np.int32)
        codes, firsts = np.empty(len(self), np.int32), np.empty(len(self), np.int64)
        found = _group(*self.arrays, table, codes, firsts)
        return codes, self.take(firsts[:found])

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
def _group(
    data: Bytes, starts: Places, ends: Places, kinds: Bytes, table: Places, codes: Places, firsts: NDArray[np.int64]
) -> int:
    """Fills in `codes` and the first row of each, and counts them. `table` is a hash table of each code plus one."""
    u = np.uint64  # unsigned positions spare the check for a negative index
    mask = u(len(table) - 1)
    found = 0
    for row in range(len(starts)):
        start = starts[row]
        length = ends[row] - start
        digest = u(kinds[row])
        for at in range(0, length, WORD_BYTES):
            digest ^= word(data, start + at, length - at)
            digest = (digest ^ (digest >> u(32))) * u(_FIBONACCI_MULTIPLIER)
        slot = (digest >> u(32)) & mask
        while table[slot]:
            first = u(firsts[u(table[slot] - 1)])
            if ends[first] - starts[first] == length and kinds[first] == kinds[row]:
                at = 0
                other = starts[first]
                while at < length and word(data, other + at, length - at) == word(data, start + at, length - at):
                    at += WORD_BYTES
                if at >= length:
                    break
            slot = (slot + u(1)) & mask
        if not table[slot]:
            firsts[found] = row
            found += 1
            table[slot] = found
        codes[row] = table[slot] - 1
    return found
