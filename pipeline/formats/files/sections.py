"""Text whose columns are declared on the way, and may change: InfluxDB's CSV, Zeek's logs and W3C's extended logs."""

import csv
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from regimewatch.pipeline.core.batch import Reject
from regimewatch.pipeline.formats.files.tables import Table
from regimewatch.pipeline.formats.values.spans import Spans
from regimewatch.schemas.errors import InputError


class Dialect:
    """Reads a line at a time. One that declares the columns sets `names` to a new list."""

    def __init__(self) -> None:
        self.names: list[str] = []

    def cells(self, line: str) -> list[str] | None:
        """None for a line that holds no record. Raises ValueError if the rest of the file cannot be trusted."""
        raise NotImplementedError


class Zeek(Dialect):
    def __init__(self) -> None:
        super().__init__()
        self._separator = "\t"
        self._blanks = {"unset_field": "-", "empty_field": "(empty)"}

    def cells(self, line: str) -> list[str] | None:
        line = line.rstrip(" ")
        if line.startswith("#separator "):
            self._separator = _unescaped(line.removeprefix("#separator ")) or "\t"
        elif line.startswith("#"):
            name, *values = line[1:].split(self._separator)
            if name == "fields":
                self.names = values
            elif name in self._blanks and values:
                self._blanks[name] = values[0]
        elif line.strip():
            blanks = self._blanks.values()
            return ["" if cell in blanks else _unescaped(cell) for cell in line.split(self._separator)]
        return None


class W3c(Dialect):
    """As IIS and CloudFront write it."""

    def cells(self, line: str) -> list[str] | None:
        if line.startswith("#Fields:"):
            self.names = line.split()[1:]
        if line.startswith("#") or not line.strip():
            return None
        cells = line.split("\t") if "\t" in line else _csv_cells(line.strip(), " ")
        return ["" if cell == "-" else cell for cell in cells]


class Influx(Dialect):
    """The answer to a Flux query, with or without its annotations."""

    BOOKKEEPING = ("result", "table", "_start", "_stop")

    def __init__(self, separator: str) -> None:
        super().__init__()
        self._separator = separator
        self._header: list[str] = []
        self._defaults: list[str] = []
        self._awaits_header = True

    def cells(self, line: str) -> list[str] | None:
        cells = [cell.strip() for cell in _csv_cells(line, self._separator)]
        if not any(cells):
            return None
        if cells[0].startswith("#"):
            if not self._awaits_header:
                self._defaults = []
            self._defaults = cells if cells[0] == "#default" else self._defaults
            self._awaits_header = True
        elif self._awaits_header or cells[1:3] in (["result", "table"], ["error", "reference"]):
            self._header, self._awaits_header = cells, False
            self.names = ["" if name in self.BOOKKEEPING else name for name in cells]
        elif self._header[1:2] == ["error"]:
            raise ValueError(f"InfluxDB ended its answer with an error: {' '.join(cells[1:2]):.200}. Query it again")
        elif len(cells) == len(self._defaults):
            return ["", *(cell or default for cell, default in zip(cells[1:], self._defaults[1:], strict=True))]
        else:
            return cells
        return None


_ZEEK = re.compile(rb"^#separator \S+ *$|^#fields\t", re.MULTILINE)
_W3C = re.compile(rb"^#Fields: ", re.MULTILINE)
_INFLUX = re.compile(rb'^(?:"")?([,;\t]) ?"?result"?\1 ?"?table\b', re.MULTILINE)
_ANNOTATED = re.compile(rb'^"?#(?:group|datatype)"?([,;\t])(?s:.*?)\b_time\b', re.MULTILINE)
_MARK_WITHIN_BYTES = 4096


def dialect_of(start: bytes) -> Dialect | None:
    head = start[:_MARK_WITHIN_BYTES]
    if found := _INFLUX.search(head) or _ANNOTATED.search(head):
        return Influx(found[1].decode())
    return Zeek() if _ZEEK.search(head) else W3c() if _W3C.search(head) else None


def section_tables(blocks: Iterator[str], dialect: Dialect, path: Path) -> Iterator[Table]:
    """`blocks` are whole lines."""
    number = 0
    for block in blocks:
        section = _Section(dialect.names)
        for line in block.split("\n")[:-1]:
            number += 1
            try:
                cells = dialect.cells(line)
            except ValueError as error:
                raise InputError(f"{path}, line {number}: {error}.") from None
            if dialect.names != section.names:
                yield from section.tables()
                section = _Section(dialect.names)
            if cells is not None:
                section.add(number, line, cells)
        yield from section.tables()


class _Section:
    """Rows that have the same columns."""

    def __init__(self, names: list[str]) -> None:
        self.names = names
        self._cells: list[str] = []
        self._lines: list[int] = []
        self._rejects: list[Reject] = []

    def add(self, number: int, line: str, cells: list[str]) -> None:
        if self.names and len(cells) == len(self.names):
            self._cells += cells
            self._lines.append(number)
        else:
            detail = f"the row has {len(cells)} fields, and {len(self.names)} were declared before it"
            self._rejects.append(Reject(number, "bad_row", detail, value=line.encode()))

    def tables(self) -> Iterator[Table]:
        if self._lines or self._rejects:
            lines = np.array(self._lines, np.int64)
            yield Table(self.names or [""], Spans.of(self._cells), lines, self._rejects, is_section=True)


def _csv_cells(line: str, separator: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=separator), []) if '"' in line else line.split(separator)
    except csv.Error:
        return [line]


def _unescaped(text: str) -> str:
    """Zeek writes a byte that it cannot print as \\xNN."""
    if "\\x" not in text:
        return text
    raw = re.sub(rb"\\x([0-9a-fA-F]{2})", lambda found: bytes.fromhex(found[1].decode()), text.encode())
    return raw.decode(errors="backslashreplace")
