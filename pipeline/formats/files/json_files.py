"""Cuts a file into records: lines, or the elements of a JSON array."""

import re
from collections.abc import Iterator
from itertools import compress
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core.jit import kernel
from regimewatch.pipeline.formats import limits
from regimewatch.pipeline.formats.files.sources import whole_lines
from regimewatch.pipeline.formats.records import senml
from regimewatch.pipeline.formats.records.documents import read_documents, read_json
from regimewatch.schemas.errors import InputError

Numbered = tuple[list[bytes], NDArray[np.int64]]
"""Records, and the line on which each starts. Where they share a line, or there are none, they count on by one."""

_QUOTE, _BACKSLASH, _NEWLINE, _COMMA, _OPEN_BRACE, _CLOSE_BRACE, _OPEN_BRACKET, _CLOSE_BRACKET = b'"\\\n,{}[]'


def layout_of(start: bytes, path: Path) -> str:
    """From a file's first block: 'lines' of JSON or line protocol, an 'array', indented 'objects', or a 'table'."""
    lines = [line for line in start.split(b"\n", 200)[:200] if line.strip() and not line.startswith((b"#", b"//"))][:5]
    if not lines:
        return "table"
    first = lines[0].lstrip()
    if not re.match(rb"\{|\[\s*(?:[\[{\]]|$)", first):
        points = [isinstance(next(read_documents(line, "auto"), None), dict) for line in lines]
        return "lines" if 2 * sum(points) > len(points) or {".jsonl", ".ndjson"} & set(path.suffixes) else "table"
    whole = [isinstance(read_json(line), dict | list) and not line[:1].isspace() for line in lines]
    if (whole[0] and (lines[1:] or first[:1] == b"{")) or (any(whole[1:]) and first[:1] == b"{"):
        return "lines"
    if first[:1] == b"{":
        return "objects"
    # A SenML pack is one record, since its elements depend on each other.
    opening = re.match(rb"\s*\[\s*\{[^{}]*\}", start)
    return "objects" if opening and senml.is_pack(read_json(opening[0] + b"]")) else "array"


def line_records(blocks: Iterator[bytes], path: Path) -> Iterator[Numbered]:
    number = 1
    for block in whole_lines(blocks, path):
        lines = list(map(bytes.strip, block[:-1].split(b"\n")))
        filled = np.fromiter(map(bool, lines), np.bool_, len(lines))
        if b"#" in block:
            filled &= [not line.startswith(b"#") for line in lines]
        yield list(compress(lines, filled.tolist())), number + np.flatnonzero(filled)
        number += len(lines)


def nested_records(blocks: Iterator[bytes], path: Path, *, array: bool) -> Iterator[Numbered]:
    """The values inside a top-level array, or else the top-level values."""
    held = b""
    line = 1
    last = 0
    inside = False
    for block in blocks:
        data = held + block
        room = data.count(b",") + data.count(b"}") + data.count(b"]") + 1
        cuts = np.empty((3, room), np.int64)
        found, used, inside = _cut(np.frombuffer(data, np.uint8), array, inside, *cuts)
        starts, ends, lines = cuts[:, :found]
        positions = np.arange(found)
        numbers = np.maximum.accumulate(np.maximum(line + lines - positions, last + 1)) + positions
        yield [data[start:end] for start, end in zip(starts.tolist(), ends.tolist(), strict=True)], numbers
        held = data[used:]
        line += data.count(b"\n", 0, used)
        last = int(numbers[-1]) if found else last
        if len(held) > limits.RECORD_BYTES:
            raise InputError(
                f"{path}, line {line}: a JSON value is longer than {limits.RECORD_BYTES >> 20} MiB, the limit, "
                "or is never closed. Save the events as JSON Lines, or as one array."
            )
    if held.strip():
        yield [held], np.array([max(line, last + 1)])


@kernel
def _cut(
    data: NDArray[np.uint8],
    array: bool,
    inside: bool,
    starts: NDArray[np.int64],
    ends: NDArray[np.int64],
    lines: NDArray[np.int64],
) -> tuple[int, int, bool]:
    """Fills in each value's start, end and line. Gives their count, the bytes used, and if an array is open there."""
    found = 0
    used = 0
    depth = 0
    start = -1
    line = 0
    quoted = False
    escaped = False
    for at, byte in enumerate(data):
        line += byte == _NEWLINE
        if quoted:  # a newline ends it, so that one lost quote does not swallow the file
            quoted, escaped = (byte != _QUOTE or escaped) and byte != _NEWLINE, byte == _BACKSLASH and not escaped
            continue
        closes = (byte == _CLOSE_BRACE) | (byte == _CLOSE_BRACKET)
        if depth == 0 and (byte <= 32 or byte == _COMMA or closes or (byte == _OPEN_BRACKET and array and not inside)):
            if start >= 0:  # a bare word
                starts[found], ends[found], found, start = start, at, found + 1, -1
            inside, used = byte == _OPEN_BRACKET or (inside and byte != _CLOSE_BRACKET), at + 1
            if found == len(starts):
                break
            continue
        if start < 0:
            start, lines[found] = at, line
        quoted, depth = byte == _QUOTE, depth + ((byte == _OPEN_BRACE) | (byte == _OPEN_BRACKET)) - closes
        if closes and depth == 0:
            starts[found], ends[found], found, start, used = start, at + 1, found + 1, -1, at + 1
            if found == len(starts):
                break
    return found, used, inside
