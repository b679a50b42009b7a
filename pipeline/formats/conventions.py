"""How a file writes numbers and dates, where one value alone cannot tell: decided from all of the file."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from regimewatch.pipeline.formats.dates import order_shown
from regimewatch.pipeline.formats.decimals import parse_decimals
from regimewatch.pipeline.formats.numbers import marks_that_fit
from regimewatch.pipeline.formats.spans import Spans
from regimewatch.schemas.errors import InputError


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
