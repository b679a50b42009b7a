"""Alerts as CSV that a spreadsheet opens as text."""

import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, datetime

from regimewatch.console.web.answers import Episode, Reason
from regimewatch.schemas.text import printable

_COLUMNS = list(Episode.model_fields)


def _cell(value: object) -> object:
    if isinstance(value, datetime):
        return value.astimezone(UTC).isoformat().replace("+00:00", "Z")
    if isinstance(value, list):
        value = "; ".join(each.text if isinstance(each, Reason) else each for each in value)
    if not isinstance(value, str):
        return value
    text = printable(value)
    is_formula = value[:1] in set("\t\r\n") or value.lstrip()[:1] in set("=+-@\uff1d\uff0b\uff0d\uff20")
    return f"'{text}" if is_formula else text


def _lines(rows: Iterable[Iterable[object]]) -> str:
    text = io.StringIO()
    csv.writer(text, quoting=csv.QUOTE_NONNUMERIC).writerows(rows)
    return text.getvalue()


def as_csv(batches: Iterable[Sequence[Episode]]) -> Iterator[str]:
    yield "\ufeff" + _lines([_COLUMNS])  # without the mark, Excel does not read UTF-8
    for batch in batches:
        yield _lines([_cell(getattr(alert, column)) for column in _COLUMNS] for alert in batch)
