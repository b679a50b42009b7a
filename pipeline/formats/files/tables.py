"""CSV files and workbooks as tables of text, a chunk at a time. A broken row never costs the rows after it."""

import csv
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date, time
from itertools import chain, islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core.batch import Reject
from regimewatch.pipeline.formats import limits
from regimewatch.pipeline.formats.files.headers import HEADER_SEARCH_ROWS, header_of, split_header
from regimewatch.pipeline.formats.files.inputs import File
from regimewatch.pipeline.formats.values.spans import TEXT, Spans
from regimewatch.schemas.errors import InputError

_MAX_QUOTED_LINES = 1000
"""A quote that is still open after this many lines is taken for a mistake."""
_SHEET_CELLS = 200_000
"""Cells of a workbook that go into one table."""


@dataclass(frozen=True, slots=True)
class Table:
    """A chunk of a CSV file or a sheet: its cells as text, each row's line, and the rows that were broken."""

    names: Sequence[str]
    cells: Spans
    """Row after row."""
    lines: NDArray[np.int64]
    rejects: list[Reject]
    separator: str = ""
    units: Mapping[str, str] = field(default_factory=dict)
    is_section: bool = False
    """Whether other tables of its file may have columns that it lacks."""

    def column(self, position: int) -> Spans:
        return self.cells.take(np.arange(position, len(self.cells), len(self.names)))


def csv_tables(blocks: Iterator[str], wanted: Sequence[str]) -> Iterator[Table]:
    """`blocks` are whole lines."""
    csv.field_size_limit(max(csv.field_size_limit(), limits.RECORD_BYTES))
    text = ""
    while text.count("\n") < HEADER_SEARCH_ROWS and len(text) < limits.RECORD_BYTES and (block := next(blocks, None)):
        text += block
    head = text.split("\n", HEADER_SEARCH_ROWS)[:HEADER_SEARCH_ROWS]
    (end, names, units), separator = split_header(head, wanted)
    text = text[sum(map(len, head[:end])) + end :]
    line = end + 1
    names = names or [""]
    for following in chain(blocks, [""]):
        if split := _split(text, separator, len(names)):
            cells, positions = split
            table = Table(names, cells, line + positions, [], separator)
            held = ""
        else:
            table, held = _read_quoted(text, names, separator, line, more=bool(following))
        yield replace(table, units=units)
        text, line = held + following, line + text.count("\n") - held.count("\n")


def _split(text: str, separator: str, width: int) -> tuple[Spans, NDArray[np.int64]] | None:
    """The cells and their rows' positions, if there is no quote and every row has the right number of cells."""
    if '"' in text or separator == " " or not text:
        return None
    data = text.encode()
    marks = np.frombuffer(data, np.uint8)
    ends = np.flatnonzero((marks == ord(separator)) | (marks == ord("\n"))).astype(np.int32)
    last = marks[ends] == ord("\n")
    if len(ends) != width * last.sum() or not last[width - 1 :: width].all():
        return None
    cells = Spans(data, np.append(np.int32(0), ends[:-1] + 1), ends, np.full(len(ends), TEXT, np.uint8))
    filled = ends[width - 1 :: width] - cells.starts[::width] >= width
    return cells if filled.all() else cells.take(filled.repeat(width)), np.flatnonzero(filled)


def _read_quoted(text: str, names: list[str], separator: str, first_line: int, more: bool) -> tuple[Table, str]:
    """The rows, and what is left over: a quote that is open at the end waits for the next chunk."""
    lines = [line.strip(" ") + "\n" for line in text.split("\n")[:-1]]
    width = len(names)
    named = max((at + 1 for at, name in enumerate(names) if name), default=0)
    rows = []
    starts = []
    rejects = []
    at = 0
    for row, end in _rows(lines, separator, more):
        if isinstance(row, list) and len(row) >= named and not any(map(str.strip, row[width:])):
            if any(map(str.strip, row)):
                rows.append(row if len(row) == width else (row + [""] * width)[:width])
                starts.append(at)
        elif lines[at].strip(f" \n{separator}") and not lines[at].startswith("#"):
            detail = row if isinstance(row, str) else f"the row has {len(row)} fields, and the header has {named}"
            rejects.append(Reject(first_line + at, "bad_row", detail, value="".join(lines[at:end])[:-1].encode()))
        at = end
    cells = Spans.of(list(chain.from_iterable(rows)))
    return Table(names, cells, first_line + np.array(starts, np.int64), rejects, separator), "".join(lines[at:])


def _rows(lines: list[str], separator: str, more: bool) -> Iterator[tuple[list[str] | str, int]]:
    """Each row's cells, or what is wrong with it, and the position of the line after it."""
    at = 0
    while at < len(lines):
        base = at
        rest = map(lines.__getitem__, range(at, len(lines)))
        reader = csv.reader(rest, delimiter=separator, skipinitialspace=True, strict=True)
        try:
            for row in reader:
                yield row, (at := base + reader.line_num)
        except csv.Error:
            if more and base + reader.line_num == len(lines) and len(lines) - at < _MAX_QUOTED_LINES:
                return
            # Only its first line is given up, and not even that if its quotes pair up, as in "a" ,b.
            loose = next(csv.reader([lines[at]], delimiter=separator, skipinitialspace=True))
            yield "a quote is never closed" if lines[at].count('"') % 2 else loose, (at := at + 1)


def sheet_tables(file: File, wanted: Sequence[str]) -> Iterator[Table]:
    """The sheet that has the most wanted names, or else the first with a table on it."""
    from python_calamine import CalamineError, CalamineWorkbook

    path = file.label
    try:
        with file.path.open("rb") as content:
            book = CalamineWorkbook.from_filelike(content)
            found = []
            for number, name in enumerate(book.sheet_names):
                sheet = book.get_sheet_by_name(name)
                head = (
                    [list(map(_spell, row)) for row in islice(sheet.iter_rows(), HEADER_SEARCH_ROWS)]
                    if sheet.height
                    else []
                )
                fit, header = header_of(head, wanted)
                if head:
                    found.append(((fit.matches, min(fit.agreeing, 10), -number), sheet, header))
    except CalamineError as error:
        raise InputError(f"{path} is not a readable workbook: {error!s:.200}. Save it again, or as CSV.") from None
    if not found:
        raise InputError(f"{path} has no cell with anything in it. Name another file.")
    _, sheet, (end, names, units) = max(found)  # the sheet's number breaks every tie
    rows = ((line, list(map(_spell, row))) for line, row in islice(enumerate(sheet.iter_rows(), 1), end, None))
    filled = ((line, row) for line, row in rows if any(row))
    while True:
        some = list(islice(filled, _SHEET_CELLS // len(names) + 1))
        cells = Spans.of([cell for _, row in some for cell in row])
        yield Table(names, cells, np.array([line for line, _ in some], np.int64), [], units=units)
        if not some:
            return


def _spell(cell: Any) -> str:
    """A cell as the text that a CSV file would hold."""
    if isinstance(cell, date | time):
        return cell.isoformat()
    if isinstance(cell, bool):
        return str(cell).lower()
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)
