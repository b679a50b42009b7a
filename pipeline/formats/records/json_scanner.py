"""A compiled scanner that finds the wanted fields in JSON records, many times as fast as decoding them.

It takes only strictly valid records that are an object or an array of objects. It declines the rest, and anything
whose meaning takes a real parser to settle, for the plain route to read.

Most events differ from the one before only in their values. So parsing an event also notes its *layout*, the text
between its values, and the next event is first compared with that. The NUL after each record matches nothing, so no
loop passes it.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core.jit import hot, inner, kernel
from regimewatch.pipeline.core.ragged import Integers
from regimewatch.pipeline.formats.limits import FIELDS
from regimewatch.pipeline.formats.records.scanning import (
    DECLINED,
    NO_ROOM,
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
)
from regimewatch.pipeline.formats.values.spans import ESCAPED, LITERAL, NESTED, NULL, TEXT, Bytes
from regimewatch.pipeline.formats.values.vectors import VECTOR_BYTES, agreeing, unescaped

_MAX_DEPTH = 32
"""Levels of nesting. A deeper event is declined."""
_MAX_STEPS = 1024
"""Of a layout. Beyond these, unwanted values count as text between values."""
_MIN_EVENT_BYTES = 16
"""The least that is expected of an event, so that one odd fetch does not inflate the next one's table."""
_EVENT, _UNWANTED, _ARRAY = -1, -2, -3  # what a container is, where it is not a wanted field
_QUOTE, _BACKSLASH, _COMMA, _COLON, _NINE, _U = b'"\\,:9u'
_OPEN_BRACE, _CLOSE_BRACE, _OPEN_BRACKET, _CLOSE_BRACKET = b"{}[]"
_SPACE, _HEX, _ESCAPE = among(b" \t\r\n"), among(b"0123456789abcdefABCDEF"), among(b'"\\/bfnrt')
_OPENINGS = _SPACE | among(b"{[")
_WORDS = np.array([list(word.ljust(6, b"\0")) for word in (b"null", b"true", b"false")], np.uint8)

_SCALAR, _CONTAINER, _END = range(3)
_STEP = np.dtype([("start", np.int32), ("length", np.int32), ("then", np.int32), ("field", np.int32)])
"""A part of a layout: text of the last parsed event, and then a value of `field`, a wanted container, or the end."""
Layout = NDArray[np.void]


class Scanner:
    """Finds where the wanted fields stand in a buffer of JSON records, and gives a column of spans for each."""

    def __init__(self, paths: Sequence[Path]) -> None:
        self._nodes = list(dict.fromkeys(path[:depth] for path in paths for depth in range(1, len(path) + 1)))
        parents = [self._nodes.index(node[:-1]) if node[1:] else _EVENT for node in self._nodes]
        self._names = Names.of([node[-1] for node in self._nodes], parents)
        self._event_bytes = _MIN_EVENT_BYTES
        """A little less than the last scan's events took. It sizes the first try's table."""

    def may_take(self, data: bytes, ends: Integers) -> bool:
        return opens_any(_OPENINGS, data, ends)

    def scan(self, data: bytes, ends: Integers) -> Scanned:
        """`data` is UTF-8, with a NUL at each record's end."""
        text = np.frombuffer(data, np.uint8)
        stack = np.empty(_MAX_DEPTH, np.int64)
        layout = np.empty(_MAX_STEPS + len(self._nodes) + 1, _STEP)
        texts, lengths, parents = self._names
        room = max(len(ends), len(data) // self._event_bytes)
        while True:
            table = Table.blank(len(self._nodes), room)
            rows = _scan(text, ends, texts, lengths, parents, *table, stack, layout)
            if rows != NO_ROOM:
                break
            room = data.count(b"{")
        if rows:
            self._event_bytes = max(len(data) // rows * 7 // 8, _MIN_EVENT_BYTES)
        return table.scanned(data, self._nodes, rows)


@kernel
def _scan(
    data: Bytes,
    record_ends: Integers,
    texts: Bytes,
    lengths: Integers,
    parents: Integers,
    records: Integers,
    starts: NDArray[np.int32],
    ends: NDArray[np.int32],
    kinds: Bytes,
    stack: Integers,
    layout: Layout,
) -> int:
    """The number of events, or NO_ROOM. Tuples come taken apart, since numba is slow to find their types."""
    return _records(
        data, record_ends, Names(texts, lengths, parents), Table(records, starts, ends, kinds), stack, layout
    )


@hot
def _records(data: Bytes, record_ends: Integers, names: Names, table: Table, stack: Integers, layout: Layout) -> int:
    rows = 0
    has_layout = False
    for record in range(len(record_ends)):
        first_row = rows
        at = _skip(data, record_ends[record - 1] + 1 if record else 0)
        is_array = byte_at(data, at) == _OPEN_BRACKET
        at = _skip(data, at + is_array)
        is_whole = False
        while byte_at(data, at) == _OPEN_BRACE:
            if rows == len(table.records):
                return NO_ROOM
            row = rows
            rows += 1
            table.records[row] = record
            end = _follow(data, at, layout, table, row) if has_layout else DECLINED
            if end == DECLINED:
                erase(table, row, rows)
                end = _parse(data, at, names, table, row, stack, layout)
                has_layout = end != DECLINED
                if not has_layout:
                    break
            at = _skip(data, end)
            if is_array and byte_at(data, at) == _COMMA:
                at = _skip(data, at + 1)
                continue
            if not is_array or byte_at(data, at) == _CLOSE_BRACKET:
                is_whole = _skip(data, at + is_array) == record_ends[record]
            break
        if not is_whole:
            erase(table, first_row, rows)
            rows = first_row
    return rows


@hot
def _follow(data: Bytes, at: int, layout: Layout, table: Table, row: int) -> int:
    """Reads an event that has this layout, and gives its end. DECLINED if it has another."""
    for position in range(len(layout)):
        step = layout[position]
        same = agreeing(data, at, step.start)
        compared = VECTOR_BYTES
        while same == compared and same < step.length:
            same += agreeing(data, at + same, step.start + same)
            compared += VECTOR_BYTES
        if same < step.length:
            break
        at += int(step.length)
        if step.then == _END:
            return at
        if step.then == _CONTAINER:
            table.kinds[step.field, row] = NESTED
        else:
            at = _scalar(data, at, table, step.field, row)
            if at == DECLINED:
                break
    return DECLINED


@inner
def _parse(data: Bytes, at: int, names: Names, table: Table, row: int, stack: Integers, layout: Layout) -> int:
    """Reads any event and notes its layout. Gives its end, or DECLINED."""
    depth = 0
    named = 0
    steps = 0
    noted = at
    field = _EVENT
    while True:
        byte = byte_at(data, at)
        opens = (byte == _OPEN_BRACE) | (byte == _OPEN_BRACKET)
        is_step = field >= 0 or (not opens and steps < _MAX_STEPS)
        if is_step:
            _note(layout, steps, noted, at, _CONTAINER if opens else _SCALAR, field)
            steps += 1
        if opens:
            if depth == _MAX_DEPTH:
                return DECLINED
            if field >= 0:
                table.kinds[field, row] = NESTED
                noted = at
            stack[depth] = field if byte == _OPEN_BRACE else _ARRAY
            depth += 1
            at += 1
        else:
            at = _scalar(data, at, table, field, row)
            if at == DECLINED:
                return DECLINED
            if is_step:
                noted = at

        at = _skip(data, at)
        is_first = opens
        while byte_at(data, at) == (_CLOSE_BRACKET if stack[depth - 1] == _ARRAY else _CLOSE_BRACE):
            depth -= 1
            if depth == 0:
                _note(layout, steps, noted, at + 1, _END, field)
                return at + 1
            at = _skip(data, at + 1)
            is_first = False
        if not is_first:
            if byte_at(data, at) != _COMMA:
                return DECLINED
            at = _skip(data, at + 1)

        field = _UNWANTED
        if stack[depth - 1] != _ARRAY:
            if byte_at(data, at) != _QUOTE:
                return DECLINED
            end = _unescaped_end(data, at + 1)
            if byte_at(data, end) != _QUOTE:
                return DECLINED
            field = find_name(names, stack[depth - 1], data, at + 1, end, field)
            named += 1
            at = _skip(data, end + 1)
            if byte_at(data, at) != _COLON or named > FIELDS or (field >= 0 and table.kinds[field, row]):
                return DECLINED
            at = _skip(data, at + 1)


@hot
def _note(layout: Layout, position: int, start: int, end: int, then: int, field: int) -> None:
    step = layout[position]
    step.start = start
    step.length = end - start
    step.then = then
    step.field = field


@hot
def _scalar(data: Bytes, start: int, table: Table, field: int, row: int) -> int:
    """Reads a text, a number, a boolean or a null, and gives its end or DECLINED."""
    byte = byte_at(data, start)
    kind = LITERAL
    if byte == _QUOTE:
        start += 1
        kind = TEXT
        end = _unescaped_end(data, start)
        while byte_at(data, end) == _BACKSLASH:
            kind = ESCAPED
            size = 2
            while byte_at(data, end + 1) == _U and size < 6 and _HEX[byte_at(data, end + size)]:
                size += 1
            if size < 6 and not _ESCAPE[byte_at(data, end + 1)]:
                return DECLINED
            end = _unescaped_end(data, end + size)
        after = end + 1 if byte_at(data, end) == _QUOTE else DECLINED
    elif byte <= _NINE:
        after = end = number_end(data, start)
    else:
        word = (byte == _WORDS[1, 0]) + 2 * (byte == _WORDS[2, 0])
        end = start
        while _WORDS[word, end - start] and byte_at(data, end) == _WORDS[word, end - start]:
            end += 1
        kind = LITERAL if word else NULL
        after = DECLINED if _WORDS[word, end - start] else end
    if field >= 0:
        put(table, field, row, start, end, kind)
    return after


@hot
def _unescaped_end(data: Bytes, at: int) -> int:
    size = VECTOR_BYTES
    while size == VECTOR_BYTES:
        size = unescaped(data, at)
        at += size
    return at


@hot
def _skip(data: Bytes, at: int) -> int:
    while _SPACE[byte_at(data, at)]:
        at += 1
    return at
