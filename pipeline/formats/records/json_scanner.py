"""A compiled scanner that finds the wanted fields in JSON records, several times as fast as decoding them.

It takes only strictly valid records that are an object or an array of objects. It declines the rest, and anything
whose meaning takes a real parser to settle, for the plain route to read.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core.jit import kernel
from regimewatch.pipeline.formats.limits import FIELDS
from regimewatch.pipeline.formats.values.spans import ESCAPED, LITERAL, NESTED, NULL, TEXT, Bytes, Places, Spans

_MAX_DEPTH = 32
"""Levels of nesting. A deeper record is declined."""
_EVENT, _UNWANTED, _ARRAY = -1, -2, -3  # what a container is, where it is not a wanted field
_QUOTE, _BACKSLASH, _COMMA, _COLON, _MINUS, _PLUS, _DOT, _ZERO, _E, _U = b'"\\,:-+.0eu'
_OPEN_BRACE, _CLOSE_BRACE, _OPEN_BRACKET, _CLOSE_BRACKET = b"{}[]"
_MAX_NUMBER_BYTES = 100
"""A record with a longer number is declined."""
_GUESSED_EVENT_BYTES = 60
"""Sizes the first try's arrays. If the events are smaller, the scan runs again with more room."""


def _among(characters: bytes) -> NDArray[np.bool_]:
    return np.isin(np.arange(256), list(characters))


_SPACE, _DIGIT, _HEX = _among(b" \t\r\n"), _among(b"0123456789"), _among(b"0123456789abcdefABCDEF")
_ESCAPE, _PLAIN = _among(b'"\\/bfnrt'), ~_among(bytes(range(32)) + b'"\\')
_WORDS = np.array([list(word.ljust(6, b"\0")) for word in (b"null", b"true", b"false")], np.uint8)


class Scanner:
    """Finds where the wanted fields stand in a buffer of JSON records, and gives a column of spans for each."""

    def __init__(self, paths: Sequence[tuple[str, ...]]) -> None:
        """A path is the names that lead to a field."""
        self._nodes = list(dict.fromkeys(path[:depth] for path in paths for depth in range(1, len(path) + 1)))
        names = [node[-1].encode() for node in self._nodes]
        self._names = np.array([list(name.ljust(max(map(len, names)), b"\0")) for name in names], np.uint8)
        self._lengths = np.array(list(map(len, names)))
        self._parents = np.array([self._nodes.index(node[:-1]) if node[1:] else _EVENT for node in self._nodes])

    def scan(self, data: bytes, ends: NDArray[np.int64]) -> tuple[NDArray[np.int64], dict[tuple[str, ...], Spans]]:
        """Each event's record, and the columns. `data` is UTF-8, with a NUL at each record's end."""
        text = np.frombuffer(data, np.uint8)
        room = max(len(ends), len(data) // _GUESSED_EVENT_BYTES)
        while True:
            records = np.empty(room, np.int64)
            kinds = np.zeros((len(self._nodes), room), np.uint8)
            starts, stops = np.zeros(kinds.shape, np.int32), np.zeros(kinds.shape, np.int32)
            rows = _scan(text, ends, self._names, self._lengths, self._parents, records, starts, stops, kinds)
            if rows >= 0:
                break
            room = data.count(b"{") + 1
        records = records[:rows]
        starts = starts[:, :rows]
        stops = stops[:, :rows]
        kinds = kinds[:, :rows]
        return records, {node: Spans(data, starts[at], stops[at], kinds[at]) for at, node in enumerate(self._nodes)}


@kernel
def _scan(
    data: Bytes,
    record_ends: NDArray[np.int64],
    names: Bytes,
    lengths: NDArray[np.int64],
    parents: NDArray[np.int64],
    records: NDArray[np.int64],
    starts: Places,
    ends: Places,
    kinds: Bytes,
) -> int:
    """The number of events, or -1 if there is no room for them.

    It is one function because calls that pass arrays cost more than the work between them. Unsigned positions spare
    the check for a negative index. The NUL after each record matches nothing, so no loop passes it.
    """
    stack = np.empty(_MAX_DEPTH, np.int64)
    rows = 0
    at = 0
    named = 0
    u = np.uint32
    for record, record_end in enumerate(record_ends):
        first_row, depth, field, want_name, whole = rows, 0, _UNWANTED, False, False
        while True:
            while _SPACE[data[u(at)]]:
                at += 1
            byte, start, kind = data[u(at)], at, LITERAL
            at_top = depth == 0 or (depth == 1 and stack[0] == _ARRAY)
            if (want_name and byte != _QUOTE) or (at_top and byte != _OPEN_BRACE and (byte != _OPEN_BRACKET or depth)):
                break
            if byte == _QUOTE:
                at, start, kind = at + 1, at + 1, TEXT
                while True:
                    while _PLAIN[data[u(at)]]:
                        at += 1
                    if data[u(at)] != _BACKSLASH:
                        break
                    kind, step = ESCAPED, 2
                    while data[u(at + 1)] == _U and step < 6 and _HEX[data[u(at + step)]]:
                        step += 1
                    if step < 6 and not _ESCAPE[data[u(at + 1)]]:
                        break
                    at += step
                if data[u(at)] != _QUOTE:
                    break
                end, at = at, at + 1
                if want_name:
                    field, named = _UNWANTED, named + 1
                    for node in range(len(parents)):
                        if lengths[node] == end - start and parents[node] == stack[depth - 1]:
                            same = 0
                            while same < end - start and names[node, u(same)] == data[u(start + same)]:
                                same += 1
                            if same == end - start:
                                field = node
                                break
                    while _SPACE[data[u(at)]]:
                        at += 1
                    if (
                        data[u(at)] != _COLON
                        or kind == ESCAPED
                        or named > FIELDS
                        or (field >= 0 and kinds[field, rows - 1])
                    ):
                        break
                    at, want_name = at + 1, False
                    continue
            elif byte == _OPEN_BRACE or byte == _OPEN_BRACKET:  # noqa: SIM109 (it compiles better without a tuple)
                if depth == _MAX_DEPTH:
                    break
                if field >= 0:
                    kinds[field, rows - 1] = NESTED
                if at_top and byte == _OPEN_BRACE:
                    if rows == len(records):
                        return -1
                    records[rows], rows, field, named = record, rows + 1, _EVENT, 0
                stack[depth], depth, at = field if byte == _OPEN_BRACE else _ARRAY, depth + 1, at + 1
                field, want_name, end = _UNWANTED, byte == _OPEN_BRACE, at
                while _SPACE[data[u(at)]]:
                    at += 1
                if data[u(at)] != byte + 2:  # the matching bracket
                    continue
            elif byte == _MINUS or _DIGIT[byte]:
                at += byte == _MINUS
                mark = at
                while _DIGIT[data[u(at)]]:
                    at += 1
                valid = at > mark and (data[u(mark)] != _ZERO or at == mark + 1)
                for part in (_DOT, _E):
                    if data[u(at)] | 32 == part and data[u(at)] > 32:
                        at += 2 if part == _E and (data[u(at + 1)] == _PLUS or data[u(at + 1)] == _MINUS) else 1
                        valid &= _DIGIT[data[u(at)]]
                        while _DIGIT[data[u(at)]]:
                            at += 1
                end = at
                if not valid or end - start > _MAX_NUMBER_BYTES:
                    break
            else:
                word, same = (byte == _WORDS[1, 0]) + 2 * (byte == _WORDS[2, 0]), 0
                while _WORDS[word, same] and data[u(at + same)] == _WORDS[word, same]:
                    same += 1
                if _WORDS[word, same]:
                    break
                at, end, kind = at + same, at + same, LITERAL if word else NULL
            if field >= 0:
                starts[field, rows - 1], ends[field, rows - 1], kinds[field, rows - 1] = start, end, kind

            while True:
                while _SPACE[data[u(at)]]:
                    at += 1
                if depth == 0 or data[u(at)] != (_CLOSE_BRACKET if stack[depth - 1] == _ARRAY else _CLOSE_BRACE):
                    break
                depth, at = depth - 1, at + 1
            if depth == 0 or data[u(at)] != _COMMA:
                whole = depth == 0 and at == record_end
                break
            at, field, want_name = at + 1, _UNWANTED, stack[depth - 1] != _ARRAY

        if not whole:
            for row in range(first_row, rows):
                for node in range(len(parents)):
                    starts[node, row] = ends[node, row] = kinds[node, row] = 0
            rows = first_row
        at = record_end + 1
    return rows
