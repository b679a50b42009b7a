"""Finds a table's header, which may stand below a title, and its separator."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from regimewatch.pipeline.formats import limits
from regimewatch.pipeline.formats.files.header_rows import Header, read_header
from regimewatch.schemas.errors import InputError, suggest

HEADER_SEARCH_ROWS = 100
"""Rows among which the header is looked for."""

_SEPARATORS = ",;\t| "

Rows = Sequence[Sequence[str]]


class HeaderFit(NamedTuple):
    """How well a row serves as the header. Greater is better."""

    matches: int
    """The wanted names in it."""
    agreeing: int
    """The rows that have the usual width."""
    width: int


def plain_name(name: str) -> str:
    """Names that differ only in case, spaces or underscores are the same."""
    return re.sub(r"[\s_\-\ufeff\u200b]+", "", unicodedata.normalize("NFKC", name).casefold())


def find_header(rows: Rows, wanted: Sequence[str]) -> tuple[HeaderFit, int]:
    """How well the best row serves, and where it is: by wanted names, or else the first as wide as the data."""
    names = set(map(plain_name, wanted))
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    usual, agreeing = max(
        Counter(count for count in filled if count > 1).items(), key=lambda each: each[::-1], default=(1, 0)
    )
    matches = [len(names.intersection(map(plain_name, row))) for row in rows] if names else [0] * len(rows)
    at = max(range(len(rows)), key=lambda at: (matches[at], filled[at] >= usual, -at), default=0)
    return HeaderFit(matches[at] if rows else 0, agreeing, usual), at


def header_of(rows: Rows, wanted: Sequence[str]) -> tuple[HeaderFit, Header]:
    fit, at = find_header(rows, wanted)
    if not rows or len(rows[at]) > limits.FIELDS:
        return fit, Header(at + 1, list(rows[at]) if rows else [])
    header = read_header(rows, at)
    if _matches(header.names, wanted) < fit.matches:  # the configuration goes by another of the header's rows
        header = Header(max(header.end, at + 1), [name.strip() for name in rows[at]])
    return fit, header


def split_header(lines: Sequence[str], wanted: Sequence[str]) -> tuple[Header, str]:
    """With the separator, which a spreadsheet may have declared."""
    declared = re.fullmatch(r'"?sep=([^\w"\0])"?[,;]*', lines[0]) if lines else None
    tables = {each: [_cells(line, each) for line in lines] for each in (declared[1] if declared else _SEPARATORS)}

    def rank(separator: str) -> tuple[int, bool, int, int]:
        fit, at = find_header(rows := tables[separator], wanted)
        return fit.matches, separator != " " and len(rows[at]) > 1, fit.agreeing, fit.width

    for rows in tables.values() if declared else ():
        rows[0] = []
    separator = max(tables, key=rank)
    return header_of(tables[separator], wanted)[1], separator


def _matches(row: Sequence[str], wanted: Sequence[str]) -> int:
    return len(set(map(plain_name, wanted)).intersection(map(plain_name, row)))


def positions_of(path: Path, names: Sequence[str], wanted: Sequence[str]) -> dict[str, int]:
    """The columns of those wanted names that are there."""
    if len(names) > limits.FIELDS:
        raise InputError(f"{path} has more than {limits.FIELDS:,} columns, which is the limit. Leave some out.")
    plain = list(map(plain_name, names))
    positions = {}
    for name in wanted:
        key = plain_name(name)
        found = [at for at, each in enumerate(names) if each == name] or [
            at for at, each in enumerate(plain) if each == key
        ]
        if len(found) > 1:
            raise InputError(f"{path} has {len(found)} columns named {name!r}. Rename all but one.")
        if found:
            positions[name] = found[0]
    return positions


def missing_field(path: Path, name: str, present: Sequence[str]) -> InputError:
    hint = suggest(name, [each[:80] for each in present if each])
    return InputError(f"{path} has no field {name!r}, which the configuration names. {hint}")


def _cells(line: str, separator: str) -> list[str]:
    if line.count(separator) > 10 * limits.FIELDS:
        return ["?"] * (limits.FIELDS + 1)
    with suppress(csv.Error):
        return next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True), [])
    return []
