"""Counts for each window, through a key's monitor."""

import numpy as np

from regimewatch.pipeline.engine.monitor import Monitor
from regimewatch.pipeline.engine.results import Results
from regimewatch.pipeline.tensors import EventWindows
from tests.support import plan_of

MONDAY = 1_704_067_200_000_000


class Volumes:
    def __init__(self, window="1h", settings='timezone = "UTC"'):
        toml = f'[streams.s]\nkind = "events"\nattributes = ["a"]\nwindow = "{window}"\n{settings}'
        plan = plan_of(toml + "\n[streams.s.detectors.rate]")
        self.monitor, self.window, self.results, self.seen = Monitor(plan, ""), plan.stream.window, Results(), 0

    def time(self, number):
        return MONDAY + self.window * number

    def feed(self, counts):
        counts = np.asarray(counts, np.int64)
        starts, filled = self.time(self.seen + np.arange(len(counts))), counts[counts > 0]
        cells = np.zeros(len(filled), np.int32), np.zeros((len(filled), 1), np.int32), filled
        bounds = np.concatenate(([0], np.cumsum(counts > 0)))
        self.monitor.update(EventWindows(starts, starts + self.window, bounds, *cells, [["v"]]), self.results)
        self.seen += len(counts)
        return self

    def number(self, moment):
        return moment and (int(moment.timestamp() * 1e6) - MONDAY) // self.window

    @property
    def episodes(self):
        """The first window of each, and the one after its last."""
        latest = {alert.id: alert for alert in self.results.messages}
        return [(self.number(alert.started_at), self.number(alert.ended_at)) for alert in latest.values()]

    @property
    def texts(self):
        return [alert.reasons[0].text for alert in self.results.messages if alert.status == "open"]


def draw(means, seed, dispersion=0.0):
    random = np.random.default_rng(seed)
    means = np.asarray(means, float)
    return random.poisson(means * random.gamma(1 / dispersion, dispersion, len(means)) if dispersion else means)


def office(days, per_day, busy, weekend=1.0, opens=8.12):
    """Busy from the opening time to 19:00, and silent at night."""
    hours = np.arange(days * per_day) * 24 / per_day
    return busy * (hours % 24 >= opens) * (hours % 24 < 19) * np.where(hours // 24 % 7 >= 5, weekend, 1)
