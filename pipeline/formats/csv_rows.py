"""CSV text to columns, a chunk at a time. A broken row never costs the rows after it."""

import csv
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from typing import TextIO

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.batch import Reject
from regimewatch.pipeline.formats.spans import TEXT, Column, Spans

CHUNK = 2**21
_LONGEST_QUOTE = 1000  # lines; a quote still open after so many is taken for a mistake


@dataclass(frozen=True, slots=True)
class Table:
    cells: Column
    """Row after row."""
    width: int
    lines: NDArray[np.int64]
    rejects: list[Reject]

    def column(self, position: int) -> Column:
        if isinstance(self.cells, Spans):
            return self.cells.take(np.arange(position, len(self.cells), self.width))
        return self.cells[position :: self.width]


def read_header(line: str) -> tuple[list[str], str]:
    """The column names, and the separator that gives the most of them."""
    splits = [(next(csv.reader([line], delimiter=mark, skipinitialspace=True), []), mark) for mark in ",;\t|"]
    names, separator = max(splits, key=lambda split: len(split[0]))
    return [name.strip() for name in names], separator


def read_tables(file: TextIO, separator: str, width: int, first_line: int) -> Iterator[Table]:
    csv.field_size_limit(max(csv.field_size_limit(), 2**24))
    held: list[str] = []
    while True:
        fresh = file.readlines(CHUNK)
        lines = held + fresh
        if not lines:
            return
        if (cells := _split("".join(lines), separator, width)) is not None:
            table, used = Table(cells, width, first_line + np.arange(len(lines)), []), len(lines)
        else:
            table, used = _read_quoted(lines, separator, width, first_line, more=bool(fresh))
        yield table
        held, first_line = lines[used:], first_line + used


def _split(text: str, separator: str, width: int) -> Spans | None:
    """The cells, if there is no quote and every row has the right number of them."""
    data = (text if text.endswith("\n") else text + "\n").encode()
    marks = np.frombuffer(data, np.uint8)
    ends = np.flatnonzero((marks == ord(separator)) | (marks == ord("\n"))).astype(np.int32)
    last = marks[ends] == ord("\n")
    if b'"' in data or len(ends) != width * last.sum() or not last[width - 1 :: width].all():
        return None
    return Spans(data, np.append(np.int32(0), ends[:-1] + 1), ends, np.full(len(ends), TEXT, np.uint8))


def _read_quoted(lines: list[str], separator: str, width: int, first_line: int, more: bool) -> tuple[Table, int]:
    """The rows, and how many lines they took: a quote that is open at the end waits for the next chunk."""
    rows: list[list[str]] = []
    starts: list[int] = []
    rejects: list[Reject] = []
    at = 0
    while at < len(lines):
        base = at
        rest = map(lines.__getitem__, range(at, len(lines)))
        reader = csv.reader(rest, delimiter=separator, strict=True, skipinitialspace=True)
        try:
            for row in reader:
                if len(row) == width:
                    rows.append(row)
                    starts.append(at)
                elif any(map(str.strip, row)):
                    raise csv.Error(f"the row has {len(row)} fields, and the header has {width}")
                at = base + reader.line_num
        except csv.Error as error:
            if more and base + reader.line_num == len(lines) and len(lines) - at < _LONGEST_QUOTE:
                break
            rejects.append(Reject(first_line + at, "bad_row", str(error), value=lines[at].rstrip("\n").encode()))
            at += 1
    return Table(list(chain.from_iterable(rows)), width, first_line + np.array(starts, np.int64), rejects), at
