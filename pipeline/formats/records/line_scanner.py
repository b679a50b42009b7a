"""A compiled scanner that finds the wanted tags and fields in records of line protocol.

It takes a record only if all its lines are valid and usual. It declines the rest, for the plain route to read.
Values are copied out without their escapes, and numbers and booleans as JSON writes them, so that they are ordinary
spans. The NUL after each record matches nothing, so no loop passes it.
"""

from collections.abc import Sequence

import numpy as np

from regimewatch.pipeline.core.jit import hot, inner, kernel
from regimewatch.pipeline.core.ragged import Integers
from regimewatch.pipeline.formats.limits import FIELDS
from regimewatch.pipeline.formats.records.line_protocol import TRUTH
from regimewatch.pipeline.formats.records.scanning import (
    DECLINED,
    Names,
    Path,
    Scanned,
    Table,
    among,
    byte_at,
    erase,
    find_name,
    number_end,
    opens_any,
    put,
    whole_end,
)
from regimewatch.pipeline.formats.values.spans import LITERAL, TEXT, Bytes, Places

MEASUREMENT, TIMESTAMP = ("name",), ("timestamp",)
"""Paths are those of Telegraf's JSON: these two, and a name under "tags" or "fields"."""
_PARTS = MEASUREMENT, TIMESTAMP, ("tags",), ("fields",)
_MEASUREMENT, _TIMESTAMP, _TAGS, _FIELDS = range(len(_PARTS))
_UNWANTED = -1
_MAX_WHOLE_BYTES = 19
"""Of an integer or a timestamp. The few valid ones that are longer are declined."""
_NEWLINE, _SPACE, _QUOTE, _HASH, _COMMA, _MINUS, _DOT, _ZERO, _NINE, _EQUALS, _BACKSLASH, _I, _U = b'\n "#,-.09=\\iu'
_BLANK = among(b" \t\r")
_DOUBTFUL_START = among(b"{[\xc2\xe1\xe2\xe3\xef")
"""It may be JSON, one of Unicode's spaces, or a byte-order mark."""
_OPENINGS = ~(_DOUBTFUL_START | among(b"\0\1"))

_IN_MEASUREMENT, _IN_NAME, _IN_TAG_VALUE, _IN_STRING = range(4)
_STOPS = np.array([among(bytes(range(32)) + b"\\" + marks) for marks in (b", ", b",= ", b", ", b'"')])
_ESCAPES = np.array([among(b"\\" + marks) for marks in (b", ", b",= ", b",= ", b'"')])
"""For each of those places: the bytes at which a run of text stops, and those that a backslash escapes."""

_BOOLEAN_TEXTS, _BOOLEAN_LENGTHS, _BOOLEAN_PARENTS = Names.of(list(TRUTH), [0] * len(TRUTH))
_AS_JSON = np.array([list(b"true\0\0" if truth else b"false\0") for truth in TRUTH.values()], np.uint8)
_LETTER = among("".join(TRUTH).encode())


class LineScanner:
    """Finds the wanted values in a buffer of records of line protocol, and gives a column of spans for each."""

    def __init__(self, paths: Sequence[Path]) -> None:
        self._paths = list(dict.fromkeys([MEASUREMENT, TIMESTAMP, *paths]))
        self._names = Names.of([path[-1] for path in self._paths], [_PARTS.index(path[:1]) for path in self._paths])

    def may_take(self, data: bytes, ends: Integers) -> bool:
        return opens_any(_OPENINGS, data, ends) and b"=" in data

    def scan(self, data: bytes, ends: Integers) -> Scanned:
        """`data` is UTF-8, with a NUL at each record's end."""
        text = np.frombuffer(data, np.uint8)
        table = Table.blank(len(self._paths), len(ends) + int(np.count_nonzero(text == _NEWLINE)))
        values = np.empty(2 * len(data), np.uint8)  # the most that a line grows by: ",a=f" gives "false" and a NUL
        texts, lengths, parents = self._names
        rows, used = _scan(text, ends, texts, lengths, parents, *table, values)
        return table.scanned(values[:used].tobytes(), self._paths, rows)


@kernel
def _scan(
    data: Bytes,
    record_ends: Integers,
    texts: Bytes,
    lengths: Integers,
    parents: Integers,
    records: Integers,
    starts: Places,
    ends: Places,
    kinds: Bytes,
    values: Bytes,
) -> tuple[int, int]:
    """The number of points, and the bytes of `values` that they use."""
    names = Names(texts, lengths, parents)
    table = Table(records, starts, ends, kinds)
    rows = 0
    used = 0
    at = 0
    for record, record_end in enumerate(record_ends):
        first_row = rows
        while at <= record_end:
            at = _skip(data, at)
            if byte_at(data, at) == _HASH:
                while at < record_end and byte_at(data, at) != _NEWLINE:
                    at += 1
            elif at < record_end and byte_at(data, at) != _NEWLINE:
                records[rows] = record
                at, now_used = _point(data, at, names, table, rows, values, used)
                rows += 1
                if at == DECLINED or (at < record_end and byte_at(data, at) != _NEWLINE):
                    erase(table, first_row, rows)
                    rows = first_row
                    at = record_end
                else:
                    used = now_used
            at += 1
    return rows, used


@inner
def _point(data: Bytes, at: int, names: Names, table: Table, row: int, values: Bytes, used: int) -> tuple[int, int]:
    """Reads a line. Gives its end or DECLINED, and the bytes of `values` that are now used."""
    if _DOUBTFUL_START[byte_at(data, at)]:
        return DECLINED, used
    at, end = _copy_text(data, at, _IN_MEASUREMENT, values, used)
    if end == used:
        return DECLINED, used
    used = _keep(table, _MEASUREMENT, row, values, used, end, TEXT)

    part = _TAGS
    named = 0
    while byte_at(data, at) == _COMMA or (part == _TAGS and byte_at(data, at) == _SPACE):
        if byte_at(data, at) == _COMMA:
            at += 1
        else:
            part = _FIELDS
            at = _skip_spaces(data, at)
        at, end = _copy_text(data, at, _IN_NAME, values, used)
        named += 1
        if end == used or byte_at(data, at) != _EQUALS or named > FIELDS:
            return DECLINED, used
        field = find_name(names, part, values, used, end, _UNWANTED)
        if part == _TAGS:
            kind = TEXT
            at, end = _copy_text(data, at + 1, _IN_TAG_VALUE, values, used)
            at = at if end > used else DECLINED
        elif byte_at(data, at + 1) == _QUOTE:
            kind = TEXT
            at, end = _copy_text(data, at + 2, _IN_STRING, values, used)
            at = at + 1 if byte_at(data, at) == _QUOTE else DECLINED
        else:
            kind = LITERAL
            at, end = _copy_literal(data, at + 1, values, used)
        if at == DECLINED:
            return DECLINED, used
        if field != _UNWANTED:
            used = _keep(table, field, row, values, used, end, kind)
    if part == _TAGS:
        return DECLINED, used

    start = _skip_spaces(data, at)
    end = whole_end(data, start)
    if start > at and end != DECLINED and end - start <= _MAX_WHOLE_BYTES:
        at = end
        used = _keep(table, _TIMESTAMP, row, values, used, _copy(data, start, at, values, used), LITERAL)
    return _skip(data, at), used


@hot
def _keep(table: Table, field: int, row: int, values: Bytes, start: int, end: int, kind: int) -> int:
    """Makes what has just been copied a field's value, and gives the place for the next."""
    put(table, field, row, start, end, kind)
    values[np.uint64(end)] = 0
    return end + 1


@hot
def _copy_text(data: Bytes, at: int, place: int, values: Bytes, to: int) -> tuple[int, int]:
    """Gives where the text ends in `data`, and in `values`."""
    while True:
        byte = byte_at(data, at)
        if _STOPS[place, byte]:
            if byte != _BACKSLASH:
                return at, to
            if _ESCAPES[place, byte_at(data, at + 1)]:
                at += 1
                byte = byte_at(data, at)
        values[np.uint64(to)] = byte
        at += 1
        to += 1


@hot
def _copy_literal(data: Bytes, start: int, values: Bytes, to: int) -> tuple[int, int]:
    """Gives where a number or a boolean ends in `data`, or DECLINED, and where it ends in `values`."""
    if byte_at(data, start) > _NINE:
        end = start
        while _LETTER[byte_at(data, end)]:
            end += 1
        word = find_name(Names(_BOOLEAN_TEXTS, _BOOLEAN_LENGTHS, _BOOLEAN_PARENTS), 0, data, start, end, _UNWANTED)
        if word == _UNWANTED:
            return DECLINED, to
        size = 0
        while _AS_JSON[word, size]:
            values[to + size] = _AS_JSON[word, size]
            size += 1
        return end, to + size
    end = number_end(data, start)
    if end == DECLINED:
        return DECLINED, to
    to = _copy(data, start, end, values, to)
    if whole_end(data, start) < end:
        return end, to
    if byte_at(data, end) == _I or (byte_at(data, end) == _U and byte_at(data, start) != _MINUS):
        return end + 1 if end - start <= _MAX_WHOLE_BYTES else DECLINED, to
    values[to] = _DOT  # without a suffix it is a float, which is another category than the integer
    values[to + 1] = _ZERO
    return end, to + 2


@hot
def _copy(data: Bytes, start: int, end: int, values: Bytes, to: int) -> int:
    for at in range(end - start):
        values[np.uint64(to + at)] = byte_at(data, start + at)
    return to + end - start


@hot
def _skip(data: Bytes, at: int) -> int:
    while _BLANK[byte_at(data, at)]:
        at += 1
    return at


@hot
def _skip_spaces(data: Bytes, at: int) -> int:
    while byte_at(data, at) == _SPACE:
        at += 1
    return at
