"""What the compiled scanners share: the table that they fill, and the reading of numbers."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core.jit import hot
from regimewatch.pipeline.core.ragged import Integers
from regimewatch.pipeline.formats.values.spans import ABSENT, NESTED, Bytes, Places, Spans

Path = tuple[str, ...]
"""The names that lead to a field."""

DECLINED = -1
"""In place of a position: the record is left to the plain route."""
NO_ROOM = -1
"""In place of a number of events: the table is too small."""
_MAX_NUMBER_BYTES = 100
"""A record with a longer number is declined."""
_MINUS, _PLUS, _DOT, _ZERO, _NINE, _E, _CAPITAL_E = b"-+.09eE"


class Scanned(NamedTuple):
    """The events of the records that a scanner took."""

    records: Integers
    """Each event's record."""
    columns: dict[Path, Spans]
    """Without the fields that no event has."""


class Table(NamedTuple):
    """Where a scanner writes: a record for each event, and a span for each wanted field and event.

    Only `kinds` starts cleared. Most wanted fields are the marks of envelopes, whose memory is then never touched.
    """

    records: Integers
    starts: Places
    ends: Places
    kinds: Bytes

    @classmethod
    def blank(cls, fields: int, events: int) -> "Table":
        shape = fields, events
        return cls(
            np.empty(events, np.int64), np.empty(shape, np.int32), np.empty(shape, np.int32), np.zeros(shape, np.uint8)
        )

    def scanned(self, data: bytes, paths: Sequence[Path], events: int) -> Scanned:
        starts, ends, kinds = self.starts[:, :events], self.ends[:, :events], self.kinds[:, :events]
        columns = {}
        for at in np.flatnonzero(kinds.max(axis=1, initial=ABSENT)).tolist():
            is_unset = (kinds[at] == ABSENT) | (kinds[at] == NESTED)
            starts[at][is_unset] = ends[at][is_unset] = 0
            columns[paths[at]] = Spans(data, starts[at], ends[at], kinds[at])
        return Scanned(self.records[:events], columns)


class Names(NamedTuple):
    """The names that a scanner looks for. Each counts only under its parent, which is a number of the scanner's."""

    texts: Bytes
    lengths: Integers
    parents: Integers

    @classmethod
    def of(cls, names: Sequence[str], parents: Sequence[int]) -> "Names":
        encoded = [name.encode() for name in names]
        lengths = list(map(len, encoded))
        texts = np.array([list(name.ljust(max(lengths), b"\0")) for name in encoded], np.uint8)
        return cls(texts, np.array(lengths, np.int64), np.array(parents, np.int64))


def among(characters: bytes) -> NDArray[np.bool_]:
    return np.isin(np.arange(256), list(characters))


def opens_any(openings: NDArray[np.bool_], data: bytes, ends: Integers) -> bool:
    """Whether some record starts with one of these bytes."""
    return bool(data and (openings[data[0]] or openings[np.frombuffer(data, np.uint8)[ends[:-1] + 1]].any()))


@hot
def byte_at(data: Bytes, at: int) -> int:
    """An unsigned position spares the check for a negative index."""
    return data[np.uint64(at)]  # type: ignore[no-any-return]


@hot
def find_name(names: Names, parent: int, data: Bytes, start: int, end: int, otherwise: int) -> int:
    """The position of `data[start:end]` among the names."""
    for field in range(len(names.parents)):
        if names.lengths[field] == end - start and names.parents[field] == parent:
            same = 0
            while same < end - start and names.texts[field, np.uint64(same)] == byte_at(data, start + same):
                same += 1
            if same == end - start:
                return field
    return otherwise


@hot
def put(table: Table, field: int, row: int, start: int, end: int, kind: int) -> None:
    place = np.uint64(field), np.uint64(row)
    table.starts[place] = start
    table.ends[place] = end
    table.kinds[place] = kind


@hot
def erase(table: Table, first_row: int, end_row: int) -> None:
    for row in range(first_row, end_row):
        for field in range(len(table.kinds)):
            table.kinds[field, row] = ABSENT


@hot
def _digits_end(data: Bytes, at: int) -> int:
    while _ZERO <= byte_at(data, at) <= _NINE:
        at += 1
    return at


@hot
def whole_end(data: Bytes, start: int) -> int:
    """The end of a whole number as JSON writes it, or DECLINED."""
    first = start + (byte_at(data, start) == _MINUS)
    end = _digits_end(data, first)
    return end if end == first + 1 or (end > first and byte_at(data, first) != _ZERO) else DECLINED


@hot
def number_end(data: Bytes, start: int) -> int:
    """The end of any number as JSON writes it, or DECLINED."""
    end = whole_end(data, start)
    if end == DECLINED:
        return DECLINED
    if byte_at(data, end) == _DOT:
        first = end + 1
        end = _digits_end(data, first)
        if end == first:
            return DECLINED
    if byte_at(data, end) == _E or byte_at(data, end) == _CAPITAL_E:
        first = end + 1 + (byte_at(data, end + 1) == _PLUS or byte_at(data, end + 1) == _MINUS)
        end = _digits_end(data, first)
        if end == first:
            return DECLINED
    return end if end - start <= _MAX_NUMBER_BYTES else DECLINED
