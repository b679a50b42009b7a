"""Arrays of readings through the product's own engine."""

import re
from dataclasses import dataclass

import numpy as np

from regimewatch.pipeline.autoconfig.timing import for_sensors
from regimewatch.pipeline.backtest.backtest import Backtest
from regimewatch.pipeline.core.batch import Batch, Labels
from regimewatch.pipeline.engine.plan import Plan
from regimewatch.schemas import config
from regimewatch.schemas.durations import spell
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


def held_out(names):
    """Every third of a set's series, which played no part in choosing a method. Copies of one recording go together."""
    sources = {name: re.sub(r"^\d+_(DISTORTED|NOISE)?", "", name) for name in names}
    chosen = set(sorted(set(sources.values()))[2::3])
    return {name for name, source in sources.items() if source in chosen}


def window_for(seconds):
    """The window and slot that `init` would write, as TOML."""
    window, slot = for_sensors(np.diff(np.asarray(seconds, np.int64)) * 10**6, len(seconds), True)
    return f'window = "{spell(window)}"\nslot = "{spell(slot)}"\n'
