"""Draws docs/images/signal.png from synthetic readings.

python -m benchmarks.sensors.detection_picture
"""

import numpy as np
from matplotlib.figure import Figure

from benchmarks.sensors.runs import run_readings


def main():
    values = np.random.default_rng(0).normal(size=(3600, 2)) + np.array([50, 20])
    values[1000, 0] += 12
    values[1500:1800, 1] -= 4
    values[2200:2500, 0] = 50 + 4 * (values[2200:2500, 0] - 50)
    values[2900:3200, 1] = 20.4
    settings = 'window = "10s"\nslot = "1s"\n[streams.s.detectors.signal]'
    alerts = run_readings(np.arange(len(values)), values, settings).alerts

    figure = Figure(figsize=(8, 2.8), layout="constrained")
    panels = figure.subplots(2, sharex=True)
    for column, panel in enumerate(panels):
        panel.plot(values[:, column], linewidth=0.4)
        panel.set_ylabel(f"c{column}")
        panel.margins(x=0)
    for alert in alerts:
        reason, start = alert.reasons[0], alert.started_at.timestamp()
        panel = panels[int(reason.field[1:])]
        panel.axvspan(start, alert.ended_at.timestamp(), color="tab:red", alpha=0.2)
        panel.text(start, 1.03, reason.text.split(":")[0], transform=panel.get_xaxis_transform(), color="tab:red")
    panels[-1].set_xlabel("seconds")
    figure.savefig("docs/images/signal.png", dpi=80)


if __name__ == "__main__":
    main()
