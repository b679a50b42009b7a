"""A sample's first rows, as a configuration reads them."""

from zoneinfo import ZoneInfo

import numpy as np

from regimewatch.pipeline.autoconfig.sample import Sample
from regimewatch.pipeline.core.time import to_datetime
from regimewatch.pipeline.formats.records.columns import to_batch, wanted_fields
from regimewatch.pipeline.formats.records.envelopes import TIME
from regimewatch.schemas.streams import Stream

_ROWS, _FIELDS, _ROWS_TRIED = 5, 6, 1000


def first_rows(sample: Sample, stream: Stream) -> list[list[str]]:
    """A row of titles, and a few of text. The month is in words, so that a day taken for it shows."""
    count = min(len(sample), _ROWS_TRIED)
    columns = {name: sample.columns.get(name, [None] * count)[:count] for name in (*wanted_fields(stream), TIME)}
    stamps = np.array(sample.stamps[:count]) * 1000 if not stream.time and len(sample.stamps) == len(sample) else None
    rows = to_batch(stream, columns, np.arange(count), [], stamps).batch.take(slice(_ROWS))
    zone = stream.timezone or "UTC"
    times = [to_datetime(time).astimezone(ZoneInfo(zone)) for time in rows.time.tolist()]
    table = [[f"time ({zone})", *(f"{each:%d %b %Y %H:%M:%S.%f}".rstrip("0").rstrip(".") for each in times)]]
    titles = ["key"] * bool(stream.key) + stream.attributes[:_FIELDS]
    for title, labels in zip(titles, [rows.key] * bool(stream.key) + list(rows.labels), strict=False):
        table.append([title, *(labels.values[code] or "-" for code in labels.codes.tolist())])
    for name, values in zip(stream.channels[:_FIELDS], rows.numbers.T.tolist(), strict=False):
        table.append([name, *(f"{value:.10g}" if value == value else "-" for value in values)])
    return list(map(list, zip(*table, strict=True)))
