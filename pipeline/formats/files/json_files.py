"""Cuts a file into records: lines, the elements of a JSON array, or Parquet's rows as JSON."""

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

_QUOTE, _BACKSLASH, _NEWLINE, _COMMA, _OPEN, _CLOSE, _LEFT, _RIGHT = b'"\\\n,{}[]'
_PARQUET_VALUES = 500_000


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
    held, line, last, inside = b"", 1, 0, False
    for block in blocks:
        data = held + block
        cuts = np.empty((data.count(b",") + data.count(b"}") + data.count(b"]") + 1, 3), np.int64)
        found, used, inside = _cut(np.frombuffer(data, np.uint8), array, inside, cuts)
        numbers = np.maximum.accumulate(np.maximum(line + cuts[:found, 2] - np.arange(found), last + 1)) + np.arange(
            found
        )
        yield [data[start:end] for start, end in cuts[:found, :2].tolist()], numbers
        held, line, last = data[used:], line + data.count(b"\n", 0, used), int(numbers[-1]) if found else last
        if len(held) > limits.RECORD_BYTES:
            raise InputError(
                f"{path}, line {line}: a JSON value is longer than {limits.RECORD_BYTES >> 20} MiB, the limit, "
                "or is never closed. Save the events as JSON Lines, or as one array."
            )
    if held.strip():
        yield [held], np.array([max(line, last + 1)])


@kernel
def _cut(data: NDArray[np.uint8], array: bool, inside: bool, cuts: NDArray[np.int64]) -> tuple[int, int, bool]:
    """Fills in each value's start, end and line. Gives their count, the bytes used, and if an array is open there."""
    found, used, depth, start, line, quoted, escaped = 0, 0, 0, -1, 0, False, False
    for at, byte in enumerate(data):
        line += byte == _NEWLINE
        if quoted:  # a newline ends it, so that one lost quote does not swallow the file
            quoted, escaped = (byte != _QUOTE or escaped) and byte != _NEWLINE, byte == _BACKSLASH and not escaped
            continue
        closes = (byte == _CLOSE) | (byte == _RIGHT)
        if depth == 0 and (byte <= 32 or byte == _COMMA or closes or (byte == _LEFT and array and not inside)):
            if start >= 0:  # a bare word
                cuts[found, 0], cuts[found, 1], found, start = start, at, found + 1, -1
            inside, used = byte == _LEFT or (inside and byte != _RIGHT), at + 1
            if found == len(cuts):
                break
            continue
        if start < 0:
            start, cuts[found, 2] = at, line
        quoted, depth = byte == _QUOTE, depth + ((byte == _OPEN) | (byte == _LEFT)) - closes
        if closes and depth == 0:
            cuts[found, 0], cuts[found, 1], found, start, used = start, at + 1, found + 1, -1, at + 1
            if found == len(cuts):
                break
    return found, used, inside


def parquet_records(path: Path) -> Iterator[Numbered]:
    import polars  # slow to import

    try:
        table = polars.scan_parquet(path, glob=False).select(~polars.selectors.binary())
        schema, number = table.collect_schema(), 1
        if len(schema) > limits.FIELDS:
            raise InputError(f"{path} has more than {limits.FIELDS:,} columns, which is the limit. Leave some out.")
        for rows in table.collect_batches(chunk_size=max(_PARQUET_VALUES // max(len(schema), 1), 1)):
            yield rows.write_ndjson().encode().split(b"\n")[:-1], number + np.arange(len(rows))
            number += len(rows)
    except (polars.exceptions.PolarsError, polars.exceptions.PanicException) as error:
        raise InputError(f"{path} is not readable Parquet: {error!s:.200}. Export it again.") from None
