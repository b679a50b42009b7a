"""The results of a scan, held in memory and read as Postgres would be."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field
from datetime import datetime

import msgspec
import numpy as np

from regimewatch.console.web.answers import Episode, Part, Regime, Segment, Series
from regimewatch.console.web.history import Run, Span
from regimewatch.console.web.series import series
from regimewatch.pipeline.core.time import from_datetime, to_datetime
from regimewatch.pipeline.engine.history import RegimeCount
from regimewatch.pipeline.engine.results import Results, Scores
from regimewatch.pipeline.tensors import SensorWindows
from regimewatch.pipeline.windows.kept import keep
from regimewatch.schemas.messages import RegimeShift
from regimewatch.schemas.streams import Stream

_CANDIDATES = 1000


class Scan:
    """Gathers the results by key, as they come."""

    def __init__(self, name: str, stream: Stream) -> None:
        self.name, self.stream = name, stream
        self.records: dict[str, ScannedRecord] = {}
        self.episodes: dict[str, Episode] = {}

    def _of(self, key: str) -> "ScannedRecord":
        if key not in self.records:
            self.records[key] = ScannedRecord(self.name, self.stream, key, self.episodes)
        return self.records[key]

    def add(self, results: Results) -> None:
        for change in results.changes:
            episode = Episode(**msgspec.to_builtins(change.alert))
            self.episodes[episode.id] = self._of(episode.key).episodes[episode.id] = episode
        for message in results.messages:
            if isinstance(message, RegimeShift):
                self._of(message.key).shift(message)
        for tally in results.regime_counts:
            self._of(tally.key).tally(tally)
        for scores in results.scores:
            self._of(scores.key).scored[scores.detector].append(scores)
        for key, run in results.windows:
            self._of(key).runs.append(keep(run, self.stream.attributes))


@dataclass
class ScannedRecord:
    name: str
    stream: Stream
    key: str
    of_stream: dict[str, Episode]
    episodes: dict[str, Episode] = field(default_factory=dict)
    history: list[Segment] = field(default_factory=list)
    tallied: dict[int, Regime] = field(default_factory=dict)
    described: dict[int, list[Part]] = field(default_factory=dict)
    scored: defaultdict[str, list[Scores]] = field(default_factory=lambda: defaultdict(list))
    runs: list[SensorWindows] = field(default_factory=list)
    merged_into: dict[int, int] = field(default_factory=dict)

    def shift(self, shift: RegimeShift) -> None:
        if shift.merged and shift.from_regime is not None:
            earlier = [number for number, into in self.merged_into.items() if into == shift.from_regime]
            self.merged_into |= dict.fromkeys([shift.from_regime, *earlier], shift.to_regime)
        if self.history:
            self.history[-1].ended_at = shift.at
        reasons = msgspec.to_builtins(shift.reasons)
        self.history.append(Segment(regime=shift.to_regime, started_at=shift.at, ended_at=None, reasons=reasons))

    def tally(self, tally: RegimeCount) -> None:
        first, last = to_datetime(tally.first_seen), to_datetime(tally.last_seen)
        new = Regime(regime=tally.regime, name=None, first_seen=first, last_seen=last, windows=0)
        regime = self.tallied.setdefault(tally.regime, new)
        regime.last_seen, regime.windows = last, regime.windows + tally.windows
        if tally.parts:
            self.described[tally.regime] = [Part.model_validate(part, from_attributes=True) for part in tally.parts]

    def extent(self) -> Span | None:
        if not (runs := next(iter(self.scored.values()), None)):
            return None
        return Span(to_datetime(int(runs[0].starts[0])), to_datetime(int(runs[-1].ends[-1])))

    def regimes(self) -> list[Regime]:
        return [
            regime.model_copy(update={"merged_into": self.merged_into.get(number)})
            for number, regime in sorted(self.tallied.items())
        ]

    def parts(self, regime: int) -> list[Part]:
        return self.described.get(regime, [])

    def segments(self, span: Span, limit: int) -> list[Segment]:
        return [each for each in reversed(self.history) if _touches(each, span)][:limit]

    def segments_in(self, numbers: Collection[int], offset: int, limit: int) -> list[Segment]:
        return [each for each in reversed(self.history) if each.regime in numbers][offset:][:limit]

    def alerts(self, span: Span, limit: int) -> list[Episode]:
        touching = (each for each in self.episodes.values() if _touches(each, span))
        return sorted(touching, key=lambda each: (each.started_at, each.id), reverse=True)[:limit]

    def alerts_before(self, moment: datetime) -> list[Episode]:
        earlier = (each for each in self.of_stream.values() if each.started_at < moment)
        return sorted(earlier, key=lambda each: (each.key == self.key, each.started_at), reverse=True)[:_CANDIDATES]

    def scores(self, span: Span, points: int) -> tuple[list[Series], bool]:
        drawn = []
        for detector, runs in sorted(self.scored.items()):
            times, values = np.concatenate([run.starts for run in runs]), np.concatenate([run.scores for run in runs])
            shown = np.isfinite(values) & (times >= from_datetime(span.start)) & (times < from_datetime(span.end))
            if shown.any():
                drawn.append(series(detector, times[shown], values[shown], points))
        return drawn, False

    def windows(self, span: Span) -> tuple[list[Run], bool]:
        start, end = from_datetime(span.start), from_datetime(span.end)
        return [
            self.labelled(run) for run in self.runs if len(run) and run.ends[-1] > start and run.starts[0] < end
        ], False

    def labelled(self, run: SensorWindows) -> Run:
        return list(map(self.stream.label, self.stream.measures)), run

    def why_missing(self, what: str) -> str:
        return "A key has none during its warm-up." if what == "scores" else "The file has none for that time."


def _touches(mark: Segment | Episode, span: Span) -> bool:
    return mark.started_at < span.end and (mark.ended_at is None or mark.ended_at > span.start)
