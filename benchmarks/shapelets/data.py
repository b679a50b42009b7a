"""Two-class tasks from the UCR archive (Dau and others, https://www.cs.ucr.edu/~eamonn/time_series_data_2018/)."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np


@dataclass
class Task:
    name: str
    train: np.ndarray
    train_anomalous: np.ndarray
    test: np.ndarray
    test_anomalous: np.ndarray


def tasks(folder, every_class=False):
    """The archive's own splits. The rarest class of the training set is the anomaly, or else each class in turn."""
    for path in sorted(Path(folder).glob("*_TRAIN.tsv*")):
        name = path.name.partition("_TRAIN")[0]
        train, test = np.loadtxt(path), np.loadtxt(next(path.parent.glob(f"{name}_TEST.tsv*")))
        classes, counts = np.unique(train[:, 0], return_counts=True)
        for odd in classes if every_class else [classes[counts.argmin()]]:
            yield Task(name, train[:, 1:], train[:, 0] == odd, test[:, 1:], test[:, 0] == odd)
