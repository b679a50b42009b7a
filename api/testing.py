"""A check for detectors from other packages, and a small data set to try things on."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from regimewatch.pipeline.core import state
from regimewatch.pipeline.core.batch import Batch, Labels
from regimewatch.pipeline.detectors.plugins import guarded
from regimewatch.pipeline.detectors.protocol import Findings
from regimewatch.pipeline.detectors.registry import DetectorSpec, find
from regimewatch.pipeline.engine.plan import Plan
from regimewatch.pipeline.tensors import SensorWindows, Windows
from regimewatch.pipeline.windows.windower import Windower
from regimewatch.schemas.errors import DetectorError
from regimewatch.schemas.streams import KINDS, Stream
from regimewatch.schemas.validation import convert

__all__ = ["check_detector", "sample_readings"]

_STREAMS: dict[str, dict[str, Any]] = {
    "events": {"kind": "events", "attributes": ["page", "status"], "window": "1m", "slot": "10s"},
    "sensors": {"kind": "sensors", "channels": ["pressure", "current", "flow"], "window": "20s", "slot": "1s"},
}
_START = 1_704_067_200_000_000
"""The first of January 2024, in microseconds."""

# The story that every detector is told, in windows.
_LENGTH = 90
_GAP = range(20, 23)
_CHANNEL_OUT = range(26, 29)
_BLANK = 32
_FAULT = range(60, 68)
_EXPLAINED = (_FAULT.start, _FAULT.start + 3)


class _Seen(NamedTuple):
    """All that a detector said of one window."""

    start: int
    score: float | None
    notable: bool | None
    slot_scores: bytes | None
    shifts: list[Any]
    sightings: list[Any]
    reasons: list[Any]


def check_detector(
    detector: type | str, options: Mapping[str, Any] | None = None, *, stream: Mapping[str, Any] | None = None
) -> None:
    """Checks what the pipeline relies on, with generated windows of each kind that the detector takes.

    It must say the same however the windows are batched, and after a dump and a load. It must cope with windows that
    are empty, lack a channel, or hold only NaN. It must give some score, and none that is infinite.

    Args:
        detector: A class, or the name under which one is installed.
        options: Its table in the configuration.
        stream: A stream's table, to generate windows with those fields and lengths. A trained model needs that.

    Raises:
        DetectorError: It says which of these failed.

    >>> from regimewatch.testing import check_detector
    >>> check_detector("rate")
    """
    name = detector if isinstance(detector, str) else detector.__name__
    classes = find(detector) if isinstance(detector, str) else [guarded(name, detector)]
    tables = [dict(stream)] if stream else list(_STREAMS.values())
    streams = [convert(table, Stream, "stream") for table in tables]
    pairs = [(each, settings) for each in classes for settings in streams if settings.kind in each.kinds]
    if not pairs:
        raise DetectorError(f"The detector {name!r} takes no such stream. Its `kinds` are a tuple from {KINDS}.")
    for each, settings in pairs:
        spec = DetectorSpec(name, each, convert(dict(options or {}), each.Options, "options"))
        plan = replace(Plan.of("check", settings.replace(detectors={})), specs=[spec])
        plan.load_model_files()
        _check(plan, spec)


def _check(plan: Plan, spec: DetectorSpec) -> None:
    def fail(problem: str) -> DetectorError:
        return DetectorError(f"The detector {spec.name!r} {problem}")

    whole = _observe(plan, spec, [])
    scores = [each.score for each in whole if each.score is not None]
    if not scores:
        raise fail(f"gave only NaN for {_LENGTH} windows of {plan.stream.kind}. Give a score once it has learnt.")
    if not np.isfinite(scores).all():
        raise fail("gave an infinite score. Give NaN where there is nothing to judge, as for an empty window.")
    singly, unevenly = list(range(1, _LENGTH)), [1, 4, 21, 22, 40, 63, 64, 80]
    trials = [
        ([], False, "on a second run. Keep its state in the object, and seed random numbers with `context.seed`"),
        (singly, False, "when each window comes alone. Judge each by those before it, and know values by their text"),
        (unevenly, False, "when the windows come in uneven runs. Judge each window only by those before it"),
        (singly, True, "after a dump and a load. Put all of its state in `dump`, and restore it in `load`"),
    ]
    for cuts, restarts, when in trials:
        for number, (wanted, seen) in enumerate(zip(whole, _observe(plan, spec, cuts, restarts), strict=True)):
            for field, before, now in zip(_Seen._fields, wanted, seen, strict=True):
                if before != now:
                    raise fail(f"gave window {number} the {field} {before!r:.200}, but {now!r:.200} {when}.")


def _observe(plan: Plan, spec: DetectorSpec, cuts: list[int], restarts: bool = False) -> list[_Seen]:
    seen: list[_Seen] = []
    detector: Any = spec.detector(plan.context(""), spec.options)
    for windows in _runs(plan.stream, cuts):
        if restarts:
            saved = state.pack(detector.dump(), 1)
            detector = spec.detector(plan.context(""), spec.options)
            detector.load(state.unpack(saved, 1, "Its state"), detector.state_version)
        if model := plan.feedback.models.get(spec.name):
            detector.use(model.prepared, model.version)
        if spec.follows_causes:
            found = detector.follow(windows, 0, np.zeros(len(windows), np.bool_))
        else:
            found = detector.update(windows)
        seen += [_seen(plan.stream, windows, found, position) for position in range(len(windows))]
    return seen


def _seen(stream: Stream, windows: Windows, found: Findings, position: int) -> _Seen:
    start, score = int(windows.starts[position]), float(found.scores[position])
    is_explained = (start - _START) // stream.window in _EXPLAINED and not np.isnan(score) and found.sightings is None
    return _Seen(
        start,
        None if np.isnan(score) else score,
        None if found.notable is None else bool(found.notable[position]),
        None if found.slot_scores is None else np.nan_to_num(found.slot_scores[position], nan=-1).tobytes(),
        [replace(shift, window=0) for shift in found.shifts if shift.window == position],
        [replace(each, window=0) for each in found.sightings or () if each.window == position],
        found.explain(position) if is_explained else [],
    )


def _runs(stream: Stream, cuts: list[int]) -> Iterator[Windows]:
    """The story's windows from the real windower, in runs that end before the windows `cuts`."""
    rows, windower = _story(stream), Windower(stream)
    number = (rows.time - _START) // stream.window
    for first, end in pairwise([0, *cuts, _LENGTH]):
        windower.add(rows.take((number >= first) & (number < end)), 0)
        clocks = np.full(len(windower.keys), _START + end * stream.window)
        for _, windows in windower.tensors(windower.close(clocks, caught_up=False)):
            if isinstance(windows, SensorWindows):  # a window of error codes
                is_blank = (windows.starts - _START) // stream.window == _BLANK
                windows.values[is_blank.repeat(np.diff(windows.bounds))] = np.nan
            yield windows


def _story(stream: Stream) -> Batch:
    random = np.random.default_rng(0)
    step = max(stream.window // 200, 1) if stream.kind == "events" else stream.slot
    time = np.arange(0, _LENGTH * stream.window, step)
    time = time[~np.isin(time // stream.window, _GAP)]
    window, count = time // stream.window, len(time)
    is_fault = np.isin(window, _FAULT)
    labels = [
        Labels(
            np.where(is_fault & (random.random(count) < 0.5), 0, random.integers(1, 5, count)).astype(np.int32),
            [*"abcde"],
        )
        for _ in stream.attributes
    ]
    if stream.cycle:
        labels = [Labels.of(list(map(str, window)))]
    numbers = random.normal(10, 0.3, (count, len(stream.channels))) + np.sin(time / stream.slot * np.pi / 10)[:, None]
    numbers[:, :1] += 5 * is_fault[:, None]
    numbers[np.isin(window, _CHANNEL_OUT), 1:2] = np.nan
    return Batch(_START + time, np.arange(count), np.ones(count, np.int64), Labels.of([""] * count), labels, numbers)


def sample_readings() -> pl.DataFrame:
    """Two pumps' generated readings, every 10 seconds for six hours. At 04:00, pump-2 loses pressure for 40 minutes.

    >>> from regimewatch.testing import sample_readings
    >>> sample_readings().columns
    ['time', 'device', 'pressure', 'flow']
    """
    random = np.random.default_rng(0)
    seconds = np.arange(0, 6 * 3600, 10).repeat(2)
    devices = np.resize(["pump-1", "pump-2"], len(seconds))
    is_leaking = (devices == "pump-2") & (seconds >= 4 * 3600) & (seconds < 4 * 3600 + 40 * 60)
    return pl.DataFrame(
        {
            "time": [datetime(2025, 1, 6, tzinfo=UTC) + timedelta(seconds=each) for each in seconds.tolist()],
            "device": devices,
            "pressure": (random.normal(5, 0.1, len(seconds)) - 1.5 * is_leaking).round(2),
            "flow": random.normal(40, 1, len(seconds)).round(1),
        }
    )
