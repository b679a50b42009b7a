"""UFEKT and MFAD on synthetic streams: false alerts on noise, faults found, speed and state.

Usage: python -m benchmarks.ufekt.streams [DETECTOR ...]
"""

import sys
import time

import numpy as np

from benchmarks.sensors.runs import run_readings, sensor_plan
from regimewatch.pipeline.engine.monitor import Monitor
from regimewatch.pipeline.engine.results import Results
from regimewatch.pipeline.tensors import SensorWindows

CHANNELS = 8
FAULTS = {
    "level +5 sd": lambda part, random: part + 5 * part.std(),
    "noise x4": lambda part, random: part + random.normal(0, 4 * part.std(), len(part)),
    "spike 12 sd": lambda part, random: part + 12 * part.std() * (np.arange(len(part)) == 3),
    "flat": lambda part, random: 0 * part + part.mean(),
    "reversed": lambda part, random: 2 * part.mean() - part,
}


def settings(detector, slots):
    """The detector's name may be followed by lines of its options."""
    name, _, options = detector.partition("\n")
    return f'window = "{slots}s"\nslot = "1s"\n[streams.s.detectors.{name}]\n{options}'


def machine(rows, random):
    """Four channels that follow a load, and four of noise."""
    values = random.normal(size=(rows, CHANNELS))
    values[:, :4] += 8 * np.sin(np.arange(rows) / 7.3)[:, None]
    return values


def alerts(detector, slots, values):
    return run_readings(np.arange(len(values)), values, settings(detector, slots)).alerts


def false_alerts(detector, slots):
    """Over four keys of 2,000 windows: plain noise, a machine, a machine with 5% of its readings lost, and counts."""
    random, rows = np.random.default_rng(slots), 2000 * slots
    lossy = np.where(random.random((rows, CHANNELS)) < 0.05, np.nan, machine(rows, random))
    streams = random.normal(size=(rows, CHANNELS)), machine(rows, random), lossy, random.poisson(3, (rows, CHANNELS))
    return [len(alerts(detector, slots, values)) for values in streams]


def found(detector, slots, fault, *, is_named=True):
    """Of six faults of 60 slots, half in a loaded channel: how many raise an alert that names the channel first."""
    count = 0
    for seed in range(6):
        random, start, channel = np.random.default_rng(seed), max(40 * slots, 600) + 7 * seed, 1 + seed
        values = machine(start + 200, random)
        values[start : start + 60, channel] = fault(values[start : start + 60, channel], random)
        raised = [each for each in alerts(detector, slots, values) if each.raised_at.timestamp() > start]
        count += any(not is_named or each.reasons[0].field == f"c{channel}" for each in raised)
    return count


def cost(detector, slots):
    """Eight-channel readings a CPU-second through the engine, and the largest checkpoint of a grown key in kB."""
    values = machine(2000 * slots, np.random.default_rng(0))
    began = time.process_time()
    alerts(detector, slots, values)
    speed = len(values) / (time.process_time() - began)
    monitor, sizes = Monitor(sensor_plan(CHANNELS, settings(detector, slots)), ""), []
    for first in range(0, 2000, 5):
        edges = np.arange(first, first + 6) * slots
        run = SensorWindows(edges[:-1] * 10**6, edges[1:] * 10**6, edges - edges[0], values[edges[0] : edges[-1]])
        monitor.update(run, Results())
        sizes.append(len(monitor.dump()))
    return speed, max(sizes[200:]) / 1000


def main():
    for detector in sys.argv[1:] or ("ufekt", "mfad"):
        for slots in (1, 10, 60):
            print(f"{detector}, {slots}-slot windows: false alerts {false_alerts(detector, slots)}")
            print("  found, of 6:", {name: found(detector, slots, fault) for name, fault in FAULTS.items()})
            print("  {:,.0f} readings a CPU-second, {:.0f} kB".format(*cost(detector, slots)))


if __name__ == "__main__":
    main()
