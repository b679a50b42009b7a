"""Draws docs/images/ufekt.png from synthetic data. Usage: python -m benchmarks.ufekt.picture"""

import numpy as np
from matplotlib.figure import Figure

from benchmarks.ufekt.atsf import FAULT, SLOTS, atsf, lone_window


def main():
    hours, random = np.arange(SLOTS), np.random.default_rng(0)
    values = atsf(74 + np.sin(hours * np.pi / 12) + 2 * np.sin(hours / 90) + random.normal(0, 0.3, SLOTS), 8, seed=0)
    figure = Figure(figsize=(8, 3), layout="constrained")
    readings, scores = figure.subplots(2, sharex=True)
    readings.plot(values, linewidth=0.4)
    readings.set(ylabel="8 thermometers", title="One thermometer reads 1% high in the shaded hours")
    scores.plot(lone_window(values), color="black", linewidth=0.6)
    scores.set(ylabel="slot score", xlabel="hour")
    for axes in (readings, scores):
        axes.axvspan(FAULT, SLOTS, color="tab:red", alpha=0.15, linewidth=0)
    figure.savefig("docs/images/ufekt.png", dpi=80)


if __name__ == "__main__":
    main()
