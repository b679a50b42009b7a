"""How many incidents a week a sample raises, at the stream's `sensitivity` and at its neighbours."""

from collections.abc import Collection
from dataclasses import dataclass, replace

from regimewatch.pipeline.alerts.changes import Change
from regimewatch.pipeline.backtest.whole_stream import gather, peer_queue, take_results
from regimewatch.pipeline.engine.engine import Engine
from regimewatch.pipeline.engine.plan import Plan
from regimewatch.pipeline.engine.results import Results
from regimewatch.pipeline.windows.clocks import FOREVER, NEVER
from regimewatch.pipeline.windows.windower import Closed, Windower
from regimewatch.schemas.durations import DAY, HOUR, MINUTE, WEEK
from regimewatch.schemas.streams import MAX_SENSITIVITY, MIN_SENSITIVITY, Stream

NEIGHBOUR_FACTOR = 10
"""Thresholds move with the logarithm of the sensitivity, so nearer neighbours would show little."""
MAX_ROWS = 500_000
"""About so many of the first rows are judged at the neighbours too. That triples their cost."""


@dataclass(frozen=True, slots=True)
class Noise:
    """Counts of incidents, real ones among them."""

    sensitivity: float
    incidents: dict[float, int]
    """By sensitivity, lowest first."""
    watched: int
    """The time in which they could be raised: the sample's, less warm-up."""
    is_whole: bool

    def per_week(self, sensitivity: float) -> float:
        return self.incidents[sensitivity] * WEEK / self.watched

    def __str__(self) -> str:
        rates = {each: _rounded(self.per_week(each)) for each in self.incidents}
        others = " and ".join(f"{rate} at {each:g}" for each, rate in rates.items() if each != self.sensitivity)
        unit, name = next(
            each
            for each in ((DAY, "days"), (HOUR, "hours"), (MINUTE, "minutes"))
            if self.watched >= 2 * each[0] or each[0] == MINUTE
        )
        span = f"{'' if self.is_whole else 'the first '}{_rounded(self.watched / unit)} {name}"
        return (
            f"Incidents a week: {rates[self.sensitivity]} at sensitivity = {self.sensitivity:g}, against {others}. "
            f"That rests on {self.incidents[self.sensitivity]:,} in {span} after warm-up, real ones included."
        )


def _rounded(number: float) -> str:
    return f"{number:,.0f}" if number >= 10 else f"{number:.2g}"


def neighbours_of(stream: Stream) -> set[float]:
    own = stream.sensitivity
    return {max(own / NEIGHBOUR_FACTOR, MIN_SENSITIVITY), min(own * NEIGHBOUR_FACTOR, MAX_SENSITIVITY)} - {own}


class NoiseMeter:
    """Counts a backtest's incidents, and gives its windows to an engine for each other sensitivity too."""

    def __init__(self, plan: Plan, windower: Windower, others: Collection[float]) -> None:
        self._plan = plan
        plans = [replace(plan, stream=plan.stream.replace(sensitivity=each)) for each in others]
        self._neighbours = {
            each.stream.sensitivity: (Engine(each, windower=windower), peer_queue(each)) for each in plans
        }
        self._changes: dict[float, list[Change]] = {each: [] for each in sorted({plan.stream.sensitivity, *others})}
        self._is_counting = True
        self._rows = 0
        self._first, self._last = FOREVER, NEVER

    def follow(self, closed: Closed, results: Results) -> None:
        """After the backtest's own engine."""
        if not self._is_counting:
            return
        self._changes[self._plan.stream.sensitivity] += results.changes
        for sensitivity, (engine, peers) in self._neighbours.items():
            engine.process(closed)
            self._changes[sensitivity] += take_results(engine, peers, has_ended=closed.is_end).changes
        for _, windows in results.windows:
            self._first = min(self._first, int(windows.starts[0]))
            self._last = max(self._last, int(windows.ends[-1]))
        self._rows += closed.arrivals.count
        if self._rows >= MAX_ROWS and not closed.arrivals.has_ended:
            self._neighbours, self._is_counting = {}, False

    def result(self) -> Noise | None:
        """None if the sample is over before its warm-up."""
        if (watched := self._last - self._first - self._plan.context("").warmup) <= 0:
            return None
        counts = {each: len(gather(self._plan, changes)[0].tallies) for each, changes in self._changes.items()}
        return Noise(self._plan.stream.sensitivity, counts, watched, is_whole=self._is_counting)
