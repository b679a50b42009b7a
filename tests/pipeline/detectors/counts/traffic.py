"""Made-up requests, through a key's monitor with the default detectors."""

from dataclasses import dataclass

import numpy as np

from benchmarks.events.generators import cut
from regimewatch.pipeline.core.time import from_datetime, to_local
from regimewatch.pipeline.engine.monitor import Monitor
from regimewatch.pipeline.engine.results import Results
from regimewatch.pipeline.tensors import EventWindows
from regimewatch.pipeline.windows.grid import Grid
from regimewatch.schemas.durations import HOUR, Duration
from regimewatch.schemas.messages import Alert
from tests.support import plan_of

MONDAY = 1_709_510_400_000_000  # 2024-03-04, four weeks before Europe's summer time
ROUTES = {"home": 0.5, "search": 0.3, "cart": 0.15, "pay": 0.05}
REGIONS = {"north": 0.4, "south": 0.3, "east": 0.2, "west": 0.1}


@dataclass
class Seen:
    """An alert, with its times in hours from the stream's start."""

    raised: float
    ended: float | None
    opened: Alert
    latest: Alert

    @property
    def subject(self):
        return self.opened.reasons[0].value or self.opened.reasons[0].text.split(":")[0]


class Traffic:
    """Each column has a value for every event. Change them, or `repeat` some events, before asking for `alerts`."""

    def __init__(self, hours, an_hour, window="1m", seed=0, timezone=None):
        """`an_hour` is a number, or a function of the hours on the local clock."""
        self.random, self.window, self.timezone = np.random.default_rng(seed), window, timezone
        steps = np.arange(0, hours, 1 / 60)
        rates = an_hour(self.clock(steps)) if callable(an_hour) else np.full(len(steps), an_hour)
        self.hours = np.repeat(steps, self.random.poisson(rates / 60))
        self.hours = np.sort(self.hours + self.random.random(len(self.hours)) / 60)
        self.columns = {"route": self.draw(ROUTES), "region": self.draw(REGIONS)}
        self.columns["status"] = self.draw({"ok": 0.98, "error": 0.02})

    def clock(self, hours):
        return (to_local(MONDAY + (hours * HOUR).astype(np.int64), self.timezone) - MONDAY) / HOUR

    def draw(self, shares):
        return self.random.choice(np.array(list(shares), "U16"), len(self.hours), p=list(shares.values()))

    def where(self, start, end=np.inf, share=1.0, **values):
        chosen = (start <= self.hours) & (self.hours < end) & (self.random.random(len(self.hours)) < share)
        return np.all([chosen, *(self.columns[field] == value for field, value in values.items())], axis=0)

    def fail(self, *span, **values):
        self.columns["status"][self.where(*span, **values)] = "error"
        return self

    def repeat(self, times, *span, **values):
        """Each chosen event becomes so many, which are like any of those chosen."""
        chosen = self.where(*span, **values)
        rows = np.arange(len(chosen)).repeat(np.where(chosen, times, 1))
        self.hours = self.hours[rows]
        rows[chosen[rows]] = self.random.choice(np.flatnonzero(chosen), chosen[rows].sum())
        if times > 1:
            own = chosen[rows]
            self.hours[own] = self.random.uniform(self.hours[own].min(), self.hours[own].max(), own.sum())
        order = np.argsort(self.hours, kind="stable")
        self.hours = self.hours[order]
        self.columns = {field: column[rows[order]] for field, column in self.columns.items()}
        return self

    def windows(self):
        grid = Grid(Duration.parse(self.window), self.timezone)
        numbers = grid.number(MONDAY + (self.hours * HOUR).astype(np.int64))
        values, codes = zip(*(np.unique(each, return_inverse=True) for each in self.columns.values()), strict=True)
        sizes = [np.ptp(numbers) + 1, *map(len, values)]
        if np.prod(sizes, dtype=float) < 2**62:
            cells, counts = np.unique(np.ravel_multi_index([numbers - numbers[0], *codes], sizes), return_counts=True)
            cells = np.column_stack(np.unravel_index(cells, sizes))
        else:
            cells, counts = np.unique(np.column_stack([numbers - numbers[0], *codes]), axis=0, return_counts=True)
        every = np.arange(sizes[0])
        spans = grid.start(numbers[0] + every), grid.start(numbers[0] + every + 1)
        bounds = np.append(np.searchsorted(cells[:, 0], every), len(cells))
        slots, codes = np.zeros(len(cells), np.int32), np.ascontiguousarray(cells[:, 1:], np.int32)
        return EventWindows(*spans, bounds, slots, codes, counts, [each.tolist() for each in values])

    def run(self, settings="", restarts=0):
        """With `restarts`, the monitor is stored and loaded at so many random places."""
        zone = f'timezone = "{self.timezone}"' if self.timezone else ""
        stream = f'kind = "events"\nattributes = {list(self.columns)}\nwindow = "{self.window}"\n{zone}\n{settings}'
        plan, windows, results = plan_of(f"[streams.s]\n{stream}"), self.windows(), Results()
        edges = np.unique([0, len(windows), *np.random.default_rng(0).integers(len(windows), size=restarts)])
        self.monitor = Monitor(plan, "")
        for low, high in zip(edges, edges[1:], strict=False):  # noqa: RUF007
            stored, self.monitor = self.monitor.dump(), Monitor(plan, "")
            self.monitor.load(stored)
            self.monitor.update(cut(windows, low, high), results)
        return results

    def alerts(self, settings="", after=0):
        opened, latest = {}, {}
        for alert in (each for each in self.run(settings).messages if isinstance(each, Alert)):
            opened.setdefault(alert.id, alert)
            latest[alert.id] = alert
        found = [Seen(hours(each.raised_at), hours(each.ended_at), opened[own], each) for own, each in latest.items()]
        return [each for each in found if each.raised > after]


def hours(moment):
    return moment and (from_datetime(moment) - MONDAY) / HOUR


COUNTS_ALONE = "[streams.s.detectors.rate]\n[streams.s.detectors.slices]"
"""For long streams, on which CompBlast would take most of the time."""
