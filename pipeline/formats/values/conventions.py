"""How a file writes numbers and dates, where one value alone cannot tell: decided from all of the file."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from regimewatch.pipeline.formats.values.dates import order_shown
from regimewatch.pipeline.formats.values.decimals import parse_decimals
from regimewatch.pipeline.formats.values.numbers import marks_that_fit
from regimewatch.pipeline.formats.values.spans import Spans
from regimewatch.schemas.errors import InputError

_FORMATS_BY_DIGITS = {8: "%Y%m%d", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}


def date_order(path: Path, texts: Iterable[object]) -> str | None:
    """'day-first' or 'month-first', by the first date that can only be read one way; None if it does not matter."""
    doubtful = None
    for text in texts:
        shown = order_shown(text) if isinstance(text, str) else None
        if shown == "either":
            doubtful = doubtful or text
        elif shown:
            return shown
    if doubtful:
        raise InputError(
            f"{path}: the date {doubtful!r:.40} may have the day or the month first, and no other date tells. "
            'Set time_format = "day-first" or "month-first" for the stream, or give --time-format to `init`.'
        )
    return None


def number_form(name: str, values: Sequence[object]) -> str | None:
    """The `time_format` of numbers that are plainly not counts since 1970."""
    if not (texts := [str(value).strip() for value in values if value]):
        return None
    if all(re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d\d*", text) and len(text) == len(texts[0]) for text in texts):
        return _FORMATS_BY_DIGITS.get(len(texts[0]))
    days = all(re.fullmatch(r"[345]\d{4}([.,]\d+)?", text) for text in texts)
    return "spreadsheet" if days and (name.lower() == "date" or any(len(text) > 10 for text in texts)) else None


def has_commas(column: Spans) -> bool:
    """A quick look for numbers that a decimal point does not explain."""
    unread = column.take(np.isnan(parse_decimals(*column.arrays, ord("."))) & (column.ends > column.starts))
    return b"," in column.data and any("," in text and marks_that_fit(text) for text in unread.distinct()[1])


def decimal_mark(path: Path, texts: Iterable[str], separator: str) -> str:
    """By the first number that fits only one mark. Numbers such as 1,234 fit both."""
    doubtful = ""
    for text in texts:
        if len(fits := marks_that_fit(text)) == 1:
            return fits
        doubtful = doubtful or (text if fits and "," in text else "")
    if separator == ";":  # which is what spreadsheets write where the comma is taken
        return ","
    raise InputError(
        f"{path}: the number {doubtful!r:.40} may have a decimal comma or a thousands separator, and no other tells. "
        'Set decimal = "," or decimal = "." for the stream.'
    )
