"""Draws docs/images/mfad.png from synthetic data. Usage: python -m benchmarks.mfad.picture"""

import numpy as np
from matplotlib.figure import Figure

from benchmarks.sensors.runs import run_readings


def main():
    random = np.random.default_rng(0)
    lengths = random.integers(50, 80, 48)
    starts = np.cumsum(lengths) - lengths
    values = np.concatenate([np.arange(size) < size / 2 for size in lengths]) * 10.0
    values[starts[42] :][:30] *= np.arange(30) % 6 < 3  # the motor trips again and again
    values += random.normal(0, 0.3, len(values))
    settings = 'cycle = "batch"\nslot = "1s"\n[streams.s.detectors.mfad]'
    outcome = run_readings(range(len(values)), values, settings, cycles=np.repeat(range(48), lengths), scores=True)

    figure = Figure(figsize=(8, 3), layout="constrained")
    readings, scores = figure.subplots(2, sharex=True)
    readings.plot(values, linewidth=0.7)
    readings.set(ylabel="c0", xlim=(starts[34], starts[-1]), title=outcome.alerts[0].reasons[0].text)
    heights = np.array([each.score for each in outcome.scores["mfad"]], float)
    scores.bar(starts, heights, lengths - 4, align="edge", color="dimgray")
    scores.set(ylabel="cycle's score", xlabel="second")
    figure.savefig("docs/images/mfad.png", dpi=80)


if __name__ == "__main__":
    main()
