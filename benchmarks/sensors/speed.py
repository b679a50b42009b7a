"""Sensor detectors in the engine: readings a CPU-second, and state for each key.

python -m benchmarks.sensors.speed [DETECTOR ...]

Without names, the default set runs. The readings are synthetic, and have eight channels of which two are related.
"""

import sys
import time
from itertools import pairwise

import numpy as np

from benchmarks.sensors.runs import readings, sensor_plan
from regimewatch.pipeline.backtest.backtest import Backtest
from regimewatch.pipeline.engine.monitor import Monitor
from regimewatch.pipeline.engine.results import Results
from regimewatch.pipeline.tensors import SensorWindows

CHANNELS = 8
AGES = (20, 40, 2000, 20_000)
SHAPES = [
    # keys, seconds between readings, readings in a window, readings for each key
    (1, 1, 60, 300_000),
    (20, 1, 60, 15_000),
    (20, 1, 10, 15_000),
    (20, 60, 60, 30_000),
    (20, 1, 1, 15_000),
    (20, 60, 1, 15_000),
]


def synthetic(rows):
    values = np.random.default_rng(0).normal(size=(rows, CHANNELS))
    values[:, 1] += 3 * values[:, 0]
    return values


def least_seconds(work, repeats=3):
    """The first run may compile, and others on the machine only ever add time."""
    times = []
    for _ in range(repeats + 1):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def plan_of(slot, slots, detectors):
    tables = "".join(f"[streams.s.detectors.{name}]\n" for name in detectors)
    return sensor_plan(CHANNELS, f'window = "{slot * slots}s"\nslot = "{slot}s"\n{tables}')


def in_the_engine(keys, slot, slots, rows, detectors):
    plan = plan_of(slot, slots, detectors)
    batch = readings(np.repeat(np.arange(rows) * slot, keys), synthetic(rows * keys), np.tile(np.arange(keys), rows))
    return rows * keys / least_seconds(lambda: list(Backtest(plan).of_batches([batch])))


def one_at_a_time(detectors, slots=60, count=2000):
    """Seconds for a window when each comes alone, as in a fleet, and the bytes of state after them all."""
    plan, values, bounds = plan_of(1, slots, detectors), synthetic(count * slots), np.array([0, slots])
    edges = np.arange(count + 1) * slots * 10**6
    runs = [
        SensorWindows(edges[at : at + 1], edges[at + 1 : at + 2], bounds, values[at * slots : (at + 1) * slots])
        for at in range(count)
    ]

    def work():
        monitor = Monitor(plan, "")
        for run in runs:
            monitor.update(run, Results())
        return monitor

    return least_seconds(work) / count, len(work().dump())


def state_sizes(detectors, slots=5):
    """Bytes, after each number of windows."""
    values, monitor, sizes = synthetic(AGES[-1] * slots), Monitor(plan_of(1, slots, detectors), ""), {}
    for low, high in pairwise((0, *AGES)):
        rows = np.arange(low, high + 1) * slots
        run = SensorWindows(rows[:-1] * 10**6, rows[1:] * 10**6, rows - rows[0], values[rows[0] : rows[-1]])
        monitor.update(run, Results())
        sizes[high] = len(monitor.dump())
    return sizes


def main():
    detectors = sys.argv[1:]
    for keys, slot, slots, rows in SHAPES:
        rate = in_the_engine(keys, slot, slots, rows, detectors)
        print(f"{keys:3} keys, {slots:2} slots of {slot:2} s in a window: {rate:10,.0f} readings a CPU-second")
    seconds, size = one_at_a_time(detectors)
    print(f"A window of 60 readings by itself: {seconds * 1e6:.0f} µs. State for a key: {size / 1000:.1f} kB")
    for age, size in state_sizes(detectors).items():
        print(f"State after {age:,} windows of five readings: {size / 1000:.0f} kB")


if __name__ == "__main__":
    main()
