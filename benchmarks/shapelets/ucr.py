"""Partial AUC of the shapelets and of three baselines, on the UCR archive's test splits.

Usage: python -m benchmarks.shapelets.ucr FOLDER [--seeds 5] [--every-class] [--false-alarms 0.1] [--only NAME ...]
FOLDER holds NAME_TRAIN.tsv and NAME_TEST.tsv, gzipped or not; data.py names the source.
"""

import argparse
import time
from collections import defaultdict

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.spatial.distance import cdist
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks.shapelets.data import tasks
from regimewatch.pipeline.detectors.protocol import Context
from regimewatch.pipeline.detectors.shapelets import Shapelets, fitting
from regimewatch.pipeline.detectors.shapelets.candidates import LENGTH_SHARES
from regimewatch.pipeline.detectors.shapelets.objective import partial_auc
from regimewatch.pipeline.detectors.trained import Example, TrainingSet
from regimewatch.pipeline.tensors import SensorWindows


class PlainHinge:
    """An SVM's loss on each window by itself, at the best intercept."""

    def __call__(self, scores, anomalous, weights):
        signs, weights = np.where(anomalous, 1.0, -1.0), weights / weights.sum()
        intercepts = signs - scores  # the loss is piecewise linear in it, so one of its corners is the best
        shortfalls = np.maximum(1 - signs * (scores + intercepts[:, None]), 0)
        shortfall = shortfalls[(shortfalls @ weights).argmin()]
        gradient, on_margin = -signs * weights * (shortfall > 1e-9), np.abs(shortfall) <= 1e-9
        on_margin &= np.abs(intercepts - intercepts[(shortfalls @ weights).argmin()]) <= 1e-9
        gradient[on_margin] -= gradient.sum() / on_margin.sum()  # at the best intercept, the pulls cancel
        return float(shortfall @ weights), gradient


def learnt(task, options, seed, loss=None):
    """The test scores, and the number of shapelets."""
    pairs = enumerate(zip(task.train, task.train_anomalous, strict=True))
    data = TrainingSet(("x",), [Example("", n, n + 1, row[:, None], int(odd)) for n, (row, odd) in pairs])
    fitted = fitting.fit(data, options, seed, lambda *_: None, loss)
    (count, size), detector = task.test.shape, Shapelets(Context("s", "", ("x",), task.test.shape[1], 1), options)
    detector.use(Shapelets.prepare(fitted.weights, data.channels, options), "1")
    bounds = np.arange(count + 1) * size
    windows = SensorWindows(bounds[:-1], bounds[1:], bounds, task.test.reshape(-1, 1))
    return detector.update(windows).scores, fitted.report["shapelets"]


def random_shapelets(task, count, seed):
    """Pieces of training series at the product's lengths, eq. 2's distances, and logistic regression."""
    random, size, columns = np.random.default_rng(seed), task.train.shape[1], []
    series = np.concatenate((task.train, task.test))
    for number in range(count):
        length = max(3, round(size * LENGTH_SHARES[number % len(LENGTH_SHARES)]))
        shape = task.train[random.integers(len(task.train)), random.integers(size - length + 1) :][:length]
        pieces = sliding_window_view(series, length, axis=1)
        squares = np.einsum("ijk,ijk->ij", pieces, pieces) - 2 * np.einsum("ijk,k->ij", pieces, shape)
        columns.append((squares.min(1) + shape @ shape) / length)
    train, test = np.split(np.column_stack(columns), [len(task.train)])
    classifier = make_pipeline(StandardScaler(), LogisticRegression(max_iter=1000))
    return classifier.fit(train, task.train_anomalous).decision_function(test), count


def nearest_neighbour(task):
    """The distance to the nearest normal series less that to the nearest anomaly, whose sign is 1-NN's answer."""
    distances = cdist(task.test, task.train)
    return distances[:, ~task.train_anomalous].min(1) - distances[:, task.train_anomalous].min(1), 0


def methods(**error_range):
    options = Shapelets.Options(**error_range)
    return {
        "default": lambda task, seed: learnt(task, options, seed),
        "prune": lambda task, seed: learnt(task, Shapelets.Options(prune=True, **error_range), seed),
        "kernel": lambda task, seed: learnt(task, Shapelets.Options(kernel=True, **error_range), seed),
        "hinge": lambda task, seed: learnt(task, options, seed, PlainHinge()),
        "random": lambda task, seed: random_shapelets(task, options.count, seed),
        "random-200": lambda task, seed: random_shapelets(task, 200, seed),
        "1-NN": lambda task, _: nearest_neighbour(task),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--every-class", action="store_true", help="each class in turn is the anomaly")
    parser.add_argument("--false-alarms", type=float, help="this error range in place of the default")
    parser.add_argument("--only", nargs="+", choices=list(methods()), default=list(methods()))
    given = parser.parse_args()
    work, within = list(tasks(given.folder, given.every_class)), Shapelets.Options(None, given.false_alarms).error_range
    names = list(dict.fromkeys(task.name for task in work))
    print(f"Partial AUC, {within}. The spread is the standard error over seeds; seconds are CPU, with scoring.")
    print(f"{'':11}{'mean':14}", *(f"{name:>8.8}" for name in names), "shapelets  most seconds")
    for name in given.only:
        method, figures, counts, longest = methods(false_alarms=given.false_alarms)[name], defaultdict(list), [], 0
        for task in work:
            row = []
            for seed in range(given.first_seed, given.first_seed + given.seeds):
                began = time.process_time()
                scores, count = method(task, seed)
                longest = max(longest, time.process_time() - began)
                row.append(partial_auc(scores, task.test_anomalous, within))
                counts.append(count)
            figures[task.name].append(row)
        table = np.array([np.mean(figures[each], 0) for each in names])
        spread = table.mean(0).std() / np.sqrt(max(given.seeds - 1, 1))
        cells = (f"{each:8.3f}" for each in table.mean(1))
        print(
            f"{name:11}{table.mean():.3f} ± {spread:.3f} ",
            *cells,
            f"{np.mean(counts):9.1f} {longest:13.1f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
