"""Arrays of readings through the product's own engine."""

from dataclasses import dataclass

import numpy as np

from regimewatch.pipeline.backtest import Backtest
from regimewatch.pipeline.batch import Batch, Labels
from regimewatch.pipeline.plan import Plan
from regimewatch.schemas import config
from regimewatch.schemas.messages import Alert, RegimeShift


@dataclass
class Outcome:
    alerts: list[Alert]
    """Each episode's latest message."""
    shifts: list[RegimeShift]
    scores: dict[str, list]
    """`Score` messages, by detector."""


def sensor_plan(channels, settings):
    """`settings` is the rest of the stream's TOML, from `window` on. Detector tables start with [streams.s...]."""
    names = [f"c{number}" for number in range(channels)]
    return Plan.of("s", config.parse(f'[streams.s]\nkind = "sensors"\nchannels = {names}\n{settings}').streams["s"])


def readings(seconds, values, keys=None, cycles=None):
    """A batch. `values` is row by channel, with NaN for none."""
    rows = len(values)
    times = np.round(np.asarray(seconds, float) * 1e6).astype(np.int64)
    key = Labels.of([""] * rows if keys is None else list(map(str, keys)))
    labels = [] if cycles is None else [Labels.of(list(map(str, cycles)))]
    numbers = np.ascontiguousarray(values, float).reshape(rows, -1)
    return Batch(times, np.arange(rows), np.ones(rows, np.int64), key, labels, numbers)


def run_readings(seconds, values, settings, *, keys=None, cycles=None, scores=False):
    batch = readings(seconds, values, keys, cycles)
    plan, alerts, outcome = sensor_plan(batch.numbers.shape[1], settings), {}, Outcome([], [], {})
    for results in Backtest(plan).of_batches([batch]):
        alerts |= {message.id: message for message in results.messages if isinstance(message, Alert)}
        outcome.shifts += [message for message in results.messages if isinstance(message, RegimeShift)]
        for run in results.scores if scores else ():
            outcome.scores.setdefault(run.detector, []).extend(run.messages(plan.name))
    outcome.alerts = list(alerts.values())
    return outcome
