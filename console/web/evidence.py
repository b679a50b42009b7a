"""An alert's windows against normal ones: what it is about, the range expected of that, and where it left it."""

from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from functools import cached_property

import numpy as np

from regimewatch.console.web.answers import Comparison, Episode, Evidence, Mark
from regimewatch.console.web.bands import Band, recent_band, rhythm_band
from regimewatch.console.web.history import EARLIEST, LATEST, KeyHistory, Run, Span
from regimewatch.console.web.series import Ints, Slots, compare, in_first_turn
from regimewatch.console.web.similar import similar
from regimewatch.console.web.subjects import Subject, measures_of, slices_of
from regimewatch.console.web.timeline import step_of
from regimewatch.pipeline.channels.angles import TURN
from regimewatch.pipeline.core.time import from_datetime, to_datetime
from regimewatch.schemas.durations import DAY, HOUR, WEEK

_NORMAL_WINDOWS = 30
"""Windows before the episode that it is compared with."""
_MAX_EPISODE_WINDOWS = 200
"""Windows of the episode that are drawn."""
_MARGIN_POINTS = 30
"""Points that are drawn before the episode, at least. Half as many are drawn after it."""
_RHYTHMS = ((DAY, 7, "the same time on earlier days"), (WEEK, 5, "the same time in earlier weeks"))
"""Each period, how many of them are looked back on, and the words for that."""
_MAX_EARLIER_ALERTS = 200


def evidence(history: KeyHistory, alert: Episode, points: int = 800) -> Evidence:
    around = _Surroundings(history, alert)
    slices = slices_of(history.stream, alert, around.earlier, around.runs)
    readings, shares = (
        [drawn for subject in subjects if (drawn := around.draw(subject, points))]
        for subjects in (measures_of(history.stream, alert), slices)
    )
    notes = around.notes
    if not readings:
        notes.append(f"Its windows are not there to draw. {history.why_missing('windows')}")
    elif slices and not shares:
        notes.append("Its windows were kept by an earlier release, without their mix. So only their count is drawn.")
    elif not around.normal_windows and not any(each.reference for each in (*readings, *shares)):
        notes.append(f"There are no normal windows from just before it. {history.why_missing('windows')}")
    segments = history.segments(Span(alert.started_at, alert.started_at + timedelta(microseconds=1)), 1)
    return Evidence(
        alert=alert,
        regime=next((each for each in history.regimes() if segments and each.regime == segments[0].regime), None),
        readings=readings,
        slices=shares,
        until=_moment(around.end),
        normal_windows=around.normal_windows,
        similar=similar(alert, history.alerts_before(alert.started_at)),
        notes=notes,
    )


class _Surroundings:
    """The windows of an alert, and of the times that it is compared with."""

    def __init__(self, history: KeyHistory, alert: Episode) -> None:
        self._history = history
        self._stream = stream = history.stream
        self._start, raised = from_datetime(alert.started_at), from_datetime(alert.raised_at)
        window = max(raised - self._start, stream.slot) if stream.cycle else stream.window
        whole = history.extent()
        self.end = max(raised, from_datetime(alert.ended_at or (whole.end if whole else alert.raised_at)))
        self.notes: list[str] = []
        if self.end > self._start + _MAX_EPISODE_WINDOWS * window:
            self.end = self._start + _MAX_EPISODE_WINDOWS * window
            self.notes.append(
                f"The first {_MAX_EPISODE_WINDOWS} windows of the episode are drawn. The timeline has all of it."
            )
        margin = max(2 * window, _MARGIN_POINTS * step_of(stream), (self.end - self._start) // 2)
        self._shown = self._start - margin, self.end + max(2 * window, margin // 2)
        self._normal = self._start - _NORMAL_WINDOWS * window, self._start
        # Read apart, so that a long episode cannot crowd out what came before it.
        self.earlier, _ = history.windows(_span(*self._normal))
        self.runs, cut = history.windows(_span(*self._shown))
        if cut:
            self.notes.append("The episode has too many readings to read at once, so the latest are drawn.")
        self.normal_windows = 0
        self._periods: dict[int, list[Sequence[Run]]] = {}

    def draw(self, subject: Subject, points: int) -> Comparison | None:
        shown = _within(subject.slots(self.runs, self._stream.slot), *self._shown)
        if not len(shown.times):
            return None
        normal = self._ordinary(_within(subject.slots(self.earlier, self._stream.slot), *self._normal))
        self.normal_windows = max(self.normal_windows, len(np.unique(normal.starts)))
        expected = subject.reason.expected if subject.reason and subject.kind else None
        is_angle = subject.name in self._stream.angles
        if is_angle:
            shown, normal = in_first_turn(shown, normal)
            expected = expected and expected + TURN * round((np.median(shown.values) - expected) / TURN)
        onset = self._onset(subject, shown, expected) if not is_angle else self._start
        during = np.flatnonzero((shown.times >= onset) & (shown.times < self.end))
        # What a key has done itself says nothing of how it compares with its peers.
        band = recent_band(shown, normal.where((normal.times < onset) & (subject.kind != "peers")))
        if subject.kind == "expected" and expected is not None and not is_angle:
            band = self._best_band(subject, shown, band, expected, during[: max(len(during) // 4, 1)])

        title = subject.label if subject.values else self._stream.title(subject.name)
        drawn = compare(subject.name, shown, normal, points, title, (band.least, band.centre, band.most))
        drawn.basis = band.basis if np.isfinite(band.centre).any() else None
        drawn.is_named = subject.reason is not None
        if subject.kind and expected is not None:
            drawn.reference = Mark(kind=subject.kind, value=expected)
        if (at := _departure(subject, shown, band, expected, during, self._start)) is not None:
            drawn.departure = (shown.times[at] / 1000, float(shown.values[at]))
        return drawn

    def _onset(self, subject: Subject, shown: Slots, expected: float | None) -> int:
        """Evidence takes time to add up, so the values may have been near the faulty ones since before the alert."""
        if subject.kind != "expected" or expected is None or not subject.reason or subject.reason.observed is None:
            return self._start
        is_usual = np.abs(shown.values - expected) <= np.abs(shown.values - subject.reason.observed)
        usual = np.flatnonzero(is_usual & (shown.times <= self._start))
        return (
            min(int(shown.times[usual[-1] + 1]), self._start)
            if len(usual) and usual[-1] + 1 < len(is_usual)
            else self._start
        )

    def _best_band(self, subject: Subject, shown: Slots, recent: Band, expected: float, onset: Ints) -> Band:
        """The windows just before say little of a key with a rhythm. The detector's forecast tells which that is."""
        change = abs((subject.reason.observed or 0) - expected) if subject.reason else 0.0
        best = recent
        for band in self._rhythm_bands(subject, shown) if recent.error(expected, onset) > change / 3 else ():
            if band.error(expected, onset) < 0.8 * best.error(expected, onset):
                best = band
        return best

    def _rhythm_bands(self, subject: Subject, shown: Slots) -> Iterator[Band]:
        first, last = self._shown[0] - HOUR, self._shown[1] + HOUR  # the clocks may have changed since
        for period, count, basis in _RHYTHMS:
            if self._stream.cycle or period <= self._stream.window or period % step_of(self._stream):
                continue
            if period not in self._periods:
                spans = (_span(first - ago * period, last - ago * period) for ago in range(1, count + 1))
                self._periods[period] = [self._history.windows(span)[0] for span in spans]
            earlier = [self._ordinary(subject.slots(runs, self._stream.slot)) for runs in self._periods[period]]
            yield rhythm_band(shown, earlier, period, step_of(self._stream), self._stream.timezone, basis)

    def _ordinary(self, slots: Slots) -> Slots:
        is_ordinary = slots.starts < self._start
        for low, high in self._strange:
            is_ordinary &= (slots.starts < low) | (slots.starts >= high)
        return slots.where(is_ordinary)

    @cached_property
    def _strange(self) -> list[tuple[int, int]]:
        """The key's earlier alerts. One that is still open was strange all the way to this one."""
        first = min(self._normal[0], *(self._shown[0] - period * count for period, count, _ in _RHYTHMS))
        alerts = self._history.alerts(_span(first, self._start), _MAX_EARLIER_ALERTS)
        return [
            (from_datetime(each.started_at), from_datetime(each.ended_at) if each.ended_at else self._start)
            for each in alerts
        ]


def _departure(
    subject: Subject, shown: Slots, band: Band, expected: float | None, during: Ints, start: int
) -> int | None:
    """The first point of the episode that is outside the band, or past its limit, on the side that the reason names.

    A jump may stay inside it. Then it is the point that the reason quotes.
    """
    if subject.reason is None:
        return None
    sign = float(np.sign((subject.reason.observed or 0) - (subject.reason.expected or 0))) if subject.kind else 0.0
    is_out = band.strays(shown.values, sign)[during] > 0
    if subject.kind in ("limit", "peers") and expected is not None:
        is_out = sign * (shown.values[during] - expected) > 0
    if is_out.any():
        return int(during[is_out][0])
    own = during[shown.times[during] >= start]
    if subject.kind is None or not len(own):
        return None
    return int(own[np.abs(shown.values[own] - (subject.reason.observed or 0)).argmin()])


def _within(slots: Slots, first: int, end: int) -> Slots:
    return slots.where((slots.times >= first) & (slots.times < end))


def _moment(time: int) -> datetime:
    return to_datetime(min(max(time, EARLIEST), LATEST))


def _span(first: int, end: int) -> Span:
    return Span(_moment(first), _moment(end))
