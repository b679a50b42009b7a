"""A paper's main picture for one key, worked out from its kept windows when it is asked for."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from regimewatch.agents.store.database import Database
from regimewatch.console.web import figures
from regimewatch.console.web.answers import Picture
from regimewatch.console.web.figures import Figure, Floats
from regimewatch.console.web.history import KeyHistory, Span
from regimewatch.console.web.models import model_in_service
from regimewatch.console.web.series import Ints, slot_times
from regimewatch.console.web.timeline import pictures_of, span_of
from regimewatch.pipeline.core.time import from_datetime, to_local
from regimewatch.pipeline.detectors.registry import DetectorSpec
from regimewatch.pipeline.engine.plan import Plan
from regimewatch.pipeline.tensors import EventWindows, SensorWindows
from regimewatch.pipeline.training.models import LoadedModel
from regimewatch.pipeline.windows.kept import CountedWindows, part_of
from regimewatch.schemas.errors import NotFoundError, suggest

MAX_WINDOWS = 1000
MAX_SLOTS = 2000
"""The latest of a span that are drawn, for the pictures that have a point for each."""
_MIN_POINTS = 16


class _NothingToDrawError(Exception):
    """Its message says why."""


@dataclass(frozen=True)
class _Subject:
    """A key's kept windows over a span, oldest first."""

    history: KeyHistory
    database: Database | None
    plan: Plan
    spec: DetectorSpec
    span: Span
    runs: list[SensorWindows]

    @property
    def names(self) -> list[str]:
        return list(map(self.plan.stream.label, self.plan.stream.channels))

    def axis(self, times: Ints) -> figures.Axis:
        return to_local(times, self.plan.stream.timezone).astype("datetime64[us]")

    def slots(self) -> tuple[Ints, Floats]:
        """The times and the readings of the latest that have any."""
        times, _ = slot_times(self.runs, self.plan.stream.slot)
        values = np.concatenate([run.values for run in self.runs])
        kept = np.flatnonzero(~np.isnan(values).all(axis=1))[-MAX_SLOTS:]
        _require(len(kept), "readings")
        return times[kept], values[kept]


def _require(count: int, noun: str) -> None:
    if count < _MIN_POINTS:
        raise _NothingToDrawError(f"The picture needs {_MIN_POINTS} {noun}, and this span has {count}.")


def picture(
    history: KeyHistory,
    detector: str,
    database: Database | None = None,
    start: datetime | None = None,
    end: datetime | None = None,
) -> Picture:
    known = pictures_of(history.stream)
    if detector not in known:
        raise NotFoundError(f"{history.name} has no picture of {detector!r:.80}. {suggest(detector, known)}".strip())
    span, _ = span_of(history, start, end)
    plan = Plan.of(history.name, history.stream)
    spec = next(each for each in plan.specs if each.name == detector)
    draw, caption = _PICTURES[detector]
    shown = Picture(stream=history.name, key=history.key, detector=detector, caption=caption, figure=None, notes=[])
    if not (runs := _latest_runs(history, span)):
        shown.notes.append(f"There are no windows for this span. {history.why_missing('windows')}")
        return shown
    try:
        shown.figure = draw(_Subject(history, database, plan, spec, span, runs))
    except _NothingToDrawError as error:
        shown.notes.append(str(error))
    return shown


def _latest_runs(history: KeyHistory, span: Span) -> list[SensorWindows]:
    """Those that were kept with the stream's present channels."""
    wanted = list(map(history.stream.label, history.stream.measures))
    runs: list[SensorWindows] = []
    room = MAX_WINDOWS
    for channels, run in reversed(history.windows(span)[0]):
        high = int(run.starts.searchsorted(from_datetime(span.end)))
        low = max(int(run.ends.searchsorted(from_datetime(span.start), "right")), high - room)
        if channels == wanted and low < high:
            runs.append(part_of(run, low, high))
            room -= high - low
    return runs[::-1]


# Each imports its detector itself, since they are slow to import and a stream has few of them.


def _components(subject: _Subject) -> Figure:
    from regimewatch.pipeline.detectors.compblast import CompBlast
    from regimewatch.pipeline.detectors.compblast.summary import Summary

    attributes = subject.plan.stream.attributes
    counted = [run for run in subject.runs if isinstance(run, CountedWindows) and run.attributes == attributes]
    _require(sum(int(np.count_nonzero(np.diff(run.cells))) for run in counted), "windows that were kept with their mix")
    runs = list(map(_as_events, counted))
    detector = CompBlast(subject.plan.context(subject.history.key), subject.spec.options)
    for run in runs:
        detector.update(run)
    summary = Summary(detector)
    starts = np.concatenate([run.starts for run in runs])
    window = np.repeat(np.arange(len(starts)), np.concatenate([np.diff(run.bounds) for run in runs]))
    rows = np.concatenate([summary.rows(run.codes, run.values) for run in runs])
    cells = summary.cells(rows, np.concatenate([run.counts for run in runs]), window, len(starts))
    regimes = np.full(len(starts), -1)
    for segment in reversed(subject.history.segments(subject.span, MAX_WINDOWS)):
        regimes[starts >= from_datetime(segment.started_at)] = segment.regime
    return figures.components(subject.axis(starts), regimes, summary.activity(cells), summary.names())


def _as_events(run: CountedWindows) -> EventWindows:
    """Their slots were not kept, so all are in the first."""
    codes = np.column_stack([column.codes for column in run.labels]).astype(np.int32)
    values = [column.values for column in run.labels]
    return EventWindows(run.starts, run.ends, run.cells, np.zeros(len(codes), np.int32), codes, run.counts, values)


def _features(subject: _Subject) -> Figure:
    from regimewatch.pipeline.detectors.ufekt.clusters import clusters_of
    from regimewatch.pipeline.detectors.ufekt.model import against_itself, combine
    from regimewatch.pipeline.detectors.ufekt.subsequences import by_reading, subsequences_in

    options = subject.spec.options
    times, values = subject.slots()
    rows = subsequences_in(values, options.length)
    model, levels = against_itself(rows, options)
    space = model.space
    if space.empty:
        raise _NothingToDrawError("No channel varies in this span.")
    features = space.features(rows)
    clusters = clusters_of(space, features, options)
    scores = by_reading(combine(levels, options), options.length)
    return figures.features(subject.axis(times), values, subject.names, features, clusters, scores)


def _meta_features(subject: _Subject) -> Figure:
    from regimewatch.pipeline.detectors.mfad.batch import MetaFeatureSpace
    from regimewatch.pipeline.detectors.mfad.detector import MIN_STRETCH_READINGS, NOTABLE_SPREADS

    starts = np.concatenate([run.starts for run in subject.runs])
    starts, stretches = _joined(starts, [each for run in subject.runs for each in run], MIN_STRETCH_READINGS)
    _require(len(stretches), f"windows of {MIN_STRETCH_READINGS} readings")
    space = MetaFeatureSpace(stretches, subject.spec.options)
    distances = space.distances(space.own)
    if np.isnan(distances).all():
        raise _NothingToDrawError("No channel varies in this span.")
    worst = int(np.nanargmax(distances)) % distances.shape[1]
    known = ~np.isnan(distances[:, worst])
    scores = distances[known, worst]
    standard = space.standardised(space.own)[known, worst]
    name = [*subject.names, "The first component"][space.series[worst]]
    return figures.meta_features(
        subject.axis(starts[known]), standard, scores, scores > NOTABLE_SPREADS, name, space.names
    )


def _joined(starts: Ints, windows: Sequence[Floats], least: int) -> tuple[Ints, list[Floats]]:
    """Windows without their empty slots. Short ones are joined until they have so many, and the rest is left out."""
    firsts, stretches = [], []
    waiting: list[Floats] = []
    for at, window in enumerate(windows):
        waiting.append(window[~np.isnan(window).all(axis=1)])
        if sum(map(len, waiting)) >= least:
            firsts.append(at - len(waiting) + 1)
            stretches.append(np.concatenate(waiting))
            waiting = []
    return starts[firsts], stretches


def _disagreement(subject: _Subject) -> Figure:
    stream = subject.plan.stream
    if (found := model_in_service(subject.history.name, stream, "itime", subject.database)) is None:
        raise _NothingToDrawError("This stream has no ITime model. Run `regimewatch train itime`.")
    model = LoadedModel.of(found.data, found.version, found.what, stream, subject.spec)
    times, values = subject.slots()
    scores = model.prepared.score_series(values).view_scores
    return figures.disagreement(subject.axis(times), model.prepared.layout.by_view(values), scores, model.threshold)


_PICTURES: dict[str, tuple[Callable[[_Subject], Figure], str]] = {
    "compblast": (
        _components,
        "The key's regimes, above the events of each latent component in each window. The components are fitted to "
        "this span, so their numbers are not those on a regime's page.",
    ),
    "ufekt": (_features, "The latest readings of this span, decomposed and scored against each other."),
    "mfad": (_meta_features, "The windows of this span, each scored against the others. Outliers are red."),
    "itime": (_disagreement, "The latest readings of this span, scored by the model in service."),
}
