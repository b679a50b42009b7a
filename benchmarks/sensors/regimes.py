"""Regimes in sensor streams, through the product's own shifts: python -m benchmarks.sensors.regimes FOLDER

FOLDER holds parts of three public sets:

- tssb/: the Time Series Segmentation Benchmark of Ermshaus, Schäfer and Leser
  (github.com/ermshaua/time-series-segmentation-benchmark), with desc.txt and a file for each series.
- sensors/utsa/: series with change points, of Gharghabi and others.
- sensors/states/: motion capture from the CMU Graphics Lab, and Altun and Barshan's activities. Their states return.

The last two have a NAME.csv.gz for each series, with the columns `time`, the channels and `label`. Every third series
of a set, by name, is held out: the detector's constants were chosen on the others.
"""

import argparse
import time
from itertools import pairwise
from pathlib import Path

import numpy as np
import polars as pl
from sklearn.metrics import adjusted_rand_score

from benchmarks.sensors.runs import readings, run_readings, sensor_plan
from regimewatch.pipeline.backtest.backtest import Backtest
from regimewatch.pipeline.core import state
from regimewatch.pipeline.detectors.modes import Modes
from regimewatch.pipeline.detectors.protocol import Context
from regimewatch.pipeline.tensors import SensorWindows

ALONE = "\n[streams.s.detectors.modes]"


def settings(slots):
    return f'window = "{slots}s"\nslot = "1s"'


def shifts(values, slots):
    """As (row, regime)."""
    found = run_readings(np.arange(len(values)), values, settings(slots) + ALONE).shifts
    return [(round(shift.at.timestamp()), shift.to_regime) for shift in found]


def covering(truth, found, length):
    """Each true segment's best Jaccard overlap with a found one, weighted by its length."""
    segments = list(pairwise([0, *found, length]))
    return sum(
        (b - a) / length * max((min(b, d) - max(a, c)) / (max(b, d) - min(a, c)) for c, d in segments)
        for a, b in pairwise([0, *truth, length])
    )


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


def read_tssb(folder):
    """Each series as its values, their labels and the readings in a window: twice its period."""
    for line in sorted((folder / "desc.txt").read_text().split()):
        name, period, *offsets = line.split(",")
        values = np.loadtxt(folder / f"{name}.txt")
        yield values, np.searchsorted([int(at) for at in offsets if at], range(len(values)), "right"), 2 * int(period)


def read_labelled(folder):
    for path in sorted(folder.glob("*.csv.gz"), key=lambda path: path.name.removesuffix(".csv.gz")):
        table = pl.read_csv(path, infer_schema_length=None)
        yield table.drop("time", "label").to_numpy(), table["label"].to_numpy(), 10


def changes(labels):
    return (np.flatnonzero(np.diff(labels)) + 1).tolist()


def judge(labels, found):
    """Covering, adjusted Rand index and the number of shifts. A merge counts as a shift, and relabels nothing."""
    rows, regimes = zip(*found, strict=True)
    found_labels = np.repeat(regimes, np.diff([*rows, len(labels)]))
    return covering(changes(labels), rows[1:], len(labels)), adjusted_rand_score(labels, found_labels), len(rows) - 1


def report(name, figures):
    figures = np.array(figures)
    is_held = np.arange(len(figures)) % 3 == 2
    parts = figures, figures[~is_held], figures[is_held]
    coverings, indices = ("  ".join(f"{part[:, column].mean():.3f}" for part in parts) for column in (0, 1))
    print(f"  {name:28}{coverings}    {indices}    {figures[:, 2].sum():.0f}")


def public(folder):
    print("Covering, then adjusted Rand index: of all series, those not held out, and those held out. Then the shifts")
    for name, series in {
        "tssb": list(read_tssb(folder / "tssb")),
        "utsa": list(read_labelled(folder / "sensors" / "utsa")),
        "states": list(read_labelled(folder / "sensors" / "states")),
    }.items():
        print(f"{name}: {len(series)} series with {sum(len(changes(labels)) for _, labels, _ in series)} changes")
        report("modes", [judge(labels, shifts(values, slots)) for values, labels, slots in series])
        for slots in (1, 60):
            report(f"with {slots} in a window", [judge(labels, shifts(values, slots)) for values, labels, _ in series])
        report("no change", [judge(labels, [(0, 1)]) for _, labels, _ in series])
        if name != "states":
            cuts = [(labels, [0, *two_sample(values.ravel(), slots)]) for values, labels, slots in series]
            report("online t-test", [judge(labels, [(row, row) for row in rows]) for labels, rows in cuts])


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

    def is_right(make, channels):
        changing = np.concatenate([make(random, 500, mode) for mode in (0, 1, 0, 2, 1)])
        values = np.column_stack((changing, random.normal(size=(len(changing), channels - 1))))
        return [regime for _, regime in shifts(values, 10)] == [1, 2, 1, 3, 2]

    def count_shifts(make, channels):
        return len(shifts(np.column_stack([make(random, 20_000) for _ in range(channels)]), 10)) - 1

    for title, count, makers in (
        ("of modes A B A C B in one channel, 500 readings each, those found as 1 2 1 3 2", is_right, MODES),
        ("of 20,000 readings that never change, the shifts", count_shifts, UNCHANGING),
    ):
        print(f"In {streams} streams {title}: with 1 channel, and with 8")
        for name, make in makers.items():
            one, eight = (sum(count(make, channels) for _ in range(streams)) for channels in (1, 8))
            print(f"  {name:28}{one:3}  {eight:3}")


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
        public(arguments.folder)
    generated()
    speed()


if __name__ == "__main__":
    main()
