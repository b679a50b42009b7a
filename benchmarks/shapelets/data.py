"""Two-class tasks, each of subsequence by reading by channel.

ucr       DATA/ucr/ holds NAME_TRAIN.tsv and NAME_TEST.tsv, gzipped or not, from the UCR archive (Dau and others)
held-out  From DATA/dsa/ and DATA/skab/, whose sources ../itime/data.py and ../sensors/detection_data.py name
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from benchmarks.itime.data import load
from benchmarks.sensors.detection_data import skab

NORMAL, ANOMALOUS = 200, 20
"""Training rows of a held-out task."""


@dataclass
class Task:
    name: str
    train: np.ndarray
    labels: np.ndarray
    test: np.ndarray
    truth: np.ndarray

    def standardised(self):
        return [(each - self.train.mean(axis=(0, 1))) / self.train.std(axis=(0, 1)) for each in (self.train, self.test)]

    def drawn(self, random):
        counts = (~self.labels, NORMAL), (self.labels, ANOMALOUS)
        rows = np.sort(np.concatenate([random.choice(np.flatnonzero(own), n, replace=False) for own, n in counts]))
        return Task(self.name, self.train[rows], self.labels[rows], self.test, self.truth)


def ucr(folder, seed):
    """The archive's own splits. The rarest class of the training set is the anomaly."""
    for path in sorted((folder / "ucr").glob("*_TRAIN.tsv*")):
        name = path.name.partition("_TRAIN")[0]
        train, test = np.loadtxt(path), np.loadtxt(next(path.parent.glob(f"{name}_TEST.tsv*")))
        classes, counts = np.unique(train[:, 0], return_counts=True)
        odd = classes[counts.argmin()]
        yield Task(name, train[:, 1:, None], train[:, 0] == odd, test[:, 1:, None], test[:, 0] == odd)


def _cut(values, length):
    return values[: len(values) // length * length].reshape(-1, length, *values.shape[1:])


@cache
def _whole_tasks(folder):
    """Every third activity against the rest, in two seconds of one accelerometer; and SKAB's faults in half minutes."""
    first, second = (np.array([_cut(each[:, :1], 50) for each in half]) for half in load(folder))
    activity = np.arange(len(first)).repeat(first.shape[1])
    tasks = [
        Task(
            f"DSA, activity {odd + 1}", np.concatenate(first), activity == odd, np.concatenate(second), activity == odd
        )
        for odd in range(0, len(first), 3)
    ]
    files, halves = list(skab(folder)), []
    for some in (files[::2], files[1::2]):  # each from its own normal start, since the rig's levels move between runs
        windows = np.concatenate(
            [_cut(each.values - each.values[: each.first_scored].mean(axis=0), 30) for each in some]
        )
        shares = np.concatenate([_cut(each.labels(), 30).mean(axis=1) for each in some])
        halves += [windows[shares % 1 == 0], shares[shares % 1 == 0] == 1]
    return [*tasks, Task("SKAB", *halves)]


def held_out(folder, seed):
    return [task.drawn(np.random.default_rng([seed, at])) for at, task in enumerate(_whole_tasks(folder))]


SETS = {"held-out": held_out, "ucr": ucr}
