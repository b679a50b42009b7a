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


def split_header(lines: Sequence[str], wanted: Sequence[str]) -> tuple[int, list[str], str]:
    """The header's position, its names, and the separator."""
    headers, ranks = [], []
    for separator in _SEPARATORS:
        rows = [_cells(line, separator) for line in lines]
        fit, at = find_header(rows, wanted)
        headers.append((at, rows[at], separator))
        ranks.append((fit.matches, separator != " " and len(rows[at]) > 1, fit.agreeing, fit.width))
    at, names, separator = headers[ranks.index(max(ranks))]
    return at, [name.strip() for name in names], separator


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
