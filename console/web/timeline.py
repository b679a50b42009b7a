"""A key's regimes, readings, scores and alerts over a span."""

from collections.abc import Sequence
from datetime import datetime, timedelta

from regimewatch.console.web.answers import LastReading, StreamSettings, Timeline
from regimewatch.console.web.history import KeyHistory, Run, Span, start_of
from regimewatch.console.web.series import series, slots_of
from regimewatch.pipeline.channels.angles import TURN
from regimewatch.pipeline.core.time import from_datetime, to_datetime
from regimewatch.pipeline.detectors.registry import DEFAULTS
from regimewatch.schemas.errors import NotFoundError, UsageError, suggest
from regimewatch.schemas.streams import Stream

CHANNELS = 6
"""Drawn unless others are asked for."""
DEFAULT_WINDOWS = 1000
"""The latest windows that are drawn unless a span is asked for."""
_MAX_MARKS = 300
"""Segments, and again alerts, that are drawn."""
_HAVE_PICTURES = {"events": ("compblast",), "sensors": ("ufekt", "mfad", "itime")}


def step_of(stream: Stream) -> int:
    """Between two kept values. Events are counted for a whole window."""
    return stream.slot if stream.channels else stream.window


def settings_of(name: str, stream: Stream) -> StreamSettings:
    return StreamSettings(
        name=name,
        kind=stream.kind,
        key="/".join(stream.keys) or None,
        channels=stream.measures,
        timezone=stream.timezone or "UTC",
        has_shapelets="shapelets" in stream.detectors,
        pictures=pictures_of(stream),
    )


def pictures_of(stream: Stream) -> list[str]:
    return [name for name in stream.detectors or DEFAULTS[stream.kind] if name in _HAVE_PICTURES[stream.kind]]


def span_of(history: KeyHistory, start: datetime | None, end: datetime | None) -> tuple[Span, Span]:
    """The span to draw, and all that is known of the key."""
    if (whole := history.extent()) is None:
        raise NotFoundError(
            f"{history.name} has no closed window for the key {history.key!r:.80}. Search for it in the overview."
        )
    end = end or whole.end
    if start is None:
        length = timedelta(microseconds=DEFAULT_WINDOWS * history.stream.window)
        start = end - length if end - whole.start > length else whole.start
    if start > end:
        raise UsageError("`start` is after `end`. Swap them.")
    return Span(start, end), whole


def timeline(
    history: KeyHistory,
    start: datetime | None = None,
    end: datetime | None = None,
    channels: Sequence[str] = (),
    points: int = 1500,
) -> Timeline:
    known = history.stream.measures
    if unknown := [name for name in channels if name not in known]:
        raise UsageError(f"There is no channel {unknown[0]!r:.80}. {suggest(unknown[0], known)}")
    span, whole = span_of(history, start, end)
    notes = []

    runs, readings_cut = history.windows(span)
    readings = []
    low = from_datetime(span.start)
    high = from_datetime(span.end)
    for name in dict.fromkeys(channels or known[:CHANNELS]):
        label = history.stream.label(name)
        slots = slots_of(runs, label, history.stream.slot)
        slots = slots.where((slots.times >= low - step_of(history.stream)) & (slots.times <= high))
        if len(slots.times):
            values = slots.values % TURN if name in history.stream.angles else slots.values
            readings.append(series(name, slots.times, values, points, history.stream.title(name)))
    what = "readings" if history.stream.channels else "event counts"
    if readings_cut:
        notes.append(f"This span has too many {what} to read at once, so the latest are drawn. Zoom in on the rest.")
    elif not readings:
        notes.append(f"There are no {what} for this span. {history.why_missing('windows')}")
    elif start_of(runs) - max(low, from_datetime(whole.start)) > max((high - low) / 20, history.stream.window):
        notes.append(f"There are no {what} for the start of this span. {history.why_missing('windows')}")

    scores, scores_cut = history.scores(span, points)
    if scores_cut:
        notes.append("This span has too many scores to read at once, so the latest are drawn. Zoom in on the rest.")
    elif not scores:
        notes.append(f"There are no scores for this span. {history.why_missing('scores')}")
    segments = history.segments(span, _MAX_MARKS + 1)
    alerts = history.alerts(span, _MAX_MARKS + 1)
    for marks, name in ((segments, "stays in regimes"), (alerts, "alerts")):
        if len(marks) > _MAX_MARKS:
            notes.append(f"Only the latest {_MAX_MARKS} {name} of this span are drawn.")
    return Timeline(
        stream=history.name,
        key=history.key,
        first=whole.start,
        last=whole.end,
        start=span.start,
        end=span.end,
        regimes=history.regimes(),
        stays=segments[:_MAX_MARKS],
        alerts=alerts[:_MAX_MARKS],
        readings=readings,
        scores=scores,
        notes=notes,
    )


def last_reading(stream: Stream, run: Run) -> LastReading | None:
    """The last value in a run of windows, for each of the first few channels."""
    latest, values = [], {}
    for name in stream.measures[:CHANNELS]:
        slots = slots_of([run], stream.label(name), stream.slot)
        if len(slots.times):
            latest.append(int(slots.times[-1]))
            values[stream.label(name)] = float(slots.values[-1] % TURN if name in stream.angles else slots.values[-1])
    return LastReading(at=to_datetime(max(latest)), values=values) if values else None
