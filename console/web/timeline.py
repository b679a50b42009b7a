"""A key's regimes, readings, scores and alerts over a span."""

from collections.abc import Sequence
from datetime import datetime, timedelta

from regimewatch.console.web.answers import StreamSettings, Timeline
from regimewatch.console.web.history import NotFoundError, Record, Span
from regimewatch.console.web.series import series, slots_of
from regimewatch.pipeline.channels.angles import TURN
from regimewatch.pipeline.core.time import from_datetime
from regimewatch.schemas.errors import UsageError, suggest
from regimewatch.schemas.streams import Stream

CHANNELS = 6
"""Drawn unless others are asked for."""
_WINDOWS = 1000
_MARKS = 300


def channels_of(stream: Stream) -> list[str]:
    return stream.channels or ["events"]


def step_of(stream: Stream) -> int:
    """Between two kept values. Events are counted for a whole window."""
    return stream.slot if stream.channels else stream.window


def settings_of(name: str, stream: Stream) -> StreamSettings:
    return StreamSettings(
        name=name,
        kind=stream.kind,
        key=stream.key,
        channels=channels_of(stream),
        timezone=stream.timezone or "UTC",
        has_shapelets="shapelets" in stream.detectors,
    )


def timeline(
    record: Record,
    start: datetime | None = None,
    end: datetime | None = None,
    channels: Sequence[str] = (),
    points: int = 1500,
) -> Timeline:
    known = channels_of(record.stream)
    if unknown := [name for name in channels if name not in known]:
        raise UsageError(f"There is no channel {unknown[0]!r:.80}. {suggest(unknown[0], known)}")
    if (whole := record.extent()) is None:
        raise NotFoundError(
            f"{record.name} has no closed window for the key {record.key!r:.80}. Search for it in the overview."
        )
    end = end or whole.end
    if start is None:
        length = timedelta(microseconds=_WINDOWS * record.stream.window)
        start = end - length if end - whole.start > length else whole.start
    if start > end:
        raise UsageError("`start` is after `end`. Swap them.")
    span, notes = Span(start, end), []

    runs, readings_cut = record.windows(span)
    readings, low, high = [], from_datetime(start), from_datetime(end)
    for name in dict.fromkeys(channels or known[:CHANNELS]):
        label = record.stream.label(name)
        slots = slots_of(runs, label, record.stream.slot)
        slots = slots.where((slots.times >= low - step_of(record.stream)) & (slots.times <= high))
        if len(slots.times):
            values = slots.values % TURN if name in record.stream.angles else slots.values
            readings.append(series(name, slots.times, values, points, label))
    what = "readings" if record.stream.channels else "event counts"
    if readings_cut:
        notes.append(f"This span has too many {what} to read at once, so the latest are drawn. Zoom in on the rest.")
    elif not readings:
        notes.append(f"There are no {what} for this span. {record.why_missing('windows')}")
    elif int(runs[0][1].starts[0]) - max(low, from_datetime(whole.start)) > max(
        (high - low) / 20, record.stream.window
    ):
        notes.append(f"There are no {what} for the start of this span. {record.why_missing('windows')}")

    scores, scores_cut = record.scores(span, points)
    if scores_cut:
        notes.append("This span has too many scores to read at once, so the latest are drawn. Zoom in on the rest.")
    elif not scores:
        notes.append(f"There are no scores for this span. {record.why_missing('scores')}")
    stays, alerts = record.segments(span, _MARKS + 1), record.alerts(span, _MARKS + 1)
    for marks, name in ((stays, "stays in regimes"), (alerts, "alerts")):
        if len(marks) > _MARKS:
            notes.append(f"Only the latest {_MARKS} {name} of this span are drawn.")
    return Timeline(
        stream=record.name,
        key=record.key,
        first=whole.start,
        last=whole.end,
        start=start,
        end=end,
        regimes=record.regimes(),
        stays=stays[:_MARKS],
        alerts=alerts[:_MARKS],
        readings=readings,
        scores=scores,
        notes=notes,
    )
