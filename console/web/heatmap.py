"""A stream's keys against time, coloured by their alerts, so that what the keys share stands out."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from math import ceil

import numpy as np

from regimewatch.console.web.answers import Episode, Heatmap, HeatmapCell, HeatmapRow
from regimewatch.console.web.history import Span
from regimewatch.schemas.messages import SEVERITIES
from regimewatch.schemas.streams import Stream

MOST_ROWS = 40
"""Keys that are drawn. With more, their names would not fit."""
_MOST_COLUMNS = 120


@dataclass(frozen=True, slots=True)
class Columns:
    """Equal stretches of time, each a whole number of windows, of which the last ends with the span."""

    start: datetime
    step: timedelta
    count: int

    @classmethod
    def over(cls, span: Span, stream: Stream) -> "Columns":
        window = timedelta(microseconds=stream.window)
        windows = max(ceil((span.end - span.start) / window), 1)
        step = ceil(windows / _MOST_COLUMNS)
        count = ceil(windows / step)
        return cls(span.end - count * step * window, step * window, count)

    def of(self, alert: Episode) -> range:
        """Those that it touches. An alert that began after the span, as a silence can, is in the last."""
        first = min(max((alert.started_at - self.start) // self.step, 0), self.count - 1)
        stop = ceil((alert.ended_at - self.start) / self.step) if alert.ended_at else self.count
        return range(first, min(stop, self.count))


def heatmap(
    name: str, columns: Columns, drawn: Sequence[Episode], every: Iterable[tuple[range, int]], alerted_keys: int
) -> Heatmap:
    """`drawn` has the alerts of the keys that get a row. `every` counts all alerts by the columns that they touch."""
    totals = np.zeros(columns.count, np.int64)
    for touched, count in every:
        totals[touched.start : max(touched.stop, 0)] += count
    rows: dict[str, list[HeatmapCell | None]] = {}
    # The gravest is drawn last.
    for alert in sorted(drawn, key=lambda each: (SEVERITIES.index(each.severity), each.score)):
        cells = rows.setdefault(alert.key, [None] * columns.count)
        text = alert.reasons[0].text if alert.reasons else ""
        cell = HeatmapCell(alert=alert.id, severity=alert.severity, text=text)
        for column in columns.of(alert):
            cells[column] = cell
    return Heatmap(
        stream=name,
        start=columns.start,
        step_seconds=columns.step.total_seconds(),
        alerts=totals.tolist(),
        alerted_keys=alerted_keys,
        rows=[HeatmapRow(key=key, cells=cells) for key, cells in sorted(rows.items())],
    )
