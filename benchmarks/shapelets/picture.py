"""Draws docs/images/shapelets.png from synthetic data. Usage: python -m benchmarks.shapelets.picture"""

import numpy as np
from matplotlib.figure import Figure

from regimewatch.pipeline.detectors.shapelets import Shapelets
from tests.pipeline.detectors.shapelets.cycles import CHANNELS, trained


def main():
    shown = Shapelets.display(trained(prune=True).weights, CHANNELS)
    figure = Figure(figsize=(8, 2.4), layout="constrained")
    for axes, kind, colour in zip(figure.subplots(1, 2), ("fault", "normal"), ("crimson", "seagreen"), strict=True):
        shapelet = next(each for each in shown["shapelets"] if each["kind"] == kind)
        axes.plot(shown["examples"][shapelet["example"]]["values"], color="gray", linewidth=1)
        axes.plot(shapelet["offset"] + np.arange(len(shapelet["values"])), shapelet["values"], color=colour)
        axes.set(title=f"{kind} shapelet {shapelet['number']}", ylabel=shapelet["channel"], xlabel="slot")
    figure.savefig("docs/images/shapelets.png", dpi=80)


if __name__ == "__main__":
    main()
