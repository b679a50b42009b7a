"""Names and units from a header of several rows, as loggers and SCADA systems write it."""

import re
from collections.abc import Mapping, Sequence
from itertools import accumulate
from types import MappingProxyType
from typing import NamedTuple

from regimewatch.pipeline.formats.records.answers import TIME_NAME

Row = Sequence[str]

_MAX_HEADER_ROWS = 8
_TYPICAL_ROWS = 30
"""The last of the rows that were looked at, which show what each column holds."""
_TYPED_SHARE = 0.8
_TIME = re.compile(r"\d{1,4}[-/. ]+\w{1,9}[-/. ]+\d.*|\d\d?:\d\d.*|\d{9,}([.,]\d*)?")
_NUMBER = re.compile(r"[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)?")
_UNIT = re.compile(
    r"\[.*\]|\(.*\)|%\w*|[°º].?|deg ?[CF]?|[kMGmµu]?(Wh?|VAr?h?|[vV]arh?|V|A|Hz|Pa|bar|N|Nm|g|m|s|l|L)|[CFK]"
    r"|hPa|psi|rpm|pp[mb]|dB|lx|\w{1,4}[23²³]?/\w{1,3}\^?[23²³]?|[dDmMyYhHsS]{2,4}([-/.: ][dDmMyYhHsS]{2,4})+"
)


class Header(NamedTuple):
    end: int
    """The position of the first row after it."""
    names: list[str]
    units: Mapping[str, str] = MappingProxyType({})


class _Body:
    """What a table's rows look like."""

    def __init__(self, rows: Sequence[Row]) -> None:
        widths = [len(row) for row in rows if not _is_blank(row)]
        self.width = max(set(widths), key=widths.count, default=0)
        typical = [row for row in rows if len(row) == self.width and not _is_blank(row)]
        typical = typical[min(_MAX_HEADER_ROWS, len(typical) // 2) :][-_TYPICAL_ROWS:]
        self._columns = [list(filter(None, column)) for column in zip(*typical, strict=True)]
        self._numbers = self._holding(_NUMBER)
        self.time = next(iter(self._holding(_TIME)), None)

    def _holding(self, pattern: re.Pattern[str]) -> list[int]:
        shares = (sum(bool(pattern.fullmatch(cell)) for cell in cells) / max(len(cells), 1) for cells in self._columns)
        return [at for at, share in enumerate(shares) if share >= _TYPED_SHARE]

    def is_data(self, row: Row) -> bool:
        """It has a time, and no word where the others have numbers."""
        if self.time is None or len(row) != self.width or not _TIME.fullmatch(row[self.time]):
            return False
        words = sum(bool(row[at]) and not _NUMBER.fullmatch(row[at]) for at in self._numbers)
        return 2 * words <= len(self._numbers) or any(row[at] in self._columns[at] for at in self._numbers)

    def describes(self, row: Row) -> bool:
        """Whether it has nothing that a row of data would, even a broken one."""
        if len(row) < self.width or (self.time is not None and _TIME.fullmatch(row[self.time])):
            return False
        has_number = any(_NUMBER.fullmatch(row[at]) for at in self._numbers)
        is_typed = self.time is not None or bool(self._numbers)
        return is_typed and not has_number and not any(map(list.__contains__, self._columns, row))


def read_header(rows: Sequence[Row], at: int) -> Header:
    """The row `at` is the first that is as full as the data: one of the header's, or the first of the data."""
    rows = [[cell.strip() for cell in row] for row in rows]
    if len(rows) > 3 and rows[0][:1] == ["TOA5"]:  # Campbell's loggers: the station, names, units and statistics
        units = {name: unit for name, unit in zip(rows[1], rows[2], strict=False) if unit not in ("", "TS", "RN")}
        return Header(4, list(rows[1]), units)
    body = _Body(rows[at + 1 :])
    end = _first_of_data(rows, at, body)
    above = [row for row in rows[max(end - 2 * _MAX_HEADER_ROWS, 0) : end] if not _is_blank(row)]
    block = [row for row in above[-_MAX_HEADER_ROWS:] if len(row) >= body.width or row is rows[at]]
    if not block:
        return Header(end, ["time" if each == body.time else f"column{each + 1}" for each in range(body.width)])

    def merit(row: Row) -> tuple[bool, int, bool]:
        others = {cell for column, cell in enumerate(row[: body.width or None]) if cell and column != body.time}
        return not _has_units(row), len(others), body.time is not None and bool(TIME_NAME.search(_cell(row, body.time)))

    # Among rows of text alone, nothing tells a title from the names but its width.
    best = max(block, key=merit) if body.time is not None else rows[at]
    rest = [row for row in block if row is not best]
    names = _told_apart(best, [row for row in rest if not _has_units(row)], body)
    units_row = next(filter(_has_units, rest), ())
    units = {
        name: unit.strip("[]() ")
        for column, (name, unit) in enumerate(zip(names, units_row, strict=False))
        if column != body.time
    }
    return Header(end, names, {name: unit for name, unit in units.items() if name and unit.strip("-")})


def _first_of_data(rows: Sequence[Row], at: int, body: _Body) -> int:
    if body.is_data(rows[at]):
        while at and body.is_data(rows[at - 1]):
            at -= 1
        return at
    end = at + 1
    for following in range(end, min(end + _MAX_HEADER_ROWS, len(rows))):
        if not _is_blank(rows[following]):
            if not body.describes(rows[following]):
                break
            end = following + 1
    return end


def _or_before(before: str, cell: str) -> str:
    return cell or before


def _told_apart(best: Row, others: Sequence[Row], body: _Body) -> list[str]:
    """Names that repeat get the group that they stand under, such as "Unit 2", and the time gets a name."""
    names = list(best)
    for row in others:
        # A merged cell is written in its first column alone.
        cells = ("" if column == body.time else _cell(row, column) for column in range(len(names)))
        groups = list(accumulate(cells, _or_before))
        joined = [
            f"{group} {name}".strip() if name and at != body.time else name
            for at, (group, name) in enumerate(zip(groups, names, strict=True))
        ]
        names = joined if len(set(joined)) > len(set(names)) else names
    if body.time is not None and body.time < len(names) and not names[body.time] and "time" not in names:
        names[body.time] = next(filter(TIME_NAME.search, (_cell(row, body.time) for row in others)), "time")
    return names


def _has_units(row: Row) -> bool:
    filled = list(filter(None, row))
    units = sum(len(cell) < 40 and bool(_UNIT.fullmatch(cell)) for cell in filled)
    return units > 0 and 2 * units >= len(filled)


def _is_blank(row: Row) -> bool:
    return not any(row)


def _cell(row: Row, column: int) -> str:
    return row[column] if column < len(row) else ""
