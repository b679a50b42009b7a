"""Partial AUC of the shapelets, beside hinge loss, aeon's MiniRocket and the nearest neighbour.

    python -m benchmarks.shapelets.partial_auc DATA [--sets held-out|ucr] [--seeds 10] [--departures]

The defaults were chosen on the `ucr` sets. The `held-out` ones played no part in that. data.py names the sources.
Every method runs at its defaults on the same rows, and a seed also draws the training rows of the held-out sets.
aeon wants an older numba than ours, so install it with: pip install --no-deps "aeon>=1.6" deprecated wrapt
"""

import argparse
import time
from collections import defaultdict
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
from scipy.spatial.distance import cdist
from sklearn.linear_model import RidgeClassifierCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks.shapelets.data import SETS
from benchmarks.tables import show, spread
from regimewatch.methods import ShapeletClassifier, partial_auc
from regimewatch.pipeline.detectors.shapelets import candidates, classifiers, descent, fitting, objective


class PlainHinge:
    """An SVM's loss on each window by itself, at the best intercept."""

    def __call__(self, scores, anomalous, weights, within):
        signs, weights = np.where(anomalous, 1.0, -1.0), weights / weights.sum()
        intercepts = signs - scores  # the loss is piecewise linear in it, so one of its corners is the best
        shortfalls = np.maximum(1 - signs * (scores + intercepts[:, None]), 0)
        shortfall = shortfalls[(shortfalls @ weights).argmin()]
        gradient, on_margin = -signs * weights * (shortfall > 1e-9), np.abs(shortfall) <= 1e-9
        on_margin &= np.abs(intercepts - intercepts[(shortfalls @ weights).argmin()]) <= 1e-9
        gradient[on_margin] -= gradient.sum() / on_margin.sum()  # at the best intercept, the pulls cancel
        return float(shortfall @ weights), gradient


def shapelets(task, seed, change=None, **options):
    with change or nullcontext():
        return (
            ShapeletClassifier(random_state=seed, **options).fit(task.train, task.labels).decision_function(task.test)
        )


def minirocket(task, seed):
    """With the ridge classifier of its authors, on channels that are standardised as ours are."""
    from aeon.transformations.collection.convolution_based import MiniRocket

    train, test = (each.transpose(0, 2, 1) for each in task.standardised())
    ridge = RidgeClassifierCV(alphas=np.logspace(-3, 3, 10), class_weight="balanced")
    model = make_pipeline(MiniRocket(random_state=seed), StandardScaler(with_mean=False), ridge)
    return model.fit(train, task.labels).decision_function(test)


def nearest_neighbour(task, seed):
    """The distance to the nearest normal series less that to the nearest anomaly, whose sign is 1-NN's answer."""
    train, test = (each.reshape(len(each), -1) for each in task.standardised())
    distances = cdist(test, train)
    return distances[:, ~task.labels].min(1) - distances[:, task.labels].min(1)


def at_one_level(*arguments, pieces=candidates.pieces):
    bank = pieces(*arguments)
    return replace(bank, floating=np.zeros_like(bank.floating))


def unscaled(*arguments, of=classifiers.Standardiser.of):
    standard = of(*arguments)
    return replace(standard, spreads=np.ones_like(standard.spreads))


METHODS = {
    "Shapelets": shapelets,
    "Hinge loss": partial(shapelets, change=patch.object(fitting, "training_loss", PlainHinge())),
    "MiniRocket": minirocket,
    "1-NN": nearest_neighbour,
}
DEPARTURES = {
    "Shapelets": shapelets,
    "k-means start": partial(shapelets, start="kmeans"),
    "Not standardised": partial(shapelets, change=patch.object(classifiers.Standardiser, "of", unscaled)),
    "No jitter": partial(shapelets, change=patch.object(descent, "NOISE_FACTOR", 0)),
    "Patent's tail": partial(shapelets, change=patch.object(fitting, "training_loss", objective.ranking_loss)),
    "One level": partial(shapelets, change=patch.object(candidates, "pieces", at_one_level)),
    "prune": partial(shapelets, prune=True),
    "kernel": partial(shapelets, kernel=True),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--sets", choices=SETS, default="held-out")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--departures", action="store_true", help="each departure from the patent undone, in turn")
    options = parser.parse_args()
    methods = DEPARTURES if options.departures else METHODS
    areas, seconds = defaultdict(lambda: defaultdict(list)), defaultdict(list)
    for seed in range(options.seeds):
        for task in SETS[options.sets](options.data, seed):
            for name, method in methods.items():
                began = time.process_time()
                areas[task.name][name].append(partial_auc(task.truth, method(task, seed)))
                seconds[name].append(time.process_time() - began)
    areas["Mean"] = {name: np.mean([row[name] for row in areas.values()], axis=0) for name in methods}
    rows = {title: {name: spread(each) for name, each in row.items()} for title, row in areas.items()}
    rows["Median CPU-seconds"] = {name: f"{np.median(each):.1f}" for name, each in seconds.items()}
    show("Partial AUC, up to 10% missed", rows)


if __name__ == "__main__":
    main()
