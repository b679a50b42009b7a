"""Regimes in sensor streams, through the product's own shifts: python -m benchmarks.sensor_regimes FOLDER

FOLDER holds tssb/, from the Time Series Segmentation Benchmark of Ermshaus, Schäfer and Leser
(github.com/ermshaua/time-series-segmentation-benchmark). The figures in the docs are for half of its series.
"""

import argparse
import time
from itertools import pairwise
from pathlib import Path

import numpy as np

from benchmarks.sensor_runs import readings, run_readings, sensor_plan
from regimewatch.pipeline import state
from regimewatch.pipeline.backtest import Backtest
from regimewatch.pipeline.detectors.compblast import CompBlast
from regimewatch.pipeline.detectors.modes import Modes
from regimewatch.pipeline.detectors.protocol import Context
from regimewatch.pipeline.tensors import EventWindows, SensorWindows

ALONE = "\n[streams.s.detectors.modes]"


def settings(slots):
    return f'window = "{slots}s"\nslot = "1s"'


def shifts(values, slots, detectors=ALONE):
    """As (row, regime)."""
    found = run_readings(np.arange(len(values)), values, settings(slots) + detectors).shifts
    return [(round(shift.at.timestamp()), shift.to_regime) for shift in found]


def covering(truth, found, length):
    """Each true segment's best Jaccard overlap with a found one, weighted by its length."""
    segments = list(pairwise([0, *found, length]))
    return sum(
        (b - a) / length * max((min(b, d) - max(a, c)) / (max(b, d) - min(a, c)) for c, d in segments)
        for a, b in pairwise([0, *truth, length])
    )


def product(values, slots):
    return [row for row, _ in shifts(values, slots, "")[1:]]


def two_sample(values, slots, reach=10, limit=4.0):
    """An online t-test of the last `reach` windows against the rest of the segment, on their mean, swing and step."""
    windows = values[: len(values) // slots * slots].reshape(-1, slots)
    features = np.column_stack((windows.mean(1), windows.std(1), np.abs(np.diff(windows)).mean(1)))
    found, start = [], 0
    for end in range(len(features)):
        old, new = features[start : max(end - reach, start)], features[end - reach : end]
        if len(old) >= reach:
            error = np.sqrt(old.var(0) / len(old) + new.var(0) / reach) + 1e-12
            if (np.abs(new.mean(0) - old.mean(0)) / error).max() > limit:
                found.append((end - reach // 2) * slots)
                start = end
    return found


def as_events(values, slots):
    """The events detector itself, on octiles of level and of change that it is given from the whole series."""
    values = values[: len(values) // slots * slots]
    columns = values, np.diff(values, prepend=values[0])
    bins = np.column_stack([np.searchsorted(np.quantile(each, np.arange(1, 8) / 8), each) for each in columns])
    cells, counts = np.unique(np.column_stack((np.arange(len(values)) // slots, bins)), axis=0, return_counts=True)
    edges = np.arange(len(values) // slots + 1)
    tensor = np.zeros(len(cells), np.int32), cells[:, 1:].astype(np.int32), counts, [list("01234567")] * 2
    windows = EventWindows(edges[:-1] * slots, edges[1:] * slots, np.searchsorted(cells[:, 0], edges), *tensor)
    detector = CompBlast(Context("s", "", ("level", "change"), 1, slots), CompBlast.Options())
    return [shift.at for shift in detector.update(windows).shifts[1:]]


def tssb(folder):
    series = []
    for line in (folder / "desc.txt").read_text().split():
        name, period, *offsets = line.split(",")
        series.append((np.loadtxt(folder / f"{name}.txt"), 2 * int(period), [int(at) for at in offsets if at]))
    print(f"TSSB covering on {len(series)} series, half of the public set: all, odd lines, even lines")
    for name, method in {
        "default": product,
        "no change": lambda *_: [],
        "online t-test": two_sample,
        "events detector on octiles": as_events,
    }.items():
        scores = np.array([covering(truth, method(values, slots), len(values)) for values, slots, truth in series])
        print(f"  {name:28}{scores.mean():.3f}  {scores[::2].mean():.3f}  {scores[1::2].mean():.3f}")


def noise(random, rows, memory=0.0):
    """Of unit variance, with this correlation between neighbours."""
    kernel = memory ** np.arange(500) * np.sqrt(1 - memory**2)
    return np.convolve(random.normal(size=rows + 499), kernel, "valid")


def wave(random, rows, period):
    return np.sin(2 * np.pi * (np.arange(rows) / period + random.random()))


MODES = {
    "level": lambda random, rows, mode: (0, 5, 10)[mode] + noise(random, rows),
    "far level": lambda random, rows, mode: (0, 1000, 1005)[mode] + noise(random, rows),
    "variance": lambda random, rows, mode: (1, 3, 9)[mode] * noise(random, rows),
    "waveform": lambda random, rows, mode: (
        (wave(random, rows, 20), 0.7 * np.sign(wave(random, rows, 20)), wave(random, rows, 7))[mode]
        + 0.1 * noise(random, rows)
    ),
    "memory": lambda random, rows, mode: noise(random, rows, (0.0, 0.9, -0.7)[mode]),
}
UNCHANGING = {
    "white": noise,
    "autocorrelated": lambda random, rows: noise(random, rows, 0.95),
    "periodic": lambda random, rows: wave(random, rows, random.uniform(5, 300)) + 0.1 * noise(random, rows),
    "quantised": lambda random, rows: np.round(0.4 * noise(random, rows)),
    "daily": lambda random, rows: wave(random, rows, 1440) + 0.02 * noise(random, rows),
    "random walk": lambda random, rows: noise(random, rows).cumsum(),
}


def generated(streams=40):
    random = np.random.default_rng(2024)
    print(f"Of {streams} streams of modes A B A C B, 50 windows of 10 readings each, those found as 1 2 1 3 2")
    for name, make in MODES.items():
        runs = (np.concatenate([make(random, 500, mode) for mode in (0, 1, 0, 2, 1)]) for _ in range(streams))
        print(f"  {name:28}{sum([regime for _, regime in shifts(run, 10)] == [1, 2, 1, 3, 2] for run in runs)}")
    print(f"Shifts in {streams} unchanging streams of 2,000 such windows")
    for name, make in UNCHANGING.items():
        print(f"  {name:28}{sum(len(shifts(make(random, 20_000), 10)) - 1 for _ in range(streams))}")


def cpu_seconds(work, *arguments):
    """The least of three, as the first may compile."""
    spent = []
    for _ in range(3):
        began = time.process_time()
        work(*arguments)
        spent.append(time.process_time() - began)
    return min(spent)


def speed(rows=500_000):
    values = np.random.default_rng(0).normal(size=(rows, 8))
    batch = readings(np.arange(rows), values)

    def run(values, slots):
        bounds = np.arange(0, len(values) + 1, slots)
        return SensorWindows(bounds[:-1], bounds[1:], bounds, values)

    def feed(runs):
        detector = Modes(Context("s", "", tuple("abcdefgh"), 10, 1), Modes.Options())
        for each in runs:
            detector.update(each)
        return detector

    print("Million eight-channel readings a CPU-second: in the engine, the detector alone, and a window a call")
    for slots in (1, 10, 100):
        plan = sensor_plan(8, settings(slots) + ALONE)
        engine = rows / cpu_seconds(lambda plan: list(Backtest(plan).of_batches([batch])), plan)
        singly = 5000 * slots / cpu_seconds(feed, [run(part, slots) for part in np.split(values[: 5000 * slots], 5000)])
        alone = rows / cpu_seconds(feed, [run(values, slots)])
        print(f"  {f'{slots} slots':28}{engine / 1e6:.2f}  {alone / 1e6:.2f}  {singly / 1e6:.2f}")
    for name, data in {"one regime": values, "40 regimes": values + 20 * (np.arange(rows)[:, None] // 12_500)}.items():
        print(f"State after {name}: {len(state.pack(feed([run(data, 10)]).dump(), 1)) / 1000:.1f} kB")


def draw(path):
    from matplotlib.figure import Figure

    random, rows = np.random.default_rng(1), 500
    order = np.repeat([0, 1, 0, 2, 1], rows)
    pressure = np.where(order == 1, 7.9, 5.0) + 0.2 * noise(random, len(order))
    current = 12 + np.where(order == 2, wave(random, len(order), 25), 0.7 * noise(random, len(order)))
    found = shifts(np.column_stack((pressure, current)), 10)
    figure = Figure(figsize=(8, 2.4), layout="constrained")
    panels = figure.subplots(2, sharex=True)
    for axes, name, values in zip(panels, ("pressure", "current"), (pressure, current), strict=True):
        axes.plot(values, color="0.2", linewidth=0.5)
        axes.set(ylabel=name, xlim=(0, len(order)))
        for (start, regime), (end, _) in pairwise([*found, (len(order), 0)]):
            axes.axvspan(start, end, color=f"C{regime - 1}", alpha=0.2, linewidth=0)
            if axes is panels[0]:
                axes.text(
                    (start + end) / 2, 1.05, f"regime {regime}", ha="center", transform=axes.get_xaxis_transform()
                )
    figure.savefig(path, dpi=80)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", help="without it, only generated streams are used")
    parser.add_argument("--picture", type=Path, help="draw the docs' picture there, and stop")
    arguments = parser.parse_args()
    if arguments.picture:
        draw(arguments.picture)
        return
    if arguments.folder:
        tssb(arguments.folder / "tssb")
    generated()
    speed()


if __name__ == "__main__":
    main()
