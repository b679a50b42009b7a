"""An alert's windows against normal ones, and the earlier episodes that are like it."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from math import inf

import numpy as np

from regimewatch.console.web.answers import Episode, Evidence, Similar
from regimewatch.console.web.history import KeyHistory, Span
from regimewatch.console.web.series import compare, in_first_turn, slots_of
from regimewatch.console.web.timeline import channels_of, step_of
from regimewatch.pipeline.core.time import from_datetime, to_datetime
from regimewatch.pipeline.feedback.verdicts import distance
from regimewatch.schemas.messages import Reason

_NORMAL_WINDOWS = 30
"""Windows before the episode that it is compared with."""
_MAX_EPISODE_WINDOWS = 200
"""Windows of the episode that are drawn."""
_MAX_CHANNELS = 3
"""Channels that are drawn."""
_MAX_SIMILAR = 8
"""Earlier episodes that are listed."""
_MARGIN_POINTS = 14
"""Points that are drawn on each side of the episode, at least."""
_EARLIEST, _LATEST = (from_datetime(datetime(year, 1, 1)) for year in (2, 9999))
"""In microseconds. In any time zone, Python can still represent a time between these."""


def evidence(history: KeyHistory, alert: Episode, points: int = 800) -> Evidence:
    stream = history.stream
    start = from_datetime(alert.started_at)
    raised = from_datetime(alert.raised_at)
    window = max(raised - start, stream.slot) if stream.cycle else stream.window
    margin = max(2 * window, _MARGIN_POINTS * step_of(stream))
    whole = history.extent()
    end = max(raised, from_datetime(alert.ended_at or (whole.end if whole else alert.raised_at)))
    notes = []
    if end > start + _MAX_EPISODE_WINDOWS * window:
        end = start + _MAX_EPISODE_WINDOWS * window
        notes.append(f"The first {_MAX_EPISODE_WINDOWS} windows of the episode are drawn. The timeline has all of it.")
    span = Span(to_datetime(max(start - _NORMAL_WINDOWS * window, _EARLIEST)), to_datetime(min(end + margin, _LATEST)))
    # Read apart, so that a long episode cannot crowd out what came before it.
    before = Span(span.start, alert.started_at)
    earlier, _ = history.windows(before)
    runs, cut = history.windows(Span(to_datetime(max(start - margin, _EARLIEST)), span.end))
    if cut:
        notes.append("The episode has too many readings to read at once, so the latest are drawn.")
    # An earlier alert that is still open was strange all the way to this one.
    strange = [(each.started_at, each.ended_at or alert.started_at) for each in history.alerts(before, _NORMAL_WINDOWS)]

    readings = []
    windows = 0
    for name in _channels_to_draw(channels_of(stream), alert):
        label = stream.label(name)
        slots, past = slots_of(runs, label, stream.slot), slots_of(earlier, label, stream.slot)
        ordinary = (past.starts >= from_datetime(span.start)) & (past.starts < start)
        for low, high in strange:
            ordinary &= (past.starts < from_datetime(low)) | (past.starts >= from_datetime(high))
        shown = slots.where((slots.times >= start - margin) & (slots.times < end + margin))
        if len(shown.times):
            normal = past.where(ordinary)
            if name in stream.angles:
                shown, normal = in_first_turn(shown, normal)
            readings.append(compare(name, shown, normal, points, label))
            windows = max(windows, len(np.unique(past.starts[ordinary])))
    if not readings:
        notes.append(f"Its windows are not there to draw. {history.why_missing('windows')}")
    elif not windows:
        notes.append(f"There are no normal windows from just before it. {history.why_missing('windows')}")

    segments = history.segments(Span(alert.started_at, alert.started_at + timedelta(microseconds=1)), 1)
    return Evidence(
        alert=alert,
        regime=next((each for each in history.regimes() if segments and each.regime == segments[0].regime), None),
        readings=readings,
        normal_windows=windows,
        similar=similar(alert, history.alerts_before(alert.started_at)),
        notes=notes,
    )


def _channels_to_draw(channels: Sequence[str], alert: Episode) -> list[str]:
    named = [name for reason in alert.reasons for name in (reason.field, *reason.field.split(" & "))]
    return list(dict.fromkeys([name for name in named if name in channels] or channels))[:_MAX_CHANNELS]


def _reasons(alert: Episode) -> list[Reason]:
    return [Reason(each.field, each.value, each.observed or 0, each.expected or 0, each.text) for each in alert.reasons]


def similar(alert: Episode, earlier: Sequence[Episode]) -> list[Similar]:
    """Those closely alike first, then those where the same thing moved the same way."""
    if not (own := _reasons(alert)):
        return []
    top = own[0]
    found = []
    for other in earlier:
        if any(each.field == top.field and each.value == top.value for each in other.reasons[:3]):
            reasons = _reasons(other)
            gap = distance(own, reasons)
            cause = (top.field, top.value, top.observed > top.expected)
            if gap < inf or cause == (reasons[0].field, reasons[0].value, reasons[0].observed > reasons[0].expected):
                found.append((gap, other))

    def rank(match: tuple[float, Episode]) -> tuple[bool, bool, float]:
        gap, other = match
        return gap == inf, other.key != alert.key, gap

    found.sort(key=rank)
    return [Similar(alert=other, close=gap < inf) for gap, other in found[:_MAX_SIMILAR]]
